"""Variables set to chosen values through the formula, so that their squares, splines and interactions follow."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula.expressions import parse_expression
from twoway_jax.formula.matrix import spelled
from twoway_jax.formula.trees import Node, Variable, behind, variables_in
from twoway_jax.formula.variables import Values, plain, seen_levels
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.changes import (
    Move,
    at_level,
    columns_with,
    held_evaluator,
    regressors,
    variable_label,
    variables_of,
)
from twoway_jax.sample.row_options import expressions_among, option_values

_MOST_POINTS = 10_000
_POINTS_OF_A_RANGE = 40
_RANGE = "range"


At = Mapping[str, Any] | str | None


class Point(NamedTuple):
    """One combination of the values in `at`."""

    labels: tuple[Any, ...]
    values: dict[Node, Values]  # each of length one

    @property
    def names(self) -> list[str]:
        """Of the variables that are set."""
        return [variable_label(variable) for variable in self.values]


AS_OBSERVED = Point((), {})


class RowsAt(NamedTuple):
    """What setting some variables changes. Each array is (n,), or (1,) where all rows agree."""

    design: dict[int, np.ndarray]  # by design column
    offset: np.ndarray | None  # what is added to it
    family_columns: dict[str, np.ndarray]


def model_variables(blueprint: Blueprint) -> list[Node]:
    """The variables that the outcome's mean depends on: in the terms, the family's columns or the offset."""
    others = variables_of(*blueprint.mean_columns.values(), *expressions_among(blueprint.offset))
    return list(dict.fromkeys([*regressors(blueprint), *others]))


def variable_named(blueprint: Blueprint, name: object, option: str) -> Node:
    """The variable of the model that a user's text stands for. `option` is where it was written, for messages."""
    known = {variable_label(node): node for node in model_variables(blueprint)}
    if not isinstance(name, str):
        raise TwowayError(f"`{option}` takes the names of variables ({listing(known, 12)}), not {name!r:.60}.")
    if name in known:
        return known[name]
    try:
        node = behind(parse_expression(name, blueprint.ids.frame.columns, blueprint.evaluator.functions))
    except TwowayError:
        node = Variable(name)
    if node in known.values():
        return node
    if isinstance(node, Variable) and not node.lag and node.column in blueprint.roles.columns:
        raise TwowayError(
            f"For an average in each {node.column}, write by={node.column!r}. It cannot be in `{option}`: it is no "
            "regressor, and enters through the fixed effects alone."
        )
    columns = {variable.column for variable in variables_in(node)}
    if related := [label for label, one in known.items() if columns & {v.column for v in variables_in(one)}]:
        raise TwowayError(
            f"In `{option}`, write {' or '.join(map(repr, related))} in place of {name!r}. It takes the variables "
            "that the terms are built from, and the terms follow."
        )
    advice = f" To average within its groups, write by={name!r}." if name in blueprint.ids.frame.columns else ""
    raise TwowayError(
        f"`{option}` names {name!r}, which is not in the model. Its variables are {listing(known, 12) or 'none'}."
        f"{advice or suggestion(name, known)}"
    )


def _quantiles(*shares: float) -> Callable[[np.ndarray, np.ndarray], Any]:
    def of(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        below = np.cumsum(weights[order])
        return np.unique(values[order[np.searchsorted(below, np.multiply(shares, below[-1]))]])

    return of


def _range(values: np.ndarray, _: np.ndarray) -> np.ndarray:
    """Every value of a variable that has few, or else evenly spaced ones from its lowest to its highest."""
    distinct = np.unique(values)
    is_few = len(distinct) <= _POINTS_OF_A_RANGE
    return distinct if is_few else np.linspace(distinct[0], distinct[-1], _POINTS_OF_A_RANGE)


_SUMMARIES: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "mean": lambda values, weights: [np.average(values, weights=weights)],
    "median": _quantiles(0.5),
    "quartiles": _quantiles(0.25, 0.5, 0.75),
    _RANGE: _range,
}


def _weights(blueprint: Blueprint) -> np.ndarray:
    weights = option_values(blueprint.weights, blueprint.evaluator)
    return np.ones(len(blueprint.evaluator.rows)) if weights is None else weights


def _is_number(value: object) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


