"""Finding stored columns that are built from the outcome's past, but are no function of one lag alone.

Examples are the lag times a treatment, a running total of the outcome, and the time spent in a state. Taken as strictly
exogenous, such a column can get a coefficient of the wrong sign.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.formula.variables import Values, is_missing, take
from twoway_jax.sample.dynamics import History, Recognised, as_numbers, recognise_lags, surprise, thinned, trial_rows

_ORDERS = (1, 2)
_FEWEST_WITNESSES = 15  # units. Chance spares the earlier outcome of so many about once in 30,000 times
_SURPRISE_OF_A_PRODUCT = 20.0  # more than a lag needs, since every pair of columns is tried
_TRIAL_ROWS = 300
MOST_OTHER_COLUMNS = 60


def quotient(column: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """A product without its multiplier; missing where the multiplier is zero."""
    return column / np.where(multiplier == 0, np.nan, multiplier)


class _Rows(NamedTuple):
    """Rows that have an outcome some periods earlier."""

    rows: np.ndarray
    before: np.ndarray  # each one's row one period earlier, or -1
    earlier: np.ndarray  # the outcome, as a number or a category's code

    def events(self, column: np.ndarray, outcome: float) -> np.ndarray:
        """(3, rows) where a column leaves the value that it has after this outcome, where it rises, where it falls."""
        values = column[self.rows]
        last = take(column, self.before)
        return np.array([values != values[np.argmax(self.earlier == outcome)], values > last, values < last])

    def may_multiply(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """(m,) whether the values may be each of the multipliers (m, rows) times a function of the earlier outcome."""
        order = np.argsort(self.earlier)
        earlier, values, multipliers = self.earlier[order], values[order], multipliers[:, order]
        first, second, ties = values[:-1] * multipliers[:, 1:], values[1:] * multipliers[:, :-1], np.diff(earlier) == 0
        if 10 * ties.sum() > len(values):
            first, second = first[:, ties], second[:, ties]
        else:  # an outcome that seldom repeats can only show its own multiples
            first, second = first * earlier[1:], second * earlier[:-1]
        agree = (np.abs(first - second) <= 1e-5 * np.abs(second)).all(1)
        return np.asarray(agree & ((multipliers != 0) | (values == 0)).all(1))


@dataclass(frozen=True)
class _Past:
    """The outcome `order` periods before the complete `rows`. `numeric`: it is a count or real."""

    history: History
    rows: np.ndarray
    order: int
    numeric: bool

    def at(self, rows: np.ndarray) -> _Rows:
        index = self.history.index
        earlier = take(self.history.outcome, index.earlier(self.order, rows))
        seen = ~is_missing(earlier)
        return _Rows(rows[seen], index.earlier(1, rows[seen]), as_numbers(earlier)[seen])

    @cached_property
    def whole(self) -> _Rows:
        return self.at(self.rows)

    @cached_property
    def trials(self) -> list[_Rows]:
        """Growing samples of the rows. In a small panel the last is all of them."""
        trials = [self.at(self.rows[some]) for some in trial_rows(len(self.rows))]
        return trials if len(trials) > 1 else [*trials, self.whole]

    @cached_property
    def outcomes(self) -> list[float]:
        """Those that may rule a column. A continuous outcome has none that recurs often enough."""
        seen, tried = as_numbers(self.history.outcome), np.unique(self.trials[-1].earlier)
        if not self.numeric:
            return list(tried)
        return [lowest for lowest in tried[:1] if np.count_nonzero(seen == lowest) >= _FEWEST_WITNESSES]

    def rules(self, column: np.ndarray) -> bool:
        """Whether there is an outcome after which the column always has one value, or never rises, or never falls."""
        return any(self._rules_after(column, outcome) for outcome in self.outcomes)

    def _rules_after(self, column: np.ndarray, outcome: float) -> bool:
        def unbroken(at: _Rows) -> np.ndarray:
            events = at.events(column, outcome)
            return np.asarray(events[~events[:, at.earlier == outcome].any(1)])

        for at in self.trials:
            if len(at.rows) and not (unbroken(at).any() if at is self.trials[-1] else len(unbroken(at))):
                return False
        return any(self._is_no_accident(event, outcome) for event in unbroken(self.whole))

    def _is_no_accident(self, event: np.ndarray, outcome: float) -> bool:
        """The event does meet that outcome in the unit's own period, and in other units' pasts in the same period."""
        index, at = self.history.index, self.whole
        periods, rows = index.period[at.rows], at.rows[event]
        shares = np.bincount(periods, at.earlier == outcome) / np.maximum(np.bincount(periods), 1)
        firsts = np.unique(index.unit[rows], return_index=True)[1]
        now = np.unique(index.unit[rows[as_numbers(self.history.outcome[rows]) == outcome]])
        return bool(min(len(now), shares[periods[event][firsts]].sum()) >= _FEWEST_WITNESSES)

    def products(
        self, columns: Mapping[str, np.ndarray], multipliers: Mapping[str, np.ndarray], trial: _Rows
    ) -> dict[str, Recognised]:
        """Those of the columns that are one of the multipliers times a function of an earlier outcome."""
        names, table = np.array(list(multipliers), object), np.array([one[trial.rows] for one in multipliers.values()])
        found = {}
        for name, column in columns.items():
            if not len(names) or np.count_nonzero(column[trial.rows]) < _FEWEST_WITNESSES:
                continue
            for other in names[trial.may_multiply(column[trial.rows], table) & (names != name)]:
                if recognised := self._as_product(column, multipliers[other]):
                    found[name] = recognised._replace(multiplier=other)
                    break
        for name in list(found)[::-1]:
            # Each of x and (lag - 0.5) * x is the other times a function of the lag, and the data cannot say which.
            if name in found and (other := found[name].multiplier) in found and found[other].multiplier == name:
                found[name] = Recognised(found.pop(other).order, exact=False, has_rule=False)
        return found

    def _as_product(self, column: np.ndarray, multiplier: np.ndarray) -> Recognised | None:
        if (np.abs(column[multiplier == 0]) > 0).any():
            return None
        rest = quotient(column, multiplier).astype(np.float32).astype(float)  # or rounding would hide its repeats
        found = recognise_lags(self.history, {"": rest}, [""], self.numeric).get("")
        is_evident = found and surprise(self.history.pairs(rest, found.order).column).sum() > _SURPRISE_OF_A_PRODUCT
        return found if is_evident else None

    def around(self, column: np.ndarray) -> _Rows:
        """A trial in which even a sparse column has values."""
        nonzero = self.whole.rows[column[self.whole.rows] != 0]
        return self.at(np.union1d(self.trials[0].rows, thinned(nonzero, _TRIAL_ROWS)))


def _other_columns(frame: pd.DataFrame, used: Container[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The data's further numeric columns that have a value in all the rows."""
    names = [name for name, kind in frame.dtypes.items() if name not in used and kind.kind in "biuf"]
    columns = {name: frame[name].to_numpy(float, na_value=np.nan) for name in names[:MOST_OTHER_COLUMNS]}
    return {name: column for name, column in columns.items() if np.isfinite(column[rows]).all()}


