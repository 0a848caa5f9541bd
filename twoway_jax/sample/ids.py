"""Columns of ids, and their combinations, as positions among sorted labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.conventions import USUAL, Conventions
from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.effect_sets import Key
from twoway_jax.reading.cells import FOLDED_MISSING_MARKS, plain_spaces

SLOTS_PER_ROW = 4  # a lookup table beats hashing, and at this size memory still goes by the rows
_TRIAL_STRIDE = 37


class Groups(NamedTuple):
    """Each row's group, and the groups' labels."""

    codes: np.ndarray  # int32 positions in `labels`, or -1 where an id is missing
    labels: pd.Index

    def in_rows(self, rows: slice | np.ndarray) -> "Groups":
        """In some rows that have an id, without the labels that do not occur there."""
        return self if isinstance(rows, slice) else occurring(self.codes[rows], self.labels)

    def lie_within(self, other: "Groups") -> bool:
        """Whether each of these groups is part of one of the others."""
        for step in (_TRIAL_STRIDE, 1):  # most pairs of sets fail on a few rows
            these, others = self.codes[::step], other.codes[::step]
            seen = (these >= 0) & (others >= 0)
            if not constant_within(others[seen], these[seen]):
                return False
        return True


@dataclass(frozen=True)
class Ids:
    """The groups that a frame's columns form, in each of its rows."""

    frame: pd.DataFrame
    conventions: Conventions = USUAL
    notes: list[str] = field(default_factory=list)
    _found: dict[tuple[str, ...], Groups] = field(default_factory=dict)

    def of(self, key: Key) -> Groups:
        """The groups of a column or of a combination."""
        if key.columns not in self._found:
            self._found[key.columns] = (
                combine([self.column(name) for name in key.columns]) if key.is_interacted else self._encoded(key.name)
            )
        return self._found[key.columns]

    def _encoded(self, name: str) -> Groups:
        """Labels that look alike are one id: a non-breaking space would split a unit in two."""
        codes, labels = groups = _encode(self.frame[name])
        has_text = labels.inferred_type in ("string", "mixed-integer", "mixed")
        if not (has_text and self.conventions.merge_look_alike_ids):
            return groups
        looks = _looks(labels)
        if looks.equals(labels) or (looks.is_unique and "" not in looks):
            return groups
        order = np.argsort(np.asarray(looks != labels), kind="stable")  # a plain spelling stands for the others
        kept = np.sort(order[~looks[order].duplicated() & (looks[order] != "")])
        if len(twins := labels[looks.duplicated(keep=False) & (looks != "")]):
            example = twins[_looks(twins) == _looks(twins[:1])[0]]
            self.notes.append(f"Labels of {name} that look alike count as one, such as {listing(map(ascii, example))}.")
        return Groups(np.append(looks[kept].get_indexer(looks), -1).astype(np.int32)[codes], labels[kept])

    def column(self, name: str) -> Groups:
        """The groups of one column."""
        return self.of(Key((name,)))

    def periods(self, name: str) -> Groups:
        """As `column`, but "NA" and "." are missing: a unit may be called that, and a period is not."""
        codes, labels = groups = self.column(name)
        if labels.inferred_type != "string":
            return groups
        return _keep(codes, labels, ~labels.str.strip().str.lower().isin(FOLDED_MISSING_MARKS))

    def among(self, key: Key, fitted: "Ids", labels: pd.Index) -> np.ndarray:
        """Each row's position among some `labels` that the key has in the `fitted` frame, or -1."""
        if not key.is_interacted:
            return _positions(self.of(key), labels)
        parts = {name: fitted.column(name).labels for name in key.columns}
        spelled_alike = combine([Groups(_positions(self.column(name), known), known) for name, known in parts.items()])
        return _positions(spelled_alike, labels)


def _looks(labels: pd.Index) -> pd.Index:
    return plain_spaces(labels.astype(str))


def _positions(groups: Groups, fitted: pd.Index) -> np.ndarray:
    codes, labels = groups
    places = fitted.get_indexer(labels)
    has_text = any(index.dtype.kind == "O" for index in (labels, fitted))
    if (places < 0).any() and (has_text or ((places < 0).all() and labels.inferred_type != fitted.inferred_type)):
        # A file and a frame may hold the same ids as text and as numbers or dates, or with other spaces.
        looks = _looks(fitted)
        places = np.where(places < 0, looks.get_indexer(_looks(labels)), places) if looks.is_unique else places
    return np.append(places, -1).astype(np.int32)[codes]


