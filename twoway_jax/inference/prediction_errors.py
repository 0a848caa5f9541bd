"""Standard errors and intervals of single rows' predictions, by the delta method over all of θ."""

from dataclasses import replace
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import sparse
from scipy.special import expit, logit

from twoway_jax.core import blocks
from twoway_jax.core.derivatives import Information, row_derivatives
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.estimators.likelihood.effects import EstimatedEffects, model_variances
from twoway_jax.estimators.method import Effects
from twoway_jax.inference.tidy import interval_names, tidy
from twoway_jax.problem.levels import as_vector, positions
from twoway_jax.problem.problem import Problem
from twoway_jax.problem.redundancy import Membership
from twoway_jax.runtime.compiled import compiled

_STEP = 1e-7  # relative to J


def gradients_in_theta(
    problem: Problem, x: np.ndarray, sides: dict[str, Membership], slopes: np.ndarray
) -> sparse.csr_array:
    """(m, θ), from the rows' design (K, m), groups, and slopes in the index and extras (m, d + extras)."""
    (places, common), dim = positions(problem), problem.model.index_dim
    by_index, design = slopes[:, :dim], x[problem.terms].T - problem.centre
    by_effects = (by_index * members.loadings.T for members in sides.values())
    values = [*by_effects, *(by_index[:, [entry]] * design for entry in range(dim)), slopes[:, dim:]]
    columns = [*(places[side][:, one.codes].T for side, one in sides.items()), np.tile(common, (len(slopes), 1))]
    entries = np.hstack(values)
    starts = entries.shape[1] * np.arange(len(slopes) + 1)
    size = len(common) + sum(one.size for one in places.values())
    return sparse.csr_array((entries.ravel(), np.hstack(columns).ravel(), starts), (len(slopes), size))


@compiled
def _profile(_: None, panel: Panel, arrow: Arrow) -> Params:
    """How θ moves with each common parameter when the fixed effects are fitted again, stacked."""
    size, origin = len(arrow.profiled), arrows.origin(arrow)
    unscaled = arrow._replace(common_root=jnp.eye(size))
    borders = jnp.eye(size, len(origin.border), len(origin.border) - size)
    return lax.map(lambda border: arrows.colour(unscaled, panel.layout, origin._replace(border=border)), borders)  # type: ignore[no-any-return]


@compiled
def _squared_scores(model: Model, panel: Panel, params: Params, copies_are_independent: Array) -> Array:
    """(d, d, S, C) weighted, and scaled up by the share of each row's noise that fitting its effects took."""
    rows = row_derivatives(model, panel, panel.y, panel.index(model, params), model.split(params.common)[1])
    layout, curvature = panel.layout, panel.weigh(rows.curvature)
    inverses = {side: blocks.inverse(layout.information(side, curvature), panel.free[side]) for side in layout.sides}
    leverage = blocks.trace_of_product(panel.index_variance(inverses), curvature) / model.index_dim
    squares = panel.weigh(rows.score[:, None] * rows.score / jnp.maximum(1 - leverage, 0.05))
    return jnp.where(copies_are_independent, squares, panel.weigh(squares))


@compiled
def _effects_factor(_: None, panel: Panel, curvature: Array) -> Arrow:
    """The factor of J's block for the fixed effects alone."""
    parts = Information(curvature, jnp.zeros((0, *curvature.shape[1:])), jnp.zeros((0, 0)))
    return arrows.factor(replace(panel, basis=None), parts, jnp.zeros(len(curvature) * len(panel.x), bool))


def _given_coefficients(effects: EstimatedEffects, matrix: sparse.csr_array, is_robust: bool) -> np.ndarray:
    """The variances that the fixed effects would leave if the common parameters were known."""
    problem, arrow = effects.problem, effects.arrow
    if not is_robust:
        return model_variances(problem, arrow._replace(common_root=np.zeros_like(arrow.common_root)), matrix)  # type: ignore[arg-type]
    # With M the sum of squared scores, the sandwich J⁻¹ M J⁻¹ is the rate at which (J + t M)⁻¹ falls in t.
    scores = _squared_scores(
        problem.model, problem.panel, effects.params, np.bool_(problem.sample.weights.count_copies)
    )
    curvature, squares = np.asarray(arrow.curvature), np.asarray(scores)
    step = _STEP * np.trace(curvature).sum() / np.trace(squares).sum()

    def at(t: float) -> np.ndarray:
        found = _effects_factor(None, problem.panel, curvature + t * squares)
        no_common = {
            name: np.zeros_like(getattr(arrow, name)) for name in ("common_root", "long_common", "short_carry")
        }
        return model_variances(problem, found._replace(**no_common), matrix)

    return (at(0.0) - at(step)) / step


def prediction_variances(
    problem: Problem, effects: Effects, matrix: sparse.csr_array, covariance: Covariance, of_coef: np.ndarray
) -> np.ndarray:
    """Of the linear functions `matrix` θ: the fixed effects' own sampling error, and what the coefficients' adds.

    A group's scores sum to zero, so clusters would hide its effect's error. Any robust covariance takes it by row.
    """
    common = positions(problem)[1]
    if covariance.uses_draws:
        return effects.variances(matrix, covariance)[0]
    if not isinstance(effects, EstimatedEffects):
        on_effects = matrix @ sparse.diags_array((np.arange(matrix.shape[1]) < matrix.shape[1] - len(common)) * 1.0)
        of_effects, slopes = effects.variances(on_effects, covariance)[0], matrix[:, common].toarray()
    else:
        of_effects = _given_coefficients(effects, matrix, covariance.is_robust)
        slopes = (
            matrix @ as_vector(_profile(None, problem.panel, effects.arrow), problem.panel.layout).T
            if len(common)
            else matrix[:, :0].toarray()
        )
    return np.asarray(np.maximum(of_effects, 0.0) + np.sum(slopes @ of_coef * slopes, axis=1))


def bounded_table(values: np.ndarray, errors: np.ndarray, bounds: int, index: pd.Index, level: float) -> pd.DataFrame:
    """Predictions in `tidy`'s columns. A mean with 1 or 2 `bounds` gets its interval from its log or its log odds."""
    table = tidy(values, errors, index, level)
    if bounds:
        link, inverse = (logit, expit) if bounds == 2 else (np.log, np.exp)
        with np.errstate(all="ignore"):
            margin = NormalDist().inv_cdf((1 + level) / 2) * errors / (values * (1 - values) if bounds == 2 else values)
            ends = inverse(link(values) + np.multiply.outer([-1, 1], margin))
        names = list(interval_names(level))
        table[names] = np.where(np.isfinite(ends), ends, table[names].T).T
    return table
