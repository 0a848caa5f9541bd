"""Each dynamic column as a row's multiplier times a function of one earlier outcome, for simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from twoway_jax.errors import Refusal, TwowayError
from twoway_jax.formula.trees import Constant, Node, Variable, shifted, variables_in, walk
from twoway_jax.formula.variables import Values, as_factor, levels_of, take
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.built_columns import quotient
from twoway_jax.sample.changes import at_level
from twoway_jax.sample.row_options import expressions_among

_N_KNOTS = 4_096  # of each kind
_N_PROBES = 8
# What a stored column may be a multiple of. Any other is known only at the outcomes that the data show.
_USUAL_SHAPES: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    np.positive,
    np.log1p,
    lambda y: np.log(np.maximum(y, 1)),
    lambda y: (y > 0).astype(float),
    np.sqrt,
    np.square,
    np.arcsinh,
)


@dataclass(frozen=True)
class Feedback:
    """How earlier outcomes enter the c dynamic columns, so that a simulation can rebuild them.

    Where `source[j, row] >= 0`, design column `columns[j]` is `multiplier[j, row] * g_j(y[source[j, row]])`.
    Elsewhere the earlier outcome is not in the sample, and the column keeps its observed value.
    """

    columns: tuple[int, ...]  # the sample's `dynamic_columns`
    order: tuple[int, ...]  # how many periods back each one looks
    multiplier: np.ndarray  # (c, n)
    source: np.ndarray  # (c, n) int32 positions among the sample's rows
    unit: np.ndarray  # (n,) what the lags go by, which may join several of the sample's units
    knots: np.ndarray  # (k,) increasing outcomes: the categories' codes, or else a fine grid
    table: np.ndarray  # (c, k) g_j at the knots, between which it is taken to be linear

    def classes(self, used: np.ndarray) -> dict[int, tuple[int, ...]]:
        """For each order of lag in the design columns `used`, a code by knot: those with the same columns agree."""
        order = np.where(np.isin(self.columns, used), self.order, 0)
        tables = {lag: self.table[order == lag] for lag in np.unique(order[order > 0]).tolist()}
        return {
            lag: tuple(np.unique(one, axis=1, return_inverse=True)[1].ravel().tolist()) for lag, one in tables.items()
        }


def feedback(blueprint: Blueprint) -> Feedback:
    """The rule for each dynamic column; a TwowayError that names the column if one has none."""
    for node in [*expressions_among(blueprint.offset, blueprint.weights), *blueprint.columns.values()]:
        if blueprint.earlier_outcomes(node):
            raise _cannot(f"{node.text} is built from an earlier outcome, and only regressors can be rebuilt")
    positions, rows, index = blueprint.dynamic_columns(), blueprint.evaluator.rows, blueprint.history.index
    place = np.full(len(blueprint.history.outcome) + 1, -1, dtype=np.int32)  # the spare slot keeps -1 at -1
    place[rows] = np.arange(len(rows))
    columns = [_dynamic_column(blueprint, j) for j in positions]
    knots = _knots(blueprint, columns)

    multiplier, table = np.empty((len(columns), len(rows))), np.empty((len(columns), len(knots)))
    source = np.empty(multiplier.shape, dtype=np.int32)
    for j, column in enumerate(columns):
        multiplier[j], table[j] = _factorised(column, knots)
        source[j] = place[index.earlier(column.order)[rows]]
    return Feedback(positions, tuple(one.order for one in columns), multiplier, source, index.unit[rows], knots, table)


def after_outcome(blueprint: Blueprint, outcome: object) -> Blueprint:
    """With every earlier outcome held at one value."""
    held: dict[Node, Values] = {}
    for j in blueprint.dynamic_columns():
        held |= _dynamic_column(blueprint, j).past_at(outcome)
    return replace(blueprint, held=held)


def _cannot(reason: str) -> Refusal:
    return Refusal("This model cannot be simulated", reason)


class _Stored(NamedTuple):
    """A recognised column of the data: a function of the earlier outcome, perhaps times another column."""

    function: Callable[[object], Values]
    multiplier: np.ndarray | None  # in the sample's rows

    def at(self, outcome: object, rows: slice) -> Values:
        values = self.function(outcome)
        return values if self.multiplier is None else values * self.multiplier[rows]


@dataclass(frozen=True)
class _Column:
    """One design column, as a function of the outcome `order` periods earlier."""

    blueprint: Blueprint
    position: int
    order: int
    stored: dict[Node, _Stored]

    @property
    def name(self) -> str:
        return self.blueprint.layout.names[self.position]

    def past_at(self, outcome: object, rows: slice = slice(None)) -> dict[Node, Values]:
        blueprint = self.blueprint
        held = {variable: column.at(outcome, rows) for variable, column in self.stored.items()}
        value = outcome if isinstance(outcome, np.ndarray) else at_level(blueprint.history.outcome, outcome)
        return held | {shifted(blueprint.formula.outcome, self.order): value}

    def at(self, outcome: object, row: int | None = None) -> np.ndarray:
        """In every row after one outcome; or in one `row` after each of an array of numbers."""
        blueprint, rows = self.blueprint, slice(None) if row is None else slice(row, row + 1)
        # Without the observed lags, a column that needs more of the past than the outcome fails to evaluate.
        past = blueprint.earlier_outcomes(*blueprint.layout.factors([self.position]))
        known = {node: values[rows] for node, values in blueprint.evaluator.known.items() if node not in past}
        with np.errstate(all="ignore"):
            known |= self.past_at(outcome, rows)
        # Far from the observed outcomes it may be undefined: a replication that gets there fails, and is counted.
        evaluator = replace(blueprint.evaluator, known=known, strict=row is None)
        try:
            with np.errstate(all="ignore"):
                return next(blueprint.layout.evaluate(evaluator, [self.position]))
        except KeyError:
            raise _cannot(f"{self.name} cannot be rebuilt from {blueprint.formula.outcome.text} alone") from None
        except TwowayError as error:
            where = f"when the earlier outcome is {outcome!r}" if row is None else "at outcomes that the data lack"
            advice = "" if blueprint.categories else ". Bound the lag with minimum() or maximum()"
            raise _cannot(f"{self.name} has no value {where}{advice}") from error


def _dynamic_column(blueprint: Blueprint, j: int) -> _Column:
    past = blueprint.earlier_outcomes(*blueprint.layout.factors([j]))
    one_outcome = variables_in(shifted(blueprint.formula.outcome, min(past.values())))
    if len(set(past.values())) > 1 and not set(past) <= set(one_outcome):
        raise _cannot(
            f"{blueprint.layout.names[j]} combines outcomes from several earlier periods. Give each lag its own term"
        )
    stored: dict[Node, _Stored] = {
        variable: _stored(blueprint, variable) for variable in past if variable.column in blueprint.recognised
    }
    return _Column(blueprint, j, min(past.values()), stored)


def _stored(blueprint: Blueprint, variable: Variable) -> _Stored:
    name, found = variable.column, blueprint.recognised[variable.column]
    column, multiplier = blueprint.table[name], None
    if not found.has_rule:
        outcome = blueprint.formula.outcome.text
        raise _cannot(f"{name} is built from earlier outcomes, and the formula does not say how with lag({outcome})")
    if found.multiplier is not None:
        other, rows = np.asarray(blueprint.table[found.multiplier]), blueprint.evaluator.rows
        column = quotient(np.asarray(column), other)
        multiplier = np.asarray(take(other, blueprint.history.index.earlier(variable.lag, rows)))
        if np.isnan(multiplier).any():
            raise _cannot(f"{name} is built from {found.multiplier}, which is missing in some rows that are needed")
    if found.exact and isinstance(column, np.ndarray):
        return _Stored(lambda outcome: np.array(outcome, dtype=float, ndmin=1), multiplier)
    pairs = blueprint.history.pairs(column, found.order)
    earlier = as_factor(pairs.earlier)
    codes, firsts = np.unique(earlier.codes, return_index=True)
    if blueprint.categories is not None:
        levels = levels_of(earlier)
        by_outcome = {levels[code]: pairs.column[[first]] for code, first in zip(codes, firsts, strict=True)}
        if unseen := [category for category in blueprint.categories if category not in by_outcome]:
            raise _cannot(f"the data do not show what {name} is after the outcome {unseen[0]!r}")
        return _Stored(by_outcome.__getitem__, multiplier)
    if not isinstance(column, np.ndarray):
        raise _cannot(f"{name} holds labels for the earlier outcome. Write it in the formula with lag()")
    return _Stored(_shape_of(name, np.asarray(pairs.earlier)[firsts], np.asarray(pairs.column)[firsts]), multiplier)


def _shape_of(name: str, earlier: np.ndarray, values: np.ndarray) -> Callable[[object], np.ndarray]:
    """The function that gives the values from increasing earlier outcomes."""
    for shape in _USUAL_SHAPES:
        with np.errstate(all="ignore"):
            scale = (shape(earlier) @ values) / (shape(earlier) @ shape(earlier))
            if _close(scale * shape(earlier), values):
                return lambda outcome: scale * shape(np.array(outcome, dtype=float, ndmin=1))  # noqa: B023
    if len(values) < 3 or np.ptp(values[-3:]):
        raise _cannot(f"the data do not show what {name} is after larger outcomes. Write it in the formula with lag()")
    return lambda outcome: np.interp(np.array(outcome, dtype=float, ndmin=1), earlier, values)  # it has levelled off


def _close(first: np.ndarray, second: np.ndarray, floor: float = 0.0) -> bool:
    return np.allclose(first, second, rtol=1e-5, atol=floor)


def _seen_outcomes(blueprint: Blueprint) -> np.ndarray:
    values = np.unique(np.asarray(blueprint.history.outcome, dtype=float))
    return values[np.isfinite(values)]


def _is_count(values: np.ndarray) -> bool:
    return bool(values[0] >= 0 and not (values % 1).any())


def _knots(blueprint: Blueprint, columns: list[_Column]) -> np.ndarray:
    """Every small count, an even grid over three times the observed range, and tails that a simulation may reach."""
    if blueprint.categories is not None or not columns:
        return np.arange(len(blueprint.categories or (0, 1)), dtype=float)
    seen = _seen_outcomes(blueprint)
    span, counts = np.ptp(seen) or 1.0, np.arange(_N_KNOTS, dtype=float)
    tail = np.abs(seen).max() * np.geomspace(1e-9, 1e9, 4 * _N_KNOTS)
    even = np.linspace(seen[0] - span, seen[-1] + span, 2 * _N_KNOTS)
    # A step or a kink lies at a number that the formula names.
    parts = (part for factor in blueprint.layout.factors([one.position for one in columns]) for part in walk(factor))
    named = [part.value for part in parts if isinstance(part, Constant) and isinstance(part.value, int | float)]
    edges = np.outer(named, [1 - 1e-12, 1, 1 + 1e-12]).ravel()
    knots = np.sort(np.concatenate([counts, even, tail, -tail, edges, -edges]))
    if _is_count(seen):
        try:
            for column in columns:
                column.at(knots, 0)
        except TwowayError:  # as C(minimum(lag(y), 3)), it has values at counts only
            return np.sort(np.append(counts, np.round(tail)))
    return knots


def _factorised(column: _Column, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's multiplier by row, and its function at the knots."""
    categories = column.blueprint.categories
    if categories is None:
        seen = _seen_outcomes(column.blueprint)
        spread = np.append(np.linspace(0, len(seen) - 1, _N_PROBES).astype(int), np.arange(min(len(seen), _N_PROBES)))
        probes = np.unique(np.append(seen[spread], [0.0] * _is_count(seen))).tolist()
        # The outcome before the column's largest value, so that a step or a single level is among them.
        observed = next(column.blueprint.layout.evaluate(column.blueprint.evaluator, [column.position]))
        row = column.blueprint.evaluator.rows[[np.abs(observed).argmax()]]
        probes += column.blueprint.history.pairs(np.zeros(row[0] + 1), column.order, row).earlier.tolist()
    else:
        probes = list(categories)
    multiplier = max(map(column.at, probes), key=lambda values: np.abs(values).max())
    pivot = int(np.abs(multiplier).argmax())
    if multiplier[pivot] == 0:
        return np.ones(1), np.zeros(len(knots))
    if len(multiplier) == 1:
        multiplier = np.ones(1)
    at_probes = np.empty(len(probes))
    for place, values in enumerate(map(column.at, probes)):
        at_probes[place] = values[pivot] / multiplier[pivot]
        if not _close(at_probes[place] * multiplier, values, 1e-12 * abs(multiplier[pivot])):
            raise _cannot(f"{column.name} is not a function of the earlier outcome times other variables")
    return multiplier, column.at(knots, pivot) / multiplier[pivot] if categories is None else at_probes
