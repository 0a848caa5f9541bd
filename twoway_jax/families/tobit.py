"""Tobit: a linear model with normal errors, whose outcome is seen only between a lower and an upper limit."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from twoway_jax.errors import TwowayError
from twoway_jax.families.family import Extra, Extras, Family
from twoway_jax.families.gaussian import loglik as uncensored_loglik
from twoway_jax.families.outcomes import Limits, end_of, limit_values
from twoway_jax.families.special import log_normal_cdf, normal_cdf


def loglik(limits: Limits, y: Array, eta: Array, extra: Extras) -> Array:
    """The log of the density of y, or at a limit of its probability."""
    end = end_of(limits, y, extra)
    return jnp.where(end == 0, uncensored_loglik(y, eta, extra), log_normal_cdf(end * (eta - y) / extra["sigma"]))


def _tails(limits: Limits, eta: Array, extra: Extras) -> list[tuple[int, Array, Array]]:
    """For each limit: its side (-1 or 1), its value, and the z with which Φ(z) is the chance of being there."""
    sides = zip((-1, 1), limits, limit_values(limits, extra), strict=True)
    return [(side, at, side * (eta - at) / extra["sigma"]) for side, limit, at in sides if limit is not None]


def chance_uncensored(limits: Limits, eta: Array, extra: Extras) -> Array:
    """The probability that the outcome lies between its limits."""
    first, *second = (z for _, _, z in _tails(limits, eta, extra))
    if not second:
        return normal_cdf(-first)
    # Taken in the tail where the two probabilities do not cancel.
    nearer = first > second[0]
    return normal_cdf(-jnp.where(nearer, first, second[0])) - normal_cdf(jnp.where(nearer, second[0], first))


def mean(limits: Limits, eta: Array, extra: Extras) -> Array:
    """The mean of the observed, censored outcome."""
    tails = (at * normal_cdf(z) - side * extra["sigma"] * norm.pdf(z) for side, at, z in _tails(limits, eta, extra))
    return sum(tails, eta * chance_uncensored(limits, eta, extra))


def sample(limits: Limits, key: Array, eta: Array, extra: Extras) -> Array:
    """One censored outcome."""
    return jnp.clip(eta + extra["sigma"] * jax.random.normal(key), *limit_values(limits, extra))


def quadrature(limits: Limits, eta: Array, extra: Extras) -> tuple[Array, Array]:
    """A node at each limit, and two between them with the uncensored outcomes' mean and variance."""
    tails, inside = _tails(limits, eta, extra), jnp.maximum(chance_uncensored(limits, eta, extra), 1e-300)
    centre = -sum(side * norm.pdf(z) for side, _, z in tails) / inside
    spread = jnp.sqrt(jnp.maximum(1 + sum(z * norm.pdf(z) for _, _, z in tails) / inside - centre**2, 0.0))
    nodes = [eta + extra["sigma"] * (centre + step) for step in (-spread, spread)] + [at for _, at, _ in tails]
    return jnp.array(nodes), jnp.array([inside / 2, inside / 2, *(normal_cdf(z) for _, _, z in tails)])


class _Tobit(Family):
    takes_limits = True

    def with_limits(self, limits: Limits) -> Family:
        if limits == (None, None):
            raise TwowayError("A tobit needs a limit in `censored`. With none, choose the family 'gaussian'.")
        return _between(limits)

    def __reduce__(self) -> tuple[Any, ...]:
        return _between, (self.censored_at,)


@cache
def _between(limits: Limits) -> Family:
    """One object for each pair of limits, since compiled code belongs to the object."""
    return _Tobit(
        "tobit",
        partial(loglik, limits),
        "real",
        mean=partial(mean, limits),
        extra={"sigma": Extra(lambda y: np.std(y), "positive", iterate=True)},
        sample=partial(sample, limits),
        quadrature=partial(quadrature, limits),
        censored_at=limits,
        means={"latent": lambda eta, extra: eta, "uncensored": partial(chance_uncensored, limits)},
    )


tobit = _between((0.0, None))
