"""Differences between the rows of a table of averages."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.formula.matrix import spelled

Contrast = str | Mapping[str, str] | None
Label = tuple[Any, ...]

_PAIRS: dict[str, Callable[[list[Any]], Iterable[tuple[Any, Any]]]] = {
    "reference": lambda values: ((values[0], value) for value in values[1:]),
    "pairwise": lambda values: combinations(values, 2),
    "sequential": pairwise,
}
_MOST_DIFFERENCES = 5_000


class Differences(NamedTuple):
    """Linear combinations of a table's rows."""

    labels: list[Label]
    matrix: np.ndarray  # (differences, rows)


def _values_in(labels: list[Label], place: int) -> list[Any]:
    return list(dict.fromkeys(label[place] for label in labels))


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else spelled(value)


def _across(rows: Differences, place: int, kind: str) -> Differences:
    """Set the values of one part of the labels against each other, where the other parts agree."""
    position = {label: row for row, label in enumerate(rows.labels)}
    orders = [
        {value: k for k, value in enumerate(_values_in(rows.labels, part))} for part in range(len(rows.labels[0]))
    ]
    others = dict.fromkeys((label[:place], label[place + 1 :]) for label in rows.labels)
    found = []
    for number, (low, high) in enumerate(_PAIRS[kind](list(orders[place]))):
        for before, after in others:
            if (first := (*before, low, *after)) in position and (second := (*before, high, *after)) in position:
                order = [number if part == place else orders[part][value] for part, value in enumerate(first)]
                label = (*before, f"{_shown(high)} vs {_shown(low)}", *after)
                found.append((order, label, position[second], position[first]))
        if len(found) > _MOST_DIFFERENCES:
            raise TwowayError(f"There are over {_MOST_DIFFERENCES:,} {kind} differences. Compare fewer values.")
    if not found:
        raise TwowayError("No two averages differ in just what `contrast` compares, so there is no difference to take.")
    _, labels, highs, lows = zip(*sorted(found, key=lambda one: one[0]), strict=True)
    return Differences(list(labels), rows.matrix[list(highs)] - rows.matrix[list(lows)])


def differences(
    labels: list[Label], names: list[str], contrast: str | Mapping[str, str], place: int | None
) -> Differences:
    """What `contrast` asks of rows with these labels, whose parts have these names.

    A kind alone compares the part at `place`, or else the last one that varies. A dict names each part to compare, and
    two of them give differences of differences.
    """
    varying = [part for part in range(len(names)) if len(_values_in(labels, part)) > 1]
    if isinstance(contrast, Mapping) and contrast:
        for name in contrast:
            check_choice("name in `contrast`", name, names)
        kinds = {names.index(name): kind for name, kind in contrast.items()}
    else:
        check_choice("contrast", contrast, _PAIRS)
        # An outcome's categories are compared only when they are asked for by name.
        choices = [part for part in varying if names[part] != "outcome"] if place is None else [place]
        if not choices:
            raise TwowayError("`contrast` needs something to compare: give `by`, or several values in `at`.")
        kinds = {choices[-1]: str(contrast)}
    rows = Differences(labels, np.eye(len(labels)))
    for part, kind in kinds.items():
        check_choice("contrast", kind, _PAIRS)
        if part not in varying:
            only = listing(_values_in(labels, part))
            raise TwowayError(f"`contrast` needs at least two values of {names[part]}, and there is only {only}.")
        rows = _across(rows, part, kind)
    return rows
