"""From terms to design columns: which products of factors are needed. formulaic's names and contrasts are kept."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.formula.coding import Coding, check_width, code_factor, level_codes, spelled
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.trees import CohortCells, Node, Term, behind, is_call


@dataclass(frozen=True)
class Piece:
    """One column of one factor; a design column is a product of pieces."""

    factor: Node
    name: str
    part: str | None = None  # of a basis
    by_level: np.ndarray | None = None  # of a coded factor
    level: object = None  # that it is the indicator of


@dataclass(frozen=True)
class DesignColumns:
    """The design's columns, each a product of pieces of factors."""

    columns: tuple[tuple[Piece, ...], ...]
    codings: dict[Node, Coding]
    terms: tuple[Term, ...]  # of the formula, one for each column that comes from it

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, which are their coefficients'."""
        return tuple(":".join(piece.name for piece in column) for column in self.columns)

    def factors(self, columns: Sequence[int] | None = None) -> list[Node]:
        """The expressions in some columns, or in all, each once."""
        chosen = self.columns if columns is None else [self.columns[j] for j in columns]
        return list(dict.fromkeys(piece.factor for column in chosen for piece in column))

    def encode(self, values: Mapping[Node, Any]) -> dict[Node, Any]:
        """Replace the labels of each coded factor by their positions among its fitted levels."""
        return {
            factor: level_codes(factor, value, self.codings[factor]) if factor in self.codings else value
            for factor, value in values.items()
        }

    def evaluate(self, evaluator: Evaluator, columns: Sequence[int]) -> Iterator[np.ndarray]:
        """The values of some columns, one at a time."""
        encoded = self.encode({factor: evaluator.value(factor) for factor in self.factors(columns)})
        return (product(self.columns[j], encoded) for j in columns)

    def matrix(self, values: Mapping[Node, Any], size: int) -> np.ndarray:
        """The design (K, size), from the factors' values."""
        encoded = self.encode(values)
        x = np.empty((len(self.columns), size))
        for j, column in enumerate(self.columns):
            x[j] = product(column, encoded)
        return x


def product(pieces: Sequence[Piece], encoded: Mapping[Node, Any]) -> np.ndarray:
    """A design column's values, from the encoded factors."""
    return reduce(np.multiply, (_piece_values(piece, encoded[piece.factor]) for piece in pieces))


def _piece_values(piece: Piece, value: Any) -> np.ndarray:
    """A piece's values, from its encoded factor."""
    if piece.by_level is not None:
        return piece.by_level[value]
    return value if piece.part is None else value[piece.part]


def lay_out(
    terms: Sequence[Term], values: Mapping[Node, Any], is_absorbed: Callable[[Sequence[Node]], bool]
) -> DesignColumns:
    """Choose the design's columns, in the formula's order, so that none repeats the intercept or an earlier term.

    Where the user chose a factor's reference, none repeats a product that the effects absorb either: in
    `C(year, Treatment(2005)):treated` they take the place of `treated`, and 2005 gets no column.
    """
    codings = {
        factor: code_factor(factor, value, is_alone=(factor,) in terms)
        for factor, value in values.items()
        if isinstance(value, pd.Categorical)
    }
    reducible = {f for f, coding in codings.items() if len(coding.levels) > 1 and not _keeps_its_coding(f)}
    spanned: set[frozenset[Node]] = {frozenset()}
    by_term: dict[int, list[tuple[Piece, ...]]] = {}
    total = 0
    for place, term in sorted(enumerate(terms), key=lambda item: len(item[1])):
        text = ":".join(factor.text for factor in term)
        check_width(2 ** len(reducible.intersection(term)) - 1, text)
        by_term[place] = []
        keeps_reference = any(codings[factor].is_chosen for factor in reducible.intersection(term))
        as_fixest = any(is_call(factor, ("i",)) for factor in term)
        for reduced in _new_parts(term, reducible, spanned, is_absorbed if keeps_reference else lambda _: False):
            pieces = [_pieces(f, values[f], codings.get(f), reduced[f], as_fixest) for f in term if f in reduced]
            total += math.prod(map(len, pieces))
            check_width(total, text)
            by_term[place] += [column[::-1] for column in itertools.product(*pieces[::-1])]
    columns = tuple(column for place in sorted(by_term) for column in by_term[place])
    return DesignColumns(columns, codings, tuple(terms[place] for place in sorted(by_term) for _ in by_term[place]))


def _keeps_its_coding(factor: Node) -> bool:
    """i() and did() give the same columns whatever other terms there are."""
    return is_call(factor, ("i",)) or isinstance(factor, CohortCells)


def _new_parts(
    term: Term, reducible: set[Node], spanned: set[frozenset[Node]], is_absorbed: Callable[[Sequence[Node]], bool]
) -> list[dict[Node, bool]]:
    """What a term adds to `spanned`, as products in which each factor is reduced (True) or has all its columns.

    A factor spans the constant and its contrasts, so a term spans one product for each subset of its factors.
    """
    factors = [factor for factor in dict.fromkeys(term) if factor in reducible]
    always = {factor: False for factor in term if factor not in reducible}
    parts: list[dict[Node, bool]] = []
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            part = always | dict.fromkeys(subset, True)
            if frozenset(part) not in spanned and (size == len(factors) or not is_absorbed(list(part))):
                spanned.add(frozenset(part))
                _merge(parts, part)
    return parts


def _merge(parts: list[dict[Node, bool]], part: dict[Node, bool]) -> None:
    """Add a part; x and x:(contrasts of f) become x:(every level of f)."""
    for earlier in parts:
        added = [factor for factor in part if factor not in earlier]
        if len(added) == 1 and part == earlier | {added[0]: True}:
            parts.remove(earlier)
            _merge(parts, part | {added[0]: False})
            return
    parts.append(part)


def _pieces(factor: Node, value: Any, coding: Coding | None, reduced: bool, as_fixest: bool) -> list[Piece]:
    if coding is not None:
        suffixes, table, marked = coding.suffixes, coding.contrasts, coding.marked
        if not reduced and not _keeps_its_coding(factor):
            table, marked = np.eye(len(coding.levels)), coding.levels
            suffixes = tuple(map(spelled if as_fixest else str, marked))
        elif as_fixest and marked:
            suffixes = tuple(map(spelled, marked))
        names = [level_name(factor, suffix, as_fixest) for suffix in suffixes]
        return [Piece(factor, name, None, table[:, j], marked[j] if marked else None) for j, name in enumerate(names)]
    if isinstance(value, dict):
        return [Piece(factor, f"{factor.text}[{part}]", part=part) for part in value]
    return [Piece(factor, factor.text)]


def level_name(factor: Node, suffix: str, as_fixest: bool) -> str:
    """The name of a level's column, in fixest's style or in formulaic's."""
    if isinstance(factor, CohortCells):
        return suffix
    if not as_fixest:
        return f"{factor.text}[{suffix}]"
    return f"{behind(factor).text}::{suffix}"
