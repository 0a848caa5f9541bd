"""Poisson, with the mean exp(eta)."""

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.families.counts import exponential_mean, matching_two_moments
from twoway_jax.families.family import Extras, Family
from twoway_jax.families.special import log_gamma


def loglik(y: Array, eta: Array, extra: Extras) -> Array:
    return y * eta - jnp.exp(eta) - log_gamma(y + 1)


poisson = Family(
    "poisson",
    loglik,
    "count",
    mean=exponential_mean,
    sample=lambda key, eta, extra: jax.random.poisson(key, jnp.exp(eta)),
    quadrature=lambda eta, extra: matching_two_moments(jnp.exp(eta), 1.0),
    canonical=True,
)
