"""The arrow factor of J: factor once, apply often.

J's block for the longer side is block-diagonal. Eliminating it leaves a dense matrix as large as the shorter side,
and eliminating that leaves one as large as the common parameters. The result is a map M from whitened coordinates
to θ with M M' = J⁻¹, which serves Newton's steps, L-BFGS, the samplers and the standard errors alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from twoway_jax.core import blocks
from twoway_jax.core.coupling import eliminated_part
from twoway_jax.core.derivatives import Information
from twoway_jax.core.layout import PERIOD, UNIT, Layout
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.runtime.compiled import stored

# J is singular: in each connected part of a panel, a constant can move from one side's effects to the other's. A
# ridge just above rounding error lets Cholesky pass those directions, and the tiny pivots then show which to pin.
_RIDGE = 1e-11
_SMALLEST_EIGENVALUE = 1e-14
_LEAST_CURVATURE = 0.3


class White(NamedTuple):
    """Coordinates in which J is the identity."""

    long: Array  # (d, A)
    border: Array  # (d B + p,): the shorter side, then the common parameters


class Arrow(NamedTuple):
    """For A levels on the longer side, B on the shorter and p common parameters."""

    curvature: Array  # h, weighted, (d, d, S, C)
    long_block: Array  # (d, d, A)
    long_inverse: Array  # (d, d, A)
    long_root: Array  # (d, d, A), R with R'R the inverse
    long_common: Array  # (p, d, A), J's block between the common parameters and the longer side
    short_factor: Array  # (d B, d B), lower triangular
    short_free: Array  # (d B,) False for the effects that are absent or pinned
    short_common: Array  # (d B, p), the cross block after the elimination, whitened on its short side
    common_diagonal: Array  # (p,) J's own diagonal
    profiled: Array  # (p, p), J for the common parameters with the effects profiled out
    common_root: Array  # (p, p), C with C C' the inverse of `profiled`
    smallest_eigenvalue: Array  # of `profiled`, relative to `common_diagonal`; negative away from a maximum


def _slope_columns(panel: Panel, curvature: Array) -> Params:
    """J's columns for the slopes. Line by line, x is read once and h x never leaves the cache."""
    layout, dim, n_terms = panel.layout, len(curvature), len(panel.x)

    def add_line(sums: list[Array], line: Array) -> tuple[list[Array], None]:
        x = panel.x[:, line]
        weighted = stored(curvature[:, None, :, line] * x[:, None])  # (d, K, d, C)
        by_period = sums[2]
        if PERIOD in layout.sides and layout.period is None:
            by_period = by_period.at[..., line].set(weighted.sum(-1))
        elif PERIOD in layout.sides and layout.period is not None:
            by_period = by_period.at[..., layout.period[line]].add(weighted, mode="promise_in_bounds")
        return [sums[0] + jnp.tensordot(weighted, x, (3, 1)), sums[1] + weighted, by_period], None

    sums = [jnp.zeros((dim, n_terms, dim, size)) for size in (n_terms, panel.y.shape[1], layout.size(PERIOD))]
    own, by_column, by_period = lax.scan(add_line, sums, jnp.arange(len(panel.y)))[0]
    by_side = {UNIT: by_column if layout.unit is None else layout.sum(UNIT, by_column[..., None, :]), PERIOD: by_period}
    effects = {side: by_side[side].reshape(dim * n_terms, dim, layout.size(side)) for side in layout.sides}
    return Params(own.reshape(dim * n_terms, dim * n_terms), effects)


def _common_columns(panel: Panel, parts: Information) -> Params:
    """J's columns for the common parameters, stacked on a leading axis."""
    slopes = _slope_columns(panel, parts.curvature)
    if not len(parts.mixed):
        return slopes
    extras = lax.map(lambda column: panel.gather(*column), (parts.mixed, parts.extras))
    slopes = slopes._replace(common=jnp.hstack([slopes.common, extras.common[:, : len(slopes.common)].T]))
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), slopes, extras)


def _across(layout: Layout, curvature: Array, source: str, target: str, values: Array) -> Array:
    """J's block between the two sides, times a vector on the source side."""
    return layout.sum(target, blocks.apply(curvature, layout.spread(source, values)))


def _factor_short_side(panel: Panel, curvature: Array, long_root: Array) -> tuple[Array, Array]:
    layout = panel.layout
    long_side, short_side = layout.sides
    own = layout.sum(short_side, curvature)
    n_levels, free = own.shape[-1], panel.free[short_side].ravel()
    block = (own[:, :, :, None] * jnp.eye(n_levels)).transpose(0, 2, 1, 3).reshape(len(free), len(free))
    block -= eliminated_part(layout, blocks.product(layout.spread(long_side, long_root), curvature))
    diagonal = jnp.where(free, blocks.diagonal(own).ravel(), 0.0)
    ridge = jnp.where(free, _RIDGE * (diagonal + 1e-6 * diagonal.max()), 1.0)
    factor = lax.linalg.cholesky(jnp.where(free[:, None] & free, block, 0.0) + jnp.diag(ridge), symmetrize_input=False)
    return factor, free & (jnp.diagonal(factor) ** 2 > 10 * _RIDGE * diagonal.sum())


