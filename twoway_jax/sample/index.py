"""Which unit and period each row of a frame belongs to, and which row lies k periods before it.

The calendar says where each period lies in time, counted in steps. Lags and cross-time terms both go by it.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.effect_sets import Key
from twoway_jax.formula.variables import plain
from twoway_jax.sample.ids import SLOTS_PER_ROW, Ids, reorder
from twoway_jax.sample.time_labels import Scale, find_scale, may_count_days

TimeStep = float | str | None

_ROUNDING = 0.1  # of a step, for fractional times: months written as 2001.08, 2001.17
_WAVES = 'time_step="wave" makes each observed period follow the one before'
_TRIAL_ROWS = 1_000


class UnclearTime(TwowayError):
    """The periods have no evident order or spacing. That matters only to a model that looks across time."""


@dataclass(frozen=True)
class Calendar:
    """A time column's periods on an axis of equal steps."""

    name: str
    scale: Scale
    ticks: np.ndarray  # the fitted periods on the scale, increasing
    step: float | None  # None for waves

    def times(self, labels: pd.Index) -> np.ndarray:
        """Each label's time as int64, in steps from the first fitted period."""
        ticks = self.scale.read(labels)
        steps = self._waves(ticks) if self.step is None else (ticks - self.ticks[0]) / self.step
        whole = not (self.ticks % 1).any() and float(self.step or 1).is_integer()
        off = ~(np.abs(steps - np.rint(steps)) <= (1e-9 if whole else _ROUNDING))
        if off.any():
            spacing = "the fitted waves" if self.step is None else f"steps of {self.spacing}"
            raise UnclearTime(
                f"The periods {listing(map(plain, labels[off]))} of {self.name!r} do not fall on {spacing}. "
                f"Give another time_step: {_WAVES}."
            )
        return np.rint(steps).astype(np.int64)

    def _waves(self, ticks: np.ndarray) -> np.ndarray:
        """Later and earlier periods extend the waves; one between two fitted waves has no place."""
        before, after = np.unique(ticks[ticks < self.ticks[0]]), np.unique(ticks[ticks > self.ticks[-1]])
        places = pd.Index(np.concatenate([before, self.ticks, after])).get_indexer(ticks)
        return np.where(places < 0, np.nan, places - len(before))

    @property
    def spacing(self) -> str:
        """The time between periods, in words."""
        if self.step is None:
            return "one wave"
        return f"{self.step:g} {self.scale.unit.removesuffix('s') if self.step == 1 else self.scale.unit}".strip()

    def notes(self) -> list[str]:
        """What a reader of a model with lags should know about how time was read."""
        notes = [f"The numbers in {self.name} were read as dates, in {self.scale.unit}."] if self.scale.guessed else []
        if self.step is not None and (np.diff(self.ticks) > 1.5 * self.step).any():
            notes.append(
                f"{self.name} moves in steps of {self.spacing}, and some steps have no rows, so a lag across them is "
                f"missing; {_WAVES}."
            )
            if not self.scale.unit and may_count_days(self.ticks):
                notes.append(
                    f"If {self.name} holds Excel's date serials, format its cells as dates, or convert it with "
                    f'pd.to_datetime(..., unit="D", origin="1899-12-30").'
                )
        elif self.step is not None and self.step != 1:
            notes.append(f"One period of {self.name} is a step of {self.spacing}.")
        return notes


def check_time_step(time_step: TimeStep) -> TimeStep:
    """The option as None, "wave" or a positive number, which the command line gives as text."""
    if time_step is None or (isinstance(time_step, str) and time_step == "wave"):
        return time_step
    step = pd.to_numeric(time_step, errors="coerce") if isinstance(time_step, str) else time_step
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) < np.inf:
        raise TwowayError(f'time_step must be a positive number or "wave", not {time_step!r}.')
    return float(step)


