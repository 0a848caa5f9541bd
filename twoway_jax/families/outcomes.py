"""The kinds of outcome, and the limits at which one is censored. They tell what a family's name never does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.errors import TwowayError

TRIALS = "trials"
Limit = float | str | None
Limits = tuple[Limit, Limit]


def _start_at_zero(mean: Array) -> Array:
    return jnp.zeros_like(mean)


def _start_at_log_odds(mean: Array) -> Array:
    # Shrunk, so that it also suits links with thinner tails than the logit's.
    return 0.8 * jnp.log((mean + 0.05) / (1.05 - mean))


def _start_at_log(mean: Array) -> Array:
    return jnp.log(jnp.maximum(mean, 1e-3))


def _start_at_log_rate(mean: Array) -> Array:
    # About the rate at which the positive counts have this mean.
    return _start_at_log(mean - 1 / jnp.maximum(mean, 1.0))


def _start_at_log_amount(mean: Array) -> Array:
    # An amount has a unit of measure, so no floor would suit all data.
    return jnp.log(jnp.where(mean > 0, mean, 1.0))


def _start_at_mean(mean: Array) -> Array:
    return mean


@dataclass(frozen=True)
class Outcome:
    """What is known of an outcome before its likelihood is."""

    start: Callable[[Array], Array]  # a first guess at a group's index, from its mean outcome
    discrete: bool = True  # it takes whole numbers, from its least value up
    positive: bool = False  # it is above zero
    finite: bool = False  # it has a last category
    labelled: bool = False  # its values are codes: the likelihood gets an integer, and the mean is each one's share
    has_cutoffs: bool = False
    vector_index: bool = False  # one index for each category but the base
    ends: tuple[float | None, float | None] = (0, None)  # its least and greatest value, unless it has categories
    unitless: bool = True  # the index is a logarithm, log odds or the like, whatever the outcome is measured in
    has_trials: bool = False  # it is a number of successes, held as their share of the column TRIALS


OUTCOMES = {
    "binary": Outcome(_start_at_log_odds, finite=True),
    "ordered": Outcome(_start_at_zero, finite=True, labelled=True, has_cutoffs=True),
    "categorical": Outcome(_start_at_zero, finite=True, labelled=True, vector_index=True),
    "count": Outcome(_start_at_log),
    "positive count": Outcome(_start_at_log_rate, positive=True, ends=(1, None)),
    "successes": Outcome(_start_at_log_odds, discrete=False, ends=(0, 1), has_trials=True),
    "share": Outcome(_start_at_log_odds, discrete=False, ends=(0, 1)),
    "nonnegative": Outcome(_start_at_log_amount, discrete=False),
    "positive": Outcome(_start_at_log_amount, discrete=False, positive=True, ends=(None, None)),
    "real": Outcome(_start_at_mean, discrete=False, ends=(None, None), unitless=False),
}


def read_limits(option: str, given: Any) -> Limits:
    """The limits that a user gave, checked. An infinite limit is none."""

    def is_limit(value: Any) -> bool:
        return isinstance(value, str | None) or (isinstance(value, Real) and value == value and type(value) is not bool)

    if not isinstance(given, tuple | list) or len(given) != 2 or not all(map(is_limit, given)):
        shown = repr(given) if len(repr(given)) < 60 else "data"
        raise TwowayError(
            f"`{option}` must be (lower, upper), each a number, a column's name or None, as in (0, None) or "
            f"(0, 'cap'), not {shown}."
        )
    lower, upper = (limit if isinstance(limit, str | None) else float(limit) for limit in given)
    least, most = (one if isinstance(one, float) else end for one, end in ((lower, -np.inf), (upper, np.inf)))
    if least >= most:
        raise TwowayError(f"`{option}` is {given!r}, but the lower limit comes first and must be below the upper.")
    return None if lower == -np.inf else lower, None if upper == np.inf else upper


def limit_values(limits: Limits, columns: Mapping[str, Any]) -> tuple[Any, Any]:
    """The lower and the upper limit as numbers, or as each row's own; infinite where there is none."""
    lower, upper = (columns[limit] if isinstance(limit, str) else limit for limit in limits)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def end_of(limits: Limits, y: Any, columns: Mapping[str, Any]) -> Any:
    """-1 where the outcome is at its lower limit, 1 at its upper, and 0 between. For NumPy's arrays and JAX's."""
    lower, upper = limit_values(limits, columns)
    return 1.0 * (y >= upper) - 1.0 * (y <= lower)
