"""The default sampler: random blocks of the common parameters, then all units at once, and each further side likewise.

Every proposal is a Langevin step in whitened coordinates, u' = u + a g + sqrt(a (2 - a)) ξ. For a standard normal
target it is always accepted, and at a = 1 it is an independent draw. The step a adapts downwards from 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.density import Density, RowValues
from twoway_jax.core.panel import Params, add, choose
from twoway_jax.runtime.compiled import computed_once
from twoway_jax.samplers.kernel import Anchor, Draw, acceptance, carry, learning_rate

BLOCK_SIZE = 12
_TARGET_ACCEPTANCE = 0.6


class GroupState(NamedTuple):
    """One chain's position and tuning under `GroupMH`."""

    params: Params
    log_steps: dict[str, Array]  # ln a: one for "common", and one for each group of a side
    # (d, G): how the prior's gradient in each shorter side's effects differs from that at the mode
    slope_shift: dict[str, Array]


class _Point(NamedTuple):
    params: Params
    value: Array
    gradient: Array  # along the whitened common directions
    short_gradient: dict[str, Array]
    rows: RowValues


class _Luck(NamedTuple):
    """One stage's random numbers."""

    normal: Array
    uniform: Array
    spare: Array  # uniform


def _draw_luck(key: Array, params: Params, sides: tuple[str, ...]) -> dict[str, _Luck]:
    """All of a sweep's random numbers, in two calls: one for the longer side, which may be sharded, and the rest."""

    def pairs(stream: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
        # This generator compiles five times faster than the default, and unlike Philox it can be sharded.
        own_key = jax.random.wrap_key_data(jnp.append(key, jnp.full(2, stream, key.dtype)), impl="threefry4x32")
        uniform = computed_once(jax.random.uniform(own_key, (3, *shape), minval=2.0**-53))
        # Box-Muller: JAX's own normals would need a second call, and compile slowly.
        return computed_once(jnp.sqrt(-2 * jnp.log(uniform[0])) * jnp.cos(2 * jnp.pi * uniform[1])), uniform[2]

    n_common, short_size = len(params.common), sum(params.effects[side].size for side in sides[1:])
    normal, uniform = pairs(0, params.effects[sides[0]].shape)
    (few_normal,), (few,) = pairs(1, (1, 2 * n_common + short_size + max(2, len(sides))))
    luck = {sides[0]: _Luck(normal, uniform[0], few[-1])}
    luck["common"] = _Luck(few_normal[:n_common], few[:n_common], few[n_common : 2 * n_common])
    used = 2 * n_common
    for place, side in enumerate(sides[1:]):
        shape, span = params.effects[side].shape, slice(used, used + params.effects[side].size)
        luck[side], used = (
            _Luck(few_normal[span].reshape(shape), few[span].reshape(shape)[0], few[-2 - place]),
            span.stop,
        )
    return luck


def _langevin(step_size: Array, gradient: Array, noise: Array) -> Array:
    return step_size * gradient + jnp.sqrt(step_size * (2 - step_size)) * noise


def _proposal_ratio(step_size: Array, move: Array, noise: Array, new_gradient: Array) -> Array:
    """ln q(back) − ln q(forth), coordinate by coordinate."""
    return 0.5 * (noise**2 - (move + step_size * new_gradient) ** 2 / (step_size * (2 - step_size)))


def _move_common(density: Density, anchor: Anchor, state: GroupState, luck: _Luck) -> tuple[_Point, Array]:
    n_common, short_sides = len(state.params.common), density.panel.layout.sides[1:]
    n_blocks, step_size = max(1, -(-n_common // BLOCK_SIZE)), jnp.exp(state.log_steps["common"])
    block_of = jnp.argsort(luck.spare) % n_blocks if n_blocks > 1 else jnp.zeros(n_common, int)
    block_of = jnp.where(anchor.movable, block_of, n_blocks)

    @jax.jit
    def evaluate(start: Params, move: Array) -> _Point:
        params, pull_back = jax.vjp(lambda step: add(start, carry(density, anchor.arrow, step)), move)
        value, gradient, rows = density.with_gradient(params)
        return _Point(
            params, value, pull_back(gradient)[0], {side: gradient.effects[side] for side in short_sides}, rows
        )

    def move_block(block: Array, progress: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, accepted = progress
        noise = jnp.where(block_of == block, luck.normal, 0.0)
        move = jnp.where(block_of == block, _langevin(step_size, point.gradient, noise), 0.0)
        trial = evaluate(point.params, move)
        asymmetry = jnp.where(block_of == block, _proposal_ratio(step_size, move, noise, trial.gradient), 0.0)
        chance = jnp.where(block < 0, 0.0, acceptance(trial.value - point.value + asymmetry.sum()))
        return choose((block < 0) | (luck.uniform[block] < chance), trial, point), accepted + chance / n_blocks

    # Block -1 is empty: it evaluates the current point with the same compiled code as the proposals.
    shapes = jax.eval_shape(evaluate, state.params, luck.normal)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.fori_loop(-1, n_blocks, move_block, (blank._replace(params=state.params), jnp.zeros(())))


def _move_groups(
    density: Density, anchor: Anchor, state: GroupState, rows: RowValues, side: str, luck: _Luck
) -> tuple[Params, RowValues, Array, Array]:
    """Each group accepts on its own, with the other sides' prior terms taken as linear; one more test mends that."""
    panel, params, root = density.panel, state.params, anchor.roots[side]
    others = [other for other in panel.layout.sides if other != side]
    slope = sum((anchor.prior_gradients[other][side] for other in others), jnp.zeros_like(params.effects[side]))
    slope += state.slope_shift.get(side, 0.0)
    drift, step_size = slope + anchor.prior_gradients[side][side], jnp.exp(state.log_steps[side])

    def own(values: RowValues) -> tuple[Array, Array]:
        log_density = panel.group_sum(side, values.observed.value) + density.group_terms(values, side)
        return log_density, blocks.apply(root, panel.group_score(side, values.observed.score) + drift)

    before, gradient = own(rows)
    noise = luck.normal * panel.free[side]
    move = computed_once(_langevin(step_size, gradient, noise))
    shift = blocks.apply(blocks.transpose(root), move)
    proposed = density.rows_at(params._replace(effects=params.effects | {side: params.effects[side] + shift}))
    after, new_gradient = own(proposed)
    asymmetry = sum(jnp.unstack(_proposal_ratio(step_size, move, noise, new_gradient)))
    chances = computed_once(acceptance(after - before + blocks.inner(slope, shift) + asymmetry))
    taken = luck.uniform < chances
    shift = jnp.where(taken, shift, 0.0)
    moved = jax.tree.map(computed_once, choose(panel.layout.spread(side, taken), proposed, rows))

    change = sum(jnp.sum(density.group_terms(moved, other) - density.group_terms(rows, other)) for other in others)
    whole_chance = acceptance(change - jnp.sum(slope * shift))
    whole = luck.spare < whole_chance
    effects = params.effects | {side: params.effects[side] + jnp.where(whole, shift, 0.0)}
    return params._replace(effects=effects), choose(whole, moved, rows), chances, whole_chance


def _surprise(density: Density, anchor: Anchor, point: _Point, side: str, known: Array) -> Array:
    """Summed over many rows, the prior's gradient in the posterior's bulk is far from that at the mode."""
    panel, sides = density.panel, density.panel.layout.sides
    prior_gradient = point.short_gradient[side] - panel.group_score(side, point.rows.observed.score)
    gap = prior_gradient - sum(anchor.prior_gradients[whose][side] for whose in sides)
    # For N groups of T rows, that gap is √N / T times the draws' own noise, so it is shrunk accordingly.
    n_long = panel.layout.size(sides[0])
    surprise = gap / (1 + (panel.y.size / n_long) ** 2 / n_long) - known
    return jnp.where(jnp.isfinite(surprise), surprise, 0.0)


@dataclass(frozen=True)
class GroupMH:
    """Metropolis-Hastings that moves all the groups of a set side by side, and the common parameters in turn."""

    warmup: int = 50

    def begin(self, density: Density, anchor: Anchor, offset: Array, key: Array) -> GroupState:
        effects = anchor.mode.effects
        log_steps = {side: jnp.zeros(values.shape[1:]) for side, values in effects.items()} | {"common": jnp.zeros(())}
        no_shift = {side: jnp.zeros_like(effects[side]) for side in density.panel.layout.sides[1:]}
        return GroupState(add(anchor.mode, carry(density, anchor.arrow, offset)), log_steps, no_shift)

    def step(
        self, density: Density, anchor: Anchor, state: GroupState, key: Array, number: Array
    ) -> tuple[GroupState, Draw]:
        panel, rate = density.panel, learning_rate(number, self.warmup)
        sides = panel.layout.sides
        luck = _draw_luck(key, state.params, sides)
        point, common_chance = _move_common(density, anchor, state, luck["common"])

        slope_shift = {
            side: shift + 0.3 * rate * _surprise(density, anchor, point, side, shift)
            for side, shift in state.slope_shift.items()
        }
        state, rows = state._replace(params=point.params, slope_shift=slope_shift), point.rows

        chances, stats = {"common": common_chance}, {"lp": point.value, "accept_common": common_chance}
        for side in sides:
            params, rows, chances[side], whole_chance = _move_groups(density, anchor, state, rows, side, luck[side])
            state, active = state._replace(params=params), panel.free[side].any(0)
            stats[f"accept_{side}s"] = jnp.sum(chances[side] * active) / active.sum()
            stats[f"accept_{side}s_jointly"] = whole_chance
            # A joint test that keeps refusing would freeze the side, so it shortens the steps too.
            chances[side] *= whole_chance
        log_steps = {
            name: jnp.minimum(state.log_steps[name] + rate * (chance - _TARGET_ACCEPTANCE), 0.0)
            for name, chance in chances.items()
        }
        # A dispersed start can lie outside the posterior's support, and then gives way to the mode.
        params = choose(jnp.isfinite(point.value), state.params, anchor.mode)
        return GroupState(params, log_steps, slope_shift), Draw(point.params.common, point.gradient, stats)
