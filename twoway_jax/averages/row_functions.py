"""Averages of a function of one row: a user's own, and the long-run probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from twoway_jax.averages.movements import members
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.averaging import LARGEST_AVERAGE, Averaging, Request, plain_average
from twoway_jax.core.panel import Panel, Params
from twoway_jax.core.quantities import Row, RowFunction
from twoway_jax.errors import TwowayError
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.keys import behaviour


def of_function(problem: Problem, params: Params, function: Callable[[Row], Any], label: str) -> Request:
    """The request for a user's function, once it is seen to give one finite number for each row."""
    if not callable(function):
        raise TwowayError(f"`average` takes a function of one row, not {function!r}.")
    quantity = RowFunction(function, tuple(problem.term_names), tuple(problem.names))
    arguments = (problem.panel, params, problem.centre)
    eta = jax.ShapeDtypeStruct((problem.model.index_dim, *problem.panel.y.shape), float)

    def on_rows(index: Array, panel: Panel, params: Params, centre: Array) -> Array:
        return quantity(problem.model, panel, index, params.common, centre)

    try:
        shape = jax.eval_shape(on_rows, eta, *arguments).shape
    except Exception as error:
        raise TwowayError(
            f"The function fails on one row ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Write it "
            f"with jax.numpy; `row.x` has {problem.term_names} and `row.coef` has {problem.names}."
        ) from error
    if shape[:-2]:
        raise TwowayError(f"The function must return one number for a row, but its result has the shape {shape[:-2]}.")
    spec = Averaging(problem.model, replace(quantity, behaviour=behaviour(on_rows, eta, *arguments)))
    if not abs(float(plain_average(spec, *arguments, member := members(problem)))) < LARGEST_AVERAGE:
        raise TwowayError(
            "The function has no finite mean. Rows whose effect is infinite enter at their limit, so it must level "
            "off as `row.eta` goes to plus or minus infinity."
        )
    return Request((label,), spec, problem.centre, member)


@dataclass(frozen=True)
class _LongRun:
    """The stationary probability of a two-state chain, with the row's other regressors and effects frozen."""

    lag: str

    def __call__(self, row: Row) -> Array:
        without = row.eta - row.coef[self.lag] * row.x[self.lag]
        entering, staying = row.mean(without), row.mean(without + row.coef[self.lag])
        return entering / (1 - staying + entering)


def long_run(problem: Problem) -> list[Request]:
    """Over all rows, and with those of the stayers counted as zero."""
    require("long_run", Traits(problem))
    lags = problem.outcome_lags
    function = RowFunction(
        _LongRun(problem.term_names[next(iter(lags))]), tuple(problem.term_names), tuple(problem.names)
    )
    quantities = {"long-run probability": function, "movers' share": replace(function, vanishes_at_limit=True)}
    return [Request((label,), Averaging(problem.model, one), problem.centre) for label, one in quantities.items()]
