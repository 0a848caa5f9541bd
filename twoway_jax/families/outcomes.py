"""The kinds of outcome. They tell the estimators what a family's name never does."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


def _start_at_zero(mean: Array) -> Array:
    return jnp.zeros_like(mean)


def _start_at_log_odds(mean: Array) -> Array:
    # Shrunk, so that it also suits links with thinner tails than the logit's.
    return 0.8 * jnp.log((mean + 0.05) / (1.05 - mean))


def _start_at_log(mean: Array) -> Array:
    return jnp.log(jnp.maximum(mean, 1e-3))


def _start_at_mean(mean: Array) -> Array:
    return mean


@dataclass(frozen=True)
class Outcome:
    """What is known of an outcome before its likelihood is."""

    start: Callable[[Array], Array]  # a first guess at a group's index, from its mean outcome
    discrete: bool = True  # it takes the values 0, 1, 2, ..., and the index has no unit of measure
    finite: bool = False  # it has a last category
    labelled: bool = False  # its values are codes: the likelihood gets an integer, and the mean is each one's share
    has_cutoffs: bool = False
    vector_index: bool = False  # one index for each category but the base


OUTCOMES = {
    "binary": Outcome(_start_at_log_odds, finite=True),
    "ordered": Outcome(_start_at_zero, finite=True, labelled=True, has_cutoffs=True),
    "categorical": Outcome(_start_at_zero, finite=True, labelled=True, vector_index=True),
    "count": Outcome(_start_at_log),
    "real": Outcome(_start_at_mean, discrete=False),
}
