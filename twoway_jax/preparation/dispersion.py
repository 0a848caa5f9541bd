"""Whether counts vary as much as a family assumes whose mean fixes its variance."""

import jax.numpy as jnp
from jax import Array

from twoway_jax.core.derivatives import row_derivatives
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.rules_of_thumb import DISPERSION_BY_CHANCE, MOST_DISPERSION
from twoway_jax.runtime.compiled import compiled, in_float64


@compiled
def _dispersion(model: Model, panel: Panel, mle: Params) -> tuple[Array, Array]:
    """The squared scores over what the model expects of them at the MLE, and that ratio's spread by chance."""
    rows = row_derivatives(model, panel, panel.y, panel.index(model, mle), model.split(mle.common)[1])
    curvature = panel.weigh(rows.curvature[0, 0])
    expected = curvature
    for side in panel.layout.sides:
        sums = panel.layout.sum(side, curvature)
        expected *= 1 - curvature / panel.layout.spread(side, jnp.where(sums > 0, sums, 1.0))
    chance = jnp.sqrt(jnp.sum(2 * expected**2 + panel.weigh(expected)))  # a squared Poisson residual's
    return panel.weigh(rows.score[0] ** 2).sum() / expected.sum(), chance / expected.sum()


@in_float64
def wrong_dispersion(first: FirstFit) -> float | None:
    """The counts' variance over the family's, where that clearly spoils the model's standard errors; otherwise None."""
    problem, model = first.problem, first.problem.model
    if not model.canonical or model.outcome.finite or model.family.quasi:
        return None
    ratio, chance = map(float, _dispersion(model, problem.panel, first.mle.params))
    is_wrong = abs(ratio - 1) > DISPERSION_BY_CHANCE * chance and not 1 / MOST_DISPERSION <= ratio <= MOST_DISPERSION
    return ratio if is_wrong else None
