"""Numbers that stay readable at any scale, and cells that a spreadsheet takes as they are."""

import csv
import io
import math
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import pandas as pd

from twoway_jax.reporting.labels import one_line

STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_MOST_DECIMALS = 7
_LARGEST_FIXED = 1e7
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _needed_decimals(estimate: float, error: float) -> int | None:
    """For two digits of the error, or else of the estimate. None if that takes an exponent."""
    sizes = [abs(value) for value in (error, estimate) if math.isfinite(value) and value]
    needed = 1 - math.floor(math.log10(sizes[0])) if sizes else 0
    return None if needed > _MOST_DECIMALS or max(sizes, default=0) >= _LARGEST_FIXED else needed


class Precision(NamedTuple):
    """The decimals of all the numbers in a table."""

    decimals: int
    allows_exponents: bool

    @classmethod
    def of(cls, tables: Iterable[pd.DataFrame], digits: int | None, usual: int) -> "Precision":
        """`digits` if given; else the usual, or as many more as show two digits of every standard error."""
        if digits is not None:
            return cls(digits, allows_exponents=False)
        rows = (row for table in tables for _, row in table.iterrows())
        found = (_needed_decimals(row["Estimate"], row["Std. Error"]) for row in rows)
        most = max((needed for needed in found if needed is not None), default=0)
        return cls(1 if most < 0 else max(most, usual), allows_exponents=True)

    def style(self, row: pd.Series) -> str:
        """The format for an estimate and its companions."""
        is_extreme = self.allows_exponents and _needed_decimals(row["Estimate"], row["Std. Error"]) is None
        return f"z.{self.decimals}{'e' if is_extreme else 'f'}"


def stars(p_value: float) -> str:
    return next((marks for marks, level in STARS.items() if p_value < level), "")


def rows_averaged(table: pd.DataFrame) -> str:
    """How many rows stand behind each of a table's averages: one count, or their range. Empty if it does not say."""
    counts = sorted(set(table.attrs.get("rows_averaged", {}).values()))
    return " to ".join(f"{count:,}" for count in counts[:1] + counts[1:][-1:])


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
