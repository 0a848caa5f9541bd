"""Reading time labels as numbers on one scale: years, months, days and so on."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.reading.dates import MONTHS, SERIALS

_YEAR = r"(?P<year>\d{4})"

_PARTS_OF_A_YEAR = (
    ("quarters", 4, _YEAR + r"[-_:/ ]*q(?P<part>[1-4])"),
    ("quarters", 4, r"q(?P<part>[1-4])[-_:/ ]*" + _YEAR),
    ("half-years", 2, _YEAR + r"[-_:/ ]*[hs](?P<part>[12])"),
    ("months", 12, _YEAR + r"(?:[-_: ]*m|[-/])(?P<part>0?[1-9]|1[0-2])"),
    ("months", 12, r"(?P<part>0?[1-9]|1[0-2])[-/]" + _YEAR),
    ("months", 12, r"(?P<part>[a-z]{3,9})[-. ]*" + _YEAR),
    ("months", 12, _YEAR + r"[- ]*(?P<part>[a-z]{3,9})"),
    ("weeks", 52, _YEAR + r"w(?P<part>0?[1-9]|[1-4]\d|5[0-2])"),  # Stata's years have 52 weeks
)
_PACKED = (
    ("quarters", 4, r"(?P<year>(?:19|20)\d\d)(?P<part>[1-4])"),
    ("months", 12, r"(?P<year>(?:19|20)\d\d)(?P<part>0[1-9]|1[0-2])"),
)
_DECIMAL_QUARTERS = _YEAR + r"\.(?P<part>[1-4])"
_PACKED_WEEKS = r"(?P<year>(?:19|20)\d\d)(?P<part>0[1-9]|[1-4]\d|5[0-2])"
_ORIGINS = ("1899-12-30", "1904-01-01", "1960-01-01", "1970-01-01")  # of Excel, its older Macs, Stata and SAS, and R
_RANGE = r"^[\[(]?(\d+)(?:\.0)?\s*(?:[-_/,:\u2010-\u2015]+|to)\s*(\d+)(?:\.0)?[\])]?$"


class Scale(NamedTuple):
    """A way to read a time column's labels as numbers."""

    read: Callable[[pd.Index], np.ndarray]  # labels -> float64, NaN for a label that does not fit
    unit: str = ""  # "months"; empty for plain numbers
    guessed: bool = False  # numbers were read as dates, which the summary should say
    adjoining: bool = False  # ranges of unequal lengths, each of which starts where the last one ends


def find_scale(labels: pd.Index, coded_dates: bool = True) -> Scale | None:
    """The scale on which all of these distinct labels can be read, if there is one."""
    scale = _common_scale(labels)
    if not coded_dates:
        return scale
    if scale is None:
        return _range_scale(labels)
    if scale.unit == "days" and labels.inferred_type in ("datetime64", "datetime", "date"):
        return _weeks_from_new_year(labels) or scale
    return (_coded_date_scale(labels) or scale) if scale.read is _numbers else scale


def may_count_days(numbers: np.ndarray) -> bool:
    """Whether they could be Excel's serials of the years 1927 to 2119."""
    return bool(numbers.min() >= SERIALS[0] and numbers.max() <= SERIALS[1])


