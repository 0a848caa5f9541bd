"""Read Stata, SPSS and SAS files.

Their dates are plain numbers, which only a column's display format marks as dates. Stata counts from 1960, in the unit
that the format names.
"""

import codecs
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from twoway_jax.errors import TwowayError
from twoway_jax.reading.dates import instants, month_starts
from twoway_jax.reading.extras import import_extra
from twoway_jax.reading.labels import BYTE_BY_BYTE, OTHER_ENCODING, Guesser, Labels, decoded_again, with_labels
from twoway_jax.reading.notes import choose_object, with_notes

_EPOCH = "1960-01-01"  # of Stata and SAS
_FIRST_UNICODE_RELEASE, _NEWEST_RELEASE = 118, 119
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
# The months that began after a leap second.
_LEAP_MONTHS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
        dtype="M8[us]",
    )
)


class _ByteReader(StataReader):
    """pandas takes no encoding. It would take Latin-1 or UTF-8 by the file's age, which does not settle it."""

    def _set_encoding(self) -> None:
        self._encoding = BYTE_BY_BYTE


def read_stata(
    content: bytes, *, encoding: str | None = None, value_labels: bool = False, wanted: Collection[str] = ()
) -> pd.DataFrame:
    """Read a .dta file. `encoding` is that of text from before Stata 14, which a newer file may still hold."""
    header = re.match(rb"<stata_dta><header><release>([0-9]+)", content)
    if (release := int(header[1]) if header else 0) > _NEWEST_RELEASE:
        raise TwowayError(f"It is in Stata's format {release}, for alias variables: drop those and save again.")
    with _ByteReader(BytesIO(content), convert_categoricals=False, convert_dates=False) as reader:
        frame = reader.read()
    for name, shown_as in zip(frame.columns, _stata_formats(content, frame.shape[1]), strict=True):
        # Years (%ty), weeks (%tw) and business days (%tb) stay counts: as dates they would not be evenly spaced.
        unit = re.match(r"%-?(?:t([cCdmqh])|d)", shown_as)
        if unit and frame[name].dtype.kind in "if":
            frame[name] = _stata_dates(frame[name].to_numpy(dtype=np.float64), unit[1] or "d")
    guesser = Guesser()

    def decode(raw: bytes) -> str:
        if release >= _FIRST_UNICODE_RELEASE:
            with suppress(UnicodeDecodeError):
                return raw.decode()
        return guesser.decode(raw) if encoding is None else raw.decode(encoding)

    frame = with_labels(*decoded_again(frame, _stata_labels(content) if value_labels else {}, decode))
    return with_notes(frame, *guesser.notes(frame, wanted))


def _stata_labels(content: bytes) -> Labels:
    """pandas has no public map from a column to its set of labels, and its own conversion refuses repeated labels."""
    _, about = import_extra("pyreadstat").read_dta(BytesIO(content), metadataonly=True, encoding=BYTE_BY_BYTE)
    return about.variable_value_labels


def _stata_formats(content: bytes, columns: int) -> list[str]:
    """Return each column's format, such as %tq, which pandas reads but does not show."""
    if not columns:
        return []
    if content.startswith(b"<"):
        start = content.index(b"</sortlist><formats>") + len(b"</sortlist><formats>")
        width = (content.index(b"</formats>", start) - start) // columns
    else:
        release = content[0]
        header = (10 if release > 102 else 8) + (81 if release > 105 else 32) + (18 if release > 104 else 0)
        types, names, sort_order = columns, columns * (33 if release > 108 else 9), 2 * (columns + 1)
        start = header + types + names + sort_order
        width = 49 if release > 113 else 12 if release > 104 else 7
    fields = (content[place : place + width] for place in range(start, start + columns * width, width))
    return [field.partition(b"\0")[0].decode("latin-1") for field in fields]


def _stata_dates(counts: np.ndarray, unit: str) -> np.ndarray:
    if unit in _MONTHS_IN:
        return month_starts(np.floor(counts) * _MONTHS_IN[unit], origin_year=1960)
    if unit == "d":
        return instants(np.floor(counts), "D", _EPOCH)
    times = instants(counts, "ms", _EPOCH)
    if unit == "c":
        return times
    second = np.timedelta64(1, "s")  # %tC counts the leap seconds too
    return times - second * np.searchsorted(_LEAP_MONTHS + second * np.arange(len(_LEAP_MONTHS)), times, side="right")


