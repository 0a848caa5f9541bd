"""What eliminating the longer side's effects takes from the shorter side's block of J."""

import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.layout import UNIT, Layout
from twoway_jax.runtime.compiled import stored


def eliminated_part(layout: Layout, links: Array) -> Array:
    """Σ over each long group's pairs of rows of link' link, at the pair's two short levels.

    `links` (d, d, S, C) is each row's curvature times its long group's inverse root. The result is (d B, d B), for
    B levels on the shorter side. A grid takes one matrix product; a sparse panel pays only for its pairs.
    """
    long_side, short_side = layout.sides
    size = len(links) * layout.size(short_side)
    if layout.period is None:
        # Each matrix has a line for each of the shorter side's effects, and a column for each long group.
        matrices = [(part if long_side == UNIT else part.swapaxes(1, 2)).reshape(size, -1) for part in links]
        return sum((matrix @ matrix.T for matrix in map(stored, matrices)), jnp.zeros((size, size)))

    shape = links.shape[2:]
    unit = jnp.broadcast_to(jnp.arange(shape[1]) if layout.unit is None else layout.unit, shape)
    if layout.by_period is None:
        long, short, longest, axis = unit, layout.period, layout.longest_unit, -2 if layout.unit is None else -1
    else:
        long, short, links = (
            values.reshape(*values.shape[:-2], 1, -1)[..., layout.by_period] for values in (layout.period, unit, links)
        )
        longest, axis = layout.longest_period, -1
    place = lax.broadcasted_iota(jnp.int32, long.shape, axis % 2)
    n_levels = layout.size(short_side)

    def add_pairs(distance: Array, total: Array) -> Array:
        together = (place >= distance) & (long == jnp.roll(long, distance, axis))
        pairs = blocks.product(blocks.transpose(links), jnp.roll(links, distance, axis))
        share = jnp.where(together, jnp.where(distance == 0, 0.5, 1.0), 0.0)
        cell = short * n_levels + jnp.roll(short, distance, axis)
        return total.at[:, :, cell].add(share * pairs, mode="promise_in_bounds")

    half = lax.fori_loop(0, longest, add_pairs, jnp.zeros((*links.shape[:2], n_levels**2)))
    half = half.reshape(*links.shape[:2], n_levels, n_levels).transpose(0, 2, 1, 3).reshape(size, size)
    return half + half.T
