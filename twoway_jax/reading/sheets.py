"""Read the table on one sheet of an Excel or OpenDocument workbook into typed columns."""

import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from functools import cached_property
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.reading.cells import MISSING_MARKS, distinct_cells
from twoway_jax.reading.dates import SERIALS, instants
from twoway_jax.reading.extras import import_extra
from twoway_jax.reading.notes import best_matches, choice_note, count_wanted, is_wanted, only_one, with_notes
from twoway_jax.reading.tables import (
    FOOT_ROWS,
    HEAD_ROWS,
    check_text_columns,
    find_footer,
    find_header,
    find_subheader,
    is_number,
    name_columns,
    settle_columns,
    tidy_names,
)

Place = tuple[int, int]  # row and column, from 0

HAS_PASSWORD = "It is protected by a password: save a copy without one."
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="(?P<column>[A-Z]+)(?P<row>[0-9]+)")(?P<attributes>[^>]*)(?<!/)>\s*'
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*"
_VALUE = rb"<(?:\w+:)?v>(?P<value>[^<]*)"


@dataclass(frozen=True)
class SheetXml:
    """What an .xlsx file says of a cell and calamine does not pass on: it gives a blank or a zero for each of these.

    Both parts are empty for a workbook of another format.
    """

    book: bytes = b""
    sheet: bytes = b""

    @cached_property
    def first_day(self) -> str:
        """The date whose serial number is 0."""
        return "1904-01-01" if re.search(rb'date1904="(1|true)"', self.book) else "1899-12-30"

    def uncomputed(self) -> list[Place]:
        """The formulas with no stored result, as a program that is no spreadsheet leaves them."""
        if not re.search(rb"[<:]f[ >]", self.sheet):
            return []
        formulas = list(re.finditer(rb"%s%s(?:%s)?" % (_CELL, _FORMULA, _VALUE), self.sheet))
        # XlsxWriter stores 0 for every result, and asks the spreadsheet to compute them on opening.
        if re.search(rb'fullCalcOnLoad="(1|true)"', self.book) and all(cell["value"] == b"0" for cell in formulas):
            return [_place(cell) for cell in formulas]
        is_text = re.compile(rb't="(str|inlineStr)"').search  # empty text is a result
        return [_place(cell) for cell in formulas if not cell["value"] and not is_text(cell["attributes"])]

    def negative_numbers(self) -> dict[Place, float]:
        """Among them are the dates before 1900."""
        cells = re.finditer(rb"%s(?:%s)?<(?:\w+:)?v>(?P<value>-[0-9.]+)<" % (_CELL, _FORMULA), self.sheet)
        return {_place(cell): float(cell["value"]) for cell in cells}


def _place(cell: re.Match[bytes]) -> Place:
    column = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(cell["column"])))
    return int(cell["row"]) - 1, column - 1


def parts_of(archive: zipfile.ZipFile) -> dict[str, str]:
    """The names in a workbook's archive by their usual spelling, since writers differ in letter case and slashes."""
    return {part.lower().replace("\\", "/"): part for part in archive.namelist()}


def _sheet_xml(content: bytes, name: str) -> SheetXml:
    """What an .xlsx sheet's XML tells beyond its values. Other workbooks tell nothing."""
    if not content.startswith(b"PK"):
        return SheetXml()
    with zipfile.ZipFile(BytesIO(content)) as archive:
        parts = parts_of(archive)
        if "xl/workbook.xml" not in parts:
            return SheetXml()
        book = archive.read(parts["xl/workbook.xml"])
        sheet = next(
            entry for entry in ElementTree.fromstring(book).iterfind(".//{*}sheet") if entry.get("name") == name
        )
        link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read(parts["xl/_rels/workbook.xml.rels"]))
        target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
        return SheetXml(book, archive.read(parts["xl/" + target.lower().removeprefix("/").removeprefix("xl/")]))


def _open_workbook(content: bytes) -> Any:
    """The workbook in a file's bytes, as calamine opens it."""
    calamine = import_extra("python_calamine")
    try:
        return calamine.CalamineWorkbook.from_filelike(BytesIO(content))
    except calamine.CalamineError as error:
        if isinstance(error, calamine.PasswordError) or "EncryptedPackage".encode("utf-16-le") in content:
            raise TwowayError(HAS_PASSWORD) from error
        raise


def _as_words(rows: Iterable[Iterable[Any]]) -> list[list[str]]:
    """Every number is stored as a float; a whole one is spelled with all its digits and no point."""
    return [[str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in row] for row in rows]


