"""NumPyro's NUTS on the same log density, in coordinates whitened by the arrow factor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.core.density import Density
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import White
from twoway_jax.core.panel import Params, add, choose, dot
from twoway_jax.samplers.kernel import Anchor, Draw


class NUTSState(NamedTuple):
    """One chain's position under `WhitenedNUTS`."""

    params: Params
    hamiltonian: Any  # NumPyro's HMCState


def _params_at(density: Density, anchor: Anchor, position: White) -> Params:
    return add(anchor.mode, arrows.colour(anchor.arrow, density.panel.layout, position))


def _live(density: Density, anchor: Anchor) -> White:
    """Which whitened coordinates move anything."""
    border = jnp.concatenate([anchor.arrow.corner.free, anchor.movable])
    return White(density.panel.free[density.panel.layout.sides[0]], border)


@dataclass(frozen=True)
class WhitenedNUTS:
    """NumPyro's No-U-Turn sampler, in coordinates where the posterior is about a standard normal."""

    warmup: int = 200
    target_accept: float = 0.8

    def _numpyro(self, density: Density, anchor: Anchor, start: White, key: Array) -> tuple[Any, Callable[..., Any]]:
        from numpyro.infer.hmc import hmc

        def potential(position: White) -> Array:
            # Coordinates that move nothing get a standard normal of their own, to keep the target proper.
            idle = jax.tree.map(lambda values, live: jnp.where(live, 0.0, values), position, _live(density, anchor))
            return 0.5 * dot(idle, idle) - density(_params_at(density, anchor, position))

        initialise, sample = hmc(potential, algo="NUTS")
        settings = {"step_size": 0.3, "adapt_mass_matrix": False, "target_accept_prob": self.target_accept}
        return initialise(start, self.warmup, rng_key=key, **settings), sample

    def begin(self, density: Density, anchor: Anchor, offset: Array, key: Array) -> NUTSState:
        effect_key, chain_key = jax.random.split(key)
        origin = arrows.origin(anchor.arrow)
        border = jnp.append(jnp.zeros(len(anchor.arrow.corner.free)), offset)
        # From the mode itself, far from the typical set, the first trajectories would drive the step size down.
        start = White(0.7 * jax.random.normal(effect_key, origin.long.shape), border)
        usable = jnp.isfinite(density(_params_at(density, anchor, start)))
        start = choose(usable, start, origin)
        return NUTSState(_params_at(density, anchor, start), self._numpyro(density, anchor, start, chain_key)[0])

    def step(
        self, density: Density, anchor: Anchor, state: NUTSState, key: Array, number: Array
    ) -> tuple[NUTSState, Draw]:
        # NumPyro's step works only after its initialiser has run in the same trace; XLA drops that unused work.
        _, sample = self._numpyro(density, anchor, state.hamiltonian.z, key)
        moved = sample(state.hamiltonian)
        params = _params_at(density, anchor, moved.z)
        gradient = -(moved.z_grad.border * _live(density, anchor).border)[len(anchor.arrow.corner.free) :]
        stats = {
            "lp": -moved.potential_energy,
            "energy": moved.energy,
            "acceptance_rate": moved.accept_prob,
            "diverging": moved.diverging,
            "n_steps": moved.num_steps,
            "step_size": moved.adapt_state.step_size,
        }
        return NUTSState(params, moved), Draw(params.common, gradient, stats)