def _invert_common(profiled: Array, diagonal: Array, movable: Array) -> tuple[Array, Array]:
    """A symmetric root of the inverse. Eigenvalues lose their sign, so that a Newton step always points uphill."""
    if not len(diagonal):
        return profiled, jnp.ones(())
    scale = jnp.where(movable & (diagonal != 0), jnp.abs(diagonal) ** -0.5, 0.0)
    values, vectors = jnp.linalg.eigh(profiled * scale * scale[:, None] + jnp.diag(jnp.where(movable, 0.0, 1.0)))
    root = (vectors * jnp.maximum(jnp.abs(values), _SMALLEST_EIGENVALUE) ** -0.5) @ vectors.T
    return scale[:, None] * root * movable, values[0]


def factor(panel: Panel, parts: Information, movable: Array, added: Array | float = 0.0) -> Arrow:
    """Factor J, with `added` (p, p) on its common block. Common parameters that are not `movable` stay put."""
    parts = parts._replace(curvature=stored(parts.curvature))
    layout, curvature = panel.layout, parts.curvature
    long_side = layout.sides[0]
    columns = _common_columns(panel, parts)
    long_block = layout.sum(long_side, curvature)
    long_root = blocks.inverse_root(long_block, panel.free[long_side])
    long_inverse = blocks.product(blocks.transpose(long_root), long_root)
    long_common = columns.effects[long_side]
    carried = jax.vmap(blocks.apply, (None, 0))(long_inverse, long_common)
    profiled = columns.common + added - jnp.tensordot(long_common, carried, ((1, 2), (1, 2)))

    short_factor, short_free, short_common = jnp.zeros((0, 0)), jnp.zeros(0, bool), jnp.zeros((0, len(movable)))
    for short_side in layout.sides[1:]:
        short_factor, short_free = _factor_short_side(panel, curvature, long_root)
        if layout.period is None:
            taken = jnp.einsum("abtn,pan->pbt" if long_side == UNIT else "abtn,pat->pbn", curvature, carried)
        else:
            taken = lax.map(lambda column, to=short_side: _across(layout, curvature, long_side, to, column), carried)
        cross = ((columns.effects[short_side] - taken) * panel.free[short_side]).reshape(len(movable), len(short_free))
        short_common = solve_triangular(short_factor, cross.T, lower=True)
        profiled -= short_common.T @ short_common

    diagonal = jnp.diagonal(columns.common)
    common_root, smallest = _invert_common(profiled, diagonal, movable)
    return Arrow(
        curvature=curvature,
        long_block=long_block,
        long_inverse=long_inverse,
        long_root=long_root,
        long_common=long_common,
        short_factor=short_factor,
        short_free=short_free,
        short_common=short_common * short_free[:, None],
        common_diagonal=diagonal,
        profiled=profiled,
        common_root=common_root,
        smallest_eigenvalue=smallest,
    )


def with_least_curvature(arrow: Arrow, panel: Panel, model: Model) -> Arrow:
    """A nearly perfect fit leaves a group no curvature in J, but a penalty gives it some: whiten as if it had."""
    if not model.outcome.discrete:
        return arrow
    side = panel.layout.sides[0]
    lacking = jnp.maximum(_LEAST_CURVATURE * panel.copies(side) - blocks.diagonal(arrow.long_block), 0.0)
    block = arrow.long_block + blocks.identity_like(arrow.long_block) * lacking
    return arrow._replace(long_root=blocks.inverse_root(block, panel.free[side]))


def colour(arrow: Arrow, layout: Layout, white: White) -> Params:
    """M z: a move of the common parameters carries the effects along, and the shorter side carries the longer."""
    long_side, n_short = layout.sides[0], len(arrow.short_free)
    common = arrow.common_root @ white.border[n_short:]
    pull = jnp.tensordot(common, arrow.long_common, 1)
    effects = {}
    for short_side in layout.sides[1:]:
        own = white.border[:n_short] * arrow.short_free - arrow.short_common @ common
        short = solve_triangular(arrow.short_factor, own, lower=True, trans="T").reshape(len(white.long), -1)
        effects[short_side] = short
        pull += _across(layout, arrow.curvature, short_side, long_side, short)
    own = blocks.apply(blocks.transpose(arrow.long_root), white.long)
    return Params(common, effects | {long_side: own - blocks.apply(arrow.long_inverse, pull)})


def origin(arrow: Arrow) -> White:
    return White(jnp.zeros(arrow.long_root.shape[1:]), jnp.zeros(len(arrow.short_free) + len(arrow.profiled)))


def whiten(arrow: Arrow, layout: Layout, gradient: Params) -> White:
    """M' g: a gradient in whitened coordinates. Its squared length is g' J⁻¹ g."""
    return jax.linear_transpose(lambda white: colour(arrow, layout, white), origin(arrow))(gradient)[0]


def solve(arrow: Arrow, layout: Layout, gradient: Params) -> Params:
    """J⁻¹ g."""
    return colour(arrow, layout, whiten(arrow, layout, gradient))


def n_free_effects(arrow: Arrow, panel: Panel) -> Array:
    """How many effects are identified, a unit counting as often as its weight says."""
    long_side, *rest = panel.layout.sides
    count = (panel.free[long_side] * panel.copies(long_side)).sum()
    for short_side in rest:
        free = panel.free[short_side]
        count += (free * panel.copies(short_side)).sum() - (free.sum() - arrow.short_free.sum())
    return count
