"""Read CSV and similar text, whose encoding, separator and header are worked out from its first lines.

pandas parses it, and the checks here cover what pandas would let pass in silence.
"""

import codecs
import csv
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO, StringIO
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.reading.cells import MISSING_MARKS, decimal_marks_shown, distinct_cells
from twoway_jax.reading.notes import with_notes
from twoway_jax.reading.tables import (
    FOOT_ROWS,
    HEAD_ROWS,
    check_text_columns,
    count_filled,
    find_footer,
    find_header,
    find_subheader,
    is_names,
    is_number,
    name_columns,
    settle_columns,
    tidy_names,
)

_SEPARATORS = ("\t", ";", "|", ",")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SCAN_BYTES = 1 << 18  # small enough to stay in the processor's cache
# Zero-padded ids, and country codes, among which NA is not missing.
_CODE = re.compile(r"^\s*(0[0-9]|(?!NA)[A-Z]{2}\s*$)", re.MULTILINE)


@dataclass(frozen=True)
class Dialect:
    """How a text table is laid out, as far as its first lines show."""

    separator: str
    names: list[str]  # "" for a column without a name
    header_lines: int  # the lines up to the end of the header
    lines_above: int  # those above the data, which counts a row of units too
    sample: list[tuple[str, ...]]  # the first cells of each column
    notes: list[str]


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return the text as UTF-8 without a byte-order mark, with line feeds."""
    if encoding is not None or not content.isascii() or b"\0" in content[:4]:
        content = _decode(content, encoding).lstrip("\ufeff").encode()
    content = content.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of DOS
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise TwowayError(
            f"Line {line} has a NUL byte, which is not text. Delete it; or set format= if the file's extension is "
            "wrong, or encoding= if it is UTF-16."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _decode(content: bytes, encoding: str | None) -> str:
    known = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if known is None and content[:4].count(0) == 2 and content[0:3:2].count(0) != 1:
        known = "utf-16-be" if content[0] == 0 else "utf-16-le"
    for candidate in [known] if known else ["utf-8", "cp1252"]:
        try:
            return content.decode(candidate)
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
        if not known and _partly_utf8(content):
            raise TwowayError(f"Line {line} is not UTF-8, though other text is: mend that line, or set encoding=.")
    raise TwowayError(f"Line {line} is not {known or 'UTF-8 or cp1252'} text: set encoding= to the file's encoding.")


def _partly_utf8(content: bytes) -> bool:
    """Whether encodings are mixed, so that one name could be read as two. A rare valid pair of bytes is chance."""
    valid = content.decode(errors="ignore")
    accents = len(valid) - len(valid.encode("ascii", errors="ignore"))
    return 10 * accents >= len(content) - len(valid.encode())


def _split_lines(lines: StringIO, separator: str) -> Any:
    """Return a reader that splits the lines as pandas does."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_dialect(content: bytes, separator: str | None, header_row: int | None) -> Dialect:
    """Work out the separator and the header that the user has not given."""
    above = header_row - 1 if header_row else 0
    lines = re.match(rb"(?:[^\n]*\n?){0,%d}" % (above + HEAD_ROWS), content)
    head = StringIO(lines.group().decode() if lines else "").readlines()[above:]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0])):  # Excel's way to name the separator
        separator, head[0] = separator or declared[1], "\n"
    if not "".join(head).strip():
        raise TwowayError(f"It has nothing from line {header_row} on." if header_row else "The file is empty.")
    separator = separator or _find_separator(head)
    rows, ends = _split(head, separator)
    header = 0 if header_row else find_header(rows)
    names = tidy_names(rows[header])
    skipped, notes = find_subheader(rows[header + 1 :])
    sample = [row for row in rows[header + 1 + skipped :] if count_filled(row)]
    if sample and all(len(row) == len(names) + 1 for row in sample):
        if not any(row[-1].strip() for row in sample):
            names = [*names, ""]  # every row but the header ends with a separator
        elif head[ends[header] - 1].startswith('"') and "".join(head[ends[header] :]).startswith('"'):
            names = ["", *names]  # R's write.table quotes the row names and gives them no heading
    columns = zip(*(row for row in sample if len(row) == len(names)), strict=True)
    return Dialect(separator, names, above + ends[header], above + ends[header + skipped], list(columns), notes)


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and the line on which each ends."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = _split_lines(StringIO("".join(lines)), separator)
    numbered = [(row, reader.line_num) for row in reader]
    return [row for row, _ in numbered], [end for _, end in numbered]


