"""A frame's columns as numbers or factors, and which of their rows are complete."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.reading.cells import MISSING_MARKS, distinct_cells
from twoway_jax.reading.frames import clean_column

Values: TypeAlias = np.ndarray | pd.Categorical  # float64 with NaN where missing, or labels


def plain(label: Any) -> Any:
    """A label as the user wrote it: a Python object, and 4 rather than 4.0."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() and abs(label) < 2**53 else label


def levels_of(values: pd.Categorical) -> list[Any]:
    """A factor's levels as plain Python values."""
    return [plain(level) for level in values.categories]


def seen_levels(values: pd.Categorical) -> list[Any]:
    """Those of a factor's levels that some row has."""
    counts = np.bincount(values.codes + 1, minlength=len(values.categories) + 1)[1:]
    return [plain(level) for level in values.categories[counts > 0]]


def as_factor(values: Values | pd.Series) -> pd.Categorical:
    """Any values as a factor, with sorted levels unless they have an order already."""
    if isinstance(values, pd.Categorical):
        return values
    codes, levels = pd.factorize(values, sort=True)
    return pd.Categorical.from_codes(codes, levels)


def named_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with text for column names, as a formula spells them."""
    if not len(frame):
        raise TwowayError("The data have no rows.")
    if frame.columns.inferred_type == "string":
        return frame
    named = frame.rename(columns=str)
    if named.columns.has_duplicates:
        raise TwowayError(f"The data have more than one column named {named.columns[named.columns.duplicated()][0]}.")
    return named


def read_labels(column: pd.Series) -> pd.Categorical:
    """A column as a factor, whatever its labels look like."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if not (column.dtype == object or pd.api.types.is_string_dtype(column)):
        return as_factor(column)
    cells = distinct_cells(column).without(MISSING_MARKS)
    return as_factor(cells.spread(cells.words.to_numpy(dtype=object)))


def read_values(column: pd.Series, is_factor: bool = False, may_be_infinite: bool = False) -> Values:
    """`is_factor`: the formula has C(column), so codes such as 12 and 12a are labels and not a mistake.

    `may_be_infinite`: it enters through i() alone, where infinity is a common code for "never treated".
    """
    try:
        cleaned = clean_column(column)
    except TwowayError:
        if is_factor and pd.api.types.infer_dtype(column) in ("string", "mixed-integer"):
            return read_labels(column)
        raise
    if not is_factor and (cleaned.dtype.kind in "mM" or isinstance(cleaned.dtype, pd.PeriodDtype)):
        raise TwowayError(f"Column {column.name!r} holds times. Convert it to a number, or write C({column.name}).")
    if isinstance(cleaned.dtype, pd.CategoricalDtype):
        return cleaned.array
    if cleaned.dtype != np.float64:
        return as_factor(cleaned)
    values = cleaned.to_numpy()
    if not may_be_infinite and (infinite := np.isinf(values)).any():
        raise TwowayError(
            f"Column {column.name!r} is infinite in row {infinite.argmax() + 1}. Correct the value, or make it missing."
        )
    return values


def read_numbers(column: pd.Series, role: str, may_be_infinite: bool = False) -> np.ndarray:
    """A column that must hold numbers, though they may be stored as categories."""
    column = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    values = read_values(column, may_be_infinite=may_be_infinite)
    if isinstance(values, pd.Categorical):
        raise TwowayError(f"{role}, but {column.name!r} holds {listing(map(repr, levels_of(values)))}.")
    return values


def take(values: Values, rows: np.ndarray) -> Values:
    """The values in some rows, and missing ones where the row is -1."""
    if isinstance(values, pd.Categorical):
        return values.take(rows, allow_fill=True)
    return np.append(values, np.nan)[rows] if 4 * len(rows) > len(values) else np.where(rows < 0, np.nan, values[rows])


def is_missing(values: Values) -> np.ndarray:
    """Which rows have no value."""
    return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0


def complete_rows(size: int, faults: Iterable[tuple[str, np.ndarray]]) -> tuple[np.ndarray, pd.Series]:
    """The rows that have none of the faults, and for each other row the first one that it has."""
    verdict = np.zeros(size, dtype=np.int16)
    reasons = [""]
    for reason, faulty in faults:
        if faulty.any():
            verdict[faulty & (verdict == 0)] = len(reasons)
            reasons.append(reason)
    if len(reasons) == 1:
        return np.arange(size), pd.Series([], index=np.empty(0, dtype=np.int64), dtype=object)
    left_out = np.flatnonzero(verdict)
    why = pd.Series(np.array(reasons, dtype=object)[verdict[left_out]], index=left_out, dtype=object)
    return np.flatnonzero(verdict == 0), why
