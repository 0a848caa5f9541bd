"""Negative binomial, with the mean m = exp(eta) and the variance m + dispersion * m^2."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.families.counts import exponential_mean, matching_two_moments
from twoway_jax.families.family import Extra, Extras, Family
from twoway_jax.families.special import log_gamma, log_sigmoid

# Below this, rounding in the log gammas swamps the derivatives, and can pass for a maximum.
_LEAST_DISPERSION = 1e-6


def loglik(y: Array, eta: Array, extra: Extras) -> Array:
    size = 1 / extra["dispersion"]
    log_odds = eta - jnp.log(size)
    arrangements = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
    return arrangements + y * log_odds + (y + size) * log_sigmoid(-log_odds)


def sample(key: Array, eta: Array, extra: Extras) -> Array:
    mixing_key, count_key = jax.random.split(key)
    mixing = jax.random.gamma(mixing_key, 1 / extra["dispersion"]) * extra["dispersion"]
    return jax.random.poisson(count_key, mixing * jnp.exp(eta))


negbin = Family(
    "negbin",
    loglik,
    "count",
    mean=exponential_mean,
    extra={"dispersion": Extra(0.3, (_LEAST_DISPERSION, math.inf))},
    sample=sample,
    quadrature=lambda eta, extra: matching_two_moments(jnp.exp(eta), 1 + extra["dispersion"] * jnp.exp(eta)),
)