def _find_separator(head: list[str]) -> str:
    """Of the separators that split most lines alike, choose the one that leaves the most numbers whole."""
    tables = {separator: _split(head, separator)[0] for separator in _SEPARATORS}
    agreeing = {separator: _agreeing_lines(rows) for separator, rows in tables.items()}
    if not any(len(row) > 1 and is_names(row) for row in tables[","]):
        agreeing[","] = min(agreeing[","], 1)  # decimal commas, which the header does not have
    regular = [separator for separator, rows in tables.items() if agreeing[separator] > sum(map(any, rows)) / 2]
    if len(regular) > 1:
        scores = {
            separator: (sum(is_number(cell) for row in tables[separator] for cell in row), agreeing[separator])
            for separator in regular
        }
        regular = [separator for separator in regular if scores[separator] == max(scores.values())]
    if len(regular) > 1:
        raise TwowayError(f"Its cells may be separated by {regular[0]!r} or by {regular[1]!r}: set separator=.")
    agreeing[" "] = _agreeing_lines(_split(head, " ")[0])
    return regular[0] if regular else max(agreeing, key=agreeing.__getitem__)


def _agreeing_lines(rows: list[list[str]]) -> int:
    """Return the number of rows that have the usual number of cells, if that is more than one."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def read_text(
    content: bytes,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_row: int | None = None,
    missing: Sequence[str] | None = None,
    text_columns: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a table from text whose cells are separated by commas, tabs or the like."""
    content = _as_utf8(content, encoding)
    dialect = _find_dialect(content, separator, header_row)
    check_text_columns(text_columns, dialect.names)
    body = b"".join(content.split(b"\n", dialect.lines_above)[dialect.lines_above :])
    if not body or body.isspace():
        raise TwowayError("It has no rows of data below the column names.")
    body, notes = _without_footer(body, dialect)
    # Semicolons are what spreadsheets write where the comma is the decimal mark, so there the point is no default.
    usual_decimal = None if dialect.separator == ";" else "."
    shown = _marks_shown(dialect)
    parse_decimal = decimal or _safe_decimal(dialect, shown)
    table = _parse_table(body, dialect, parse_decimal, missing, text_columns)
    table = settle_columns(table, decimal, day_first, missing, text_columns, usual_decimal, shown)
    return with_notes(table, *dialect.notes, *notes)


def _without_footer(body: bytes, dialect: Dialect) -> tuple[bytes, list[str]]:
    """Cut off totals and footnotes before they can turn a column of numbers or dates into text."""
    start = len(body)
    for _ in range(FOOT_ROWS):
        start = body.rfind(b"\n", 0, max(start - 1, 0)) + 1
    lines = body[start:].split(b"\n")
    # A line with an odd number of quotation marks is part of a longer row.
    lines = lines[max((place for place, line in enumerate(lines) if line.count(b'"') % 2), default=0) :]
    rows: list[list[str]] = [next(_split_lines(StringIO(line.decode()), dialect.separator), []) for line in lines]
    edge = re.escape(dialect.separator.encode()) + rb'"\n'

    def occurrences(word: str) -> int:
        cell = rb"(?<![^%s]) *%s *(?![^%s])" % (edge, re.escape(word.strip().encode()), edge)
        return len(re.findall(cell, body))

    cut, notes = find_footer(rows, len(dialect.names), occurrences)
    return body[: len(body) - len(b"\n".join(lines[-cut:]))] if cut else body, notes


def _marks_shown(dialect: Dialect) -> set[str]:
    """Return the decimal marks that the first rows prove."""
    marked = [cells for cells in dialect.sample if re.search("[.,][0-9]", " ".join(cells))]
    return {mark for cells in marked for mark in decimal_marks_shown(distinct_cells(pd.Series(cells)))}


def _safe_decimal(dialect: Dialect, shown: set[str]) -> str | None:
    """Return the mark with which pandas may parse numbers, or None if the later rows have to settle it."""
    if shown:
        return min(shown) if len(shown) == 1 else None
    has_marks = any(re.search("[0-9][.,][0-9]", " ".join(cells)) for cells in dialect.sample)
    return "." if dialect.separator == "," or (dialect.separator != ";" and not has_marks) else None