def combine(parts: Sequence[Groups]) -> Groups:
    """A group for each combination that occurs, labelled as "DE^2007" and sorted by its parts."""
    codes, spelled = parts[0].codes, _spelled(parts[0].labels)
    for part in parts[1:]:
        seen, width = (codes >= 0) & (part.codes >= 0), max(len(part.labels), 1)
        places, cells = _encode(pd.Series(codes[seen].astype(np.int64) * width + part.codes[seen]))
        codes = np.full(len(seen), -1, dtype=np.int32)
        codes[seen] = places
        first, second = np.divmod(cells.to_numpy(dtype=np.int64), width)
        spelled = spelled[first] + "^" + _spelled(part.labels)[second]
    return Groups(codes, pd.Index(spelled))


def _spelled(labels: pd.Index) -> np.ndarray:
    """Text that tells the labels apart, and that can be told from the '^' between parts."""
    words = labels.astype(str)
    words = words if words.is_unique else labels.map(repr)
    return np.array([repr(word) if "^" in word or word[:1] in "'\"" else word for word in words], dtype=object)


def constant_within(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group's rows share one value."""
    one_each = np.empty(groups.max(initial=0) + 1, values.dtype)
    one_each[groups] = values
    return np.array_equal(one_each[groups], values)


def _encode(series: pd.Series) -> Groups:
    """int32 positions among the sorted labels that occur, with -1 for a missing id."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, labels = series.cat.codes.to_numpy(dtype=np.int32), series.cat.categories
        codes, labels = _keep(codes, labels, np.bincount(codes + 1, minlength=len(labels) + 1)[1:] > 0)
        return Groups(codes, labels) if series.cat.ordered else _sorted(codes, labels)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        values = series.to_numpy(dtype=np.int64)
        low, high = int(values.min()), int(values.max())
        if high - low < SLOTS_PER_ROW * len(values):
            return occurring((values - low).astype(np.int32), pd.RangeIndex(low, high + 1))
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise TwowayError(f"{series.name!r} must hold one label in each row, not lists or the like.") from None
    codes, labels = codes.astype(np.int32), labels.infer_objects()
    if labels.dtype.kind == "f":
        if np.isinf(labels).any():
            raise TwowayError(f"{series.name!r} is infinite in row {np.flatnonzero(np.isinf(series))[0] + 1}.")
        if not np.any(labels % 1) and np.all(np.abs(labels) < 2**53):  # integers, made floats by a missing value
            labels = labels.astype(np.int64)
    elif labels.inferred_type == "string":
        codes, labels = _keep(codes, labels, np.asarray(labels.str.strip() != ""))
    return _sorted(codes, labels)


def occurring(codes: np.ndarray, labels: pd.Index) -> Groups:
    """Renumber codes, none of them missing, so that each label occurs."""
    seen = np.zeros(len(labels), dtype=bool)
    seen[codes[::_TRIAL_STRIDE]] = True  # enough for a few large groups
    if not seen.all():
        seen[codes] = True
    return _keep(codes, labels, seen)


def _keep(codes: np.ndarray, labels: pd.Index, kept: np.ndarray) -> Groups:
    return Groups(codes, labels) if kept.all() else reorder(codes, labels, np.flatnonzero(kept))


def reorder(codes: np.ndarray, labels: pd.Index, order: np.ndarray) -> Groups:
    """The groups, numbered anew so that their labels come in this order."""
    place = np.full(len(labels) + 1, -1, dtype=np.int32)  # the spare slot keeps -1 at -1
    place[order] = np.arange(len(order))
    return Groups(place[codes], labels[order])


def _sorted(codes: np.ndarray, labels: pd.Index) -> Groups:
    if labels.is_monotonic_increasing:
        return Groups(codes, labels)
    try:
        return reorder(codes, labels, labels.argsort())
    except TypeError:  # numbers beside text
        return reorder(codes, labels, labels.map(repr).argsort())
