"""From terms to design columns: how a factor's levels are coded, and which products of factors are needed.

The names and contrasts are formulaic's, and fixest's for i().
"""

import datetime
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.trees import CONTRASTS, Call, CohortCells, Constant, Node, Term, behind, is_call, variables_in
from twoway_jax.formula.variables import levels_of, plain, seen_levels


@dataclass(frozen=True)
class Coding:
    """How a factor's levels become design columns."""

    levels: tuple[object, ...]
    suffixes: tuple[str, ...]  # "T.south", for each column of `contrasts`
    contrasts: np.ndarray  # (levels, columns)
    references: tuple[object, ...]  # the levels that the others are set against
    marked: tuple[object, ...] | None = None  # the level of each column, if the columns are indicators
    is_chosen: bool = False  # the user named the reference or the contrast

    @property
    def base(self) -> object:
        """The level from which a partial effect starts."""
        unmarked = (level for level in self.levels if level not in (self.marked or self.levels))
        return next(iter(self.references), next(unmarked, self.levels[0]))


def _check_width(count: int, term: str) -> None:
    """Refuse a term that takes the design past its limit of columns."""
    if count > limits.MAX_DESIGN_COLUMNS:
        raise TwowayError(
            f"With {term!r} the design has at least {count:,} columns; the limit is {limits.MAX_DESIGN_COLUMNS:,}. "
            "Units and periods go after '|', and a column of numbers should not be a factor."
        )


def spelled(level: object) -> str:
    """A level as text; a date without its midnight."""
    text = str(level)
    return text.removesuffix(" 00:00:00") if isinstance(level, datetime.datetime) else text


def _code_factor(factor: Node, values: pd.Categorical, is_alone: bool) -> Coding:
    """`is_alone`: it is a term by itself, so that even i() must give up a level to the effects."""
    levels = seen_levels(values)
    _check_width(len(levels) - 1, factor.text)
    if isinstance(factor, CohortCells):
        cells = tuple(levels[1:])
        return Coding(tuple(levels), tuple(map(str, cells)), _indicators(levels, cells), (levels[0],), cells)
    if is_call(factor, ("i",)):
        return _fixest_coding(factor, levels, is_alone)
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
    base = _level(factor, "the reference", settings[0], levels) if settings else levels[0]
    marked = tuple(level for level in levels if level != base)
    suffixes = tuple(f"T.{level}" for level in marked)
    is_chosen = bool(settings) or order is not None or _is_relevelled(levels)
    return Coding(tuple(levels), suffixes, _indicators(levels, marked), (base,), marked, is_chosen)


def _fixest_coding(factor: Call, levels: list[object], is_alone: bool) -> Coding:
    given = {name: node.value for name, node in factor.options if isinstance(node, Constant) and node.value is not None}
    listed = {name: value if isinstance(value, tuple) else (value,) for name, value in given.items()}
    references = tuple(_level(factor, "the reference", item, levels) for item in listed.get("ref", ()))
    if is_alone and not listed:
        references = (levels[0],)
    kept = [_level(factor, "the kept level", item, levels) for item in listed["keep"]] if "keep" in listed else levels
    marked = tuple(level for level in levels if level in kept and level not in references)
    if not marked:
        raise TwowayError(f"{factor.text!r} leaves no level beside the reference: the rows hold {listing(levels)}.")
    suffixes = tuple(map(spelled, marked))
    return Coding(tuple(levels), suffixes, _indicators(levels, marked), references, marked, "ref" in listed)


def _indicators(levels: list[object], marked: tuple[object, ...]) -> np.ndarray:
    return np.eye(len(levels))[:, [levels.index(level) for level in marked]]


def _level(factor: Node, role: str, wanted: object, levels: list[object]) -> object:
    """The level that a constant names. A formula has no dates, so text may name one."""
    for level in (level for level in levels if level == wanted):
        return level
    for level in (level for level in levels if spelled(level) == str(wanted)):
        return level
    raise TwowayError(
        f"In {factor.text!r}, {role} {wanted!r} is not among the levels of the complete rows: "
        f"{listing(map(spelled, levels))}.{suggestion(wanted, map(spelled, levels)) if isinstance(wanted, str) else ''}"
    )


def _is_relevelled(levels: list[object]) -> bool:
    """Whether one level was moved to the front of sorted ones, as R's relevel() does."""
    keys = pd.Index(levels)
    return len(levels) > 3 and keys[1:].is_monotonic_increasing and not keys.is_monotonic_increasing


def _factor_options(factor: Node) -> tuple[Call, tuple[object, ...] | None]:
    """The contrast and the order of levels that C(x, contrast, levels=[...]) asks for."""
    contrast, order = Call("Treatment", ()), None
    if is_call(factor, ("C",)):
        for name, node in [*(("contrasts", arg) for arg in factor.args[1:]), *factor.options]:
            if name == "levels" and isinstance(node, Constant) and isinstance(node.value, tuple):
                order = node.value
            elif name == "contrasts" and _is_contrast(node):
                contrast = node
            else:
                raise TwowayError(
                    f"Cannot read {node.text!r} in {factor.text!r}. C() takes a contrast ({', '.join(CONTRASTS)}) "
                    "and levels=[...]; choose the reference as in C(x, Treatment('south'))."
                )
    return contrast, order


def _is_contrast(node: Node) -> TypeGuard[Call]:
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
    return Coding(tuple(levels), suffixes, table.to_numpy(dtype=float), references=(), is_chosen=True)


def _level_codes(factor: Node, values: pd.Categorical, coding: Coding) -> np.ndarray:
    """Each row's position among the fitted levels. A level that the fit has not seen is refused."""
    position = {level: code for code, level in enumerate(coding.levels)}
    codes = np.array([position.get(level, -1) for level in levels_of(values)], dtype=np.intp)[values.codes]
    if (codes < 0).any():
        unseen = [repr(plain(level)) for level in values[codes < 0].unique()]
        raise TwowayError(
            f"{listing(v.name for v in variables_in(factor))} gives {factor.text} a level that the fit has not seen: "
            f"{listing(unseen)}.",
            f"The fitted levels are {listing(coding.levels)}.",
        )
    return codes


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
            factor: _level_codes(factor, value, self.codings[factor]) if factor in self.codings else value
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
        factor: _code_factor(factor, value, is_alone=(factor,) in terms)
        for factor, value in values.items()
        if isinstance(value, pd.Categorical)
    }
    reducible = {f for f, coding in codings.items() if len(coding.levels) > 1 and not _keeps_its_coding(f)}
    spanned: set[frozenset[Node]] = {frozenset()}
    by_term: dict[int, list[tuple[Piece, ...]]] = {}
    total = 0
    for place, term in sorted(enumerate(terms), key=lambda item: len(item[1])):
        text = ":".join(factor.text for factor in term)
        _check_width(2 ** len(reducible.intersection(term)) - 1, text)
        by_term[place] = []
        keeps_reference = any(codings[factor].is_chosen for factor in reducible.intersection(term))
        as_fixest = any(is_call(factor, ("i",)) for factor in term)
        for reduced in _new_parts(term, reducible, spanned, is_absorbed if keeps_reference else lambda _: False):
            pieces = [_pieces(f, values[f], codings.get(f), reduced[f], as_fixest) for f in term if f in reduced]
            total += math.prod(map(len, pieces))
            _check_width(total, text)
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
