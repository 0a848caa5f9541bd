"""Text and labels in files of any format: one spelling for what looks alike, and value labels as categories."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.reading.notes import is_wanted, with_notes
from twoway_jax.reading.text.cells import plain_spaces

_TOTALS = ["total", "totals", "subtotal", "grand total"]


def with_labels(frame: pd.DataFrame, labels_by_column: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make ordered categoricals of the columns whose every value has a label, except for 0/1 indicators."""
    for name, labels in labels_by_column.items():
        positions, codes = pd.factorize(frame[name], sort=True)
        if set(codes) <= {0, 1} or not set(codes) <= set(labels):
            continue
        levels = [labels[code] for code in codes]
        if len(set(levels)) < len(levels):
            levels = [f"{level} ({code})" for level, code in zip(levels, codes, strict=True)]
        frame[name] = pd.Categorical.from_codes(positions, pd.Index(levels), ordered=True)
    return frame


def tidy_text(frame: pd.DataFrame, wanted: Collection[str], as_written: Collection[str]) -> pd.DataFrame:
    """Respell the text columns, since a no-break space would split a unit and empty text would be one more."""
    notes = []
    for name in frame.columns:
        column = frame[name]
        is_factor = isinstance(column.dtype, pd.CategoricalDtype)
        if name in as_written or types.infer_dtype(column.cat.categories if is_factor else column) != "string":
            continue
        codes, words = (column.cat.codes.to_numpy(), column.cat.categories) if is_factor else pd.factorize(column)
        respelled = plain_spaces(words)
        respelled = respelled.where(respelled != "")
        if not respelled.equals(words):
            places, levels = pd.factorize(respelled)
            merged = pd.Categorical.from_codes(np.append(places, -1)[codes], levels, is_factor and column.cat.ordered)
            frame[name] = merged if is_factor else pd.Series(merged, index=frame.index).astype(column.dtype)
        if is_wanted(name, wanted):
            notes += _remarks(name, respelled.dropna())
    return with_notes(frame, *notes)


def _remarks(name: object, words: pd.Index) -> list[str]:
    remarks = []
    if words.has_duplicates:
        remarks.append(
            f"In {name}, spellings that differ only in their spaces or in how an accent is stored were read as one, "
            f"such as those of {words[words.duplicated()][0]!r}."
        )
    if len(totals := words[words.str.lower().isin(_TOTALS)]):
        remarks.append(f"The rows in which {name} is {totals[0]!r} were read as data. If they are sums, delete them.")
    return remarks
