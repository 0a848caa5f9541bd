"""Which rows of a network belong to one pair, found from the sets of effects however they are spelled or ordered."""

from collections.abc import Collection, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.core.layout import UNIT
from twoway_jax.problem.problem import Problem
from twoway_jax.sample.sample import Sample

_ALIKE = 0.5  # the share of their labels that origins and destinations have in common, at least


class Pairs(NamedTuple):
    """The groups within which a network's errors may depend on each other in any way."""

    name: str  # a column, or a combination such as "origin^destination"
    side: str | None  # that of their effects; None where they have none

    def codes(self, problem: Problem) -> np.ndarray:
        """(n,) each row's pair."""
        return problem.sample.codes_of(self.name) if self.side is None else problem.codes(self.side)


def _overlap(sample: Sample, columns: Collection[str], others: Collection[str]) -> float:
    """The largest share of their labels that one of the columns has in common with another of the `others`."""
    labels = {name: set(sample.design.blueprint.ids.column(name).labels) for name in {*columns, *others}}
    both = [(labels[one], labels[other]) for one, other in product(columns, others) if one != other]
    return max((len(one & other) / len(one | other) for one, other in both), default=0.0)


def _is_time(sample: Sample, column: str) -> bool:
    labels = sample.design.blueprint.ids.column(column).labels
    are_years = labels.dtype.kind in "iuf" and labels.min() >= 1800 and labels.max() <= 2200
    return column == sample.time_name or are_years or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _are_names(sample: Sample, columns: list[str]) -> bool:
    """Whether these are two columns of text. Numbers that count units and periods are alike by chance."""
    labels = (sample.design.blueprint.ids.column(name).labels for name in columns)
    return len(columns) == 2 and all(pd.api.types.infer_dtype(one) == "string" for one in labels)


def _spanned(sample: Sample) -> Iterator[tuple[float, bool, str]]:
    """For sets such as o^year and d^year, or o + d + year: how alike o and d are, if they share a time, and "o^d"."""
    for one, other in combinations(sorted(sorted(effects.columns) for effects in sample.effects.values()), 2):
        shared = set(one) & set(other)
        first, second = ([name for name in columns if name not in shared] for columns in (one, other))
        if not (first and second and (shared or len(sample.sides) > 2 and _are_names(sample, first + second))):
            continue
        overlap, over_time = _overlap(sample, first, second), any(_is_time(sample, name) for name in shared)
        if over_time or (overlap > _ALIKE and overlap >= _overlap(sample, shared, first + second)):
            yield overlap, over_time, "^".join(name for name in sample.index_columns if name in first + second)


def _implied(problem: Problem, unit_named: bool) -> str | None:
    """The pairs that the other sets, or a unit without effects, point to."""
    sample = problem.sample
    if not sample.conventions.infers_pairs or len(sample.sides) < 2 or problem.devices.n_hosts > 1:
        return None
    if not unit_named:
        return max(_spanned(sample), default=[None])[-1]
    crosses = UNIT not in sample.sides and sum(problem.parts_units(sets.name) for sets in sample.effects.values()) > 1
    return sample.unit_name if crosses else None


def _follows(problem: Problem, side: str, pairs: np.ndarray) -> bool:
    """Whether a set's groups are these pairs, parts of them, or their two directions together."""
    size = pairs.max() + 1
    cells = pd.unique(problem.codes(side).astype(np.int64) * size + pairs)
    return bool(np.median(np.bincount(cells // size)) <= 2)


def find_pairs(problem: Problem, unit_named: bool) -> Pairs | None:
    """The pairs of a model with three or more sets, or with two such as o^year and d^year. None in a plain panel."""
    sample = problem.sample
    sides = sample.sides if len(sample.sides) > 2 else ()
    if UNIT in sides and (unit_named or problem.dynamic_columns):
        return Pairs(sample.effects[UNIT].name, UNIT)
    if implied := _implied(problem, unit_named):
        codes = sample.codes_of(implied)
        sides = tuple(side for side in sides if _follows(problem, side, codes))
    if not sides:
        return Pairs(implied, None) if implied else None

    def claim(side: str) -> tuple[bool, bool, int]:
        labels, columns = sample.effects[side].labels, sample.effects[side].columns
        is_dyad = len(columns) > 1 and _overlap(sample, columns, columns) > _ALIKE
        return sample.time_name not in columns, is_dyad, len(labels)

    side = max(sides, key=claim)
    return Pairs(sample.effects[side].name, side)
