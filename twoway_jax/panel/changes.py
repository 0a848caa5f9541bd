"""What partial effects are taken along: one change for each variable, or for each level of a factor."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import Call, Node, Variable, variables_in, walk
from twoway_jax.formula.functions import INDICATORS, STEPS
from twoway_jax.formula.matrix import DesignColumns, product
from twoway_jax.formula.slopes import slope
from twoway_jax.formula.variables import Values, as_factor, levels_of
from twoway_jax.panel.blueprint import Blueprint

_LOGS = ("log", "log2", "log10")


@dataclass(frozen=True)
class Change:
    """How the design moves with one variable, or with one level of a factor: what a partial effect is taken along.

    The arrays cover only the c design columns that move. Each is (c, n), or (c, 1) where all rows agree.
    """

    label: str  # "age", "log(income)", "lag(y)", "region[T.south]"
    variable: str  # the column, or lag of a column, behind it
    columns: tuple[int, ...]
    slope: np.ndarray | None = None  # a continuous variable: the columns' derivatives
    low: np.ndarray | None = None  # a 0/1 variable or a factor: the columns at 0, or at the reference level
    high: np.ndarray | None = None  # and at 1, or at this level


def changes(blueprint: Blueprint) -> Iterator[Change]:
    layout, evaluator = blueprint.layout, blueprint.evaluator
    factors = layout.factors(range(len(layout.columns)))
    reported: set[Node] = set()
    for variable in variables_in(*factors):
        entries = list(dict.fromkeys(entry for factor in factors for entry in _entries(factor, variable, layout)))
        label = next((factor.text for factor in factors if factor == variable), variable.name)
        marked = [entry for entry in entries if _is_call(entry, ("C",)) and variable in _arguments(entry)]
        all_steps = all(_is_step(entry, layout) for entry in entries if entry != variable) and variable not in entries
        values = evaluator.column(variable)

        if variable in layout.codings or (marked and all_steps):
            named = variable if variable in layout.codings else marked[0]
            yield from _levels(blueprint, variable, variable, named, label if named == variable else named.text)
        elif all_steps or isinstance(values, pd.Categorical):
            for step in (entry for entry in entries if entry not in reported and entry != variable):
                reported.add(step)
                yield from _of_step(blueprint, variable, step)
            if variable in entries:  # labels that a user's function turns into numbers
                yield from _levels(blueprint, variable, variable, variable, label)
        elif len(entries) == 1 and _is_call(entries[0], _LOGS):
            yield _continuous(blueprint, variable, entries[0], entries[0].text)
        elif ((values == 0) | (values == 1)).all():
            yield _discrete(blueprint, variable, variable, label, np.zeros(1), np.ones(1))
        else:
            yield _continuous(blueprint, variable, variable, label)


def _is_call(node: Node, names: Iterable[str]) -> bool:
    return isinstance(node, Call) and not node.supplied and node.function in names


def _arguments(node: Node) -> tuple[Node, ...]:
    return node.children if isinstance(node, Call) else ()


def _is_step(node: Node, layout: DesignColumns) -> bool:
    return _is_call(node, STEPS) or node in layout.codings


def _entries(node: Node, variable: Variable, layout: DesignColumns) -> Iterator[Node]:
    """The ways in which a variable enters an expression: inside a step, as its log, or as itself."""
    if variable not in walk(node):
        return
    if node == variable or _is_step(node, layout) or (_is_call(node, _LOGS) and variable in _arguments(node)):
        yield node
    else:
        for child in _arguments(node):
            yield from _entries(child, variable, layout)


def _of_step(blueprint: Blueprint, variable: Variable, step: Node) -> Iterator[Change]:
    if step in blueprint.layout.codings:
        yield from _levels(blueprint, variable, step, step, step.text)
    elif _is_call(step, INDICATORS):
        yield _discrete(blueprint, variable, step, step.text, np.zeros(1), np.ones(1))
    else:
        yield _continuous(blueprint, variable, step, step.text)


def _levels(blueprint: Blueprint, variable: Variable, moved: Node, named: Node, label: str) -> Iterator[Change]:
    """Move `moved` from the reference level of the factor `named` to each of its other levels."""
    values = blueprint.evaluator.column(moved)
    coding = blueprint.layout.codings.get(named)
    levels = coding.levels if coding else levels_of(as_factor(values).remove_unused_categories())
    reference = levels[coding.reference if coding else 0]
    low = at_level(values, reference)
    for level in levels:
        if level != reference:
            yield _discrete(blueprint, variable, moved, f"{label}[T.{level}]", low, at_level(values, level))


def at_level(like: Values, level: object) -> Values:
    """One value, of the same type as `like`."""
    if isinstance(like, pd.Categorical):
        return pd.Categorical.from_codes([levels_of(like).index(level)], dtype=like.dtype)
    return np.array([level], dtype=float)


def _columns_with(layout: DesignColumns, node: Node) -> list[int]:
    factors = {factor for factor in layout.factors(range(len(layout.columns))) if node in walk(factor)}
    return [j for j, column in enumerate(layout.columns) if any(piece.factor in factors for piece in column)]


def _stack(columns: Iterable[np.ndarray]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns))


def _discrete(blueprint: Blueprint, variable: Variable, moved: Node, label: str, low: Values, high: Values) -> Change:
    layout, evaluator = blueprint.layout, blueprint.evaluator
    columns = _columns_with(layout, moved)
    ends = [layout.evaluate(evaluator.holding({moved: value}), columns) for value in (low, high)]
    moving = [(j, a, b) for j, a, b in zip(columns, *ends, strict=True) if not np.array_equal(a, b)]
    if not moving:
        return Change(label, variable.name, (), low=np.empty((0, 1)), high=np.empty((0, 1)))
    places, lows, highs = zip(*moving, strict=True)
    return Change(label, variable.name, places, low=_stack(lows), high=_stack(highs))


def _continuous(blueprint: Blueprint, variable: Variable, along: Node, label: str) -> Change:
    layout, evaluator = blueprint.layout, blueprint.evaluator
    columns = _columns_with(layout, along)
    slopes = {f: found for f in layout.factors(columns) if (found := _checked_slope(f, along, evaluator)) is not None}
    in_products = layout.factors([j for j in columns if len(layout.columns[j]) > 1])
    encoded = layout.encode({factor: evaluator.value(factor) for factor in in_products})
    derivatives = {}
    for j in columns:
        pieces = layout.columns[j]
        # The product rule.
        terms = [product(pieces, encoded | {p.factor: slopes[p.factor]}) for p in pieces if p.factor in slopes]
        if terms:
            derivatives[j] = sum(terms[1:], terms[0])
    stacked = _stack(derivatives.values()) if derivatives else np.empty((0, 1))
    return Change(label, variable.name, tuple(derivatives), slope=stacked)


def _checked_slope(factor: Node, along: Node, evaluator: Evaluator) -> object:
    with np.errstate(all="ignore"):
        found = slope(factor, along, evaluator)
    evaluator.check_finite(found, factor, f"The slope of {factor.text}, which its partial effect needs,")
    return found
