"""Read a data frame from R's .rds and .rda files."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.reading.choosing import choose_object
from twoway_jax.reading.epochs import calendar_dates, instants, month_starts
from twoway_jax.reading.labels import with_labels
from twoway_jax.reading.notes import is_wanted, with_notes
from twoway_jax.reading.r.stream import RObject, parse
from twoway_jax.reading.r.times import local_times

# Base R's, which data.table's IDate extends; chron's; and tsibble's.
_COUNTS_OF_DAYS = {"Date", "dates", "yearmonth", "yearquarter", "yearweek"}


def read_r(
    content: bytes,
    *,
    encoding: str | None = None,
    object_name: str | None = None,
    value_labels: bool = False,
    wanted: Collection[str] = (),
) -> pd.DataFrame:
    stored, notes = _choose_frame(parse(content, encoding), object_name, wanted)
    names = pd.Index(_text(stored.attribute("names")))
    if names.has_duplicates:
        raise TwowayError(f"More than one column is named {names[names.duplicated()][0]!r}: rename the repeats.")
    columns, labels = {}, {}
    for name, column in stored.members().items():
        values, remark = _column(column)
        if values is not None:
            columns[name] = values
            if codes := column.attributes.get("labels"):
                labels[name] = dict(zip(column.attribute("labels"), codes.attribute("names"), strict=False))
        if remark and is_wanted(name, wanted):
            if values is None and wanted:
                raise TwowayError(f"Column {name!r} {remark}")
            notes.append(f"Column {name!r} {remark}")
    frame = with_notes(pd.DataFrame(columns), *notes)
    return with_labels(frame, labels) if value_labels else frame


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


def _column(column: RObject) -> tuple[Any, str]:
    """Return the values, or None if they are no plain column; and anything that the user should know of them."""
    classes, values = set(column.attribute("class")), column.values
    if "POSIXlt" in classes:
        return _broken_down_times(column.members()), ""
    # scale() leaves a matrix of one column, which will do.
    if values is None or _is_frame(column) or np.prod(column.attribute("dim")[1:]) != 1:
        return None, "is a matrix, a table or the like, and cannot be read: split it into plain columns in R."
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
        times, inferred = local_times(values.astype(np.float64), next(iter(column.attribute("tzone")), None))
        return times, "names no time zone. Its times were taken for midnights, and read as dates." * inferred
    if classes & _COUNTS_OF_DAYS:
        return instants(values if "chron" in classes else np.floor(values), "D", "1970-01-01"), ""
    if classes & {"yearmon", "yearqtr"}:  # zoo's years with a fraction
        return month_starts(np.rint(12 * values)), ""
    return values, ""


def _text(words: Any) -> Any:
    try:
        "".join(filter(None, words)).encode()
    except UnicodeEncodeError:
        raise TwowayError("Its text is in another encoding: set encoding=, such as 'cp1252'.") from None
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
