"""How a factor's levels become columns: formulaic's contrasts, and fixest's i()."""

import datetime
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.functions import CONTRASTS
from twoway_jax.formula.trees import Call, CohortCells, Constant, Node, is_call, variables_in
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


def check_width(count: int, term: str) -> None:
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


def code_factor(factor: Node, values: pd.Categorical, is_alone: bool) -> Coding:
    """`is_alone`: it is a term by itself, so that even i() must give up a level to the effects."""
    levels = seen_levels(values)
    check_width(len(levels) - 1, factor.text)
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


def level_codes(factor: Node, values: pd.Categorical, coding: Coding) -> np.ndarray:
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