def _common_scale(labels: pd.Index) -> Scale | None:
    if isinstance(labels, pd.PeriodIndex):
        return Scale(partial(_period_ordinals, labels.freqstr), "periods")
    if isinstance(labels, pd.TimedeltaIndex):
        return Scale(lambda new: pd.to_timedelta(new, errors="coerce").total_seconds().to_numpy() / 86400, "days")
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return _date_scale(labels, "ISO8601")
    if not np.isnan(_numbers(labels)).any():
        return _packed_scale(labels) or Scale(_numbers)
    if len(labels) > 1 and _reads_all(_year_spans, labels):  # before months, which 2001/02 also resembles
        return Scale(_year_spans, "years")
    for unit, per_year, pattern in _PARTS_OF_A_YEAR:
        if _reads_all(read := partial(_year_and_part, pattern, per_year), labels):
            return Scale(read, unit)
    if _reads_all(_iso_weeks, labels):
        return Scale(_iso_weeks, "weeks")
    for spelling in ("ISO8601", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d.%m.%Y"):
        if scale := _date_scale(labels, spelling):
            return scale
    day_or_month_first = [scale for spelling in ("%d/%m/%Y", "%m/%d/%Y") if (scale := _date_scale(labels, spelling))]
    if len(day_or_month_first) == 1 or (day_or_month_first and _same_order(day_or_month_first, labels)):
        return day_or_month_first[0]
    prefix = re.match(r"[^\W\d]+[-_. ]*", _words(labels)[0])
    if prefix and _reads_all(read := partial(_after_prefix, prefix[0]), labels):
        return Scale(read)
    return None


def _same_order(scales: list[Scale], labels: pd.Index) -> bool:
    first, second = (scale.read(labels) for scale in scales)
    return scales[0].unit == scales[1].unit and np.array_equal(first - first[0], second - second[0])


def _reads_all(read: Callable[[pd.Index], np.ndarray], labels: pd.Index) -> bool:
    return not np.isnan(read(labels[:1])).any() and not np.isnan(read(labels)).any()


def _words(labels: pd.Index) -> pd.Index:
    return labels.astype(str).str.strip().str.lower().str.removesuffix(".0")


def _numbers(labels: pd.Index) -> np.ndarray:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return labels.to_numpy(dtype=float)
    return pd.to_numeric(labels.to_series(), errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _captured(pattern: str, labels: pd.Index) -> list[np.ndarray]:
    """The numbers in each of a pattern's groups; NaN for a label that does not match."""
    return [_numbers(pd.Index(group)) for _, group in _words(labels).str.extract(pattern).items()]


def _period_ordinals(frequency: str, labels: pd.Index) -> np.ndarray:
    try:
        return pd.PeriodIndex(labels.astype(str), freq=frequency).asi8.astype(float)
    except ValueError:
        return np.full(len(labels), np.nan)


def _year_and_part(pattern: str, per_year: int, labels: pd.Index) -> np.ndarray:
    found = _words(labels).str.extract(f"^{pattern}$")
    names = {name[:length]: month for month, name in enumerate(MONTHS, 1) for length in (3, 4, 9)}
    part = _numbers(pd.Index(found["part"].map(lambda word: names.get(word, word))))
    return _numbers(pd.Index(found["year"])) * per_year + part


def _year_spans(labels: pd.Index) -> np.ndarray:
    """School and fiscal years: 2001/02 and 2001-2002."""
    first, second = _captured(r"^(\d{4})[-/](?:\d\d)?(\d\d)$", labels)
    return np.where((first + 1) % 100 == second, first, np.nan)


def _iso_weeks(labels: pd.Index) -> np.ndarray:
    return _date_ticks("%G-w%V-%u", "weeks", _words(labels) + "-1")


def _after_prefix(prefix: str, labels: pd.Index) -> np.ndarray:
    return _captured(f"^{re.escape(prefix)}(\\d+)$", labels)[0]


def _packed_scale(labels: pd.Index) -> Scale | None:
    """Numbers such as 20013, 200107 and 20010731, whose plain differences would put a gap at each new year."""
    numbers = _numbers(labels)
    if numbers.min() < 19001 or numbers.max() > 20991231 or (numbers % 1).any():
        return None
    for unit, per_year, pattern in _PACKED:
        read = partial(_year_and_part, pattern, per_year)
        if _reads_all(read, labels) and np.ptp(read(labels)) != np.ptp(numbers):
            return Scale(read, unit, guessed=True)
    scale = _date_scale(labels, "%Y%m%d") if numbers.min() >= 19000101 else None
    return scale._replace(guessed=True) if scale else None


def _coded_date_scale(labels: pd.Index) -> Scale | None:
    """Unevenly spaced numbers that stand for dates: counts of days, 2001.3, 2001.07, 200152 and 31072001."""
    numbers = np.sort(_numbers(labels))
    gaps = np.diff(numbers)
    if len(numbers) < 3 or numbers[0] < 1000 or np.ptp(gaps) < 1e-6:
        return None
    reads: dict[Callable[[pd.Index], np.ndarray], str]
    if (numbers % 1).any():
        reads = {partial(_year_and_part, _DECIMAL_QUARTERS, 4): "quarters", _decimal_months: "months"}
    elif numbers[-1] < 100_000:
        return _day_count_scale(labels) if gaps.min() >= 25 else None
    elif numbers[-1] < 1_000_000:
        reads = {partial(_year_and_part, _PACKED_WEEKS, 52): "weeks", _packed_iso_weeks: "weeks"}
    else:
        return _year_last_scale(labels)
    return next((Scale(read, unit, guessed=True) for read, unit in reads.items() if _reads_all(read, labels)), None)


def _weeks_from_new_year(labels: pd.Index) -> Scale | None:
    """Stata's and SPSS's weeks start anew on each 1 January. SPSS has a short 53rd."""
    days = _dates(labels, "ISO8601").day_of_year - 1
    per_year = 53 if days.max() >= 364 else 52

    def read(new: pd.Index) -> np.ndarray:
        dates = _dates(new, "ISO8601")
        return np.asarray(dates.year * per_year + (dates.day_of_year - 1) / 7, dtype=float)

    return None if np.any(days % 7) else Scale(read, "weeks")


def _decimal_months(labels: pd.Index) -> np.ndarray:
    year, fraction = np.divmod(_numbers(labels), 1)
    month = np.rint(100 * fraction)
    return np.where((np.abs(100 * fraction - month) < 0.02) & (month >= 1) & (month <= 12), 12 * year + month, np.nan)


def _packed_iso_weeks(labels: pd.Index) -> np.ndarray:
    return _iso_weeks(_words(labels).str.replace(r"^((?:19|20)\d\d)(\d\d)$", r"\1-w\2", regex=True))


def _day_count_scale(labels: pd.Index) -> Scale | None:
    """Days since some origin, if all fall on the same day of their months, or at their ends."""
    for origin in _ORIGINS:
        as_dates = partial(_days_since, origin)
        dates = as_dates(labels)
        at_ends = (dates.days_in_month - dates.day == 0).all() or (dates == dates + pd.offsets.BMonthEnd(0)).all()
        if at_ends or (dates.day == dates.day[0]).all():
            return _through(as_dates, labels)
    return None


def _days_since(origin: str, labels: pd.Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(_numbers(labels), unit="D", origin=origin, errors="coerce"))


def _year_last_scale(labels: pd.Index) -> Scale | None:
    """ddmmyyyy or mmddyyyy, if only one fits, or only one gives evenly spaced dates."""
    readings = (partial(_padded_dates, spelling) for spelling in ("%d%m%Y", "%m%d%Y"))
    scales = [_through(read, labels) for read in readings if read(labels).year.isin(range(1900, 2100)).all()]
    if len(scales) > 1:
        scales = [scale for scale in scales if not np.ptp(np.diff(np.sort(scale.read(labels))))]
    return scales[0] if scales else None


def _padded_dates(spelling: str, labels: pd.Index) -> pd.DatetimeIndex:
    return _dates(_words(labels).str.zfill(8), spelling)


def _through(as_dates: Callable[[pd.Index], pd.DatetimeIndex], labels: pd.Index) -> Scale:
    unit = _date_unit(as_dates(labels).sort_values())
    return Scale(lambda new: _date_ticks("", unit, as_dates(new)), unit, guessed=True)


def _range_scale(labels: pd.Index) -> Scale | None:
    """1950-1954, 1955-59, [1950, 1955) and 18 to 24, by their starts."""
    starts, ends = _bounds(labels)
    order = np.argsort(starts)
    starts, ends = starts[order], ends[order]
    if not ((ends >= starts).all() and (np.diff(starts) > 0).all() and (np.diff(ends) > 0).all()):
        return None
    adjoining = np.isin(starts[1:] - ends[:-1], (0, 1)).all() and len(np.unique(np.diff(starts))) > 1
    return Scale(lambda new: _bounds(new)[0], "years" if 1000 <= starts[0] < 3000 else "", adjoining=bool(adjoining))


def _bounds(labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    starts, ends = _captured(_RANGE, labels)
    return starts, np.where((starts >= 1000) & (ends < 100), starts + (ends - starts) % 100, ends)


def _dates(labels: pd.Index, spelling: str) -> pd.DatetimeIndex:
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if labels.inferred_type in ("datetime", "date"):
        spelling = "ISO8601"
    text = labels.astype(str).str.strip().str.removesuffix(".0")
    try:
        return pd.DatetimeIndex(pd.to_datetime(text, format=spelling, errors="coerce"))
    except ValueError:  # offsets from UTC that change with the season
        return pd.DatetimeIndex(pd.to_datetime(text.str[:19], format=spelling, errors="coerce"))


def _date_ticks(spelling: str, unit: str, labels: pd.Index) -> np.ndarray:
    dates = _dates(labels, spelling)
    if unit == "seconds":
        return (dates - pd.Timestamp(0, tz=dates.tz).as_unit("s")).total_seconds().to_numpy()
    dates = dates.tz_localize(None)
    if unit in ("days", "weeks"):
        days = (dates.normalize() - pd.Timestamp(0).as_unit("s")).days.to_numpy(dtype=float)
        return days / 7 if unit == "weeks" else days
    months = dates.year.to_numpy(dtype=float) * 12 + dates.month.to_numpy(dtype=float) - 1
    return months // {"years": 12, "quarters": 3, "months": 1}[unit]


def _date_scale(labels: pd.Index, spelling: str) -> Scale | None:
    if _dates(labels[:1], spelling).hasnans or (dates := _dates(labels, spelling)).hasnans:
        return None
    unit = _date_unit(dates.sort_values())
    return Scale(partial(_date_ticks, spelling, unit), unit)


def _date_unit(dates: pd.DatetimeIndex) -> str:
    """The coarsest unit that tells the dates apart, since months and years differ in their number of days."""
    gaps = {unit: np.diff(_date_ticks("", unit, dates)) for unit in ("years", "quarters", "months", "days")}
    if not gaps["days"].all():
        return "seconds"
    weekly = not (gaps["days"] % 7).any()
    if weekly and len(dates) > 1 and gaps["days"].min() <= 28 and not (dates.day == dates.day[0]).all():
        return "weeks"
    for unit, fewest_days in (("years", 270), ("quarters", 75), ("months", 20)):
        whole_months = np.gcd.reduce(gaps["months"].astype(int)) if unit != "months" else 1
        fits = whole_months == 1 or whole_months % (12 if unit == "years" else 3) == 0
        if fits and gaps[unit].all() and (gaps["days"] >= fewest_days).all():
            return unit
    return "weeks" if weekly else "days"
