"""Ordered probit: P(y <= k) = Φ(cuts[k] - eta)."""

import jax.numpy as jnp
from jax import Array

from twoway_jax.families.family import Extras, Family
from twoway_jax.families.special import log_normal_cdf


def loglik(y: Array, eta: Array, extra: Extras) -> Array:
    cuts = extra["cuts"]
    top, bottom = jnp.append(cuts, 0.0)[y] - eta, jnp.append(0.0, cuts)[y] - eta
    first, last = y == 0, y == len(cuts)
    # Mirror the interval into the lower tail, where the two probabilities do not cancel.
    mirrored = last | (~first & (top + bottom > 0))
    log_near = log_normal_cdf(jnp.where(mirrored, -bottom, top))
    log_far = log_normal_cdf(jnp.where(mirrored, -top, bottom))
    open_ended = first | last
    ratio = jnp.exp(jnp.where(open_ended, -1.0, log_far - log_near))
    return log_near + jnp.where(open_ended, 0.0, jnp.log(1 - ratio))


oprobit = Family("oprobit", loglik, "ordered")
