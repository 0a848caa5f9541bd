"""Finding the columns that hold, or are built from, an earlier outcome without saying so in the formula.

A match counts only if chance is unlikely to give it: its rows must carry enough surprise, the negative log of the
chance that a shuffled column matches as well.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.formula.variables import Values, is_missing, take
from twoway_jax.sample.ids import constant_within
from twoway_jax.sample.index import PanelIndex

_LONGEST_LAG = 12
_TRIAL_SIZES = (300, 10_000)  # nearly every column fails on the first few rows
_SURPRISE = {"equal": 6.0, "function": 12.0, "monotone": 20.0}
_TOLERANCE = 1e-6  # a lag may have been stored in single precision


class Recognised(NamedTuple):
    """How a column of the data comes from an earlier outcome."""

    order: int
    exact: bool  # the lag itself, and not a function of it
    multiplier: str | None = None  # the column that it is multiplied by
    has_rule: bool = True  # if not, it only shows signs of coming from earlier outcomes

    def note(self, column: str, outcome: str) -> str:
        """What the summary says of the column."""
        lag = f"lag({outcome})" if self.order == 1 else f"lag({outcome}, {self.order})"
        if not self.has_rule:
            return (
                f"{column} is built from earlier values of {outcome}, so the model is treated as dynamic. If you can, "
                f"write it in the formula with {lag}: only then can the orthogonal estimator and the bootstrap be used."
            )
        if self.multiplier is not None:
            return (
                f"{column} is {self.multiplier} times {'' if self.exact else 'a function of '}{lag}, so the model is "
                "treated as dynamic. Write the product in the formula if its factors' partial effects should move it."
            )
        return f"{column} {'equals' if self.exact else 'is a function of'} {lag}, so the model is treated as dynamic."


class LagPairs(NamedTuple):
    """A column beside the earlier outcome, in the rows where both are seen."""

    column: Values
    earlier: Values
    rows: np.ndarray


@dataclass(frozen=True)
class History:
    """The outcome in every row of a frame, including the rows that serve only as lags."""

    outcome: Values
    index: PanelIndex

    @cached_property
    def longest_span(self) -> float:
        """The most steps between two rows of one unit."""
        index = self.index
        assert index.times is not None
        first, last = np.full(len(index.unit_labels), len(index.times) - 1), np.zeros(len(index.unit_labels), int)
        placed = (index.unit >= 0) & (index.period >= 0)
        unit, period = index.unit[placed].astype(np.intp), index.period[placed].astype(np.intp)
        np.minimum.at(first, unit, period)
        np.maximum.at(last, unit, period)
        return (index.times[last] - index.times[first]).max(initial=0)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether any value of the outcome occurs twice."""
        return bool((np.diff(np.sort(as_numbers(self.outcome))) == 0).any())

    def pairs(self, column: Values, order: int, rows: np.ndarray | None = None) -> LagPairs:
        """A column beside the outcome `order` periods earlier, in these rows or all."""
        earlier = take(self.outcome, self.index.earlier(order, rows))
        column = column if rows is None else column[rows]
        seen = np.flatnonzero(~is_missing(earlier) & ~is_missing(column))
        return LagPairs(column[seen], earlier[seen], seen if rows is None else rows[seen])

    def comes_next(self, column: Values, rows: np.ndarray) -> bool:
        """Whether a column equals the next period's outcome, first in some rows and then in all."""
        if self.index.times is None or not _equal(self.pairs(column, -1, rows[: _TRIAL_SIZES[0]])):
            return False
        pairs = self.pairs(column, -1)
        return _equal(pairs) and bool(surprise(pairs.column).sum() > _SURPRISE["function"])

    def mostly_repeats(self, column: Values, rows: np.ndarray) -> bool:
        """Whether a column is the previous outcome in most of these rows, and clearly not the next one.

        Without a calendar that links the rows, their neighbours in the frame serve.
        """
        index, outcome = self.index, self.outcome
        if not (isinstance(column, np.ndarray) and isinstance(outcome, np.ndarray)):
            return False
        if not index.has_repeats and index.is_linked:
            before, after = index.earlier(1, rows), index.earlier(-1, rows)
        else:
            rows = rows[(rows > 0) & (rows < len(outcome) - 1)]
            before, after = (np.where(index.unit[rows + k] == index.unit[rows], rows + k, -1) for k in (-1, 1))
        earlier, later = take(outcome, before), take(outcome, after)
        seen = ~np.isnan(earlier + later)
        is_earlier, is_later = (np.isclose(column[rows][seen], y[seen], _TOLERANCE, 0) for y in (earlier, later))
        for_it, against = (is_earlier & ~is_later).sum(), (is_later & ~is_earlier).sum()
        return bool(for_it >= 20 + 4 * against and is_earlier.mean() > 0.75)

    def allows(self, column: Values, numeric: bool) -> bool:
        """Whether these rows leave it open that a column comes from the previous outcome."""
        pairs = self.pairs(column, 1)
        if numeric and _monotone(pairs):
            return True
        return (not numeric or self.has_repeats) and _single_valued(pairs)


