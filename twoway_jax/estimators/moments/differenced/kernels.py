"""The compiled programs: the quasi-differenced moments of a batch of units, and averages that need no unit's effect."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core.averaging import Averaging, kept_values, row_mean, row_shares
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.layout import UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.estimators.moments.batches import Blocks, Derivatives
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs

_ROUNDING = 1e-7


class DifferencedForm(NamedTuple):
    """What is fixed in a batch's program."""

    exponential: bool  # the mean is exp(index), and not the index itself
    blocks: Blocks


class Outcomes(NamedTuple):
    """A batch's tables (T, n), which are zero in its empty cells."""

    y: Array
    n_later: Array  # of the unit's rows
    present: Array
    weight: Array  # of the row's moment; zero in a unit's last row
    instruments: Array  # (K, T, n), one for each slope


class SlopeMoments(NamedTuple):
    """What the slopes' equations need."""

    residual: Array  # (T, n) u
    by_index: Array  # (K, T, n): the fall of each equation in each row's index


def _later_mean(data: Outcomes, values: Array) -> Array:
    """Over the unit's later rows."""
    sums = lax.scan(
        lambda total, row: (total + row, total), jnp.zeros(values.shape[1]), values * data.present, reverse=True
    )
    return sums[1] / jnp.maximum(data.n_later, 1)


def residuals(form: DifferencedForm, data: Outcomes, eta: Array) -> Array:
    """u (T, n): the outcome less its mean at the level that the unit's later rows show."""
    if form.exponential:
        return data.y - jnp.exp(eta) * _later_mean(data, data.y * jnp.exp(-eta))
    return data.y - eta - _later_mean(data, data.y - eta)


@compiled_for_long_runs
def moments(form: DifferencedForm, data: Outcomes, eta: Array, directions: Array) -> Derivatives:
    """The derivatives of Σ w z u.

    An effect's instrument is its indicator less that one's mean over the later rows. Moving this difference onto w u
    gives each row a score, whose sum over a group is that group's equation.
    """
    residual, moved = jax.linearize(lambda index: residuals(form, data, index), eta)
    pull_back = jax.vjp(lambda index: residuals(form, data, index), eta)[1]
    undo_difference = jax.vjp(lambda column: column - _later_mean(data, column), eta)[1]

    def score(values: Array) -> Array:
        return undo_difference(data.weight * values)[0]  # type: ignore[no-any-return]

    def along_slot(slot: Array) -> Array:
        fall = -score(moved(slot[:, None] * data.present))
        return fall.sum(-1, keepdims=True) if form.blocks == "summed" else fall

    blocks = jnp.zeros(()) if form.blocks == "none" else lax.map(along_slot, jnp.eye(len(eta))).swapaxes(0, 1)
    along = lax.map(lambda direction: -score(moved(direction)), directions)
    by_index = lax.map(lambda instrument: -pull_back(data.weight * instrument)[0], data.instruments)
    return Derivatives(score(residual), along, blocks, SlopeMoments(residual, by_index))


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