def _fit_calendar(
    name: str, labels: pd.Index, order: pd.Index | None, time_step: TimeStep, coded_dates: bool
) -> Calendar:
    """The calendar of some distinct labels. `order` holds the categories of an ordered categorical."""
    scale = find_scale(labels, coded_dates)
    if order is not None and (scale is None or not (np.diff(scale.read(labels)) > 0).all()):
        scale = Scale(partial(_positions, order))
    if scale is None:
        raise UnclearTime(
            f"The order in time of {name!r} is unclear: {listing(labels)}. Give it as numbers, dates, "
            "text such as 2001Q3 or 2001-07-31, or an ordered categorical."
        )
    ticks = scale.read(labels)
    if (twice := pd.Index(ticks).duplicated(keep=False)).any():
        raise TwowayError(f"{name!r} spells one period in several ways: {listing(map(repr, labels[twice]))}.")
    ticks = np.sort(ticks)
    if time_step == "wave" or (time_step is None and scale.adjoining):
        return Calendar(name, scale, ticks, None)
    return Calendar(name, scale, ticks, _regular_step(name, ticks) if time_step is None else float(time_step))


def _positions(order: pd.Index, labels: pd.Index) -> np.ndarray:
    places = order.get_indexer(labels)
    return np.where(places < 0, np.nan, places)


