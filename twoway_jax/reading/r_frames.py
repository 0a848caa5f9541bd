"""Read a data frame from R's .rds and .rda files."""

from collections import Counter
from collections.abc import Collection
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.reading.dates import calendar_dates, instants, month_starts
from twoway_jax.reading.labels import OTHER_ENCODING, Guesser, with_labels
from twoway_jax.reading.notes import choose_object, is_wanted, with_notes
from twoway_jax.reading.r_stream import RObject, parse

# Base R's, which data.table's IDate extends; chron's; and tsibble's.
_COUNTS_OF_DAYS = {"Date", "dates", "yearmonth", "yearquarter", "yearweek"}
_YEARS_WITH_A_FRACTION = {"yearmon", "yearqtr"}  # zoo's
# The classes whose cells are what R stores, or that `_values` converts.
_KNOWN_CLASSES = {
    *("logical", "integer", "numeric", "character", "list", "matrix", "array", "table", "ts", "zoo", "pseries"),
    *("labelled", "haven_labelled", "vctrs_list_of", "glue", "noquote", "units", "difftime", "Duration", "ITime"),
    *("factor", "integer64", "POSIXct", "POSIXlt", "times", *_COUNTS_OF_DAYS, *_YEARS_WITH_A_FRACTION),
}
_HOUR, _DAY = 3600, 86_400
_EAST_OF_THE_DATE_LINE = 10.5 * _HOUR  # in UTC, Hawaii's midnight is at 10:00 and New Zealand's at 11:00 or 12:00


def read_r(
    content: bytes,
    *,
    encoding: str | None = None,
    object_name: str | None = None,
    value_labels: bool = False,
    wanted: Collection[str] = (),
) -> pd.DataFrame:
    """Read an R data frame. A column that cannot be read is left out with a note, unless the model needs it."""
    guesser = Guesser()
    stored, notes = _choose_frame(parse(content, encoding, guesser.decode), object_name, wanted)
    names = pd.Index(_text(stored.attribute("names")))
    if names.has_duplicates:
        raise TwowayError(f"More than one column is named {names[names.duplicated()][0]!r}: rename the repeats.")
    columns, labels, n_rows = {}, {}, _n_rows(stored)
    for name, column in stored.members().items():
        values, remark = _column(column, n_rows)
        if values is not None:
            columns[name] = values
            if codes := column.attributes.get("labels"):
                labels[name] = dict(zip(column.attribute("labels"), codes.attribute("names"), strict=False))
        if remark and is_wanted(name, wanted):
            if values is None and wanted:
                raise TwowayError(f"Column {name!r} {remark}")
            notes.append(f"Column {name!r} {remark}")
    if n_rows and not columns:
        raise TwowayError(" ".join(["None of its columns can be read.", *notes]))
    frame = with_labels(pd.DataFrame(columns), labels if value_labels else {})
    return with_notes(frame, *notes, *guesser.notes(frame, wanted))


def _n_rows(frame: RObject) -> int:
    names = frame.attribute("row.names")
    if len(names) == 2 and pd.isna(names[0]):  # R's short form of 1, 2, ..., n
        return abs(int(names[1]))
    columns = [column.values for column in frame.members().values()]
    lengths = Counter(len(values) for values in columns if isinstance(values, np.ndarray))
    return len(names) or max(lengths, key=lengths.__getitem__, default=0)


def _is_frame(stored: RObject) -> bool:
    return "data.frame" in stored.attribute("class")


def _choose_frame(stored: RObject, object_name: str | None, wanted: Collection[str]) -> tuple[RObject, list[str]]:
    if _is_frame(stored):
        if object_name is not None:
            raise TwowayError("It holds one data frame, without a name: leave out object_name.")
        return stored, []
    frames = {name: member for name, member in stored.members().items() if _is_frame(member)}
    if not frames:
        raise TwowayError("It holds no data frame: save as.data.frame(x) from R.")
    columns = {name: [str(column) for column in frame.attribute("names")] for name, frame in frames.items()}
    chosen, notes = choose_object(columns, object_name, wanted, "data frame")
    return frames[chosen], notes


def _column(column: RObject, n_rows: int) -> tuple[Any, str]:
    """Return the values, or None if they are no plain column; and anything that the user should know of them."""
    # scale() leaves a matrix of one column, which will do.
    if _is_frame(column) or np.prod(column.attribute("dim")[1:]) != 1:
        return None, "is a matrix, a table or the like, and cannot be read: split it into plain columns in R."
    classes = [name for name in column.attribute("class") if name != "AsIs"]  # which I() adds to anything
    is_known = not classes or not _KNOWN_CLASSES.isdisjoint(classes)
    kind = f"has the R class {classes[0]!r}" if classes else "is stored in a special form"
    if column.values is not None and (is_known or _holds_its_cells(column, n_rows)):
        values, remark = _values(column)
        if len(values) == n_rows or not n_rows:
            return values, remark if is_known else f"{kind}, and was read as the plain values that R stores for it."
    return None, f"{kind}, and cannot be read: in R, convert it with as.numeric(), as.character() or as.Date()."


