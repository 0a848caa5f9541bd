"""What partial effects are taken along: one change for each variable, or for each level of a factor."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.formula.evaluation import Evaluator, slope
from twoway_jax.formula.matrix import DesignColumns, level_name, product, spelled
from twoway_jax.formula.trees import FACTORS, INDICATORS, STEPS, Added, Call, CohortCells, Node, Variable, is_call
from twoway_jax.formula.variables import Values, as_factor, levels_of, seen_levels
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.events import EventPath, paths

_LOGS = ("log", "log2", "log10")


@dataclass(frozen=True)
class Move:
    """What is done to one variable. Unlike the `Change` that it causes, it holds at any values of the others."""

    label: str
    variable: Node
    moved: Node  # the variable, or the expression through which it enters, such as its log
    ends: tuple[Values, Values] | None = None  # before and after a discrete change
    step: float | None = None  # or how far each row goes from its own value. With neither, the move is a derivative
    proportional: bool = False  # the derivative is per log unit, as in an elasticity

    def on(self, blueprint: Blueprint) -> "Change":
        """How the design moves, at the values that the blueprint holds."""
        if self.ends is None and self.step is None:
            return _continuous(blueprint, held_evaluator(blueprint), self)
        return _discrete(blueprint, held_evaluator(blueprint), self, *self.before_and_after(blueprint))

    def before_and_after(self, blueprint: Blueprint) -> tuple[Any, Any]:
        """The values between which a discrete change goes."""
        if self.ends is not None:
            return self.ends
        start = held_evaluator(blueprint).numbers(self.moved)
        return start, start + (self.step or 0.0)

    @property
    def is_along_log(self) -> bool:
        """Whether what moves is the variable's log, through which alone it enters."""
        return is_call(self.moved, _LOGS)

    def in_proportion(self) -> "Move":
        """The derivative per log unit. A variable that enters by its log is taken by its own name."""
        if self.is_along_log:
            return Move(variable_label(self.variable), self.variable, self.variable, proportional=True)
        return replace(self, proportional=True)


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
    observed: np.ndarray | None = None  # (n,) what is moved, or this level's indicator; None for a period of an event
    move: Move | None = None  # None where the arrays are the same at any values of the variables


def variables_of(*expressions: Node) -> list[Node]:
    """The columns, lags and differences in some expressions, each once."""
    return list(dict.fromkeys(part for expression in expressions for part in _parts(expression) if _is_variable(part)))


def _expressions(blueprint: Blueprint) -> list[Node]:
    return [*blueprint.layout.factors(), *blueprint.roles.slope_variables]


def regressors(blueprint: Blueprint) -> list[Node]:
    """The variables behind the design's columns and the groups' slopes."""
    return variables_of(*_expressions(blueprint))


def held_evaluator(blueprint: Blueprint) -> Evaluator:
    """The evaluator at the held values. A difference is a variable of its own, as a lag is: it stays while x moves."""
    differences = (node for node in regressors(blueprint) if isinstance(node, Call))
    observed: dict[Node, Values] = {node: blueprint.evaluator.column(node) for node in differences}
    return blueprint.evaluator.holding(observed | blueprint.held)


def changes(blueprint: Blueprint) -> Iterator[Change]:
    """What each partial effect is taken along, in the formula's order."""
    layout, variables = blueprint.layout, regressors(blueprint)
    events = [path for path in paths(blueprint) if path.others and blueprint.ids.conventions.event_effects_by_period]
    in_events = {j for path in events for j in path.columns.values()}
    reported: set[Node] = set()
    for variable in variables:
        its_events = [path for path in events if variable in _parts(path.factor)]
        for path in its_events:
            events.remove(path)
            yield from _of_event(blueprint, path)
        has_slopes = variable in variables_of(*blueprint.roles.slope_variables)
        if in_events.issuperset(columns_with(layout, variable)) and not has_slopes:
            values = blueprint.evaluator.column(variable)
            if its_events or isinstance(values, pd.Categorical) or is_zero_or_one(values):
                continue  # its effect is in the periods' own
        yield from _of_variable(blueprint, variable, reported)


