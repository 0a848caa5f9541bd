"""What the text in a cell means: a missing value, a truth value, or a number as people spell it.

Every function takes the distinct values of a column, so that its cost does not grow with the rows.
"""

from collections.abc import Collection
from dataclasses import dataclass
from string import ascii_lowercase
from typing import TypeVar

import numpy as np
import pandas as pd

# "None" and "-" are left out: they are often a category, or a zero.
MISSING_MARKS = frozenset(
    {"", ".", "..", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaT", "#NULL!", r"\N"}
    | {"NaN", "nan", "NAN", "NULL", "null", "Null"}
    | {f".{letter}" for letter in ascii_lowercase}  # Stata's extended missing values
)
FOLDED_MISSING_MARKS = frozenset(map(str.lower, MISSING_MARKS))

_GROUP_SPACES = " '\u2019\u00a0\u2009\u202f"
_MINUS = "\u2212"
_BLANKS = "[ \t-\r\x85\u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]+"
_UNSEEN = "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"  # soft hyphens, and marks of no width

Words = TypeVar("Words", pd.Series, pd.Index)


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_GROUP_SPACES}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"[-+{_MINUS}]?(?:{digits}|[iI]nf|INF|[iI]nfinity)"


NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass(frozen=True)
class TextColumn:
    """A text column as its distinct values."""

    name: object
    words: pd.Series  # stripped, and none of them missing
    codes: np.ndarray  # each row's position in `words`, or -1 where it is missing

    def share(self, chosen: np.ndarray) -> float:
        """Return the share of the filled rows that hold one of the chosen words."""
        counts = np.bincount(self.codes + 1, minlength=len(self.words) + 1)[1:]
        return float(counts[chosen].sum() / max(counts.sum(), 1))

    def first(self, chosen: np.ndarray) -> str:
        """Describe the first row that holds one of the chosen words, for a message."""
        position = int(np.append(chosen, False)[self.codes].argmax())
        return f"Column {self.name!r} has {self.words.iloc[self.codes[position]]!r} in row {position + 1}"

    def spread(self, values: pd.Series | np.ndarray) -> pd.Series:
        """Return the column in which each word is replaced by its value."""
        rows = pd.Series(values).array.take(self.codes, allow_fill=True)
        return pd.Series(rows, name=self.name, dtype=object if values.dtype == object else None, copy=False)

    def matching(self, pattern: str) -> np.ndarray:
        """Return which words the pattern spells in full."""
        return self.words.str.fullmatch(pattern).to_numpy(dtype=bool)

    def without(self, marks: Collection[str]) -> "TextColumn":
        """Return the cells with these words counted as missing."""
        kept = ~self.words.isin(marks).to_numpy()
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return TextColumn(self.name, self.words[kept].reset_index(drop=True), renumbered[self.codes])


def plain_spaces(words: Words) -> Words:
    """Spell alike the words that look alike: single plain blanks, none at the ends, and accents in composed form."""
    joined = "|".join(words.tolist())
    if joined.isascii() and joined.isprintable() and "  " not in joined:
        return words.str.strip()
    visible = words.str.replace(_UNSEEN, "", regex=True)
    return visible.str.replace(_BLANKS, " ", regex=True).str.strip().str.normalize("NFC")


def distinct_cells(column: pd.Series) -> TextColumn:
    """Return a column's distinct values as stripped text; blank cells are missing."""
    codes, values = pd.factorize(column)
    return TextColumn(column.name, pd.Series(values).astype(str).str.strip(), codes).without({""})


def decimal_marks_shown(cells: TextColumn) -> set[str]:
    """Return the decimal marks that a column of numbers proves: 1,5 proves the comma, and 1,500 nothing."""
    point, comma = (cells.matching(NUMBER_PATTERNS[mark]) for mark in ".,")
    if cells.share(point | comma) < 0.5:
        return set()
    shares = {".": cells.share(point & ~comma), ",": cells.share(comma & ~point)}
    # The rarer spelling within one column is a slip, which is reported with its row when the column is used.
    return {max(shares, key=shares.__getitem__)} if any(shares.values()) else set()


def two_way_numbers(cells: TextColumn) -> np.ndarray:
    """Return which words, such as 1,234, are different numbers under the two decimal marks."""
    return cells.matching(rf"[-+{_MINUS}]?[1-9][0-9]{{0,2}}[.,][0-9]{{3}}")


def plain_spelling(words: pd.Series, decimal: str) -> pd.Series:
    """Spell numbers with a decimal point, an ASCII minus and no marks between the thousands."""
    group = "," if decimal == "." else "."
    ungrouped = words.str.replace(f"[{group}{_GROUP_SPACES}]", "", regex=True)
    return ungrouped.str.replace(",", ".", regex=False).str.replace(_MINUS, "-", regex=False)
