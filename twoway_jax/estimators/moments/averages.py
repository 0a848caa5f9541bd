"""Averages from the rows' estimates of a quantity, where no unit's effect is a parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core.averaging import Averaging, limit_values, row_shares
from twoway_jax.core.panel import Panel, Params
from twoway_jax.covariances.sandwich import Term
from twoway_jax.problem.problem import Problem


class RowMean(NamedTuple):
    """The mean of the rows' estimates."""

    value: Array
    deviations: Array  # (S, C) each row's weighted part in the mean of the estimates less `value`
    gradient: Params
    by_inputs: Any  # the gradient in whatever else the estimates were made from


class Means(NamedTuple):
    """Some averages, with what their standard errors need."""

    values: np.ndarray  # (q,)
    deviations: np.ndarray  # (q, rows) as in `RowMean`
    gradients: np.ndarray  # (q, P + extras)
    noise: np.ndarray | None = None  # (q, q) their covariance under the model, for these very units and a known θ


def row_mean(
    spec: Averaging,
    panel: Panel,
    params: Params,
    data: Any,
    member: Array | None,
    estimates: Callable[[Array, Array, Any], Array],
    inputs: Any = None,
) -> RowMean:
    """Average `estimates(index, common, inputs)` over the kept rows, with the quantity's limit in the other rows."""
    shares, eta = row_shares(spec.model, panel, member), panel.index(spec.model, params)
    kept, pull_back = jax.vjp(estimates, eta, params.common, inputs)
    at_limit, pull_back_limit = jax.vjp(lambda common: limit_values(spec, panel, common, data), params.common)
    by_index, by_common, by_inputs = pull_back(shares)
    gradient = panel.gather(jnp.where(panel.kept, by_index, 0.0), jnp.zeros(spec.model.n_extras))
    # A function that has levelled off can have the derivative zero times infinity.
    gradient = gradient._replace(common=gradient.common + by_common + jnp.nan_to_num(pull_back_limit(shares)[0]))
    value = jnp.sum(shares * (kept + at_limit))
    return RowMean(value, shares * (kept + at_limit - value), gradient, by_inputs)


def on_kept_rows(problem: Problem, parts: np.ndarray) -> np.ndarray:
    """(rows,) with each unit's parts all in its first kept row, since a sandwich reads the kept rows only."""
    unit, kept, moved = problem.sample.unit, np.flatnonzero(problem.kept), np.zeros(len(parts))
    units, firsts = np.unique(unit[kept], return_index=True)
    moved[kept[firsts]] = np.bincount(unit, parts)[units]
    return moved


def unit_covariance(problem: Problem, deviations: np.ndarray) -> np.ndarray:
    """(q, q) the sum of squares over units of the rows' weighted deviations (q, rows)."""
    term = Term.of(problem.sample.unit, problem.sample.weights.unit_copies)
    sums = np.array([term.sums(one) for one in deviations])
    return np.asarray(sums @ sums.T)
