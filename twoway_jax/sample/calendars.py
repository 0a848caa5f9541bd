"""The calendar: where each period lies in time, counted in steps. Lags and cross-time terms both go by it."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.variables import plain
from twoway_jax.sample.time_labels import Scale, find_scale, may_count_days

TimeStep = float | str | None

_ROUNDING = 0.1  # of a step, for fractional times: months written as 2001.08, 2001.17
_WAVES = 'time_step="wave" makes each observed period follow the one before'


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


def fit_calendar(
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
