"""From terms to design columns: the coding of factors, and products. formulaic's names and contrasts are kept."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import Call, Constant, Node, variables_in
from twoway_jax.formula.functions import CONTRASTS
from twoway_jax.formula.parsing import Term
from twoway_jax.formula.variables import levels_of, plain


@dataclass(frozen=True)
class Coding:
    """How a factor's levels become columns."""

    levels: tuple[object, ...]
    reference: int
    suffixes: tuple[str, ...]  # "T.south", for each column of `contrasts`
    contrasts: np.ndarray  # (levels, levels - 1)


@dataclass(frozen=True)
class Piece:
    """One column of one factor; a design column is a product of pieces."""

    factor: Node
    name: str
    part: str | None = None  # of a basis
    by_level: np.ndarray | None = None  # of a coded factor


@dataclass(frozen=True)
class DesignColumns:
    columns: tuple[tuple[Piece, ...], ...]
    codings: dict[Node, Coding]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(":".join(piece.name for piece in column) for column in self.columns)

    def factors(self, columns: Sequence[int]) -> list[Node]:
        return list(dict.fromkeys(piece.factor for j in columns for piece in self.columns[j]))

    def encode(self, values: Mapping[Node, Any]) -> dict[Node, Any]:
        """Replace the labels of each coded factor by their positions among its fitted levels."""
        return {
            factor: _level_codes(factor, value, self.codings[factor]) if factor in self.codings else value
            for factor, value in values.items()
        }

    def evaluate(self, evaluator: Evaluator, columns: Sequence[int]) -> Iterator[np.ndarray]:
        encoded = self.encode({factor: evaluator.value(factor) for factor in self.factors(columns)})
        return (product(self.columns[j], encoded) for j in columns)

    def matrix(self, values: Mapping[Node, Any], size: int) -> np.ndarray:
        encoded = self.encode(values)
        x = np.empty((len(self.columns), size))
        for j, column in enumerate(self.columns):
            x[j] = product(column, encoded)
        return x


def product(pieces: Sequence[Piece], encoded: Mapping[Node, Any]) -> np.ndarray:
    return reduce(np.multiply, (piece_values(piece, encoded[piece.factor]) for piece in pieces))


def piece_values(piece: Piece, value: Any) -> np.ndarray:
    if piece.by_level is not None:
        return piece.by_level[value]
    return value if piece.part is None else value[piece.part]


def lay_out(terms: Sequence[Term], values: Mapping[Node, Any]) -> DesignColumns:
    """Choose the design's columns, in the formula's order, so that none repeats the intercept or an earlier term."""
    codings = {factor: _coding(factor, value) for factor, value in values.items() if isinstance(value, pd.Categorical)}
    reducible = {factor for factor, coding in codings.items() if len(coding.levels) > 1}
    spanned: set[frozenset[Node]] = {frozenset()}
    by_term: dict[int, list[tuple[Piece, ...]]] = {}
    total = 0
    for place, term in sorted(enumerate(terms), key=lambda item: len(item[1])):
        text = ":".join(factor.text for factor in term)
        _check_width(2 ** len(reducible.intersection(term)) - 1, text)
        by_term[place] = []
        for reduced in _new_parts(term, reducible, spanned):
            pieces = [_pieces(f, values[f], codings.get(f), reduced[f]) for f in term if f in reduced]
            total += math.prod(map(len, pieces))
            _check_width(total, text)
            by_term[place] += [column[::-1] for column in itertools.product(*pieces[::-1])]
    return DesignColumns(tuple(column for place in sorted(by_term) for column in by_term[place]), codings)


def _check_width(count: int, term: str) -> None:
    if count > limits.MAX_DESIGN_COLUMNS:
        raise TwowayError(
            f"With {term!r} the design has at least {count:,} columns; the limit is {limits.MAX_DESIGN_COLUMNS:,}. "
            "Units and periods go after '|', and a column of numbers should not be a factor."
        )


def _new_parts(term: Term, reducible: set[Node], spanned: set[frozenset[Node]]) -> list[dict[Node, bool]]:
    """What a term adds to `spanned`, as products in which each factor is reduced (True) or has all its columns.

    A factor spans the constant and its contrasts, so a term spans one product for each subset of its factors.
    """
    factors = [factor for factor in dict.fromkeys(term) if factor in reducible]
    always = {factor: False for factor in term if factor not in reducible}
    parts: list[dict[Node, bool]] = []
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            part = always | dict.fromkeys(subset, True)
            if frozenset(part) not in spanned:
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


