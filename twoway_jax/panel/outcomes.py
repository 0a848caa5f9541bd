"""Checking an outcome against its kind, and coding its categories."""

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.variables import Values, as_factor, levels_of, plain, read_labels, read_numbers, read_values

KINDS = ("binary", "ordered", "categorical", "count", "real")

_NEEDS = {
    "binary": "A binary outcome holds 0 and 1, true and false, or yes and no",
    "ordered": "An ordered outcome needs an order: code it as numbers, or use pd.Categorical(..., ordered=True)",
    "count": "A count outcome holds whole numbers from 0 up",
    "real": "This family's outcome holds numbers",
}


def read_outcome(column: pd.Series, kind: str, base: object) -> Values:
    """The outcome's column in every row. Its lags are read from this too, so they are a factor when it is one."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if kind == "ordered" and categorical and column.cat.ordered:
        return column.array
    if kind != "categorical":
        return read_numbers(column, _NEEDS[kind])
    values = read_labels(column) if pd.api.types.is_bool_dtype(column) else read_values(column)
    factor = as_factor(values)
    _check_count(str(column.name), int(np.count_nonzero(np.bincount(factor.codes[factor.codes >= 0]))))
    if isinstance(values, np.ndarray) and not pd.api.types.is_numeric_dtype(column):
        words = column.groupby(factor.codes).first().drop(-1, errors="ignore").astype(str).str.strip()
        if words.str.isalpha().all():  # yes and no are labels here
            factor = factor.rename_categories(list(words))
    return _base_first(str(column.name), factor, base)


def code_outcome(
    name: str, values: Values, kind: str, base: object, rows: np.ndarray
) -> tuple[np.ndarray, tuple[object, ...] | None]:
    """y and its categories, from the outcome in the complete rows."""
    categories: tuple[object, ...] | None
    if kind in ("ordered", "categorical"):
        if kind == "ordered" and isinstance(values, pd.Categorical) and not values.ordered:
            raise TwowayError(f"{_NEEDS[kind]}, but {name!r} holds {listing(map(repr, levels_of(values)))}.")
        factor = as_factor(values)
        seen = np.bincount(factor.codes, minlength=len(factor.categories)) > 0
        _check_count(name, int(seen.sum()))
        factor = _base_first(name, factor.set_categories(factor.categories[seen]), base)
        y, categories = factor.codes.astype(float), tuple(levels_of(factor))
    elif isinstance(values, pd.Categorical):
        raise TwowayError(f"{_NEEDS[kind]}, but {name!r} holds {listing(map(repr, levels_of(values)))}.")
    else:
        _check_support(name, values, kind, rows)
        y, categories = values, (0, 1) if kind == "binary" else None
    if y.min() == y.max():
        raise TwowayError(f"The outcome {name!r} is {plain(values[0])!r} in every complete row: nothing to explain.")
    return y, categories


def _check_support(name: str, y: np.ndarray, kind: str, rows: np.ndarray) -> None:
    if kind == "real":
        return
    wrong = (y != 0) & (y != 1) if kind == "binary" else (y < 0) | (y != np.floor(y))
    if wrong.any():
        advice = f"Recode it, as in I({name} > 0), or choose" if kind == "binary" else "Choose"
        raise TwowayError(
            f"{_NEEDS[kind]}, but {name!r} holds {listing(map(plain, np.unique(y[wrong])[:1000]))} "
            f"(first in row {rows[wrong.argmax()] + 1}). {advice} another family."
        )


def _check_count(name: str, count: int) -> None:
    if count > limits.MAX_CATEGORIES:
        raise TwowayError(
            f"The outcome {name!r} has {count:,} categories; the limit is {limits.MAX_CATEGORIES}. "
            "Group its values, or choose a family for counts or real numbers."
        )


def _base_first(name: str, factor: pd.Categorical, base: object) -> pd.Categorical:
    if base is None:
        return factor
    levels = levels_of(factor)
    spellings = [base, plain(pd.to_numeric(base, errors="coerce"))] if isinstance(base, str) else [base]
    matches = [code for code, level in enumerate(levels) if level in spellings or str(level) == str(base)]
    if not matches:
        raise TwowayError(
            f"base={base!r} is not a category of {name!r} in the complete rows: choose from {listing(levels, 10)}."
            f"{suggestion(base, levels)}"
        )
    order = [matches[0], *(code for code in range(len(levels)) if code != matches[0])]
    return factor.reorder_categories(factor.categories[order], ordered=False)
