"""Numbers that stay readable at any scale, and labels that stay text in any output."""

import csv
import io
import math
from collections.abc import Iterable
from numbers import Real

import pandas as pd

STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_MOST_DECIMALS = 7
_LARGEST_FIXED = 1e7
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]"}  # at the start of a row, `[` would be an argument of the last `\\`
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def number_format(estimate: float, error: float, decimals: int) -> str:
    """The format for an estimate and its companions: about `decimals` places, and two digits of the error at least."""
    sizes = [abs(value) for value in (error, estimate) if math.isfinite(value) and value]
    if not sizes:
        return f"z.{decimals}f"
    needed = 1 - math.floor(math.log10(sizes[0]))
    if needed > _MOST_DECIMALS or max(sizes) >= _LARGEST_FIXED:
        return ".3e"
    return f"z.{1 if needed < 0 else max(needed, decimals)}f"


def stars(p_value: float) -> str:
    return next((marks for marks, level in STARS.items() if p_value < level), "")


def one_line(label: object) -> str:
    """The label without line breaks, or the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in str(label))


def term_label(key: object) -> str:
    """A row's label, from a term or a (term, outcome) pair."""
    return f"{key[0]} [{', '.join(map(str, key[1:]))}]" if isinstance(key, tuple) else str(key)


def escape_latex(text: object) -> str:
    return str(text).translate(_LATEX)


def _spreadsheet_cell(value: object) -> object:
    if pd.isna(value) is True:
        return None
    if isinstance(value, Real) and math.isfinite(value):
        return value
    text = one_line(value)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Numbers in full, and quoted text. An apostrophe goes before text that a spreadsheet would run as a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_spreadsheet_cell, row) for row in rows)
    return buffer.getvalue()


def frame_csv(frame: pd.DataFrame) -> str:
    """A frame as `csv_text`, with its index if that is named."""
    flat = frame.reset_index(drop=not any(frame.index.names))
    return csv_text([flat.columns, *flat.astype(object).itertuples(index=False)])
