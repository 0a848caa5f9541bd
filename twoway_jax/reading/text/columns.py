"""Name the columns of a text file or a sheet, and turn those left as text into numbers or dates where they are."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.reading.text.cells import (
    MISSING_MARKS,
    NUMBER_PATTERNS,
    TextColumn,
    decimal_marks_shown,
    distinct_cells,
    plain_spelling,
    two_way_numbers,
)
from twoway_jax.reading.text.dates import parse_dates
from twoway_jax.reading.text.margins import without_sums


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
    return without_sums(_without_blank_rows(table))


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
