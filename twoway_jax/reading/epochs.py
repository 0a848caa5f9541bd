"""Dates from the counts that files store. NumPy does the arithmetic, since pandas 2 knows only 1677 to 2262."""

import numpy as np
from numpy.typing import ArrayLike

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
SERIALS = (10_000, 80_000)  # a spreadsheet's counts of days for 1927 and 2119

_MICROSECONDS = {"ms": 1e3, "s": 1e6, "D": 86_400e6}
_FARTHEST = 9e18  # microseconds, in an int64


def instants(counts: ArrayLike, unit: str, origin: str) -> np.ndarray:
    """Return the times so many milliseconds ("ms"), seconds ("s") or days ("D") after the origin."""
    steps = np.asarray(counts, dtype=np.float64)
    known = np.abs(steps) < _FARTHEST / _MICROSECONDS[unit]
    fraction, whole = np.modf(np.where(known, steps, 0))
    # A fraction of a day is good to a millisecond: beyond that, noon would come out as 11:59:59.999999.
    rest = np.round(fraction * _MICROSECONDS[unit], -3 if unit == "D" else 0)
    elapsed = whole.astype(np.int64) * int(_MICROSECONDS[unit]) + rest.astype(np.int64)
    return np.where(known, np.datetime64(origin, "us") + elapsed.astype("m8[us]"), np.datetime64("NaT", "us"))


def month_starts(months: ArrayLike, origin_year: int = 0) -> np.ndarray:
    """Return the first day of each month, where month 0 is January of the origin's year."""
    since_1970 = np.asarray(months, dtype=np.float64) + 12 * (origin_year - 1970)
    known = np.abs(since_1970) < _FARTHEST / (31 * _MICROSECONDS["D"])
    starts = np.floor(np.where(known, since_1970, 0)).astype(np.int64).astype("M8[M]").astype("M8[us]")
    return np.where(known, starts, np.datetime64("NaT", "us"))


def calendar_dates(year: ArrayLike, month: ArrayLike, day: ArrayLike) -> np.ndarray:
    """Return the dates, with NaT for one that no calendar has, such as 30 February."""
    months, days = np.asarray(month, dtype=np.float64), np.asarray(day, dtype=np.float64)
    starts = month_starts(12 * np.asarray(year, dtype=np.float64) + months - 1)
    dates = starts + np.nan_to_num(days - 1).astype(np.int64).astype("m8[D]")
    real = (months >= 1) & (months <= 12) & (days >= 1) & (dates.astype("M8[M]") == starts.astype("M8[M]"))
    return np.where(real, dates, np.datetime64("NaT", "us"))
