"""Which averages a user's call stands for: partial effects by variable, a function of rows, the long run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from twoway_jax.core.averaging import Averaging, Request, plain_average
from twoway_jax.core.quantities import Movement, PartialEffect, Row, RowFunction
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.method import Fitted
from twoway_jax.panel.changes import Change
from twoway_jax.problem.problem import ABSORBED, Problem

_LARGEST_LIMIT = 1e20


def check_mean(problem: Problem, purpose: str) -> None:
    if not problem.model.has_mean:
        raise TwowayError(
            f"{purpose} need the outcome's mean, which the family {problem.model.family.name!r} does not give: "
            "add its `mean`, or for a discrete outcome make exp(loglik) sum to one."
        )


def _changes(problem: Problem) -> Iterator[Change]:
    """The formula's variables, then those of the family's columns that are not among them."""
    sample, seen = problem.sample, set()
    for change in sample.design.changes():
        seen.add(change.variable)
        yield change
    nothing = np.zeros((0, 1))
    for name, values in sample.columns.items():
        if name not in seen:
            change = Change(name, name, (), slope=nothing)
            yield replace(change, slope=None, low=nothing, high=nothing) if np.isin(values, (0, 1)).all() else change


def _movement(problem: Problem, change: Change) -> Movement | None:
    """None where the data say nothing of the effect: it moves a term that the effects absorb, or no estimated one."""
    reasons = [problem.dropped_terms.get(problem.sample.terms[column]) for column in change.columns]
    if ABSORBED in reasons or (reasons and all(reasons)):
        return None
    estimated = np.array([reason is None for reason in reasons], bool)
    columns = np.searchsorted(problem.terms, np.array(change.columns, int)[estimated])

    def table(values: np.ndarray | None, centre: np.ndarray | float) -> Array:
        assert values is not None
        values = values[estimated] - centre
        if values.shape[1] == 1:
            return problem.devices.put(values[:, :, None], by_unit=False)
        return problem.devices.put(problem.placement.table(values))

    if change.slope is not None:
        return Movement(columns, table(change.slope, 0.0), None, np.int32(0))  # type: ignore[arg-type]
    centre = problem.centre[columns, None]
    return Movement(columns, table(change.high, centre), table(change.low, centre), np.int32(0))  # type: ignore[arg-type]


def partial_effect_levels(problem: Problem) -> list[str]:
    return ["term", "outcome"] if problem.model.outcome.labelled else ["term"]


def partial_effects(problem: Problem) -> Iterator[Request]:
    """One request for each variable or factor level, and each outcome of an ordered or categorical model."""
    check_mean(problem, "Partial effects")
    model, sample = problem.model, problem.sample
    for change in _changes(problem):
        problem.devices.check_same("which variables are 0/1", (change.label, change.slope is None))
        if (movement := _movement(problem, change)) is None:
            continue
        column = change.variable if change.variable in sample.columns else None
        if column is not None and change.slope is None and not np.isin(sample.columns[column], (0, 1)).all():
            raise TwowayError(
                f"{column!r} is a factor in the formula but a number to the family, so it has no one partial effect."
            )
        per_log_unit = column is not None and change.slope is not None and change.label != column
        spec = Averaging(model, PartialEffect(column, per_log_unit))
        if not model.outcome.labelled:
            yield Request((change.label,), spec, movement)
            continue
        for code, category in enumerate(sample.categories or ()):
            yield Request((change.label, category), spec, movement._replace(category=np.int32(code)))  # type: ignore[arg-type]


def of_function(fitted: Fitted, function: Callable[[Row], Any], label: str) -> Request:
    """The request for a user's function, once it is seen to give one finite number for each row."""
    problem = fitted.problem
    if not callable(function):
        raise TwowayError(f"`average` takes a function of one row, not {function!r}.")
    spec = Averaging(problem.model, RowFunction(function, tuple(problem.term_names), tuple(problem.names)))
    arguments = (problem.panel, fitted.estimate.params, problem.centre)
    eta = jax.ShapeDtypeStruct((problem.model.dim, *problem.panel.y.shape), float)
    try:
        shape = jax.eval_shape(
            lambda p, e, at: spec.quantity(spec.model, p, e, at.common, problem.centre), arguments[0], eta, arguments[1]
        ).shape
    except Exception as error:
        raise TwowayError(
            f"The function fails on one row ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Write it "
            f"with jax.numpy; `row.x` has {problem.term_names} and `row.coef` has {problem.names}."
        ) from error
    if shape[:-2]:
        raise TwowayError(f"The function must return one number for a row, but its result has the shape {shape[:-2]}.")
    if not abs(float(plain_average(spec, *arguments, None))) < _LARGEST_LIMIT:
        raise TwowayError(
            "The function has no finite mean. Rows whose effect is infinite enter at their limit, so it must level "
            "off as `row.eta` goes to plus or minus infinity."
        )
    return Request((label,), spec, problem.centre)


@dataclass(frozen=True)
class _LongRun:
    """The stationary probability of a two-state chain, with the row's other regressors and effects frozen."""

    lag: str

    def __call__(self, row: Row) -> Array:
        without = row.eta - row.coef[self.lag] * row.x[self.lag]
        entering, staying = row.mean(without), row.mean(without + row.coef[self.lag])
        return entering / (1 - staying + entering)


def long_run(fitted: Fitted) -> list[Request]:
    """Over all rows, and with those of the stayers counted as zero."""
    problem = fitted.problem
    lags, outcome = problem.outcome_lags, problem.model.outcome
    if not outcome.finite or outcome.labelled or list(lags.values()) != [1] or len(problem.dynamic_columns) != 1:
        raise TwowayError(
            "The long-run probability is for a binary outcome whose past enters through its first lag alone, "
            "as in y ~ lag(y) + x. For another model, write the function and pass it to `average`."
        )
    check_mean(problem, "Long-run probabilities")
    function = RowFunction(
        _LongRun(problem.term_names[next(iter(lags))]), tuple(problem.term_names), tuple(problem.names)
    )
    quantities = {"long-run probability": function, "movers' share": replace(function, vanishes_at_limit=True)}
    return [Request((label,), Averaging(problem.model, one), problem.centre) for label, one in quantities.items()]
