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
APE, ATT, LONG_RUN = "Average partial effects", "Effect on the treated", "Long run"
_TITLES = {"Average partial effect": APE, "Long-run probability": LONG_RUN}
RATIOS_NOTE = "For ratios, the standard errors are by the delta method, and the tests are against 1."
DOTS_PER_INCH = 150  # of the plots that are written for the user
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


def stars(p: float) -> str:
    """The marks for a p-value."""
    return next((marks for marks, level in STARS.items() if p < level), "")


def has_ratios(table: pd.DataFrame) -> bool:
    """Whether some of a table's estimates were exponentiated."""
    return bool(table.attrs.get("exponentiated"))


def coefficients_title(table: pd.DataFrame) -> str:
    """What a table of coefficients is called."""
    return "Exponentiated coefficients" if has_ratios(table) else "Coefficients"


def groups_of(table: pd.DataFrame) -> list[str]:
    """What a table's rows go by, beside the term and the outcome."""
    return [str(name) for name in table.index.names if name not in ("term", "outcome", None)]


def title_of(table: pd.DataFrame, default: str) -> str:
    """What a table of answers is called, if it says what they are."""
    quantity = table.attrs.get("quantity", default)
    if (by := groups_of(table)) and str(quantity).startswith(ATT):  # a table may hold the overall effect too
        return f"{quantity}, by {' and '.join(by)}"
    return _TITLES.get(quantity, str(quantity))


def p_value(value: float) -> str:
    """As in "p = 0.031" or "p < 0.001"."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def left_out_notes(table: pd.DataFrame) -> list[str]:
    """A sentence on each variable that a table of partial effects has no row for."""
    return [f"No effect is given for {name}: {reason}." for name, reason in table.attrs.get("left_out", {}).items()]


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
