"""Read a data file into a pandas frame, choosing the reader by the file's name and its first bytes.

A name can mislead: many an ".xls" export is tab-separated text.
"""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Collection, Sequence
from inspect import signature
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, check_choice, listing, suggestion
from twoway_jax.reading.delimited import read_text
from twoway_jax.reading.extras import import_extra
from twoway_jax.reading.frames import plain_frame
from twoway_jax.reading.labels import tidy_text
from twoway_jax.reading.notes import with_notes
from twoway_jax.reading.r_frames import read_r
from twoway_jax.reading.r_stream import SIGNATURE as R_SIGNATURE
from twoway_jax.reading.sheets import HAS_PASSWORD, parts_of, read_workbook
from twoway_jax.reading.statistical import read_sas, read_sas_transport, read_spss, read_spss_portable, read_stata

_FORMATS = {
    "dta": re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01"),
    "parquet": re.compile(rb"PAR1[\x15\x19]"),
    "xls": re.compile(rb"\xd0\xcf\x11\xe0"),
    "rds": R_SIGNATURE,
    "sav": re.compile(rb"\$FL[23]"),
    "por": re.compile(rb".{0,200}SPSS PORT FILE", re.DOTALL),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
    "xpt": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
_UNREADABLE = {
    rb"(?i)\s*<(!doctype html|html|table|\?xml|meta|head|style)\b": (
        "It is a web page or XML. If it holds the table, open it in a spreadsheet program and save it as .xlsx."
    ),
    rb"%PDF-": "It is a PDF document, not a table of data.",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': "It is JSON: read it with pandas, and pass the frame.",
    rb"ARROW1\0": "It is a Feather file: read it with pandas, and pass the frame.",
    rb"version https://git-lfs": "It is Git LFS's pointer to the file: fetch the file itself with git lfs pull.",
    rb"\*\*COMPRESSED\*\*": "It was written by PROC CPORT, which only SAS reads: save it as .sas7bdat.",
    rb"(?s).{8}ENCRYPTEDSAV": HAS_PASSWORD,
    rb"\x28\xb5\x2f\xfd": "It is compressed with Zstandard: unpack it, or save it with gzip or xz.",
    rb"7z\xbc\xaf|Rar!\x1a": "It is a 7-Zip or RAR archive: unpack it first.",
}
_WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}


def _read_parquet(content: bytes) -> pd.DataFrame:
    """Read a Parquet file."""
    import_extra("pyarrow")
    # Without nullable types, long ids with a missing cell would pass through float64.
    frame = pd.read_parquet(BytesIO(content), engine="pyarrow", dtype_backend="numpy_nullable")
    for name in frame.columns[frame.dtypes == "object"]:
        if types.infer_dtype(frame[name]) == "date":
            frame[name] = frame[name].to_numpy(na_value=None).astype("M8[us]")
    return frame


