"""What the count families share."""

import jax.numpy as jnp
from jax import Array

from twoway_jax.families.family import Extras


def exponential_mean(eta: Array, extra: Extras) -> Array:
    return jnp.exp(eta)


def matching_two_moments(mean: Array, variance_over_mean: Array | float) -> tuple[Array, Array]:
    """Two nodes, one at zero, that integrate quadratics in y exactly: enough where the score is linear in y."""
    upper = mean + variance_over_mean
    return jnp.stack([jnp.zeros_like(upper), upper]), jnp.stack([variance_over_mean / upper, mean / upper])