def is_evident(pairs: LagPairs) -> bool:
    """Whether chance is unlikely to give a match in these rows."""
    return bool(surprise(pairs.column).sum() > _SURPRISE["equal"])


def thinned(rows: np.ndarray, size: int) -> np.ndarray:
    """About so many of some rows, evenly spread."""
    return rows[:: max(len(rows) // size, 1)]


def trial_rows(size: int) -> list[np.ndarray]:
    """Growing samples of so many rows, on which a guess is tried before all are read."""
    return [np.sort(np.random.default_rng(0).integers(size, size=n)) for n in _TRIAL_SIZES if 4 * n < size]


def recognise_lags(
    history: History, table: Mapping[str, Values], names: Iterable[str], numeric: bool, strict: bool = True
) -> dict[str, Recognised]:
    """Those of the named columns that come from an earlier outcome. `numeric`: the outcome is a count or real."""
    index = history.index
    if index.times is None:
        return {}
    trials = trial_rows(len(index.unit))

    def survivor(column: Values, order: int, holds: Callable[[LagPairs], bool]) -> LagPairs | None:
        for rows in [*trials, None]:
            if not holds(pairs := history.pairs(column, order, rows)):
                return None
            if not len(pairs.rows) and order > history.longest_span:  # more rows would give no pairs either
                return None
        return pairs

    def recognise(column: Values) -> Recognised | None:
        for order in range(1, min(_LONGEST_LAG, len(index.period_labels) - 1) + 1):
            pairs = survivor(column, order, _equal)
            if pairs and is_evident(pairs):
                return Recognised(order, exact=True)
        if not numeric or history.has_repeats:
            if not (pairs := survivor(column, 1, _single_valued)):
                return None
            is_telling = not (strict and _is_coarse(pairs)) and not _set_by_ids(pairs, index)
            if is_telling and _surprise_of_repeats(pairs, index) > _SURPRISE["function"]:
                return Recognised(1, exact=False)
        # A real outcome has no repeats to confirm a function, but its logs and thresholds keep its order.
        pairs = survivor(column, 1, _monotone) if numeric else None
        if pairs and not _set_by_ids(pairs, index) and surprise(pairs.column).sum() > _SURPRISE["monotone"]:
            return Recognised(1, exact=False)
        return None

    return {name: found for name in names if (found := recognise(table[name]))}


def as_numbers(values: Values) -> np.ndarray:
    """Numbers as they are, and labels as their codes."""
    return values if isinstance(values, np.ndarray) else values.codes.astype(float)


def _equal(pairs: LagPairs) -> bool:
    first, second = np.asarray(pairs.column), np.asarray(pairs.earlier)
    if first.dtype.kind in "fi" and second.dtype.kind in "fi":
        return bool((np.abs(first - second) <= _TOLERANCE * np.abs(second)).all()) and _spread_matches(first, second)
    return np.array_equal(first.astype(object), second.astype(object))


def _spread_matches(first: np.ndarray, second: np.ndarray) -> bool:
    """Two unrelated columns with a huge mean are equal to a relative tolerance, but not next to their spread."""
    return not len(first) or np.ptp(second) == 0 or bool(np.abs(first - second).max() <= 1e-3 * np.ptp(second))


def _single_valued(pairs: LagPairs) -> bool:
    return constant_within(as_numbers(pairs.column), pd.factorize(as_numbers(pairs.earlier))[0])


def _monotone(pairs: LagPairs) -> bool:
    steps = np.diff(as_numbers(pairs.column)[np.argsort(as_numbers(pairs.earlier))])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_coarse(pairs: LagPairs) -> bool:
    """Whether a column has few values beside an outcome that seldom repeats. Then the repeats show nothing.

    Deflated wages repeat only within a year, which makes a year's dummy look like a function of them.
    """
    distinct, outcomes = (len(pd.unique(as_numbers(values))) for values in (pairs.column, pairs.earlier))
    return outcomes > max(50, len(pairs.rows) / 10, 4 * distinct)


def _set_by_ids(pairs: LagPairs, index: PanelIndex) -> bool:
    """A trait of units or of periods can follow the outcome's level without being built from it."""
    return any(constant_within(as_numbers(pairs.column), ids[pairs.rows]) for ids in (index.unit, index.period))


def surprise(values: Values) -> np.ndarray:
    """Minus the log of each value's share among the values."""
    codes = pd.factorize(as_numbers(values))[0]
    return -np.log(np.bincount(codes)[codes] / max(len(codes), 1))


def _surprise_of_repeats(pairs: LagPairs, index: PanelIndex) -> float:
    """The first row with each earlier outcome defines the function; only the others can confirm it.

    They must lie in another period: a copy of a unit, as in a resampled panel, repeats every column and shows nothing.
    """
    codes, periods = pd.factorize(as_numbers(pairs.earlier))[0], index.period[pairs.rows]
    first_period = np.empty(codes.max(initial=0) + 1, periods.dtype)
    first_period[codes[::-1]] = periods[::-1]
    return float(surprise(pairs.column)[periods != first_period[codes]].sum())
