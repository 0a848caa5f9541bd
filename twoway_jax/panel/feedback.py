"""Each dynamic column as a row's multiplier times a function of one earlier outcome, for simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.trees import Node, Variable, shifted, variables_in
from twoway_jax.formula.variables import Values, as_factor, levels_of, take
from twoway_jax.panel.blueprint import Blueprint
from twoway_jax.panel.changes import at_level
from twoway_jax.panel.row_options import expressions_among

TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda y: y,
    "log1p": np.log1p,
    "positive": lambda y: (y > 0).astype(float),
    "sqrt": np.sqrt,
    "square": np.square,
}
_PROBES = (0.0, 2.0, 3.0, 7.0, 1e3, 1e6)  # a simulation may go past the outcomes that were observed
_FORMS = "y, log1p(y), y > 0, sqrt(y) or y**2 of one earlier outcome y, times other variables"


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
    table: np.ndarray | None  # (c, categories): g_j by outcome code, for outcomes that have categories
    transforms: tuple[str, ...] | None  # otherwise g_j's name: "identity", "log1p", "positive", "sqrt" or "square"


def feedback(blueprint: Blueprint) -> Feedback:
    for node in [*expressions_among(blueprint.offset, blueprint.weights), *blueprint.columns.values()]:
        if blueprint.earlier_outcomes(node):
            raise _cannot(f"{node.text} is built from an earlier outcome, and only regressors can be rebuilt")
    columns, rows = blueprint.dynamic_columns(), blueprint.evaluator.rows
    place = np.full(len(blueprint.history.outcome) + 1, -1, dtype=np.int32)  # the spare slot keeps -1 at -1
    place[rows] = np.arange(len(rows))

    orders, functions = [], []
    multiplier, source = np.empty((len(columns), len(rows))), np.empty((len(columns), len(rows)), dtype=np.int32)
    for position, j in enumerate(columns):
        column = _dynamic_column(blueprint, j)
        multiplier[position], function = _by_transform(column) if blueprint.categories is None else _by_table(column)
        source[position] = place[blueprint.history.index.earlier(column.order)[rows]]
        orders.append(column.order)
        functions.append(function)
    unit = blueprint.history.index.unit[rows]
    if blueprint.categories is None:
        return Feedback(columns, tuple(orders), multiplier, source, unit, None, tuple(map(str, functions)))
    table = np.array(functions, dtype=float).reshape(len(columns), len(blueprint.categories))
    return Feedback(columns, tuple(orders), multiplier, source, unit, table, None)


def after_outcome(blueprint: Blueprint, outcome: object) -> Blueprint:
    """With every earlier outcome held at one value."""
    held: dict[Node, Values] = {}
    for j in blueprint.dynamic_columns():
        held |= _dynamic_column(blueprint, j).past_at(outcome)
    return replace(blueprint, held=held)


def _cannot(reason: str) -> TwowayError:
    return TwowayError(f"This model cannot be simulated: {reason}.")


@dataclass(frozen=True)
class _Column:
    """One design column, as a function of the outcome `order` periods earlier."""

    blueprint: Blueprint
    position: int
    order: int
    copies: dict[Node, Callable[[object], Values]]  # each recognised column in it, from that outcome

    @property
    def name(self) -> str:
        return self.blueprint.layout.names[self.position]

    def observed(self) -> np.ndarray:
        return next(self.blueprint.layout.evaluate(self.blueprint.evaluator, [self.position]))

    def past_at(self, outcome: object) -> dict[Node, Values]:
        held = {variable: value_at(outcome) for variable, value_at in self.copies.items()}
        held[shifted(self.blueprint.formula.outcome, self.order)] = at_level(self.blueprint.history.outcome, outcome)
        return held

    def at(self, outcome: object) -> np.ndarray:
        blueprint = self.blueprint
        held = self.past_at(outcome)
        # Without the observed lags, a column that needs more of the past than the outcome fails to evaluate.
        past = blueprint.earlier_outcomes(*blueprint.layout.factors([self.position]))
        known = {node: values for node, values in blueprint.evaluator.known.items() if node not in past}
        try:
            return next(blueprint.layout.evaluate(replace(blueprint.evaluator, known=known | held), [self.position]))
        except KeyError:
            raise _cannot(f"{self.name} cannot be rebuilt from {blueprint.formula.outcome.text} alone") from None
        except TwowayError as error:
            raise _cannot(f"{self.name} has no value when the earlier outcome is {outcome!r}") from error


def _dynamic_column(blueprint: Blueprint, j: int) -> _Column:
    past = blueprint.earlier_outcomes(*blueprint.layout.factors([j]))
    one_outcome = variables_in(shifted(blueprint.formula.outcome, min(past.values())))
    if len(set(past.values())) > 1 and not set(past) <= set(one_outcome):
        raise _cannot(
            f"{blueprint.layout.names[j]} combines outcomes from several earlier periods. Give each lag its own term"
        )
    copies: dict[Node, Callable[[object], Values]] = {
        variable: _recognised_function(blueprint, variable)
        for variable in past
        if variable.column in blueprint.recognised
    }
    return _Column(blueprint, j, min(past.values()), copies)


def _recognised_function(blueprint: Blueprint, variable: Variable) -> Callable[[object], Values]:
    """How a column of the data follows from the earlier outcome, as far as the data show."""
    column, found = blueprint.table[variable.column], blueprint.recognised[variable.column]
    if found.exact and isinstance(column, np.ndarray):
        return lambda outcome: np.array([outcome], dtype=float)
    pairs = blueprint.history.pairs(column, found.order)
    if blueprint.categories is not None:
        earlier = as_factor(pairs.earlier)
        codes, firsts = np.unique(earlier.codes, return_index=True)
        levels = levels_of(earlier)
        by_outcome = {levels[code]: pairs.column[[first]] for code, first in zip(codes, firsts, strict=True)}
        if unseen := [category for category in blueprint.categories if category not in by_outcome]:
            raise _cannot(f"the data do not show what {variable.column} is after the outcome {unseen[0]!r}")
        return by_outcome.__getitem__
    if isinstance(column, np.ndarray):
        for transform in TRANSFORMS.values():
            with np.errstate(all="ignore"):
                shape = transform(np.asarray(pairs.earlier, dtype=float))
                scale = (shape @ pairs.column) / (shape @ shape)
            if _close(scale * shape, pairs.column):
                return lambda outcome: scale * transform(np.array([outcome], dtype=float))  # noqa: B023
    raise _cannot(f"{variable.column} is a function of the earlier outcome, but not one of {_FORMS}")


def _close(first: np.ndarray, second: np.ndarray, floor: float = 0.0) -> bool:
    return np.allclose(first, second, rtol=1e-5, atol=floor)


def _by_table(column: _Column) -> tuple[np.ndarray, np.ndarray]:
    categories = column.blueprint.categories or ()
    multiplier = max((column.at(category) for category in categories), key=lambda values: np.abs(values).max())
    pivot = np.abs(multiplier).argmax()
    if multiplier[pivot] == 0:
        return np.ones(1), np.zeros(len(categories))
    if len(multiplier) == 1:
        multiplier = np.ones(1)
    table = np.empty(len(categories))
    for code, category in enumerate(categories):
        values = column.at(category)
        table[code] = values[pivot] / multiplier[pivot]
        if not _close(table[code] * multiplier, values, 1e-12 * abs(multiplier[pivot])):
            raise _cannot(f"{column.name} is not a function of the earlier outcome times other variables")
    return multiplier, table


def _by_transform(column: _Column) -> tuple[np.ndarray, str]:
    blueprint = column.blueprint
    earlier = take(blueprint.history.outcome, blueprint.history.index.earlier(column.order)[blueprint.evaluator.rows])
    seen = ~pd.isna(earlier)
    observed, at_one = column.observed(), column.at(1.0)
    for name, transform in TRANSFORMS.items():
        multiplier = at_one / transform(np.ones(1))
        with np.errstate(all="ignore"):
            rebuilt = multiplier * transform(np.asarray(earlier))
        if _close(rebuilt[seen], observed[seen]) and all(
            _close(multiplier * transform(np.array([probe])), column.at(probe)) for probe in _PROBES
        ):
            return multiplier, name
    raise _cannot(f"{column.name} is not one of {_FORMS}")
