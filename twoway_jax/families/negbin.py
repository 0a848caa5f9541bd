"""Negative binomial, with the mean m = exp(eta) and the variance m + dispersion * m^2."""

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.families.counts import draw_poisson, exponential_mean, matching_two_moments
from twoway_jax.families.family import Extra, Extras, Family
from twoway_jax.families.special import NEAR_ZERO, factorial_rest, log1p_over_near_zero, stirling_error

_AS_GOOD_AS_POISSON = 1e-12


def _scaled_log(ratio: Array, rate: Array, distance: Array) -> Array:
    """ln(ratio) / rate, where the ratio is 1 + rate * distance: precise however small the rate."""
    near = jnp.abs(rate * distance) < NEAR_ZERO
    series = distance * log1p_over_near_zero(jnp.where(near, rate * distance, 0.0))
    return jnp.where(near, series, jnp.log(ratio) / jnp.where(near, 1.0, rate))


def loglik(y: Array, eta: Array, extra: Extras) -> Array:
    """Its value at m = y, less half the deviance. No term grows with the count, or as the dispersion vanishes."""
    dispersion, mean, positive = extra["dispersion"], jnp.exp(eta), jnp.where(y > 0, y, 1.0)
    at_mean, at_count = 1 + dispersion * mean, 1 + dispersion * y  # the variance over the mean
    best = stirling_error(dispersion / at_count) - stirling_error(dispersion) - 0.5 * jnp.log(at_count)
    gain = _scaled_log(mean / at_mean * (at_count / positive), 1 / positive, (mean - y) / at_mean)
    loss = _scaled_log(at_mean / at_count, dispersion, (mean - y) / at_count)
    return best - factorial_rest(y) + jnp.where(y > 0, gain, 0.0) - loss


def sample(key: Array, eta: Array, extra: Extras) -> Array:
    mixing_key, count_key = jax.random.split(key)
    mixing = jax.random.gamma(mixing_key, 1 / extra["dispersion"]) * extra["dispersion"]
    return draw_poisson(count_key, mixing * jnp.exp(eta))


negbin = Family(
    "negbin",
    loglik,
    "count",
    mean=exponential_mean,
    extra={"dispersion": Extra(0.3, "positive", floor=_AS_GOOD_AS_POISSON)},
    sample=sample,
    quadrature=lambda eta, extra: matching_two_moments(jnp.exp(eta), 1 + extra["dispersion"] * jnp.exp(eta)),
)
