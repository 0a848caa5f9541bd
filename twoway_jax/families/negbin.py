"""Negative binomial, with the mean m = exp(eta) and the variance m + dispersion * m^2."""

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.families.counts import draw_poisson, exponential_mean, matching_two_moments
from twoway_jax.families.family import Extra, Extras, Family
from twoway_jax.families.special import factorial_rest, log_over_excess, stirling_error

_AS_GOOD_AS_POISSON = 1e-12


def loglik(y: Array, eta: Array, extra: Extras) -> Array:
    """Its value at m = y, less half the deviance. No term grows with the count, or as the dispersion vanishes."""
    dispersion, mean, positive = extra["dispersion"], jnp.exp(eta), jnp.where(y > 0, y, 1.0)
    at_mean, at_count = 1 + dispersion * mean, 1 + dispersion * y  # the variance over the mean
    best = stirling_error(dispersion / at_count) - stirling_error(dispersion) - 0.5 * jnp.log(at_count)
    per_mean, per_count = 1 / at_mean, 1 / at_count
    gain = jnp.where(y > 0, per_mean * log_over_excess(mean * per_mean * (at_count / positive)), 0.0)
    return best - factorial_rest(y) + (mean - y) * (gain - per_count * log_over_excess(at_mean * per_count))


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