def _choose_sheet(
    book: Any, sheet: str | int | None, header_row: int | None, wanted: Collection[str]
) -> tuple[str, list[str]]:
    """Return the sheet's name, and a note if there was a choice."""
    if sheet is not None:
        return _named_sheet(book.sheet_names, sheet), []
    kinds = import_extra("python_calamine")
    sheets = [about for about in book.sheets_metadata if about.typ == kinds.SheetTypeEnum.WorkSheet]
    if len(sheets) == 1:
        return sheets[0].name, []
    hidden = {about.name for about in sheets if about.visible != kinds.SheetVisibleEnum.Visible}
    heads = {about.name: _head(book, about.name, header_row) for about in sheets}
    filled = {name: rows for name, rows in heads.items() if any(map(any, rows))}
    if not filled:
        raise TwowayError("It has no rows of data.")
    columns = {name: _column_names(rows, header_row) for name, rows in filled.items()}
    # A list of the variables has one of their names in its first row.
    likely = {
        name: names for name, names in columns.items() if _is_table(filled[name]) or count_wanted(names, wanted) > 1
    }
    matches = best_matches(likely or columns, wanted)
    tables = [name for name in matches if _is_table(filled[name])] or matches
    chosen = only_one([name for name in tables if name not in hidden] or tables, "sheet", "sheet")
    return chosen, choice_note(chosen, filled, "hidden sheet" if chosen in hidden else "sheet")


def _named_sheet(names: list[str], sheet: str | int) -> str:
    if str(sheet) in names:
        return str(sheet)
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise TwowayError(f"It has no sheet {sheet!r}, only {listing(names, 20)}.{suggestion(sheet, names)}")


def _head(book: Any, name: str, header_row: int | None) -> list[list[str]]:
    above = header_row - 1 if header_row else 0
    return _as_words(book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=above + HEAD_ROWS)[above:])


def _column_names(rows: list[list[str]], header_row: int | None) -> list[str]:
    try:
        return tidy_names(rows[0 if header_row else find_header(rows)])
    except TwowayError:
        return []


def _is_table(rows: list[list[str]]) -> bool:
    """Whether several rows have a number beside another cell, as a page of explanations has not."""
    return sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in rows) > 1


def read_workbook(
    content: bytes,
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[str] | None = None,
    text_columns: Sequence[str] = (),
    wanted: Collection[str] = (),
) -> pd.DataFrame:
    """Read the table on one sheet of an Excel or OpenDocument workbook."""
    with _open_workbook(content) as book:
        chosen, notes = _choose_sheet(book, sheet, header_row, wanted)
        stored = book.get_sheet_by_name(chosen)
    grid = np.array(stored.to_python(skip_empty_area=False), dtype=object, ndmin=2)
    xml = _sheet_xml(content, chosen)
    uncomputed = xml.uncomputed()
    _refuse_uncomputed_rows(grid, uncomputed)
    if header_row is None:
        header_row = 1 + find_header(_as_words(grid[:HEAD_ROWS]))
    if header_row >= len(grid):
        raise TwowayError(f"It has no rows of data below the column names in row {header_row}.")
    names = tidy_names(_as_words([grid[header_row - 1]])[0])
    check_text_columns(text_columns, names)
    rows, left_out = _data_rows(grid, header_row)
    _refuse_uncomputed(grid, uncomputed, rows, names, wanted)
    _restore_early_dates(grid, xml)
    _fill_merged_cells(grid, stored.merged_cell_ranges or [], rows)
    cells = grid[rows.start : rows.stop]
    body = name_columns(pd.DataFrame(np.where(cells == "", np.nan, cells), dtype=object), names)
    marks = list(MISSING_MARKS if missing is None else missing)
    for name in body.columns:
        column = body[name]
        if day_first is None and name not in text_columns and is_wanted(name, wanted):
            _refuse_half_converted_dates(column)
        body[name] = _as_text(column) if name in text_columns else _stored_type(column, marks, xml.first_day)
    table = settle_columns(body, decimal, day_first, missing, text_columns, usual_decimal=".")
    return with_notes(table, *notes, *left_out)


def _data_rows(grid: np.ndarray, header_row: int) -> tuple[range, list[str]]:
    """Return the rows between the header and any totals or footnotes, and notes on those left out."""
    skipped, above = find_subheader(_as_words(grid[header_row : header_row + HEAD_ROWS]))
    start = header_row + skipped
    filled = np.flatnonzero((grid[start:] != "").any(axis=1))
    end = start + (filled[-1] + 1 if len(filled) else 0)
    tail = _as_words(grid[max(start, end - FOOT_ROWS) : end])
    cut, below = find_footer(tail, grid.shape[1], lambda word: int((grid[start:end] == word).sum()))
    return range(start, end - cut), above + below