def _one_value(variable: Node, observed: Values, value: object, option: str) -> tuple[Any, Values]:
    """A user's value as a label, and as the evaluator takes it."""
    name, value = variable_label(variable), plain(value)
    if isinstance(observed, pd.Categorical):
        levels = seen_levels(observed)
        found = [level for level in levels if level == value or spelled(level) == spelled(value)]
        if not found:
            raise TwowayError(
                f"`{option}` gives {name} the value {value!r}, but its levels are {listing(map(spelled, levels), 12)}."
                f"{suggestion(value, levels)}"
            )
        return found[0], at_level(observed, found[0])
    if not _is_number(value):
        words = f", or one of {', '.join(map(repr, _SUMMARIES))}" if option == "at" else ""
        raise TwowayError(f"`{option}` must give {name} finite numbers{words}, not {value!r:.60}.")
    return value, at_level(observed, value)


def _values(blueprint: Blueprint, variable: Node, given: Any) -> list[tuple[Any, Values]]:
    observed, found = blueprint.evaluator.column(variable), {}
    if isinstance(observed, pd.Categorical) and isinstance(given, str) and given == _RANGE not in observed.categories:
        given = seen_levels(observed)
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping) and getattr(given, "ndim", 1) > 0
    for item in itertools.islice(given, _MOST_POINTS + 1) if several else [given]:
        is_summary = isinstance(observed, np.ndarray) and isinstance(item, str) and item in _SUMMARIES
        for value in _SUMMARIES[item](np.asarray(observed), _weights(blueprint)) if is_summary else [item]:
            label, values = _one_value(variable, observed, value, "at")
            found[label] = values
    if not found:
        raise TwowayError(f"`at` gives {variable_label(variable)} no value.")
    return list(found.items())


def points_of(blueprint: Blueprint, at: At) -> list[Point]:
    """Every combination of the values in `at`, with the last variable changing fastest. A name stands for its range."""
    if at is None:
        return [AS_OBSERVED]
    at = {at: _RANGE} if isinstance(at, str) else at
    if not isinstance(at, Mapping):
        raise TwowayError(f"`at` must be a dict from variables to values, such as {{'age': [30, 40]}}, not {at!r:.60}.")
    variables = [variable_named(blueprint, name, "at") for name in at]
    if len(set(variables)) < len(variables):
        raise TwowayError(f"`at` names one variable twice among {listing(map(repr, at))}.")
    choices = [_values(blueprint, variable, given) for variable, given in zip(variables, at.values(), strict=True)]
    if math.prod(map(len, choices)) > _MOST_POINTS:
        raise TwowayError(f"`at` may have at most {_MOST_POINTS:,} combinations of values. Give fewer.")
    return [
        Point(tuple(label for label, _ in chosen), {v: one for v, (_, one) in zip(variables, chosen, strict=True)})
        for chosen in itertools.product(*choices)
    ]


def discrete_move(blueprint: Blueprint, variable: Node, change: Any) -> Move:
    """What `change=` asks of a variable: from one value to another, up by a number, or up by a standard deviation."""
    name, observed = variable_label(variable), blueprint.evaluator.column(variable)
    if isinstance(change, tuple | list | np.ndarray) and np.ndim(np.array(change, object)) == 1 and len(change) == 2:
        (first, low), (second, high) = (_one_value(variable, observed, value, "change") for value in change)
        if first == second:
            raise TwowayError(f"`change` must take {name} between two different values, not {change!r}.")
        return Move(name, variable, variable, (low, high))
    if isinstance(observed, pd.Categorical):
        raise TwowayError(f"{name} holds labels, so `change` must be a pair of them: (from, to).")
    if isinstance(change, str) and change == "sd":
        weights = _weights(blueprint)
        variance = np.average((observed - np.average(observed, weights=weights)) ** 2, weights=weights)
        return Move(name, variable, variable, step=math.sqrt(variance * len(observed) / (len(observed) - 1)))
    if isinstance(change, bool) or not _is_number(change) or not change:
        raise TwowayError(f"`change` must be a pair (from, to), a step other than zero, or 'sd', not {change!r:.60}.")
    return Move(name, variable, variable, step=float(change))


def rows_at(blueprint: Blueprint, variables: Iterable[Node]) -> RowsAt:
    """The parts of each row that depend on some variables, at the values that the blueprint holds."""
    layout, evaluator, variables = blueprint.layout, held_evaluator(blueprint), set(variables)
    columns = sorted({j for variable in variables for j in columns_with(layout, variable)})
    offset = None
    for node in expressions_among(blueprint.offset):
        if variables.intersection(variables_of(node)):
            offset = evaluator.numbers(node) - blueprint.evaluator.numbers(node)
    changed = {name: node for name, node in blueprint.mean_columns.items() if variables & set(variables_of(node))}
    return RowsAt(
        dict(zip(columns, layout.evaluate(evaluator, columns), strict=True)),
        offset,
        {name: evaluator.numbers(node) for name, node in changed.items()},
    )
