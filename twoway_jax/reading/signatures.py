"""What a file is, by its first bytes. A name can mislead: many an ".xls" export is tab-separated text."""

import codecs
import re
import zipfile
from io import BytesIO

from twoway_jax.errors import TwowayError
from twoway_jax.reading.r.stream import SIGNATURE as R_SIGNATURE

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
    rb"(?s).{8}ENCRYPTEDSAV": "It is protected by a password: save a copy without one.",
    rb"\x28\xb5\x2f\xfd": "It is compressed with Zstandard: unpack it, or save it with gzip or xz.",
    rb"7z\xbc\xaf|Rar!\x1a": "It is a 7-Zip or RAR archive: unpack it first.",
}
_WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}


def format_shown(content: bytes) -> str | None:
    """Return the format that the bytes show: "csv" for any text, "zip" for an archive, and None if they show none."""
    head = content[:4096]
    if content.startswith(b"PK\3\4"):
        return _kind_of_zip(content)
    if found := next((name for name, signature in _FORMATS.items() if signature.match(head)), None):
        return found
    for signature, cause in _UNREADABLE.items():
        if re.match(signature, head.removeprefix(codecs.BOM_UTF8)):
            raise TwowayError(cause)
    is_text = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not re.search(rb"[\0-\x08\x0e-\x19]", head)
    return "csv" if is_text else None


def _kind_of_zip(content: bytes) -> str:
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            parts = {part.lower().replace("\\", "/") for part in archive.namelist()}
    except zipfile.BadZipFile as error:
        raise TwowayError("It is damaged or cut short: the list of its parts, at its end, cannot be read.") from error
    return next((name for part, name in _WORKBOOK_PARTS.items() if part in parts), "zip")