def _refuse_uncomputed(
    grid: np.ndarray, places: list[Place], rows: range, names: list[str], wanted: Collection[str]
) -> None:
    for row, column in places:
        if row in rows and column < len(names):
            if is_wanted(names[column], wanted):
                raise _no_stored_value(f"Column {names[column]!r}", row)
            grid[row, column] = ""


def _refuse_uncomputed_rows(grid: np.ndarray, places: list[Place]) -> None:
    """Rows of nothing but formulas look blank. One at the end is a row of totals; more are data."""
    if places:
        blank = sorted({row for row, _ in places} - set(np.flatnonzero((grid != "").any(axis=1)).tolist()))
        if len(blank) > 1:
            raise _no_stored_value("It", blank[0])


def _no_stored_value(subject: str, row: int) -> TwowayError:
    return TwowayError(
        f"{subject} has a formula with no stored value in row {row + 1} of the sheet. "
        "Open the workbook in a spreadsheet program, let it compute the formulas, and save it."
    )


def _restore_early_dates(grid: np.ndarray, xml: SheetXml) -> None:
    """calamine takes a date before 1900, whose serial number is negative, for a time of day."""
    if time in set(map(type, grid.flat)):
        for place, serial in xml.negative_numbers().items():
            if isinstance(grid[place], time):
                grid[place] = instants(serial, "D", xml.first_day).item()


def _fill_merged_cells(grid: np.ndarray, merged: list[tuple[Place, Place]], rows: range) -> None:
    """An id that is merged down its unit's rows is stored in the first of them alone."""
    for (top, left), (bottom, _) in merged:
        if top in rows and left < grid.shape[1]:
            grid[top : bottom + 1, left] = grid[top, left]


def _refuse_half_converted_dates(column: pd.Series) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    if not types.infer_dtype(column).startswith("mixed"):
        return
    distinct = column.dropna().unique()
    stored = [cell for cell in distinct if isinstance(cell, date)]
    typed = [cell for cell in distinct if re.fullmatch(r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4}", str(cell).strip())]
    if typed and stored and all(cell.day <= 12 for cell in stored):
        raise TwowayError(
            f"Column {column.name!r} has both date cells and text such as {typed[0]!r}, so their day and month "
            "may have been swapped when they were entered. Import the dates again; if they are right, set "
            "day_first= for the text."
        )


def _stored_type(column: pd.Series, marks: list[str], first_day: str) -> pd.Series:
    """Give a column its type if the sheet stores all of it as numbers, dates or truth values."""
    if types.infer_dtype(column) not in ("floating", "integer", "mixed-integer-float") or _has_number(marks):
        values = column.where(distinct_cells(_as_text(column)).without(marks).codes >= 0)
    else:
        values = column
    kinds = set(map(type, values.dropna()))
    if kinds == {bool}:
        return values.astype("boolean")
    if kinds <= {int, float}:
        numbers = values.astype(np.float64)
        whole = not (numbers.dropna() % 1).any()
        if whole and numbers.abs().max() >= 2**53:
            return _as_text(column)  # which keeps every digit
        return numbers.astype(np.int64) if whole and numbers.notna().all() else numbers
    if kinds & {date, datetime}:
        values = values.map(lambda cell: _date_of_serial(cell, first_day), na_action="ignore").astype(object)
        if set(map(type, values.dropna())) <= {date, datetime, pd.Timestamp}:
            return pd.Series(values.to_numpy(na_value=None).astype("M8[us]"))
    # Beside typed text such as 1,5, a stored 1.234 must not pass for a thousand and more: 1.2340 cannot.
    words = _as_text(values if kinds & {date, datetime} else column)
    return words.mask(column.map(type).eq(float), words.str.replace(r"(\.[0-9]{3})$", r"\g<1>0", regex=True))


def _has_number(marks: list[str]) -> bool:
    return any(mark[-1:].isdigit() for mark in marks)


def _date_of_serial(cell: Any, first_day: str) -> Any:
    """Among dates, a bare serial number is a date that lost its format."""
    is_serial = isinstance(cell, int | float) and SERIALS[0] < cell < SERIALS[1]
    return instants(cell, "D", first_day).item() if is_serial else cell


def _as_text(column: pd.Series) -> pd.Series:
    return pd.Series(_as_words([column])[0], dtype=object, name=column.name).where(column.notna())
