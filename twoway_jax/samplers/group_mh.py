"""The default sampler: random blocks of the common parameters, then all units at once, then all periods at once.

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
from twoway_jax.samplers.kernel import Anchor, Draw, acceptance, carry, dispersed_start, learning_rate

BLOCK_SIZE = 12
_TARGET_ACCEPTANCE = 0.6


class State(NamedTuple):
    params: Params
    log_steps: dict[str, Array]  # ln a: one for "common", and one for each group of a side
    slope_shift: Array  # (d, B): how the prior's gradient in the shorter side's effects differs from that at the mode


class _Point(NamedTuple):
    params: Params
    value: Array
    gradient: Array  # along the whitened common directions
    short_gradient: Array
    rows: RowValues


def _langevin(step_size: Array, gradient: Array, noise: Array) -> Array:
    return step_size * gradient + jnp.sqrt(step_size * (2 - step_size)) * noise


def _proposal_ratio(step_size: Array, move: Array, noise: Array, new_gradient: Array) -> Array:
    """ln q(back) − ln q(forth), coordinate by coordinate."""
    return 0.5 * (noise**2 - (move + step_size * new_gradient) ** 2 / (step_size * (2 - step_size)))


def _move_common(density: Density, anchor: Anchor, state: State, key: Array) -> tuple[_Point, Array]:
    n_common, short_side = len(state.params.common), density.panel.layout.sides[-1]
    n_blocks, step_size = max(1, -(-n_common // BLOCK_SIZE)), jnp.exp(state.log_steps["common"])
    block_key, noise_key, accept_key = jax.random.split(key, 3)
    block_of = jax.random.permutation(block_key, n_common) % n_blocks if n_blocks > 1 else jnp.zeros(n_common, int)
    # Directions that a test holds fixed have no column in the root.
    block_of = jnp.where((anchor.arrow.common_root != 0).any(0), block_of, n_blocks)
    all_noise, uniforms = jax.random.normal(noise_key, (n_common,)), jax.random.uniform(accept_key, (n_blocks,))

    def with_rows(params: Params) -> tuple[Array, RowValues]:
        rows = density.rows_at(params)
        return density.total(rows, params.common), rows

    @jax.jit
    def evaluate(start: Params, move: Array) -> _Point:
        params, pull_back = jax.vjp(lambda step: add(start, carry(density, anchor.arrow, step)), move)
        (value, rows), gradient = jax.value_and_grad(with_rows, has_aux=True)(params)
        return _Point(params, value, pull_back(gradient)[0], gradient.effects[short_side], rows)

    def move_block(block: Array, progress: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, accepted = progress
        noise = jnp.where(block_of == block, all_noise, 0.0)
        move = jnp.where(block_of == block, _langevin(step_size, point.gradient, noise), 0.0)
        trial = evaluate(point.params, move)
        asymmetry = jnp.where(block_of == block, _proposal_ratio(step_size, move, noise, trial.gradient), 0.0)
        chance = jnp.where(block < 0, 0.0, acceptance(trial.value - point.value + asymmetry.sum()))
        return choose((block < 0) | (uniforms[block] < chance), trial, point), accepted + chance / n_blocks

    # Block -1 is empty: it evaluates the current point with the same compiled code as the proposals.
    shapes = jax.eval_shape(evaluate, state.params, all_noise)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.fori_loop(-1, n_blocks, move_block, (blank._replace(params=state.params), jnp.zeros(())))


def _move_groups(
    density: Density, anchor: Anchor, state: State, rows: RowValues, side: str, key: Array
) -> tuple[Params, RowValues, Array, Array]:
    """Each group accepts on its own, with the other side's prior terms taken as linear; one more test mends that."""
    panel, params, root = density.panel, state.params, anchor.roots[side]
    others = [other for other in panel.layout.sides if other != side]
    slope = sum((anchor.prior_gradients[other][side] for other in others), jnp.zeros_like(params.effects[side]))
    slope += state.slope_shift if side != panel.layout.sides[0] else 0.0
    drift, step_size = slope + anchor.prior_gradients[side][side], jnp.exp(state.log_steps[side])
    noise_key, accept_key, whole_key = jax.random.split(key, 3)

    def own(values: RowValues) -> tuple[Array, Array]:
        log_density = panel.group_sum(side, values.observed.value) + density.group_terms(values, side)
        return log_density, blocks.apply(root, panel.group_sum(side, values.observed.score) + drift)

    before, gradient = own(rows)
    noise = jax.random.normal(noise_key, gradient.shape) * panel.free[side]
    move = _langevin(step_size, gradient, noise)
    shift = blocks.apply(blocks.transpose(root), move)
    proposed = density.rows_at(params._replace(effects=params.effects | {side: params.effects[side] + shift}))
    after, new_gradient = own(proposed)
    asymmetry = sum(jnp.unstack(_proposal_ratio(step_size, move, noise, new_gradient)))
    chances = acceptance(after - before + blocks.inner(slope, shift) + asymmetry)
    taken = jax.random.uniform(accept_key, chances.shape) < chances
    shift = jnp.where(taken, shift, 0.0)
    moved = choose(panel.layout.spread(side, taken), proposed, rows)

    whole_chance = jnp.ones(())
    for other in others:
        change = jnp.sum(density.group_terms(moved, other) - density.group_terms(rows, other))
        whole_chance = acceptance(change - jnp.sum(slope * shift))
    whole = jax.random.uniform(whole_key) < whole_chance
    effects = params.effects | {side: params.effects[side] + jnp.where(whole, shift, 0.0)}
    return params._replace(effects=effects), choose(whole, moved, rows), chances, whole_chance


