"""Turn what a user passes as data into a plain pandas frame, and a column into numbers or a factor."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, listing
from twoway_jax.reading.cells import (
    MISSING_MARKS,
    NUMBER_PATTERNS,
    TextColumn,
    decimal_marks_shown,
    distinct_cells,
    plain_spelling,
    two_way_numbers,
)
from twoway_jax.reading.notes import notes_of

_TRUE_WORDS = {"yes", "true", "1", "1.0"}
_FALSE_WORDS = {"no", "false", "0", "0.0"}
# Amounts such as $1,200, 12% and (3.5) are numbers to their author, so they must not become a factor.
_AMOUNT = "[-+($€£¥ ]*[0-9][0-9.,' \u00a0\u202f]*[-)%$€£¥ ]*"


def plain_frame(data: Any) -> pd.DataFrame:
    """Return a pandas or polars frame as a pandas frame with a RangeIndex.

    Named index levels become columns. Later edits to `data` do not reach the result.
    """
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data)
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "polars" in libraries and hasattr(data, "lazy"):
        columns = data.lazy().collect().get_columns()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns}, copy=False)
    raise TwowayError(f"The data must be a pandas frame, a polars frame or a file's path, not {type(data).__name__}.")


def _from_pandas(data: pd.DataFrame) -> pd.DataFrame:
    if data.columns.nlevels > 1:
        raise TwowayError("The columns have several levels of names: give each column one name.")
    levels = [name for name in data.index.names if name is not None]
    for names in (data.columns, pd.Index(levels)):
        if names.has_duplicates:
            repeated = listing(map(repr, names[names.duplicated()].unique()))
            raise TwowayError(f"The data have more than one column named {repeated}: rename or drop the repeats.")
    copy_on_write = int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
    frame = data.copy(deep=not copy_on_write)
    frame.index = pd.RangeIndex(len(frame))
    if not notes_of(frame):
        frame.attrs.pop("notes", None)  # the user's own, and no reader's
    for name in reversed(levels):
        level = pd.Series(data.index.get_level_values(name), copy=True)
        if name not in frame.columns:
            frame.insert(0, name, level)
        elif not (level.equals(frame[name]) or level.astype(object).equals(frame[name].astype(object))):
            raise TwowayError(f"{name!r} names both an index level and a column, with other values: rename one.")
    return frame


def _from_polars(column: Any) -> Any:
    """Convert one column through NumPy, since polars' own `to_pandas` needs pyarrow."""
    import polars as pl

    kind = column.dtype
    if kind == pl.Categorical:
        kind = pl.Enum(column.drop_nulls().unique().cast(pl.String).sort())
        return pd.Categorical(_from_polars(column.cast(pl.String).cast(kind)), ordered=False)
    if kind == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, kind.categories.to_list(), ordered=True)
    if kind.is_decimal() and kind.scale:
        return column.cast(pl.Float64).to_numpy(writable=True)
    if kind.is_decimal() or str(kind).endswith("Int128"):
        return column.cast(pl.String).to_numpy()  # no NumPy type holds all their digits
    if kind.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy())
    if kind == pl.Datetime and kind.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(kind.time_zone)
    if kind.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy(writable=True)


def clean_column(column: pd.Series) -> pd.Series:
    """Return a model's variable as float64 with NaN where it is missing, or else as a factor.

    A categorical comes back as it is, and so do dates; other factors come back as stripped text of dtype object.
    Not for ids or time, where "007" and "7" differ.
    """
    if types.is_complex_dtype(column.dtype):
        raise TwowayError(f"Column {column.name!r} holds complex numbers: use their real part or their modulus.")
    if types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype) or column.dtype.kind in "mM":
        return column
    try:
        cells = distinct_cells(column).without(MISSING_MARKS)
    except (TypeError, NotImplementedError) as error:
        raise TwowayError(f"Column {column.name!r} holds lists or the like: each cell must be one value.") from error
    return cells.spread(_meanings(cells)).set_axis(column.index)


def _meanings(cells: TextColumn) -> np.ndarray:
    """Return what each distinct word stands for: all of them numbers, or all of them levels."""
    lowered = cells.words.str.lower()
    if lowered.isin(_TRUE_WORDS | _FALSE_WORDS).all():
        return lowered.isin(_TRUE_WORDS).to_numpy(dtype=np.float64)
    (decimal,) = (shown := decimal_marks_shown(cells)) or {"."}
    numbers = cells.matching(NUMBER_PATTERNS[decimal])
    if numbers.all():
        unclear = two_way_numbers(cells) & cells.matching(".*,.*")
        if not shown and unclear.any():
            raise TwowayError(
                f"{cells.first(unclear)}, where the comma may mark decimals or thousands: "
                "convert the column to numbers, or read the file with tw.read(path, decimal=...)."
            )
        return plain_spelling(cells.words, decimal).to_numpy(dtype=object).astype(np.float64)
    amounts = numbers | cells.matching(_AMOUNT)
    if cells.share(amounts) > 0.5 or amounts.mean() > 0.5:
        raise TwowayError(
            f"{cells.first(~numbers)}, which is not a plain number, though the column looks like one of numbers. "
            "Correct the cell or leave it empty; if the values are categories, make the column a pandas categorical."
        )
    return cells.words.to_numpy(dtype=object)
