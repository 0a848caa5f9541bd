"""Dates from the counts that files store, and from text, which is refused if it can be read in two ways.

NumPy does the arithmetic, since pandas 2 knows only 1677 to 2262.
"""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twoway_jax.errors import TwowayError
from twoway_jax.reading.cells import TextColumn, plain_spaces

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
SERIALS = (10_000, 80_000)  # a spreadsheet's counts of days for 1927 and 2119

_MICROSECONDS = {"ms": 1e3, "s": 1e6, "D": 86_400e6}
_FARTHEST = 9e18  # microseconds, in an int64
_MONTH_NUMBERS = {
    spelling: str(number) for number, name in enumerate(MONTHS, start=1) for spelling in (name, name[:3])
} | {"sept": "9"}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_CLOCK = r"(?:,?[ t](?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[ap]m)?)(?:z| ?utc|\+00:?00)?)?"
_EITHER_ORDER = rf"(?P<day>[0-9]{{1,2}})(?:/|-(?=.*-[0-9]{{4}}))(?P<month>[0-9]{{1,2}})[-/]{_YEAR}"
_SPELLINGS = [
    r"(?P<year>[0-9]{4})[-/.](?P<month>[0-9]{1,2})[-/.](?P<day>[0-9]{1,2})",
    rf"(?P<day>[0-9]{{1,2}})\. ?(?P<month>[0-9]{{1,2}})\. ?{_YEAR}",  # with points, the day comes first by custom
    _EITHER_ORDER,
    rf"{_WEEKDAY}{_DAY}\.?[- /]?{_MONTH_NAME},?[- /]?{_YEAR}",
    rf"{_WEEKDAY}{_MONTH_NAME}[- /]{_DAY},?[- /]{_YEAR}",
    rf"{_MONTH_NAME},?[- /]?(?P<year>[0-9]{{4}})",
]
_WITH_OFFSET = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]+(?:Z|[-+][0-9]{2}:?[0-9]{2})"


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


def parse_dates(cells: TextColumn, day_first: bool | None) -> pd.Series | None:
    """Return the date that each word spells, or None if some word spells none."""
    first = plain_spaces(cells.words.head(1)).iloc[0]
    if re.fullmatch(_WITH_OFFSET, first) and cells.matching(_WITH_OFFSET).all():
        return _local_times(cells.words)
    if not any(re.fullmatch(spelling + _CLOCK, first.lower()) for spelling in _SPELLINGS):
        return None
    parts = _date_parts(plain_spaces(cells.words).astype(object).str.lower())
    if len(parts) < len(cells.words):
        return None
    years = _full_years(parts["year"].astype(int), cells)
    month, day = parts["month"].replace(_MONTH_NUMBERS).astype(int), parts["day"].fillna("1").astype(int)
    swapped = parts["either_order"] | (parts["points"] & (day_first is False))
    with_day_first = _assemble(years, month, day, parts["clock"])
    with_month_first = _assemble(years, month.mask(swapped, day), day.mask(swapped, month), parts["clock"])
    if not swapped.any():
        return with_day_first if with_day_first.notna().all() else None
    return _choose_order(cells, with_day_first, with_month_first, day_first)


def _local_times(words: pd.Series) -> pd.Series | None:
    """Return the times on the writer's clock, so that summer time leaves daily dates evenly spaced."""
    local = words.str.replace(r"(?:Z|[-+][0-9]{2}:?[0-9]{2})$", "", regex=True)
    clock = pd.to_datetime(local, format="ISO8601", errors="coerce")
    zoned = pd.to_datetime(words, format="ISO8601", errors="coerce", utc=True)
    if zoned.isna().any():
        return None
    universal = zoned.dt.tz_localize(None)
    daily = np.array_equal(clock.dt.normalize().rank(), universal.rank())
    return clock if daily or (clock - universal).nunique() == 1 else universal


def _date_parts(words: pd.Series) -> pd.DataFrame:
    """Return the year, month, day and clock time of each word that has one of the spellings."""
    found = []
    for spelling in _SPELLINGS:
        parts = words.str.extract(f"^{spelling}{_CLOCK}$").dropna(subset="year")
        found.append(parts.assign(either_order=spelling == _EITHER_ORDER, points=spelling == _SPELLINGS[1]))
        words = words.drop(parts.index)
    parts = pd.concat([parts for parts in found if len(parts)]).sort_index()
    return parts if "day" in parts else parts.assign(day="1")


def _full_years(years: pd.Series, cells: TextColumn) -> pd.Series:
    short = years < 100
    full = years.mask(short, years + np.where(years < 69, 2000, 1900))
    if short.any() and full.max() - full.min() > 60:
        latest = (short & (full == full[short].max())).to_numpy()
        raise TwowayError(f"{cells.first(latest)}, whose century is unclear: write the years with four digits.")
    return full


def _assemble(year: pd.Series, month: pd.Series, day: pd.Series, clock: pd.Series) -> pd.Series:
    dates = pd.Series(calendar_dates(year, month, day), index=year.index)
    if clock.isna().all():
        return dates
    times = pd.to_datetime("2000-01-01 " + clock.fillna("0:00"), format="mixed", errors="coerce")
    return dates + (times - pd.Timestamp("2000-01-01")).dt.as_unit("us")


def _choose_order(
    cells: TextColumn, by_day: pd.Series, by_month: pd.Series, day_first: bool | None
) -> pd.Series | None:
    if day_first is not None:
        dates = by_day if day_first else by_month
        if dates.isna().any():
            raise TwowayError(f"{cells.first(dates.isna().to_numpy())}, which is no date with day_first={day_first}.")
        return dates
    possible = [dates for dates in (by_day, by_month) if dates.notna().all()]
    if len(possible) == 2 and (differ := (by_day != by_month).to_numpy()).any():
        raise TwowayError(
            f"{cells.first(differ)}, where the day or the month may come first: set day_first=True or day_first=False."
        )
    return possible[0] if possible else None