@dataclass(frozen=True)
class GroupMH:
    warmup: int = 100

    def begin(self, density: Density, anchor: Anchor, key: Array) -> State:
        effects = anchor.mode.effects
        log_steps = {side: jnp.zeros(values.shape[1:]) for side, values in effects.items()} | {"common": jnp.zeros(())}
        no_shift = jnp.zeros_like(effects[density.panel.layout.sides[-1]])
        return State(dispersed_start(density, anchor, key)[0], log_steps, no_shift)

    def step(self, density: Density, anchor: Anchor, state: State, key: Array, number: Array) -> tuple[State, Draw]:
        panel, rate = density.panel, learning_rate(number, self.warmup)
        sides = panel.layout.sides
        common_key, *side_keys = jax.random.split(key, 1 + len(sides))
        point, common_chance = _move_common(density, anchor, state, common_key)

        # Summed over a long side, the prior's gradient in the posterior's bulk is far from that at the mode.
        prior_gradient = point.short_gradient - panel.group_sum(sides[-1], point.rows.observed.score)
        surprise = prior_gradient - sum(anchor.prior_gradients[side][sides[-1]] for side in sides) - state.slope_shift
        slope_shift = state.slope_shift + 0.3 * rate * jnp.where(jnp.isfinite(surprise), surprise, 0.0)
        state, rows = state._replace(params=point.params, slope_shift=slope_shift), point.rows

        chances, stats = {"common": common_chance}, {"lp": point.value, "accept_common": common_chance}
        for side, side_key in zip(sides, side_keys, strict=True):
            params, rows, chances[side], whole_chance = _move_groups(density, anchor, state, rows, side, side_key)
            state, active = state._replace(params=params), panel.free[side].any(0)
            stats[f"accept_{side}s"] = jnp.sum(chances[side] * active) / active.sum()
            stats[f"accept_{side}s_jointly"] = whole_chance
        log_steps = {
            name: jnp.minimum(state.log_steps[name] + rate * (chance - _TARGET_ACCEPTANCE), 0.0)
            for name, chance in chances.items()
        }
        return state._replace(log_steps=log_steps), Draw(point.params.common, point.gradient, stats)