def _regular_step(name: str, ticks: np.ndarray) -> float:
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1.0
    if np.allclose(gaps, np.rint(gaps), rtol=0, atol=1e-9) and gaps.min() > 0.5 and gaps.max() < 2**62:
        return float(np.gcd.reduce(np.rint(gaps).astype(np.int64)))
    typical = gaps[gaps < 1.25 * gaps.min()].mean()
    counts = np.rint(gaps / typical)
    if np.abs(gaps / typical - counts).max() > 2 * _ROUNDING or counts.sum() > 1e6 * len(ticks):
        raise UnclearTime(f"The periods of {name!r} have no regular step. Give time_step as a number; or {_WAVES}.")
    return float(gaps.sum() / counts.sum())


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

    def _numbered(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        cells = unit.astype(np.int64)
        cells *= len(self.period_labels)
        cells += period
        return cells

    @cached_property
    def _cells(self) -> np.ndarray:
        """A number for each row's unit and period; rows that lack either get distinct negative ones."""
        cells = self._numbered(self.unit, self.period)
        if self.unit.min() < 0 or self.period.min() < 0:
            unplaced = np.flatnonzero((self.unit < 0) | (self.period < 0))
            cells[unplaced] = -2 - np.arange(len(unplaced))
        return cells

    @cached_property
    def _in_order(self) -> bool:
        return bool((self._cells[1:] > self._cells[:-1]).all())

    @property
    def _n_cells(self) -> int:
        return len(self.unit_labels) * len(self.period_labels)

    @property
    def _is_sparse(self) -> bool:
        return self._n_cells > SLOTS_PER_ROW * len(self.unit)

    @cached_property
    def _table(self) -> np.ndarray | pd.Index:
        """Cell -> row: an array for a panel that is nearly full, else a hash table."""
        cells = self._cells
        if self._is_sparse:
            return pd.Index(cells)
        table = np.full(self._n_cells - min(cells.min(), -1), -1, dtype=np.int32)  # negative cells use the tail
        table[cells] = np.arange(len(cells), dtype=np.int32)
        return table

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some unit has several rows in one period."""
        if self._in_order:
            return False
        if self._is_sparse:
            return not np.diff(np.sort(self._cells)).all()
        return bool(np.count_nonzero(self._table >= 0) < len(self._cells))

    @property
    def repeats_in_time(self) -> bool:
        """Whether the periods have an order, but a lag has no single value."""
        return self.times is not None and self.has_repeats

    def lacks_order(self, subject: str) -> TwowayError:
        """The error for a term that looks across time, where the periods have no order."""
        return TwowayError(f"{subject} needs the order of the periods. {self.problem}")

    def first_repeat(self) -> np.ndarray:
        """The rows of the first unit and period that has several."""
        return np.flatnonzero(self._cells == self._cells[pd.Index(self._cells).duplicated().argmax()])

    def find(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        """The row of each unit and period, or -1."""
        cells = self._numbered(unit, period)
        cells[(unit < 0) | (period < 0)] = -1
        if self._in_order and self._cells[0] == 0 and self._cells[-1] + 1 == len(self._cells) == self._n_cells:
            return cells  # a full panel in order: each row is its cell
        if self._in_order and 50 * len(cells) < len(self._cells):  # too few to pay for the table
            rows = np.minimum(np.searchsorted(self._cells, cells), len(self._cells) - 1)
            return np.where(self._cells[rows] == cells, rows, -1)
        return self._table.get_indexer(cells) if isinstance(self._table, pd.Index) else self._table[cells]

    def find_earlier(self, periods: int, unit: np.ndarray, other: "PanelIndex") -> np.ndarray:
        """The row here that lies so many periods before each of another index's, or -1. `unit` has their units here."""
        assert other.times is not None
        return self.find(unit, self._periods_at(other.times - periods)[other.period])

    def _periods_at(self, times: np.ndarray) -> np.ndarray:
        """The period at each time, or -1; and a last -1, which a missing period's position selects."""
        assert self.times is not None
        places = np.searchsorted(self.times, times)
        is_period = np.searchsorted(self.times, times, side="right") > places
        return np.append(np.where(is_period, places, -1), -1).astype(np.int32)

    def earlier(self, periods: int, rows: np.ndarray | None = None) -> np.ndarray:
        """For each row, or each of `rows`, the same unit's row so many periods before (after, if negative), or -1."""
        if self.times is None:
            raise self.lacks_order("lag()")
        if periods not in self._earlier:
            before = self._periods_at(self.times - periods)
            if rows is not None:
                return self.find(self.unit[rows], before[self.period[rows]])
            self._earlier[periods] = self.find(self.unit, before[self.period])
        return self._earlier[periods] if rows is None else self._earlier[periods][rows]

    @cached_property
    def is_linked(self) -> bool:
        """Whether, of the rows that are not their unit's first, at least half have a row one step earlier."""
        if self.times is None:
            return False
        size = len(self.unit)
        some = np.arange(size) if size <= _TRIAL_ROWS else np.random.default_rng(0).integers(size, size=_TRIAL_ROWS)
        return bool((self.earlier(1, some) >= 0).mean() >= (1 - len(self.unit_labels) / size) / 2)

    def by_rank(self) -> "PanelIndex":
        """With each unit's own rows as its periods: in the order of time, or else of the frame."""
        order = np.lexsort((self.period, self.unit))
        order = order[(self.unit[order] >= 0) & (self.period[order] >= 0)]
        rank = np.full(len(self.unit), -1, dtype=np.int32)
        rank[order] = np.arange(len(order)) - np.searchsorted(self.unit[order], self.unit[order])
        times = np.arange(rank.max() + 1)
        return PanelIndex(self.unit, self.unit_labels, rank, pd.Index(times), times)


def index_panel(ids: Ids, unit_key: Key, time: str | None, time_step: TimeStep) -> PanelIndex:
    """Each row's unit and period, with the periods' times where their order is clear."""
    unit, unit_labels = ids.of(unit_key)
    if time is None:
        problem = 'The model has no time column: name it, as in time="year".'
        if time_step is not None:
            raise TwowayError(f"time_step needs the periods. {problem}")
        return PanelIndex(unit, unit_labels, np.zeros(len(unit), dtype=np.int32), pd.RangeIndex(1), problem=problem)

    periods, (period, labels) = ids.frame[time], ids.periods(time)
    if not len(labels):
        raise TwowayError(f"No row is complete: {time!r} is missing in every row.")
    ordered = isinstance(periods.dtype, pd.CategoricalDtype) and periods.cat.ordered
    try:
        calendar = _fit_calendar(
            time, labels, periods.cat.categories if ordered else None, time_step, ids.conventions.read_coded_dates
        )
        times = calendar.times(labels)
    except UnclearTime as problem:
        if time_step is not None:
            raise TwowayError(str(problem)) from None
        return PanelIndex(unit, unit_labels, period, labels, problem=str(problem))
    if (np.diff(times) < 0).any():
        period, labels = reorder(period, labels, np.argsort(times))
    if len(np.unique(times)) < len(times):
        raise TwowayError(f"A step of {calendar.spacing} merges periods of {time!r}: give a smaller one.")
    return PanelIndex(unit, unit_labels, period, labels, np.sort(times), calendar)


def describe_repeat(ids: Ids, unit: Key, time: str, rows: np.ndarray) -> str:
    """A sentence that names two rows of one unit and period."""
    first, second = rows[:2]
    codes, labels = ids.of(unit)
    return (
        f"{unit.name} {plain(labels[codes[first]])} has {time} {plain(ids.frame[time].iloc[first])} more than once, in "
        f"row {first + 1} and row {second + 1}."
    )
