"""Which unit and period each row of a frame belongs to, and which row lies k periods before it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.variables import plain
from twoway_jax.panel.calendars import Calendar, TimeStep, UnclearTime, fit_calendar
from twoway_jax.reading.text.cells import MISSING_MARKS

_SLOTS_PER_ROW = 4  # a lookup table beats hashing, and at this size memory still goes by the rows


def encode_ids(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """int32 positions among the sorted labels that occur, with -1 for a missing id."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, labels = series.cat.codes.to_numpy(dtype=np.int32), series.cat.categories
        codes, labels = _keep(codes, labels, np.bincount(codes + 1, minlength=len(labels) + 1)[1:] > 0)
        return (codes, labels) if series.cat.ordered else _sorted(codes, labels)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        values = series.to_numpy(dtype=np.int64)
        low, high = int(values.min()), int(values.max())
        if high - low < _SLOTS_PER_ROW * len(values):
            return occurring((values - low).astype(np.int32), pd.RangeIndex(low, high + 1))
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise TwowayError(f"{series.name!r} must hold one label in each row, not lists or the like.") from None
    codes, labels = codes.astype(np.int32), labels.infer_objects()
    if labels.dtype.kind == "f":
        if np.isinf(labels).any():
            raise TwowayError(f"{series.name!r} is infinite in row {np.flatnonzero(np.isinf(series))[0] + 1}.")
        if not np.any(labels % 1) and np.all(np.abs(labels) < 2**53):  # integers, made floats by a missing value
            labels = labels.astype(np.int64)
    elif labels.inferred_type == "string":
        codes, labels = _keep(codes, labels, np.asarray(labels.str.strip() != ""))
    return _sorted(codes, labels)


