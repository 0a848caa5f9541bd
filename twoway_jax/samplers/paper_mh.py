"""Algorithm 1 of Yan et al. (2026): random walks on random blocks of 8 to 12 from all coordinates."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from twoway_jax.core import blocks
from twoway_jax.core.density import Density
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params, add, choose
from twoway_jax.samplers.kernel import Anchor, Draw, acceptance, carry, learning_rate

THINNING = 10
_SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 12
_PILOT_ACCEPTANCE = 0.225
_PILOT_DRAWS = 200


class PaperState(NamedTuple):
    """One chain's position and tuning under the paper's sampler."""

    params: Params
    value: Array
    log_scale: Array  # of the pilot run's diagonal proposal
    pilot: Array  # (draws, coordinates): a block's covariance comes from these, so the whole one is never built


def _spreads(density: Density, anchor: Anchor) -> Array:
    """Each coordinate's standard deviation given the others; zero for those held, the first unit's effect too."""
    common = jnp.where(anchor.movable, jnp.abs(anchor.arrow.common_diagonal) ** -0.5, 0.0)
    effects = {side: jnp.sqrt(blocks.inner(root, root)) for side, root in anchor.roots.items()}
    if UNIT in effects and len(effects) > 1:
        first_full_unit = jnp.argmax(density.panel.free[UNIT].sum(0))
        effects[UNIT] = effects[UNIT].at[:, first_full_unit].set(0.0)
    return ravel_pytree(Params(common, effects))[0]


@dataclass(frozen=True)
class PaperMH:
    """The warm-up is the pilot run: it tunes a diagonal proposal, and its second half gives the covariance."""

    warmup: int = 600

    @property
    def _n_pilot(self) -> int:
        return max(1, min(_PILOT_DRAWS, self.warmup // 2))

    def begin(self, density: Density, anchor: Anchor, offset: Array, key: Array) -> PaperState:
        pilot = jnp.tile(ravel_pytree(anchor.mode)[0], (self._n_pilot, 1))
        start = add(anchor.mode, carry(density, anchor.arrow, offset))
        start = choose(jnp.isfinite(density(start)), start, anchor.mode)
        return PaperState(start, density(start), jnp.log(jnp.array(0.7, float)), pilot)

    def step(
        self, density: Density, anchor: Anchor, state: PaperState, key: Array, number: Array
    ) -> tuple[PaperState, Draw]:
        position, unravel = ravel_pytree(state.params)
        spreads = _spreads(density, anchor)
        largest = min(_LARGEST_BLOCK, len(position))

        def iterate(current: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
            size_key, block_key, noise_key, accept_key = jax.random.split(key, 4)
            size = jax.random.randint(size_key, (), _SMALLEST_BLOCK, _LARGEST_BLOCK + 1)
            _, block = lax.top_k((spreads > 0) + jax.random.uniform(block_key, spreads.shape, jnp.float32), largest)
            # The small diagonal keeps a coordinate moving if the pilot run never did.
            covariance = jnp.cov(state.pilot[:, block].T, bias=True) + jnp.diag(1e-4 * spreads[block] ** 2 + 1e-300)
            noise = jax.random.normal(noise_key, (largest,))
            tuned = 2.38 / jnp.sqrt(size) * jnp.linalg.cholesky(covariance) @ noise
            move = jnp.where(number < self.warmup, jnp.exp(state.log_scale) * spreads[block] * noise, tuned)
            trial = current[0].at[block].add(jnp.where((jnp.arange(largest) < size) & (spreads[block] > 0), move, 0.0))
            value = density(unravel(trial))
            chance = acceptance(value - current[1])
            return choose(jax.random.uniform(accept_key) < chance, (trial, value), current), chance

        (position, value), chances = lax.scan(iterate, (position, state.value), jax.random.split(key, THINNING))
        log_scale = state.log_scale + learning_rate(number, self.warmup) * (chances.mean() - _PILOT_ACCEPTANCE)
        half = max(1, self.warmup // 2)
        slot = jnp.clip((number - (self.warmup - half)) * self._n_pilot // half, 0, self._n_pilot - 1)
        pilot = state.pilot.at[slot].set(jnp.where(number < self.warmup, position, state.pilot[slot]))
        params = unravel(position)
        draw = Draw(params.common, jnp.zeros_like(params.common), {"lp": value, "accept_blocks": chances.mean()})
        return PaperState(params, value, log_scale, pilot), draw