def _pieces(factor: Node, value: Any, coding: Coding | None, reduced: bool) -> list[Piece]:
    if coding is not None:
        suffixes = coding.suffixes if reduced else coding.levels
        table = coding.contrasts if reduced else np.eye(len(coding.levels))
        return [Piece(factor, f"{factor.text}[{suffix}]", by_level=table[:, j]) for j, suffix in enumerate(suffixes)]
    if isinstance(value, dict):
        return [Piece(factor, f"{factor.text}[{part}]", part=part) for part in value]
    return [Piece(factor, factor.text)]


def _coding(factor: Node, values: pd.Categorical) -> Coding:
    seen = np.flatnonzero(np.bincount(values.codes, minlength=len(values.categories)))
    _check_width(len(seen) - 1, factor.text)
    levels = [plain(level) for level in values.categories[seen]]
    contrast, order = _factor_options(factor)
    if order is not None:
        if unlisted := [level for level in levels if level not in order]:
            raise TwowayError(f"The levels in {factor.text!r} leave out {listing(unlisted)}.")
        levels = [level for level in dict.fromkeys(order) if level in levels]
    settings = [child.value for child in contrast.children if isinstance(child, Constant)]
    if contrast.function != "Treatment":
        return _formulaic_coding(factor, contrast, levels)
    if len(settings) > 1 or any(name not in ("reference", "base") for name, _ in contrast.options):
        raise TwowayError(f"In {factor.text!r}, Treatment() takes only the reference level.")
    base = settings[0] if settings else levels[0]
    if base not in levels:
        raise TwowayError(
            f"In {factor.text!r}, the reference {base!r} is not among the levels of the complete rows: "
            f"{listing(levels)}.{suggestion(base, levels)}"
        )
    reference = levels.index(base)
    suffixes = tuple(f"T.{level}" for level in levels if level != base)
    return Coding(tuple(levels), reference, suffixes, np.delete(np.eye(len(levels)), reference, axis=1))


def _factor_options(factor: Node) -> tuple[Call, tuple[object, ...] | None]:
    """The contrast and the order of levels that C(x, contrast, levels=[...]) asks for."""
    contrast, order = Call("Treatment", ()), None
    if isinstance(factor, Call) and factor.function == "C" and not factor.supplied:
        for name, node in [*(("contrasts", arg) for arg in factor.args[1:]), *factor.options]:
            if name == "levels" and isinstance(node, Constant) and isinstance(node.value, tuple):
                order = node.value
            elif name == "contrasts" and _is_contrast(node) and isinstance(node, Call):
                contrast = node
            else:
                raise TwowayError(
                    f"Cannot read {node.text!r} in {factor.text!r}. C() takes a contrast ({', '.join(CONTRASTS)}) "
                    "and levels=[...]; choose the reference as in C(x, Treatment('south'))."
                )
    return contrast, order


def _is_contrast(node: Node) -> bool:
    return isinstance(node, Call) and node.function in CONTRASTS and all(isinstance(c, Constant) for c in node.children)


def _formulaic_coding(factor: Node, contrast: Call, levels: list[object]) -> Coding:
    from formulaic.transforms import TRANSFORMS

    args = [arg.value for arg in contrast.args if isinstance(arg, Constant)]
    options = {name: node.value for name, node in contrast.options if isinstance(node, Constant)}
    try:
        scheme = TRANSFORMS[contrast.function](*args, **options)
        table = scheme.get_coding_matrix(levels, reduced_rank=True)
    except Exception as error:
        raise TwowayError(f"Cannot compute {factor.text}: {error}") from error
    suffixes = tuple(scheme.get_factor_format(levels).format(name="", field=name)[1:-1] for name in table.columns)
    return Coding(tuple(levels), 0, suffixes, table.to_numpy(dtype=float))


def _level_codes(factor: Node, values: pd.Categorical, coding: Coding) -> np.ndarray:
    position = {level: code for code, level in enumerate(coding.levels)}
    codes = np.array([position.get(level, -1) for level in levels_of(values)], dtype=np.intp)[values.codes]
    if (codes < 0).any():
        unseen = [repr(plain(level)) for level in values[codes < 0].unique()]
        raise TwowayError(
            f"{listing(v.name for v in variables_in(factor))} gives {factor.text} a level that the fit has not seen: "
            f"{listing(unseen)}. The fitted levels are {listing(coding.levels)}."
        )
    return codes
