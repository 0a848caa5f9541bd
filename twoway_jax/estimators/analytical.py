"""Corrections made in one step from the score's bias: Fernández-Val and Weidner's (2016), and the add-on to SE."""

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.core import arrow as arrows
from twoway_jax.core.bias import Pilot, expected_information
from twoway_jax.core.compiled import compiled
from twoway_jax.core.density import Density, Target
from twoway_jax.core.panel import Panel, Params, add


@compiled
def bias_step(target: Target, panel: Panel, params: Params, movable: Array) -> tuple[Params, Array]:
    """θ + (Ē J)⁻¹ (U − the gradient of the penalty that θ was fitted under), and whether that meets the constraints.

    From the MLE there is no penalty, and this is the analytical correction. From an SE fit of an exponential family,
    only the cross-time part of U is left: the add-on. For other families the rest is what SE leaves uncorrected.
    """
    model = target.model
    bias = Pilot.at(model, panel, params, target.bandwidth).score_bias()
    if target.correction != "flat":
        density = Density.of(target._replace(as_prior=False), panel, params)

        def penalty(at: Params) -> Array:
            rows = density.rows_at(at)
            return jnp.stack([density.side_term(rows, side) for side in panel.layout.sides]).sum()

        bias = add(bias, jax.grad(penalty)(params), -1.0)
    arrow = arrows.factor(panel, expected_information(model, panel, params), movable)
    moved = add(params, arrows.solve(arrow, panel.layout, bias))
    return moved, model.admits(moved.common) & jnp.isfinite(moved.common).all()
