"""Text and labels in files of any format: their encoding, one spelling for what looks alike, and value labels.

Old versions of Stata and R write binary files that do not name their encoding.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError
from twoway_jax.reading.cells import plain_spaces
from twoway_jax.reading.notes import is_wanted, with_notes

BYTE_BY_BYTE = "ISO-8859-1"  # a library that reads text so loses nothing, and leaves the decoding to Python
OTHER_ENCODING = "Its text is in another encoding: set encoding= to the file's, such as 'cp1252', 'cp1250' or 'gbk'."
_WINDOWS_SIGNS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}

Labels = Mapping[str, Mapping[Any, str]]  # by column, then by code
_TOTALS = ["total", "totals", "subtotal", "grand total"]


def windows_text(raw: bytes) -> str:
    """Decode as Windows does in the West: Latin-1, with signs such as € and ’ where that has control codes."""
    return raw.decode("latin-1").translate(_WINDOWS_SIGNS)


class Guesser:
    """Decodes each word as UTF-8 if it can be, and otherwise as Windows text, and tells the user of the latter."""

    def __init__(self) -> None:
        self._guessed: set[str] = set()

    def decode(self, raw: bytes) -> str:
        with suppress(UnicodeDecodeError):
            return raw.decode()
        self._guessed.add(word := windows_text(raw))
        return word

    def notes(self, frame: pd.DataFrame, wanted: Collection[str]) -> list[str]:
        """A note on the first wanted column whose name or text was guessed."""
        for name in frame.columns if self._guessed else ():
            words = [name, *_words(frame[name])] if is_wanted(name, wanted) else []
            if example := next((word for word in words if word in self._guessed), None):
                return [f"Text such as {example!r} was read as Windows' cp1252. If it looks wrong, set encoding=."]
        return []


def _words(column: pd.Series) -> list[str]:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return list(values.dropna().unique()) if types.infer_dtype(values) == "string" else []


def decoded_again(frame: pd.DataFrame, labels: Labels, decode: Callable[[bytes], str]) -> tuple[pd.DataFrame, Labels]:
    """A frame and its value labels that were read `BYTE_BY_BYTE`, with their names and text rightly decoded."""

    def again(word: Any) -> Any:
        try:
            return decode(word.encode(BYTE_BY_BYTE)) if isinstance(word, str) and not word.isascii() else word
        except UnicodeDecodeError as error:
            raise TwowayError(OTHER_ENCODING) from error

    for name in frame.columns:
        if not all(map(str.isascii, words := _words(frame[name]))):
            frame[name] = frame[name].map({word: again(word) for word in words})
    labels = {again(name): {again(code): again(text) for code, text in one.items()} for name, one in labels.items()}
    return frame.rename(columns=again), labels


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