def recognise_built(
    history: History,
    columns: Mapping[str, Values],
    rows: np.ndarray,
    numeric: bool,
    frame: pd.DataFrame,
    used: Container[str],
) -> tuple[dict[str, Recognised], dict[str, np.ndarray]]:
    """Those of the columns that are built from earlier outcomes, and any of their multipliers that the model lacks.

    `rows` are the complete ones, and `used` the frame's columns in the model. `numeric`: the outcome is a number.
    """
    free = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
    found: dict[str, Recognised] = {}
    added: dict[str, np.ndarray] = {}
    for order in _ORDERS if free and history.index.times is not None else ():
        past = _Past(history, rows, order, numeric)
        ruled = {name: free.pop(name) for name in list(free) if past.rules(free[name])}
        found |= past.products(free, free, past.trials[0])
        free = {name: column for name, column in free.items() if name not in found}
        # A treatment that never changes is absorbed by the unit effects, and so is often left out of the formula.
        others = _other_columns(frame, used, rows) if ruled else {}
        others = {name: column for name, column in others.items() if not past.rules(column)}
        for name, column in ruled.items():
            products = past.products({name: column}, free | others, past.around(column))
            found[name] = products.get(name, Recognised(order, exact=False, has_rule=False))
            added |= {other: others[other] for other in others if other == found[name].multiplier}
    return found, added