# Each reader takes the file's bytes, and as keywords the options that mean something for its format.
_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    **dict.fromkeys(["csv", "tsv", "tab", "txt", "dat", "psv"], read_text),
    "dta": read_stata,
    **dict.fromkeys(["parquet", "pq"], _read_parquet),
    **dict.fromkeys(["xlsx", "xlsm", "xlsb", "xls", "ods"], read_workbook),
    **dict.fromkeys(["rds", "rda", "rdata"], read_r),
    **dict.fromkeys(["sav", "zsav"], read_spss),
    "por": read_spss_portable,
    "sas7bdat": read_sas,
    "xpt": read_sas_transport,
}
_ARCHIVES = ("gz", "bz2", "xz", "zip")


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_row: int | None = None,
    missing: str | Sequence[str] | None = None,
    text_columns: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    object_name: str | None = None,
    value_labels: bool | None = None,
    wanted: Collection[str] = (),
) -> pd.DataFrame:
    """Read a text, Excel, OpenDocument, Stata, SPSS, SAS, Parquet or R file, compressed or not.

    Options left at None are worked out from the file. Where the file does not settle one, or an option has no
    meaning for the format, a `TwowayError` says so. What was chosen or left out is listed in the frame's
    `attrs["notes"]`, and in the summary of a fit to it.

    Args:
        path: A local file.
        format: The extension that the file should have, such as "csv" or "dta".
        encoding: The text encoding, by any of Python's names. By default the one that the file names or its
            byte-order mark shows, then UTF-8, then cp1252.
        separator: The character between cells; " " stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        header_row: The line or spreadsheet row that holds the column names, counted from 1.
        missing: The words that mean a missing value, in place of "NA", "." and the like. Empty cells always do.
        text_columns: Columns to keep as they are written, such as ids 1.1 and 1.10.
        sheet: The sheet of a workbook, by name or by position counted from 1.
        object_name: The data frame to take from an .rda file, or the data set from an .xpt file.
        value_labels: True turns labelled Stata, SPSS and R columns into categoricals in the order of their codes.
            By default they hold the codes.
        wanted: The columns that a model will use. They choose among sheets or data frames, and flaws in other
            columns pass without remark. All columns are read.
    """
    options = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "day_first": day_first,
        "header_row": header_row,
        "missing": [missing] if isinstance(missing, str) else missing,
        "text_columns": [text_columns] if isinstance(text_columns, str) else text_columns,
        "sheet": sheet,
        "object_name": object_name,
        "value_labels": value_labels,
    }
    given = {name: value for name, value in options.items() if value is not None}
    _check_values(given)
    if not isinstance(path, str | os.PathLike):
        raise TwowayError(f"The path must be text or a Path, not {type(path).__name__}.")
    if "://" in str(path):
        raise TwowayError(f"{path} is an address, and only local files are read: download it first.")
    file = Path(path).expanduser()
    try:
        return _read_file(file, format, given, [wanted] if isinstance(wanted, str) else wanted)
    except TwowayError as error:
        raise TwowayError(f"Cannot read {file}. {error}") from error.__cause__


def _check_values(options: dict[str, Any]) -> None:
    if options.get("decimal", ".") not in (".", ","):
        raise TwowayError(f"decimal must be '.' or ',', not {options['decimal']!r}.")
    for name in ("day_first", "value_labels"):
        if not isinstance(options.get(name, False), bool):
            raise TwowayError(f"{name} must be True or False, not {options[name]!r}.")
    for name in ("missing", "text_columns"):
        words = options.get(name, [])
        if not isinstance(words, list | tuple | set) or not all(isinstance(word, str) for word in words):
            raise TwowayError(f"{name} must be a list of strings, not {words!r}.")
    row = options.get("header_row", 1)
    if not isinstance(row, int) or row < 1:
        raise TwowayError(f"header_row counts from 1, so it cannot be {row!r}.")
    separator = options.get("separator", ",")
    if not isinstance(separator, str) or len(separator.encode()) != 1 or separator in '"\r\n':
        raise TwowayError(f"separator must be one character, such as ',', ';' or '\\t', not {separator!r}.")
    try:
        "a".encode(options.get("encoding", "utf-8"))
    except (LookupError, TypeError):
        raise TwowayError(f"Unknown encoding {options['encoding']!r}: try 'utf-8', 'cp1252' or 'utf-16'.") from None