def _parse_table(
    body: bytes, dialect: Dialect, decimal: str | None, missing: Sequence[str] | None, text_columns: Sequence[str]
) -> pd.DataFrame:
    """Return the table with plain numbers parsed, and every column that needs a closer look as text."""
    as_text = {position for position, name in enumerate(dialect.names) if name in text_columns}
    as_text |= {position for position, cells in enumerate(dialect.sample) if _CODE.search("\n".join(cells))}
    if decimal is None or decimal == dialect.separator:
        as_text = set(range(len(dialect.names)))
    marks = [*(MISSING_MARKS if missing is None else missing), ""]
    numbers = {position: marks for position in range(len(dialect.names)) if position not in as_text}
    try:
        table = _parse(
            body,
            dialect,
            dtype=dict.fromkeys(as_text, object),
            na_values=numbers | {position: [""] for position in as_text},
            decimal=decimal if numbers else ".",
        )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        _check_widths(body, dialect)
        raise TwowayError(f"A quotation mark is never closed, or the rows are uneven ({str(error).strip()})") from error
    if body.count(dialect.separator.encode()) != len(table) * (len(dialect.names) - 1) or _may_hide_cells(body, table):
        _check_widths(body, dialect)
    padded = _has_padded_number(body, dialect.separator)
    if again := [position for position in numbers if _may_be_altered(table[position], padded)]:
        table[again] = _parse(body, dialect, dtype=object, na_values=[""], usecols=again)
    return name_columns(table, dialect.names)


def _parse(body: bytes, dialect: Dialect, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again as text
        warnings.simplefilter("error", pd.errors.ParserWarning)  # pandas would cut long rows short
        return pd.read_csv(
            BytesIO(body),
            sep=r"\s+" if dialect.separator == " " else dialect.separator,
            header=None,
            names=range(len(dialect.names)),
            index_col=False,
            skipinitialspace=True,
            keep_default_na=False,
            **options,
        )


def _may_hide_cells(body: bytes, table: pd.DataFrame) -> bool:
    """Whether quoted separators could make up for those that a short row lacks."""
    return b'"' in body and bool(table.iloc[:, -1].isna().any())


def _check_widths(body: bytes, dialect: Dialect) -> None:
    """Refuse rows with more or fewer cells than the header: their values may stand in the wrong columns."""
    text = body.decode()
    if dialect.separator == " ":
        text = re.sub(r" +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    blank = re.compile(rf"^[ \t{re.escape(dialect.separator)}]+$", re.MULTILINE)
    reader = _split_lines(StringIO(blank.sub("", text)), dialect.separator)
    expected = len(dialect.names)
    # A header that ends with a separator does not oblige the rows to.
    allowed = {0, expected, expected - (dialect.names[-1] == "")}
    width = next(filterfalse(allowed.__contains__, map(len, reader)), None)
    if width is not None:
        raise TwowayError(
            f"Line {dialect.lines_above + reader.line_num} has {width} cell{'s' * (width != 1)}, but the header in "
            f"line {dialect.header_lines} has {expected}. Mend or delete that line (a cell with {dialect.separator!r} "
            "in it needs quotes), or set separator= or header_row=."
        )


def _has_padded_number(body: bytes, separator: str) -> bool:
    """Whether any cell begins with a zero and another digit, as 007 does."""
    codes = np.frombuffer(body, dtype=np.uint8)
    for start in range(0, len(codes), _SCAN_BYTES):
        block = codes[start : start + _SCAN_BYTES + 2]
        before, first, second = block[:-2], block[1:-1], block[2:]
        starts_cell = (before <= ord('"')) | (before == ord(separator))
        if (starts_cell & (first == ord("0")) & (second - ord("0") < 10)).any():
            return True
    return False


def _may_be_altered(column: pd.Series, padded: bool) -> bool:
    """Whether pandas may have changed what was written: ids that lost zeros or digits, or text of mixed types."""
    if column.dtype.kind in "iu":
        return padded
    if column.dtype.kind == "f":
        values = column.to_numpy()
        if np.fmax.reduce(values, initial=0) >= 2**53 or np.fmin.reduce(values, initial=0) <= -(2**53):
            return True
        return padded and not (values > np.floor(values)).any()
    return column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) not in ("string", "boolean")
