"""What the kernels are given, and what they give back."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from twoway_jax.core.density import Density
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.panel import Params


class Anchor(NamedTuple):
    """The penalised mode, and the shape of the posterior there."""

    mode: Params
    arrow: Arrow
    roots: dict[str, Array]  # side -> (d, d, G), R with R'R the inverse of each group's curvature
    prior_gradients: dict[str, dict[str, Array]]  # whose terms -> in whose effects -> (d, G)

    @property
    def movable(self) -> Array:
        """(p,) False for the directions that a test holds fixed, which have no column in the root."""
        return (self.arrow.common_root != 0).any(0)


class Draw(NamedTuple):
    """What is kept of one step of one chain."""

    common: Array  # (p,)
    gradient: Array  # (p,) of the log posterior, along the whitened common directions; zero if not computed
    stats: dict[str, Array]


class Kernel(Protocol):
    """One chain. A state is any pytree with the field `params`."""

    @property
    def warmup(self) -> int: ...

    def begin(self, density: Density, anchor: Anchor, offset: Array, key: Array) -> Any:
        """Start `offset` (p,) from the mode along the whitened common directions."""

    def step(self, density: Density, anchor: Anchor, state: Any, key: Array, number: Array) -> tuple[Any, Draw]:
        """Make the step of this number. The raw key (2,) is its own."""


def acceptance(log_ratio: Array) -> Array:
    """The probability of accepting; zero where the proposal's density is undefined."""
    return jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)


def learning_rate(number: Array, warmup: int) -> Array:
    """Robbins-Monro steps during the warm-up, and none after it, so that the kept chain is exact."""
    return jnp.where(number < warmup, 2.0 / jnp.sqrt(number + 4.0), 0.0)


def carry(density: Density, arrow: Arrow, step: Array) -> Params:
    """A whitened step of the common parameters, with the effects carried along by −J_φφ⁻¹ J_φβ."""
    white = arrows.origin(arrow)
    border = jnp.concatenate([jnp.zeros(len(arrow.corner.free)), step])
    return arrows.colour(arrow, density.panel.layout, white._replace(border=border))
