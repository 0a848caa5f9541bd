"""Sums over pairs of a unit's rows that lie up to L periods apart."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Panel


def pair_weights(panel: Panel, bandwidth: int) -> tuple[Array, ...]:
    """For j = 1, 2, ...: the weight (S, C) of the pair of each row and the row j places before it.

    A pair τ <= L periods apart weighs T_i over the unit's number of such pairs. With gaps τ may exceed j, but never
    falls below it, so L places reach every pair.
    """
    layout = panel.layout
    gaps = [layout.gap(panel.kept, places) for places in range(1, min(bandwidth, layout.longest_unit - 1) + 1)]
    if not gaps:
        return ()
    at_distance = jnp.stack(gaps) == jnp.arange(1, bandwidth + 1)[:, None, None, None]  # (τ, j, S, C)
    n_pairs = layout.sum(UNIT, reduce(jnp.add, jnp.unstack(at_distance.astype(float), axis=1)))
    weight = layout.spread(UNIT, layout.sum(UNIT, panel.kept.astype(float)) / jnp.maximum(n_pairs, 1.0))
    return jnp.unstack(sum(jnp.unstack(at_distance * weight[:, None])))


def weighted_past(panel: Panel, weights: tuple[Array, ...], values: Array) -> Array:
    """Σ_τ w_iτ b_{i,t-τ} for each row, so that cross_i(a, b) is the unit's sum of a times this, transposed."""
    values = jnp.where(panel.kept, values, 0.0)
    past = (weight * panel.layout.earlier(values, places) for places, weight in enumerate(weights, start=1))
    return sum(past, jnp.zeros_like(values))