def _of_variable(blueprint: Blueprint, variable: Node, reported: set[Node]) -> Iterator[Change]:
    layout, factors = blueprint.layout, _expressions(blueprint)
    entries = list(dict.fromkeys(entry for factor in factors for entry in _entries(factor, variable, layout)))
    label = next((factor.text for factor in factors if factor == variable), variable_label(variable))
    marked = [entry for entry in entries if is_call(entry, FACTORS) and variable in _arguments(entry)]
    all_steps = all(_is_step(entry, layout) for entry in entries if entry != variable) and variable not in entries
    values = blueprint.evaluator.column(variable)

    if variable in layout.codings or (marked and all_steps):
        named = variable if variable in layout.codings else marked[0]
        yield from _levels(blueprint, variable, variable, named, label if named == variable else named.text)
    elif all_steps or isinstance(values, pd.Categorical):
        for step in (entry for entry in entries if entry not in reported and entry != variable):
            reported.add(step)
            yield from _of_step(blueprint, variable, step)
        if variable in entries:  # labels that a user's function turns into numbers
            yield from _levels(blueprint, variable, variable, variable, label)
    elif len(entries) == 1 and is_call(entries[0], _LOGS):
        yield Move(entries[0].text, variable, entries[0]).on(blueprint)
    elif is_zero_or_one(values):
        yield _switch(blueprint, variable, variable, label)
    else:
        yield Move(label, variable, variable).on(blueprint)


def _of_event(blueprint: Blueprint, path: EventPath) -> Iterator[Change]:
    """Each period's own column goes from 0 to 1, while those of the other periods are 0. A dose has a slope."""
    columns, is_binary = tuple(path.columns.values()), is_zero_or_one(path.multiplier(blueprint))
    for level, j in path.columns.items():
        name = blueprint.layout.names[j]
        if level not in path.positions:
            continue
        if is_binary:
            high = np.equal(columns, j)[:, None].astype(float)
            yield Change(name, name, columns, low=np.zeros_like(high), high=high)
        else:
            yield Change(name, name, (j,), slope=np.ones((1, 1)))


def is_zero_or_one(values: np.ndarray) -> bool:
    """Whether a variable is an indicator, whose partial effect is a discrete change."""
    return bool(((values == 0) | (values == 1)).all())


def _is_variable(node: Node) -> bool:
    """The cells of a `did` term are none, since a row cannot be moved to another cohort. Nor is an added column."""
    return (isinstance(node, Variable) and not isinstance(node, CohortCells | Added)) or is_call(node, ("diff",))


def variable_label(variable: Node) -> str:
    """A variable's name in a table: "age", "lag(y)", "diff(x)"."""
    return variable.name if isinstance(variable, Variable) else variable.text


def _name(blueprint: Blueprint, variable: Node) -> str:
    """As the family spells it, if it is one of the family's columns."""
    return next((name for name, node in blueprint.columns.items() if node == variable), variable_label(variable))


def _parts(node: Node) -> Iterator[Node]:
    """An expression and all that is in it, down to its variables."""
    yield node
    for child in () if _is_variable(node) else _arguments(node):
        yield from _parts(child)


def _arguments(node: Node) -> tuple[Node, ...]:
    return node.children if isinstance(node, Call) else ()


def _is_step(node: Node, layout: DesignColumns) -> bool:
    return is_call(node, STEPS) or node in layout.codings


def _entries(node: Node, variable: Node, layout: DesignColumns) -> Iterator[Node]:
    """The ways in which a variable enters an expression: inside a step, as its log, or as itself."""
    if variable not in _parts(node):
        return
    if node == variable or _is_step(node, layout) or (is_call(node, _LOGS) and variable in _arguments(node)):
        yield node
    else:
        for child in _arguments(node):
            yield from _entries(child, variable, layout)


