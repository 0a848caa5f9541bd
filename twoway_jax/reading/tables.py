"""From the cells of a text file or a sheet to a table of named and typed columns.

Around the data may stand titles, the header, a row of units, totals and footnotes. Columns that are left as text become
numbers or dates where they are.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.reading.cells import (
    MISSING_MARKS,
    NUMBER_PATTERNS,
    TextColumn,
    decimal_marks_shown,
    distinct_cells,
    plain_spaces,
    plain_spelling,
    two_way_numbers,
)
from twoway_jax.reading.dates import parse_dates
from twoway_jax.reading.notes import with_notes

HEAD_ROWS, FOOT_ROWS = 200, 40  # how far the header and the totals are sought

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


def _without_sums(table: pd.DataFrame) -> pd.DataFrame:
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


def check_text_columns(text_columns: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a name in `text_columns` that no column has."""
    for name in text_columns:
        if name not in names:
            raise TwowayError(f"text_columns names {name!r}, which is not a column.{suggestion(name, names)}")


def name_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Put the names on the columns. One without a name is dropped if empty, and else named by its position."""
    kept = [position for position, name in enumerate(names) if name or table.iloc[:, position].notna().any()]
    final = [names[position] or f"column_{position + 1}" for position in kept]
    if repeated := [repr(name) for name, count in Counter(final).items() if count > 1]:
        raise TwowayError(f"More than one column is named {listing(repeated)}: rename the repeats.")
    return pd.DataFrame({name: table.iloc[:, position] for name, position in zip(final, kept, strict=True)}, copy=False)


def settle_columns(
    table: pd.DataFrame,
    decimal: str | None,
    day_first: bool | None,
    missing: Sequence[str] | None,
    text_columns: Sequence[str],
    usual_decimal: str | None,
    marks_shown: Collection[str] = (),
) -> pd.DataFrame:
    """Strip and type the text columns, and drop blank rows and a last row of sums.

    `usual_decimal` is the mark by which 1.234 is read if the file proves neither, and `marks_shown` are those proved
    by the columns that are numbers already.
    """
    texts = {name: distinct_cells(table[name]) for name in table if types.is_string_dtype(table[name].dtype)}
    texts = {name: cells.without(_missing_marks(cells, missing)) for name, cells in texts.items()}
    numeric = {name: cells for name, cells in texts.items() if name not in text_columns and _mostly_numbers(cells)}
    shown = {name: decimal_marks_shown(cells) for name, cells in numeric.items()}
    in_file = set(marks_shown).union(*shown.values())
    for name, cells in texts.items():
        values: pd.Series | None = None
        if name in numeric:
            mark = decimal or _choose_decimal(cells, shown[name] or in_file, usual_decimal)
            values = _numbers(cells, mark, insist=decimal is not None)
        elif name not in text_columns:
            values = parse_dates(cells, day_first)
        table[name] = cells.spread(cells.words if values is None else values)
    _refuse_repeated_header(table, texts)
    return _without_sums(_without_blank_rows(table))


def _without_blank_rows(table: pd.DataFrame) -> pd.DataFrame:
    blank = np.ones(len(table), dtype=bool)
    for name in table:
        blank &= table[name].isna().to_numpy()
        if not blank.any():
            return table
    return table[~blank].reset_index(drop=True)


def _missing_marks(cells: TextColumn, missing: Sequence[str] | None) -> Collection[str]:
    if missing is not None:
        return missing
    others = cells.words[~cells.words.isin(MISSING_MARKS)].head(300)
    # Among two-letter country codes NA is Namibia.
    codes = len(others) > 2 and others.str.fullmatch("[A-Z]{2}").all()
    return MISSING_MARKS - {"NA"} if codes else MISSING_MARKS


def _mostly_numbers(cells: TextColumn) -> bool:
    pattern = f"(?:{'|'.join(NUMBER_PATTERNS.values())})"
    if cells.words.empty:
        return True
    return bool(cells.words.head(100).str.fullmatch(pattern).any()) and cells.share(cells.matching(pattern)) >= 0.5


def _choose_decimal(cells: TextColumn, shown: set[str], usual: str | None) -> str:
    if len(shown) == 1:
        return min(shown)
    unclear = two_way_numbers(cells)
    if usual and not shown:
        unclear = unclear & cells.matching(".*,.*")
    if unclear.any():
        raise TwowayError(
            f"{cells.first(unclear)}, where the mark may stand for decimals or for thousands: "
            "set decimal='.' or decimal=','."
        )
    return "."


def _numbers(cells: TextColumn, decimal: str, insist: bool) -> pd.Series:
    """Return the words as numbers; as text if that would change an id, or if some word is no number."""
    numbers = cells.matching(NUMBER_PATTERNS[decimal])
    if insist and (other := cells.matching(NUMBER_PATTERNS["," if decimal == "." else "."]) & ~numbers).any():
        raise TwowayError(
            f"{cells.first(other)}, which does not fit decimal={decimal!r}. If it is text, see text_columns."
        )
    plain = plain_spelling(cells.words, decimal)
    if not numbers.all():
        # Respelled, so that a model that uses the column points at the stray word and at nothing else.
        return plain.where(numbers, cells.words)
    if cells.matching("[0-9]+").all() and cells.matching("0[0-9]+").any():
        return cells.words
    if not plain.str.fullmatch("[-+]?[0-9]+").all():
        return pd.Series(plain.to_numpy(dtype=object).astype(np.float64))
    if (plain.str.len() > 15).any():
        return plain  # beyond what float64 holds, which a missing cell would call for
    return pd.Series(plain.to_numpy(dtype=object).astype(np.int64))


def _refuse_repeated_header(table: pd.DataFrame, texts: dict[str, TextColumn]) -> None:
    """Files pasted together repeat their header, which would otherwise be one more unit and period."""
    if len(texts) == table.shape[1] > 1 and all((cells.words == name).any() for name, cells in texts.items()):
        name, cells = next(iter(texts.items()))
        raise TwowayError(f"{cells.first((cells.words == name).to_numpy())}: delete this repeat of the header.")
