"""Averages that need no unit's effect: each row's own outcome is an unbiased estimate of its mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.core.averaging import Averaging, kept_values, row_mean, row_shares
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.layout import UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.runtime.compiled import compiled

_ROUNDING = 1e-7


class DifferencedAveraging(NamedTuple):
    """What the program of an average is compiled for."""

    averaging: Averaging
    exponential: bool

    @property
    def model(self) -> Model:
        """The family, bound to the data."""
        return self.averaging.model


def _fitted_mean(exponential: bool, panel: Panel, eta: Array) -> Array:
    """(S, C) at the effects that make each unit's means sum to its outcomes."""

    def unit_sum(values: Array) -> Array:
        return panel.layout.spread(UNIT, panel.layout.sum(UNIT, jnp.where(panel.kept, values, 0.0)))

    def ratio(above: Array, below: Array) -> Array:
        return jnp.where(panel.kept, unit_sum(above), 1.0) / jnp.where(panel.kept, unit_sum(below), 1.0)

    if exponential:
        return jnp.exp(eta) * ratio(panel.y, jnp.exp(eta))
    return eta + ratio(panel.y - eta, jnp.ones_like(eta))


@bucketed()
@compiled
def average(
    spec: DifferencedAveraging, panel: Panel, params: Params, data: Any, member: Array | None
) -> tuple[Array, Array, Params, Array]:
    """The quantity is taken at the fitted mean, and moved along its tangent to the row's outcome.

    That is unbiased for whatever is linear in the mean, as partial effects and predictions are. It gives the mean, the
    rows' deviations from it, its gradient, and whether this quantity is linear.
    """

    def of_mean(common: Array) -> Callable[[Array], Array]:
        def quantity(mean: Array) -> Array:
            index = jnp.where(panel.kept, jnp.log(mean) if spec.exponential else mean, 0.0)
            return kept_values(spec.averaging, panel, index[None], common, data)

        return quantity

    def estimates(eta: Array, common: Array, _: None) -> Array:
        mean = _fitted_mean(spec.exponential, panel, eta[0])
        value, change = jax.jvp(of_mean(common), (mean,), (jnp.where(panel.kept, panel.y - mean, 0.0),))
        return value + change  # type: ignore[no-any-return]

    mean = _fitted_mean(spec.exponential, panel, panel.index(spec.model, params)[0])
    low, middle, high = jax.vmap(of_mean(params.common))(jnp.stack([mean / 2, mean, 3 * mean / 2]))
    shares = row_shares(spec.model, panel, member)
    is_linear = jnp.sum(shares * jnp.abs(low + high - 2 * middle)) <= _ROUNDING * jnp.sum(shares * jnp.abs(middle))
    found = row_mean(spec.averaging, panel, params, data, member, estimates)
    return found.value, found.deviations, found.gradient, is_linear