class _Clock(NamedTuple):
    formats: str  # a pattern for their names, without width and decimals
    unit: str
    origin: str


_SPSS_CLOCKS = [_Clock("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "s", "1582-10-14")]
_SAS_CLOCKS = [
    _Clock(
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|MONYY|YYMON|(YY)?WEEK[UVW]|(WEEK|WORD)DAT[EX]"
        "|YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE"
        "|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
        "D",
        _EPOCH,
    ),
    _Clock(
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(B|E|IS)8601(D[NTXZ]|LX)"
        "|NLDATM[A-Z]*|[A-Z]{3}DFDT",
        "s",
        _EPOCH,
    ),
]
_TRANSPORT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")


def _read_spss(
    function: str, content: bytes, *, encoding: str | None = None, value_labels: bool = False
) -> pd.DataFrame:
    """Codes and ranges that the file declares missing come back missing."""
    frame, about = _readstat(function, content, encoding)
    frame = _with_dates(frame, about.original_variable_types, _SPSS_CLOCKS)
    return with_labels(frame, about.variable_value_labels) if value_labels else frame


read_spss = partial(_read_spss, "read_sav")


def read_spss_portable(content: bytes, *, value_labels: bool = False) -> pd.DataFrame:
    """Read an SPSS portable file, .por."""
    return _read_spss("read_por", content, value_labels=value_labels)


def read_sas(content: bytes, *, encoding: str | None = None) -> pd.DataFrame:
    """Read a SAS data set, .sas7bdat."""
    frame, about = _readstat("read_sas7bdat", content, encoding)
    return _with_dates(frame, about.original_variable_types, _SAS_CLOCKS)


def read_sas_transport(
    content: bytes, *, encoding: str | None = None, object_name: str | None = None, wanted: Collection[str] = ()
) -> pd.DataFrame:
    """Read one data set of a SAS transport file, .xpt."""
    # A library may hold several data sets, and ReadStat would take the later ones for rows of the first.
    starts = [member.start() for member in _TRANSPORT_MEMBER.finditer(content)] or [len(content)]
    members, columns = {}, {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        alone = content[: starts[0]] + content[start:end]
        _, about = _readstat("read_xport", alone, encoding, metadataonly=True)
        members[str(about.table_name)], columns[str(about.table_name)] = alone, about.column_names
    chosen, notes = choose_object(columns, object_name, wanted, "data set")
    if len(content) % 80:
        raise TwowayError("It is damaged or cut short: it does not end with a whole record of 80 bytes.")
    frame, about = _readstat("read_xport", members[chosen], encoding)
    return with_notes(_with_dates(frame, about.original_variable_types, _SAS_CLOCKS), *notes)


def _readstat(function: str, content: bytes, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
    library = import_extra("pyreadstat")
    if encoding is not None:
        options["encoding"] = BYTE_BY_BYTE  # the library knows encodings by other names than Python's
    try:
        frame, about = getattr(library, function)(BytesIO(content), disable_datetime_conversion=True, **options)
    except (UnicodeDecodeError, library.ReadstatError) as error:
        if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error)):
            raise TwowayError(OTHER_ENCODING) from error
        raise
    if encoding is not None:
        decoder = codecs.getincrementaldecoder(encoding)  # which drops a character that a column's width has cut
        formats = [about.original_variable_types.get(name) for name in frame.columns]
        frame, labels = decoded_again(frame, about.variable_value_labels, lambda raw: decoder().decode(raw))
        about.column_names, about.variable_value_labels = list(frame.columns), labels
        about.original_variable_types = dict(zip(frame.columns, formats, strict=True))
    return frame, about


def _with_dates(frame: pd.DataFrame, formats: Mapping[str, str | None], clocks: list[_Clock]) -> pd.DataFrame:
    for name, shown_as in formats.items():
        family = (shown_as or "").upper().rstrip("0123456789.")
        for clock in clocks:
            if re.fullmatch(clock.formats, family) and frame[name].dtype.kind in "if":
                counts = frame[name].to_numpy(dtype=np.float64)
                frame[name] = instants(np.floor(counts) if clock.unit == "D" else counts, clock.unit, clock.origin)
    return frame
