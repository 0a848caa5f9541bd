"""Influences and corrected averages from J, for the methods that estimate every effect."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import arrow as arrows
from twoway_jax.core.arrow import Arrow
from twoway_jax.core.autoregression import power_sums, unit_priors
from twoway_jax.core.averaging import Adjusting, Request, adjustment, average
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Panel, Params
from twoway_jax.estimators.method import Averaged, Averager, Solved
from twoway_jax.runtime.compiled import compiled


@compiled
def _influence(target: Target, panel: Panel, params: Params, arrow: Arrow, gradient: Params) -> Array:
    """gradient' J⁻¹ times each row's unweighted score in θ, (S, C)."""
    model, direction = target.model, arrows.solve(arrow, panel.layout, gradient)

    def row_objectives(at: Params) -> Array:
        rows = model.loglik(panel.y, panel.index(model, at), model.split(at.common)[1], panel.columns)
        if (spec := target.autoregression) is None:
            return rows
        # The penalty centres each unit's score, so every row takes its share of it.
        layout, kept = panel.layout, panel.kept.astype(float)
        shares = {side: 1 / jnp.maximum(panel.group_sum(side, kept), 1.0) for side in layout.sides}
        effects = panel.spread(shares) - (len(shares) - 1) / panel.weigh(kept).sum()
        priors = unit_priors(panel, power_sums(spec, at.common)) / jnp.maximum(layout.sum(UNIT, kept), 1.0)
        return rows + layout.spread(UNIT, priors) + effects * jnp.log(at.common[spec.scale])

    return jnp.where(panel.kept, jax.jvp(row_objectives, (params,), (direction,))[1], 0.0)


def _influence_along(solved: Solved, gradient: Params) -> Array:
    found = solved.estimate
    return _influence(solved.recipe.target, solved.panel, found.params, found.fitted.arrow, gradient)


def influence(solved: Solved, position: int) -> Array:
    gradient = jax.tree.map(lambda values: np.zeros(values.shape), solved.estimate.params)
    gradient.common[..., position] = 1.0
    return _influence_along(solved, gradient)


def averager(solved: Solved, adjusting: Adjusting | None = None) -> Averager:
    """Δ at the estimate, less the bias terms that `adjusting` asks for."""
    panel, params, arrow = solved.panel, solved.estimate.params, solved.estimate.fitted.arrow
    adjusted = adjusting and adjustment(adjusting, panel, params)

    def corrected(request: Request, bias_rows: str) -> Averaged:
        parts = average(request.spec, panel, params, request.data, request.member, arrow, adjusted)
        plain, bias = np.asarray(parts.value), np.asarray(parts.spread_bias) + np.asarray(parts.drift_bias)
        if bias_rows == "kept":
            bias = bias / np.maximum(parts.kept_share, np.finfo(float).tiny)
        return Averaged(
            value=plain - bias,
            plain=plain,
            variance=np.asarray(parts.variance),
            population_variance=np.asarray(parts.population_variance),
            influence=partial(_influence_along, solved, parts.gradient),
        )

    return corrected