def _of_step(blueprint: Blueprint, variable: Node, step: Node) -> Iterator[Change]:
    if step in blueprint.layout.codings:
        yield from _levels(blueprint, variable, step, step, step.text)
    elif is_call(step, INDICATORS):
        yield _switch(blueprint, variable, step, step.text)
    else:
        yield Move(step.text, variable, step).on(blueprint)


def _levels(blueprint: Blueprint, variable: Node, moved: Node, named: Node, label: str) -> Iterator[Change]:
    """Move `moved` from the reference level of the factor `named` to each of its other levels."""
    values = blueprint.evaluator.column(moved)
    coding = blueprint.layout.codings.get(named)
    levels = coding.levels if coding else seen_levels(as_factor(values))
    reference = coding.base if coding else levels[0]
    low, observed, as_fixest = at_level(values, reference), as_factor(values), is_call(named, ("i",))
    for level in coding.marked if coding and coding.marked and as_fixest else levels:
        if level != reference:
            name = level_name(named, spelled(level), as_fixest) if as_fixest else f"{label}[T.{level}]"
            change = Move(name, variable, moved, (low, at_level(values, level))).on(blueprint)
            yield replace(change, observed=(observed.codes == levels_of(observed).index(level)).astype(float))


def _switch(blueprint: Blueprint, variable: Node, moved: Node, label: str) -> Change:
    return Move(label, variable, moved, (np.zeros(1), np.ones(1))).on(blueprint)


def at_level(like: Values, level: object) -> Values:
    """One value, of the same type as `like`."""
    if isinstance(like, pd.Categorical):
        return pd.Categorical.from_codes([levels_of(like).index(level)], dtype=like.dtype)
    return np.array([level], dtype=float)


def columns_with(layout: DesignColumns, node: Node) -> list[int]:
    """The design columns that a variable or an expression is part of."""
    factors = {factor for factor in layout.factors() if node in _parts(factor)}
    return [j for j, column in enumerate(layout.columns) if any(piece.factor in factors for piece in column)]


def stacked(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Columns of length n or 1 as one array: (c, n), or (c, 1) where all rows agree."""
    columns = np.broadcast_arrays(*columns)
    return np.stack(columns) if columns else np.empty((0, 1))


def _discrete(blueprint: Blueprint, evaluator: Evaluator, move: Move, low: Values, high: Values) -> Change:
    layout, moved = blueprint.layout, move.moved
    columns = columns_with(layout, moved)
    ends = [list(layout.evaluate(evaluator.holding({moved: value}), columns)) for value in (low, high)]
    moving = [(j, a, b) for j, a, b in zip(columns, *ends, strict=True) if not np.array_equal(a, b)]
    if moving and blueprint.ids.conventions.move_all_levels:
        # A row at a third level leaves that level too, so its column belongs here, though it is the same at both ends.
        moving = [(j, a, b) for j, a, b in zip(columns, *ends, strict=True)]
    places, lows, highs = zip(*moving, strict=True) if moving else ((), (), ())
    values = blueprint.evaluator.column(moved)
    observed = (values.codes == high.codes[0]).astype(float) if isinstance(high, pd.Categorical) else values  # type: ignore[union-attr]
    name = _name(blueprint, move.variable)
    return Change(move.label, name, places, low=stacked(lows), high=stacked(highs), observed=observed, move=move)


def _continuous(blueprint: Blueprint, evaluator: Evaluator, move: Move) -> Change:
    layout, along = blueprint.layout, move.moved
    columns = columns_with(layout, along)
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
    table = stacked(derivatives.values()) * (evaluator.numbers(along) if move.proportional else 1.0)
    name, observed = _name(blueprint, move.variable), blueprint.evaluator.numbers(along)
    return Change(move.label, name, tuple(derivatives), slope=table, observed=observed, move=move)


def _checked_slope(factor: Node, along: Node, evaluator: Evaluator) -> object:
    with np.errstate(all="ignore"):
        found = slope(factor, along, evaluator)
    evaluator.check_finite(found, factor, f"The slope of {factor.text}, which its partial effect needs,")
    return found