def encode_periods(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `encode_ids`, but "NA" and "." are missing: a unit may be called that, and a period is not."""
    codes, labels = encode_ids(series)
    if labels.inferred_type != "string":
        return codes, labels
    return _keep(codes, labels, ~labels.str.strip().str.lower().isin([mark.lower() for mark in MISSING_MARKS]))


def occurring(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Renumber codes, none of them missing, so that each label occurs."""
    seen = np.zeros(len(labels), dtype=bool)
    seen[codes] = True
    return _keep(codes, labels, seen)


def _keep(codes: np.ndarray, labels: pd.Index, kept: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    return (codes, labels) if kept.all() else _reorder(codes, labels, np.flatnonzero(kept))


def _reorder(codes: np.ndarray, labels: pd.Index, order: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    place = np.full(len(labels) + 1, -1, dtype=np.int32)  # the spare slot keeps -1 at -1
    place[order] = np.arange(len(order))
    return place[codes], labels[order]


def _sorted(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    if labels.is_monotonic_increasing:
        return codes, labels
    try:
        return _reorder(codes, labels, labels.argsort())
    except TypeError:  # numbers beside text
        return _reorder(codes, labels, labels.map(repr).argsort())


@dataclass(frozen=True)
class PanelIndex:
    """Every row of a frame, complete or not. Positions are -1 where the id is missing."""

    unit: np.ndarray
    unit_labels: pd.Index
    period: np.ndarray
    period_labels: pd.Index
    times: np.ndarray | None = None  # of each period, increasing
    calendar: Calendar | None = None
    problem: str | None = None
    _earlier: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _cells(self) -> np.ndarray:
        """A number for each row's unit and period; rows that lack either get distinct negative ones."""
        cells = self.unit.astype(np.int64)
        cells *= len(self.period_labels)
        cells += self.period
        if self.unit.min() < 0 or self.period.min() < 0:
            unplaced = np.flatnonzero((self.unit < 0) | (self.period < 0))
            cells[unplaced] = -2 - np.arange(len(unplaced))
        return cells

    @cached_property
    def _in_order(self) -> bool:
        return bool((self._cells[1:] > self._cells[:-1]).all())

    @cached_property
    def _table(self) -> np.ndarray | pd.Index:
        """Cell -> row: an array for a panel that is nearly full, else a hash table."""
        cells = self._cells
        size = len(self.unit_labels) * len(self.period_labels)
        if size > _SLOTS_PER_ROW * len(cells):
            return pd.Index(cells)
        table = np.full(size - min(cells.min(), -1), -1, dtype=np.int32)  # negative cells use the tail
        table[cells] = np.arange(len(cells), dtype=np.int32)
        return table

    def repeated_rows(self) -> np.ndarray:
        """The rows of one unit and period that has several; empty if there is none."""
        if self._in_order:
            return np.empty(0, dtype=int)
        table, cells = self._table, self._cells
        if table.is_unique if isinstance(table, pd.Index) else np.count_nonzero(table >= 0) == len(cells):
            return np.empty(0, dtype=int)
        return np.flatnonzero(cells == cells[pd.Index(cells).duplicated().argmax()])

    def find(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        """The row of each unit and period, or -1."""
        cells = unit.astype(np.int64)
        cells *= len(self.period_labels)
        cells += period
        cells[(unit < 0) | (period < 0)] = -1
        if self._in_order and 50 * len(cells) < len(self._cells):  # too few to pay for the table
            rows = np.minimum(np.searchsorted(self._cells, cells), len(self._cells) - 1)
            return np.where(self._cells[rows] == cells, rows, -1)
        return self._table.get_indexer(cells) if isinstance(self._table, pd.Index) else self._table[cells]

    def periods_at(self, times: np.ndarray) -> np.ndarray:
        """The period at each time, or -1; and a last -1, which a missing period's position selects."""
        return np.append(pd.Index(self.times).get_indexer(times), -1).astype(np.int32)

    def earlier(self, periods: int, rows: np.ndarray | None = None) -> np.ndarray:
        """For each row, or each of `rows`, the same unit's row so many periods before, or -1."""
        if self.times is None:
            raise TwowayError(f"lag() needs the order of the periods. {self.problem}")
        if periods not in self._earlier:
            before = self.periods_at(self.times - periods)
            if rows is not None:
                return self.find(self.unit[rows], before[self.period[rows]])
            self._earlier[periods] = self.find(self.unit, before[self.period])
        return self._earlier[periods] if rows is None else self._earlier[periods][rows]


def index_panel(units: pd.Series, periods: pd.Series | None, time_step: TimeStep) -> PanelIndex:
    unit, unit_labels = encode_ids(units)
    if periods is None:
        problem = f'The formula names no time column: write "| {units.name} + year", with effects="unit".'
        if time_step is not None:
            raise TwowayError(f"time_step needs the periods. {problem}")
        return PanelIndex(unit, unit_labels, np.zeros(len(unit), dtype=np.int32), pd.RangeIndex(1), problem=problem)

    period, labels = encode_periods(periods)
    if not len(labels):
        raise TwowayError(f"No row is complete: {periods.name!r} is missing in every row.")
    ordered = isinstance(periods.dtype, pd.CategoricalDtype) and periods.cat.ordered
    try:
        calendar = fit_calendar(str(periods.name), labels, periods.cat.categories if ordered else None, time_step)
        times = calendar.times(labels)
    except UnclearTime as problem:
        if time_step is not None:
            raise TwowayError(str(problem)) from None
        index = PanelIndex(unit, unit_labels, period, labels, problem=str(problem))
    else:
        if (np.diff(times) < 0).any():
            period, labels = _reorder(period, labels, np.argsort(times))
        if len(np.unique(times)) < len(times):
            raise TwowayError(f"A step of {calendar.spacing} merges periods of {periods.name!r}: give a smaller one.")
        index = PanelIndex(unit, unit_labels, period, labels, np.sort(times), calendar)
    if len(rows := index.repeated_rows()):
        raise repeated_error(units, periods, rows)
    return index


def repeated_error(units: pd.Series, periods: pd.Series, rows: np.ndarray) -> TwowayError:
    first, second = rows[:2]
    return TwowayError(
        f"{units.name} {plain(units.iloc[first])} has {periods.name} {plain(periods.iloc[first])} more than once, in "
        f"row {first + 1} and row {second + 1}. A panel has one row for each unit and period: remove or combine the "
        "repeats, or check the two columns after '|'."
    )
