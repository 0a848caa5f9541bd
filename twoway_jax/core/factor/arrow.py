"""The arrow factor of J: factor once, apply often.

J's block for the longest side is block-diagonal. Eliminating it leaves a corner as large as the other sides, and
eliminating that leaves a matrix as large as the common parameters. The result is a map M from whitened coordinates to θ
with M M' = J⁻¹, which serves Newton's steps, L-BFGS, the samplers and the standard errors alike. Where the corner is
too large to factor, M is exact but for the corner's own coordinates, and `solve` iterates on those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from twoway_jax.core import blocks
from twoway_jax.core.derivatives import Information
from twoway_jax.core.factor import coupling
from twoway_jax.core.factor.corner import Factored, Scaled
from twoway_jax.core.layout import PERIOD, UNIT, Layout
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, dot, line_sums
from twoway_jax.runtime.compiled import computed_once

_MOST_TERMS_TO_FUSE = 8
PRECISION = 1e-6  # of an iterated solve, relative to its right-hand side; a variance has the square of this
_SMALLEST_EIGENVALUE = 1e-14
LEAST_CURVATURE = 0.3


def _line_sums(x: Array, curvature: Array) -> tuple[Array, Array]:
    """Σ h x x' (K, K), and each line's Σ h x (K, S). One reduction holds all the sums, so x is read only once."""
    weighted, pairs = [curvature * column for column in x], [(k, j) for k in range(len(x)) for j in range(k + 1)]
    terms = (*weighted, *(weighted[k] * x[j] for k, j in pairs))
    sums = jnp.stack(line_sums(*terms))
    places = [[len(x) + pairs.index((max(k, j), min(k, j))) for j in range(len(x))] for k in range(len(x))]
    return sums.sum(1)[jnp.array(places)], sums[: len(x)]


def _slope_columns(panel: Panel, curvature: Array) -> Params:
    """Line by line, so that h x never leaves the cache."""
    layout, dim, n_terms = panel.layout, len(curvature), len(panel.x)
    fused = dim == 1 and 0 < n_terms <= _MOST_TERMS_TO_FUSE and panel.is_large
    term_by_term = [*layout.sloped, *(side for side in layout.crossings if dim == 1)]
    plain = [side for side in layout.sides if side not in term_by_term]
    across = [side for side in plain if side != UNIT and not (fused and layout.index(side) is None)]

    def add_line(sums: tuple[Array, Array, dict[str, Array]], line: Array) -> tuple[Any, None]:
        (gram, by_column, by_side), x = sums, panel.x[:, line]
        weighted = curvature[:, None, :, line] * x[:, None]  # (d, K, d, C)
        if not fused:
            weighted = computed_once(weighted)
            gram += jnp.tensordot(weighted, x, (3, 1))

        def added(side: str) -> Array:
            if (index := layout.index(side)) is None:
                return by_side[side].at[..., line].set(weighted.sum(-1))
            return by_side[side].at[..., index[line]].add(weighted, mode="promise_in_bounds")

        return (gram, by_column + weighted, {side: added(side) for side in across}), None

    def zeros(size: int) -> Array:
        return jnp.zeros((dim, n_terms, dim, size))

    sums = zeros(n_terms), zeros(panel.y.shape[1]), {side: zeros(layout.size(side)) for side in across}
    gram, by_column, by_side = lax.scan(add_line, sums, jnp.arange(len(panel.y)))[0]
    if fused:
        gram, by_line = _line_sums(panel.x, curvature[0, 0])
        by_side.setdefault(PERIOD, by_line)
    by_side[UNIT] = by_column if layout.unit is None else layout.sum(UNIT, by_column[..., None, :])
    effects = {side: by_side[side].reshape(dim * n_terms, dim, layout.size(side)) for side in plain}
    if term_by_term:
        effects |= lax.map(lambda x: {side: layout.to_groups(side, curvature[0] * x) for side in term_by_term}, panel.x)
    return Params(gram.reshape(dim * n_terms, dim * n_terms), effects)


def common_columns(panel: Panel, parts: Information) -> Params:
    """J's columns for the common parameters, stacked on a leading axis."""
    slopes = _slope_columns(panel, parts.curvature)
    if not len(parts.mixed):
        return slopes
    extras = lax.map(lambda column: panel.gather(*column), (parts.mixed, parts.extras))
    slopes = slopes._replace(common=jnp.hstack([slopes.common, extras.common[:, : len(slopes.common)].T]))
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), slopes, extras)


