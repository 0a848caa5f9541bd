"""The quasi-differenced residuals of a batch of units, and the derivatives of the moments that are built on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.estimators.moments.design import Blocks, Derivatives
from twoway_jax.runtime.compiled import compiled_for_long_runs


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
