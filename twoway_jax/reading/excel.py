"""Read one sheet of an Excel workbook."""

import sys
from collections.abc import Sequence
from functools import partial
from io import BytesIO

import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.reading.binary import import_extra
from twoway_jax.reading.text.cells import MISSING_MARKS, distinct_cells
from twoway_jax.reading.text.columns import check_text_columns, name_columns, settle_columns
from twoway_jax.reading.text.dialect import HEAD_ROWS, find_header


def _read_workbook(
    engine: str,
    content: bytes,
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[str] | None = None,
    text_columns: Sequence[str] = (),
) -> pd.DataFrame:
    import_extra(engine)
    # xlrd would write its remarks to standard output, which belongs to the results.
    engine_options = {"logfile": sys.stderr} if engine == "xlrd" else {}
    with pd.ExcelFile(BytesIO(content), engine=engine, engine_kwargs=engine_options) as book:
        # As objects, so that pandas does not turn the text "007" into 7.
        grid = pd.read_excel(book, _choose_sheet(book, sheet), header=None, dtype=object, na_filter=False)
    if header_row is None:
        header_row = 1 + find_header(grid.head(HEAD_ROWS).fillna("").astype(str).to_numpy().tolist())
    if header_row >= len(grid):
        raise TwowayError(f"It has no rows of data below the column names in row {header_row}.")
    names = [str(cell).strip() for cell in grid.iloc[header_row - 1].fillna("")]
    check_text_columns(text_columns, names)
    body = grid.iloc[header_row:].reset_index(drop=True)
    body = name_columns(body.mask(body == ""), names)
    marks = MISSING_MARKS if missing is None else missing
    for name in body.columns.difference(text_columns):
        body[name] = _stored_type(body[name], list(marks))
    return settle_columns(body, decimal, day_first, missing, text_columns, usual_decimal=".")


read_xlsx = partial(_read_workbook, "openpyxl")
read_xls = partial(_read_workbook, "xlrd")


def _choose_sheet(book: pd.ExcelFile, sheet: str | int | None) -> str:
    names = [str(name) for name in book.sheet_names]
    if sheet is None:
        filled = [
            name for name in names if len(names) == 1 or not pd.read_excel(book, name, header=None, nrows=50).empty
        ]
        if len(filled) > 1:
            raise TwowayError(f"It has several sheets ({listing(filled, 20)}): choose one with sheet=.")
        return (filled or names)[0]
    if str(sheet) in names:
        return str(sheet)
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise TwowayError(f"It has no sheet {sheet!r}, only {listing(names, 20)}.{suggestion(sheet, names)}")


def _stored_type(column: pd.Series, marks: list[str]) -> pd.Series:
    """Give a column its type if Excel stores all of it as numbers, dates or truth values."""
    values = column.where(distinct_cells(column).without(marks).codes >= 0)
    kind = types.infer_dtype(values, skipna=True)
    if kind == "integer" and values.abs().max() >= 2**53:
        return column  # as text, which keeps every digit
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(values)
    if kind in ("datetime", "date"):
        return pd.to_datetime(values)
    if kind == "boolean":
        return values.astype("boolean")
    # Beside typed text such as 1,5, a stored 1.234 must not pass for a thousand and more: 1.2340 cannot.
    stored = column.map(type).eq(float) & column.notna()
    return column.mask(stored, column.astype(str).str.replace(r"(\.[0-9]{3})$", r"\g<1>0", regex=True))