def _holds_its_cells(column: RObject, n_rows: int) -> bool:
    """Whether a column of an unknown class is a plain vector. Records and S4 objects keep their cells in parts."""
    if isinstance(column.values, list) or column.attributes["class"].attribute("package"):
        return False
    return all(len(column.attribute(name)) != n_rows for name in column.attributes.keys() - {"class", "names"})


def _values(column: RObject) -> tuple[Any, str]:
    classes, values = set(column.attribute("class")), column.values
    if "POSIXlt" in classes:
        return _broken_down_times(column.members()), ""
    if isinstance(values, list):
        return pd.Series([cell.values if isinstance(cell.values, np.ndarray) else None for cell in values]), ""
    if "factor" in classes:
        return _factor(column), ""
    if "integer64" in classes:  # bit64 keeps long integers in the bits of doubles, with the smallest one for NA
        integers = values.view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min), ""
    values = _without_missing_codes(column)
    if values.dtype == object:
        return _text(values), ""
    if "POSIXct" in classes:
        times, inferred = _local_times(values.astype(np.float64), next(iter(column.attribute("tzone")), None))
        return times, "names no time zone. Its times were taken for midnights, and read as dates." * inferred
    if classes & _COUNTS_OF_DAYS:
        return instants(values if "chron" in classes else np.floor(values), "D", "1970-01-01"), ""
    if classes & _YEARS_WITH_A_FRACTION:
        return month_starts(np.rint(12 * values)), ""
    return values, ""


def _text(words: Any) -> Any:
    try:
        "".join(filter(None, words)).encode()
    except UnicodeEncodeError:
        raise TwowayError(OTHER_ENCODING) from None
    return words


def _without_missing_codes(column: RObject) -> np.ndarray:
    """haven keeps SPSS's codes for "refused" and the like among the values, and lists them as attributes."""
    values = column.values
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, at which NumPy warns
    codes, span = column.attribute("na_values"), column.attribute("na_range")
    if not codes and not span:
        return values
    cells = pd.Series(values)
    missing = cells.isin(codes) | (cells.between(span[0], span[1]) if span else False)
    nothing: Any = None if values.dtype == object else np.nan
    return np.where(missing, nothing, values)


def _factor(column: RObject) -> pd.Categorical:
    levels = pd.Categorical(_text(column.attribute("levels")))  # a level may itself be NA
    in_r_order = levels.set_categories(list(levels.dropna().unique()), ordered="ordered" in column.attribute("class"))
    return in_r_order.take(np.nan_to_num(column.values).astype(np.int64) - 1, allow_fill=True)


def _broken_down_times(parts: dict[str, RObject]) -> np.ndarray:
    year, month, day, hour, minute, second = (
        parts[name].values.astype(np.float64) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    clock = instants(3600 * hour + 60 * minute + second, "s", "1970-01-01") - np.datetime64("1970-01-01")
    return calendar_dates(year + 1900, month + 1, day) + clock


def _local_times(seconds: np.ndarray, zone: str | None) -> tuple[pd.DatetimeIndex, bool]:
    """Return the times, and whether the writer's zone had to be inferred."""
    codes, distinct = pd.factorize(np.where(np.isfinite(seconds), seconds, np.nan))
    times = pd.DatetimeIndex(instants(distinct, "s", "1970-01-01"))
    inferred = False
    if known := _zone(zone):
        zoned = times.tz_localize("UTC").tz_convert(known)
        clock = zoned.tz_localize(None)
        # Within a day the zone stays, or summer time would skip one hour and repeat another.
        times = clock if clock.normalize().is_unique or (clock - times).nunique() == 1 else zoned
    elif (days := _days_of_midnights(distinct)) is not None:
        times, inferred = pd.DatetimeIndex(instants(days, "D", "1970-01-01")), True
    return times.take(codes, allow_fill=True, fill_value=pd.NaT), inferred


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _days_of_midnights(seconds: np.ndarray) -> np.ndarray | None:
    """Return the days, if the times could all be midnight in one zone other than UTC."""
    if not (seconds % _DAY).any() or (seconds % (_HOUR / 4)).any():
        return None
    first = seconds[0] % _DAY
    days = np.rint((seconds - first) / _DAY)
    drift = seconds - first - days * _DAY  # by summer time, or a change of zone
    if np.ptp(drift) > 2 * _HOUR or len(np.unique(days)) < len(days):
        return None
    return days + (first > _EAST_OF_THE_DATE_LINE)