class HeadStart(NamedTuple):
    """A start for the iterations on the corner, from a factor at a point nearby."""

    short_carry: Array | float = 0.0
    precision: Array | float = PRECISION


_FROM_NOTHING = HeadStart()


class White(NamedTuple):
    """Coordinates in which J is the identity."""

    long: Array  # (e, A)
    border: Array  # (d B + p,): the corner, then the common parameters


class Arrow(NamedTuple):
    """J's factor, for A groups on the longest side with effects of length e, B levels in the corner, and p others."""

    curvature: Array  # h, weighted, (d, d, S, C)
    long_block: Array  # (e, e, A)
    long_inverse: Array  # (e, e, A)
    long_root: Array  # (e, e, A), R with R'R the inverse
    long_common: Array  # (p, e, A), J's block between the common parameters and the longer side
    corner: Factored | Scaled
    short_carry: Array  # (p, d B), how the corner's effects follow each common parameter, negated
    common_diagonal: Array  # (p,) J's own diagonal
    profiled: Array  # (p, p), J for the common parameters with the effects profiled out
    common_root: Array  # (p, p), C with C C' the inverse of `profiled`
    smallest_eigenvalue: Array  # of `profiled`, relative to `common_diagonal`; negative away from a maximum


def _eliminate_corner(
    panel: Panel,
    curvature: Array,
    long_root: Array,
    long_inverse: Array,
    columns: Params,
    carried: Array,
    start: HeadStart,
) -> tuple[Factored | Scaled, Array, Array]:
    """The corner's solver, `short_carry`, and what the elimination takes from the common block."""
    layout, n_common = panel.layout, len(carried)
    if len(layout.sides) == 1:
        return Factored(jnp.zeros((0, 0)), jnp.zeros(0, bool)), jnp.zeros((n_common, 0)), jnp.zeros(())
    free = coupling.joined(layout, panel.free)
    by_level = coupling.level_curvatures(layout, curvature)
    if layout.is_crossed and not layout.sloped:
        taken = jnp.einsum("abtn,pan->pbt" if layout.sides[0] == UNIT else "abtn,pat->pbn", curvature, carried)
    else:
        taken = lax.map(lambda column: coupling.from_long(layout, curvature, column), carried)
    cross = ((coupling.joined(layout, columns.effects) - taken) * free).reshape(n_common, free.size)
    if not layout.iterative:
        factored = Factored.of(layout, curvature, by_level, free, long_root)
        return factored, *factored.solve_columns(cross)
    scaled = Scaled(blocks.inverse_root(by_level, free), free.ravel())
    white, errors = jax.vmap(scaled.whiten)(cross), start.precision * jnp.abs(jnp.diagonal(columns.common)) ** 0.5
    guess = jnp.broadcast_to(jnp.nan_to_num(start.short_carry), cross.shape).reshape(n_common, *free.shape)
    guess = jax.vmap(lambda one: scaled.whiten(blocks.apply(by_level, one)))(guess)

    def solve_one(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return scaled.refine(layout, curvature, long_inverse, white=column[0], error=column[1], guess=column[2])

    found, residual = lax.map(solve_one, (white, errors, guess))
    # With the residual's term, the error is of the second order.
    product = white @ found.T + found @ residual.T
    return scaled, jax.vmap(scaled.colour)(found), 0.5 * (product + product.T)


def _invert_common(profiled: Array, diagonal: Array, movable: Array) -> tuple[Array, Array]:
    """A symmetric root of the inverse. Eigenvalues lose their sign, so that a Newton step always points uphill."""
    if not len(diagonal):
        return profiled, jnp.ones(())
    scale = jnp.where(movable & (diagonal != 0), jnp.abs(diagonal) ** -0.5, 0.0)
    values, vectors = jnp.linalg.eigh(profiled * scale * scale[:, None] + jnp.diag(jnp.where(movable, 0.0, 1.0)))
    root = (vectors * jnp.maximum(jnp.abs(values), _SMALLEST_EIGENVALUE) ** -0.5) @ vectors.T
    return scale[:, None] * root * movable, values[0]


def _invert_through(mix: Array, inner: Arrow, movable: Array, added: Array | float) -> tuple[Array, Array]:
    """As `_invert_common`, from the factor of the mixed columns. QR keeps the digits that a product would lose."""
    size, scale = len(movable), jnp.abs(inner.common_diagonal) ** 0.5
    slopes = [mix] * len(inner.curvature)
    mix = block_diag(*slopes, jnp.eye(size - len(mix) * len(slopes))) / scale[:, None]
    profiled = inner.profiled / scale / scale[:, None] + mix @ (added * jnp.ones((size, size))) @ mix.T
    unmix = solve_triangular(mix, jnp.eye(size), lower=True)
    turn, triangle = jnp.linalg.qr(jnp.vstack([unmix.T * movable, jnp.diag(1.0 - movable)]))
    turned = turn.T @ block_diag(profiled, jnp.eye(size)) @ turn
    root, smallest = _invert_common(turned, jnp.ones(size), movable)
    return solve_triangular(triangle, root) * movable[:, None], smallest


def factor(
    panel: Panel, parts: Information, movable: Array, added: Array | float = 0.0, start: HeadStart = _FROM_NOTHING
) -> Arrow:
    """Factor J, with `added` (p, p) on its common block. Common parameters that are not `movable` stay put."""
    arrow = _factor(panel, parts, movable, added, start)
    if panel.basis is None:
        return arrow
    mixed = jnp.tensordot(panel.basis.mix, panel.x, 1) - jax.vmap(panel.spread)(panel.basis.effects)[:, 0]
    inner = _factor(replace(panel, x=mixed), parts, movable, 0.0, _FROM_NOTHING)
    common_root, smallest = _invert_through(panel.basis.mix, inner, movable, added)
    return arrow._replace(common_root=common_root, smallest_eigenvalue=smallest)


def _factor(panel: Panel, parts: Information, movable: Array, added: Array | float, start: HeadStart) -> Arrow:
    parts = parts._replace(curvature=computed_once(parts.curvature))
    layout, curvature = panel.layout, parts.curvature
    long_side = layout.sides[0]
    columns = common_columns(panel, parts)
    long_block = layout.information(long_side, curvature)
    long_root = blocks.inverse_root(long_block, panel.free[long_side])
    long_inverse = blocks.product(blocks.transpose(long_root), long_root)
    long_common = columns.effects[long_side]
    carried = jax.vmap(blocks.apply, (None, 0))(long_inverse, long_common)
    profiled = columns.common + added - jnp.tensordot(long_common, carried, ((1, 2), (1, 2)))

    corner, short_carry, taken = _eliminate_corner(panel, curvature, long_root, long_inverse, columns, carried, start)
    profiled -= taken
    diagonal = jnp.diagonal(columns.common)
    common_root, smallest = _invert_common(profiled, diagonal, movable)
    return Arrow(
        curvature=curvature,
        long_block=long_block,
        long_inverse=long_inverse,
        long_root=long_root,
        long_common=long_common,
        corner=corner,
        short_carry=short_carry,
        common_diagonal=diagonal,
        profiled=profiled,
        common_root=common_root,
        smallest_eigenvalue=smallest,
    )


def with_all_movable(arrow: Arrow) -> Arrow:
    """The same factor with no common parameter held, for a panel without a `basis`. It reads no row."""
    root, smallest = _invert_common(arrow.profiled, arrow.common_diagonal, jnp.ones(len(arrow.profiled), bool))
    return arrow._replace(common_root=root, smallest_eigenvalue=smallest)


def _lacking_curvature(arrow: Arrow, panel: Panel, least: Array | float) -> Array:
    """(e, A) what each effect's curvature falls short by. With slopes it counts net of the group's other effects."""
    side = panel.layout.sides[0]
    least = least * panel.copies(side)
    if side in panel.layout.sloped:
        return jnp.maximum(least - 1 / blocks.diagonal(arrow.long_inverse), 0.0)
    return jnp.maximum(least - blocks.diagonal(arrow.long_block), 0.0)


def without_steep_slopes(arrow: Arrow, panel: Panel, params: Params) -> Params:
    """Shrink the slopes that the data hardly hold, keeping the index of the rows that carry their group's curvature.

    A nearly separated group's slope can lie hundreds of steps from where a penalty puts it, on nearly level ground.
    """
    side = panel.layout.sides[0]
    is_slope = jnp.array([loading is not None for loading in panel.layout.loadings(side).columns])
    ridge, effects = _lacking_curvature(arrow, panel, LEAST_CURVATURE) * is_slope[:, None], params.effects[side]
    inverse = blocks.inverse(arrow.long_block + blocks.identity_like(arrow.long_block) * ridge, panel.free[side])
    return params._replace(effects=params.effects | {side: effects - blocks.apply(inverse, ridge * effects)})


def with_least_curvature(arrow: Arrow, panel: Panel, model: Model, least: Array | float = LEAST_CURVATURE) -> Arrow:
    """A nearly perfect fit leaves a group no curvature in J, but a penalty gives it some: whiten as if it had."""
    if not model.outcome.unitless:
        return arrow
    side = panel.layout.sides[0]
    lacking = _lacking_curvature(arrow, panel, least)
    block = arrow.long_block + blocks.identity_like(arrow.long_block) * lacking
    return arrow._replace(long_root=blocks.inverse_root(block, panel.free[side]))


def colour(arrow: Arrow, layout: Layout, white: White) -> Params:
    """M z: a move of the common parameters carries the effects along, and the corner carries the longest side."""
    n_short = len(arrow.corner.free)
    common = arrow.common_root @ white.border[n_short:]
    pull, effects = jnp.tensordot(common, arrow.long_common, 1), {}
    if n_short:
        short = arrow.corner.colour(white.border[:n_short]) - common @ arrow.short_carry
        short = short.reshape(len(arrow.curvature), -1)
        effects = coupling.parted(layout, short)
        pull += coupling.to_long(layout, arrow.curvature, short)
    direct = blocks.apply(blocks.transpose(arrow.long_root), white.long)
    return Params(common, effects | {layout.sides[0]: direct - blocks.apply(arrow.long_inverse, pull)})


def origin(arrow: Arrow) -> White:
    """Zero, in the factor's whitened coordinates."""
    return White(jnp.zeros(arrow.long_root.shape[1:]), jnp.zeros(len(arrow.corner.free) + len(arrow.profiled)))


def whiten(arrow: Arrow, layout: Layout, gradient: Params) -> White:
    """M' g: a gradient in whitened coordinates."""
    return jax.linear_transpose(lambda white: colour(arrow, layout, white), origin(arrow))(gradient)[0]


def refine(arrow: Arrow, layout: Layout, white: White, precision: Array | float = PRECISION) -> White:
    """(M' J M)⁻¹ z, which is z itself unless the corner is iterated on. Times M' g, it gives g' J⁻¹ g."""
    if not isinstance(arrow.corner, Scaled):
        return white
    short = slice(len(arrow.corner.free))
    error = precision * jnp.sqrt(dot(white, white))
    found, _ = arrow.corner.refine(layout, arrow.curvature, arrow.long_inverse, white.border[short], error)
    return white._replace(border=white.border.at[short].set(found))


def solve(arrow: Arrow, layout: Layout, gradient: Params) -> Params:
    """J⁻¹ g."""
    return colour(arrow, layout, refine(arrow, layout, whiten(arrow, layout, gradient)))


def variance(arrow: Arrow, layout: Layout, gradient: Params) -> Array:
    """g' J⁻¹ g."""
    white = whiten(arrow, layout, gradient)
    return dot(white, refine(arrow, layout, white))


def n_free_effects(arrow: Arrow, panel: Panel) -> Array:
    """How many effects are identified, a unit counting as often as its weight says. Iterating finds no rank."""
    short_sides = panel.layout.sides[1:]
    count = jnp.stack([(free * panel.copies(side)).sum() for side, free in panel.free.items()]).sum()
    redundant = sum(panel.free[side].sum() for side in short_sides) - arrow.corner.free.sum()
    return count - (len(short_sides) if panel.layout.iterative else redundant)
