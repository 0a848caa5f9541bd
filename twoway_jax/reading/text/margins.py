"""What surrounds the data in a text file or a sheet: titles, the header, a row of units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.reading.notes import with_notes
from twoway_jax.reading.text.cells import MISSING_MARKS, plain_spaces

FOOT_ROWS = 40

_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_TOTAL = re.compile(
    r"(?:(?:grand|overall|column) )?(?:total[se]?|sum|summe|summa|suma|somme|soma|totaal|gesamt|insgesamt"
    r"|gesamtergebnis|average|mean|итого|всего|合计|总计|合計|합계)(?: général| general| geral| ?\(.*\))? ?:?",
    re.IGNORECASE,
)
# These could be a unit's name, so they count only at the start of a row that has empty cells.
_SUMMARY = re.compile(r"(?:total|sum|all|overall|average|mean)\b.*|n|count|median|min|max|std|sd", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"(?:sources?|notes?|quelle|fuente|fonte)\b.*[: ].*|[*#©†].*|```|\([0-9]+ rows.*\)", re.IGNORECASE
)


def is_number(cell: str) -> bool:
    """Whether a cell's text is a number."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def count_filled(row: list[str]) -> int:
    """How many of a row's cells are not blank."""
    return len(_filled(row))


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell.strip()]


def _is_word(cell: str) -> bool:
    return cell.strip() not in MISSING_MARKS and not is_number(cell)


def is_names(row: list[str]) -> bool:
    """Whether a row could be a header: it has text, and no number."""
    return count_filled(row) > 0 and not any(map(is_number, row))


def tidy_names(row: list[str]) -> list[str]:
    """A header's names, with one spelling for their spaces and accents."""
    return plain_spaces(pd.Series(row, dtype=object)).tolist()


def find_header(rows: list[list[str]]) -> int:
    """Return the position of the row of column names, below any title and blank rows."""
    filled = {position: count_filled(row) for position, row in enumerate(rows) if count_filled(row)}
    if not filled:
        raise TwowayError("It has no rows of data.")
    usual = Counter(filled.values()).most_common(1)[0][0]
    wide = [position for position, count in filled.items() if count > usual / 2 and count >= min(2, usual)]
    # Of the rows of words above the data, the one with the most names: a title or a row of groups has fewer.
    leading = next((index for index, position in enumerate(wide) if not is_names(rows[position])), 1)
    if leading:
        return max(wide[:leading], key=lambda position: len({cell.strip() for cell in rows[position]} - {""}))
    named = [position for position in wide[:10] if is_names(rows[position]) and filled[position] >= usual]
    if named and all(filled[position] < usual for position in wide if position < named[0]):
        return named[0]
    first = rows[wide[0]]
    if _words_above_numbers(first, rows[wide[0] + 1 :]) > sum(map(is_number, first)):
        return wide[0]  # a few of the names are numbers
    raise TwowayError(
        f"Line {wide[0] + 1} ({', '.join(first[:5])}) has numbers where the column names should be, so the header row "
        "seems to be missing. Add a line of names, or set header_row= to the line that holds them."
    )


def _words_above_numbers(row: list[str], below: list[list[str]]) -> int:
    """Count the words in a row that stand above nothing but numbers."""
    count = 0
    for position, cell in enumerate(row):
        if _is_word(cell):
            column = {other[position].strip() for other in below[:-1] if position < len(other)} - MISSING_MARKS
            count += bool(column) and all(map(is_number, column))
    return count


def find_subheader(rows: list[list[str]]) -> tuple[int, list[str]]:
    """Return 1 and a note if the first row below the header holds units or descriptions, and else 0."""
    if len(rows) > 3 and is_names(rows[0]) and _words_above_numbers(rows[0], rows[1:]) > 1:
        shown = listing([cell.strip()[:20] for cell in _filled(rows[0])], 3)
        return 1, [f"The row below the column names ({shown}) holds no data, and was left out."]
    return 0, []


def find_footer(rows: list[list[str]], width: int, occurrences: Callable[[str], int]) -> tuple[int, list[str]]:
    """Return how many of a table's last rows are totals, footnotes or blank, and a note on them.

    `occurrences` counts the table's cells that hold a text: a firm called Total has more rows than one.
    """
    cut = 0
    shown: list[str] = []
    for position in reversed(range(1, len(rows))):
        row = rows[position]
        if not count_filled(row):
            continue
        apart = not all(map(count_filled, rows[max(1, position - 5) : position]))
        if not (_is_total(row, width, occurrences) or _is_footnote(row, width, apart, occurrences)):
            break
        cut = len(rows) - position
        shown.insert(0, repr(next(cell.strip()[:40] for cell in row if cell.strip() and not is_number(cell))))
    return cut, [f"Totals or notes below the data were left out: {listing(shown)}."] if cut else []


def _is_total(row: list[str], width: int, occurrences: Callable[[str], int]) -> bool:
    cells = _filled(row)
    words = list(filter(_is_word, cells))
    sparse = len(cells) < width
    labels = words[:1] if sparse else cells[:1]  # further along a full row, "average" is an answer
    return any(
        (_TOTAL.fullmatch(label.strip()) or (sparse and label == row[0] and _SUMMARY.fullmatch(label.strip())))
        and occurrences(label) <= row.count(label)
        for label in labels
    )


def _is_footnote(row: list[str], width: int, apart: bool, occurrences: Callable[[str], int]) -> bool:
    cells = _filled(row)
    if width < 3 or is_number(cells[0]):
        return False
    if _FOOTNOTE.fullmatch(cells[0].strip()):  # its own commas or blanks may have split it
        likely = len(row) != width or len(cells) <= width / 2
    else:
        likely = apart and len(cells) == 1  # without a gap above it, it may be a row that was cut short
    return likely and occurrences(cells[0]) <= 1


def without_sums(table: pd.DataFrame) -> pd.DataFrame:
    """Drop a last row that has no label, but whose every number is the sum of those above it."""
    if len(table) < 5:
        return table
    larger = 0
    for name in table.columns:
        column = table[name]
        if column.dtype.kind in "iuf" and pd.notna(last := column.iloc[-1]):
            above = column.to_numpy(dtype=np.float64)[:-1]
            with np.errstate(all="ignore"):
                if not np.isclose(last, np.nansum(above), rtol=1e-4):
                    return table
            larger += abs(last) > np.fmax.reduce(np.abs(above))
    if larger < (1 if table.iloc[-1].isna().any() else 2):  # in a full row, one sum may be chance
        return table
    return with_notes(table.iloc[:-1].copy(), "The last row holds the sums of the rows above it, and was left out.")