def as_frame(data: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """A file's path, or a frame of pandas or polars, as a plain pandas frame, with any notes in `attrs["notes"]`."""
    return read(data, wanted=wanted) if isinstance(data, str | os.PathLike) else plain_frame(data)


def _read_file(file: Path, format: str | None, options: dict[str, Any], wanted: Collection[str]) -> pd.DataFrame:
    name, content = _unpack(file.name, _load(file))
    if not content:
        raise TwowayError("The file is empty.")
    named = _extension(name) if format is None else format
    if format is not None:
        check_choice("format", format, _READERS)
    elif named and named not in _READERS:
        raise TwowayError(f"The extension .{named} is not known: set format= to one of {', '.join(_READERS)}.")
    shown = _format_shown(content)
    if shown == "zip":
        raise TwowayError("It is a zip archive, and no workbook: unpack it and name the file of data.")
    if not named or shown is None or _READERS[shown] is _READERS[named]:
        return _read_as(named or shown or "csv", content, options, wanted)
    actual = "plain text" if shown == "csv" else f"a .{shown} file"
    if format is not None:
        raise TwowayError(f"It is {actual}, not a .{format} file: set format={shown!r}.")
    try:
        frame = _read_as(shown, content, options, wanted)
    except TwowayError as error:
        raise TwowayError(f"It is {actual}, not a .{named} file. {error}") from error.__cause__
    return with_notes(frame, f"{name} is {actual} in spite of its name, and was read as such.")


def _read_as(format: str, content: bytes, options: dict[str, Any], wanted: Collection[str]) -> pd.DataFrame:
    reader = _READERS[format]
    accepted = signature(reader).parameters
    if unused := [option for option in options if option not in accepted]:
        raise TwowayError(f"A .{format} file has no use for {listing(unused)}: leave it out.")
    try:
        frame = reader(content, **options, **({"wanted": wanted} if "wanted" in accepted else {}))
    except (TwowayError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions
        raise TwowayError(f"{_failure(format, content)} ({type(error).__name__}: {error}).") from error
    if frame.empty:
        raise TwowayError("It has no rows of data.")
    return tidy_text(plain_frame(frame), wanted, as_written=options.get("text_columns", ()))


def _failure(format: str, content: bytes) -> str:
    if _READERS[format] is read_text:
        return "Its text is no table"
    if _format_shown(content) is None:
        return f"It does not begin as a .{format} file does, nor as any other that can be read"
    return f"It begins as a .{format} file, but is damaged or cut short"


def _load(file: Path) -> bytes:
    if file.is_dir():
        raise TwowayError("It is a folder: name a file in it.")
    try:
        return file.read_bytes()
    except FileNotFoundError:
        neighbours = [other.name for other in file.parent.glob("*")]
        raise TwowayError(f"The file does not exist.{suggestion(file.name, neighbours)}") from None
    except OSError as error:
        raise TwowayError(f"{error.strerror}.") from error


def _extension(name: str) -> str:
    return Path(name).suffix.lower().removeprefix(".")


def _unpack(name: str, content: bytes) -> tuple[str, bytes]:
    """Return the name and the bytes of the file inside a compressed one. R compresses without changing the name."""
    inner_name = Path(name).stem if _extension(name) in _ARCHIVES else name
    try:
        if _extension(name) == "zip" and content.startswith(b"PK"):
            with zipfile.ZipFile(BytesIO(content)) as archive:
                members = [item for item in archive.namelist() if not item.endswith("/") and "__MACOSX" not in item]
                if len(members) == 1:
                    return members[0], archive.read(members[0])
        elif content.startswith(b"\x1f\x8b"):
            return inner_name, gzip.decompress(content)
        elif content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
            return inner_name, bz2.decompress(content)
        elif content.startswith(b"\xfd7zXZ"):
            return inner_name, lzma.decompress(content)
        else:
            return inner_name, content
    except MemoryError:
        raise
    except Exception as error:
        raise TwowayError(f"The compressed file is damaged or cut short ({error}).") from error
    raise TwowayError(f"The archive holds {len(members)} files ({listing(members)}): unpack it and name one.")


def _format_shown(content: bytes) -> str | None:
    """Return the format that the bytes show: "csv" for any text, "zip" for an archive, and None if they show none."""
    head = content[:4096]
    if content.startswith(b"PK\3\4"):
        return _kind_of_zip(content)
    if found := next((name for name, pattern in _FORMATS.items() if pattern.match(head)), None):
        return found
    for pattern, cause in _UNREADABLE.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise TwowayError(cause)
    is_text = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not re.search(rb"[\0-\x08\x0e-\x19]", head)
    return "csv" if is_text else None


def _kind_of_zip(content: bytes) -> str:
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            parts = parts_of(archive)
    except zipfile.BadZipFile as error:
        raise TwowayError("It is damaged or cut short: the list of its parts, at its end, cannot be read.") from error
    return next((name for part, name in _WORKBOOK_PARTS.items() if part in parts), "zip")
