"""The split-panel jackknife: halving the periods doubles the bias from the unit effects, and likewise the reverse."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core.compiled import compiled
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.core.pruning import prune
from twoway_jax.estimators.newton import Maximum, maximise


class Splitting(NamedTuple):
    model: Model
    n_unit_splits: int
    by_unit_length: bool  # without a time column, each unit's own rows are halved


class Half(NamedTuple):
    member: np.ndarray  # (S, C)
    params: Params
    share: float  # the jackknife is θ + Σ share (θ − the half's θ)


def _halves(rank: Array, size: Array) -> list[Array]:
    """The two halves share the middle one of an odd number, so that they are equally long."""
    return [rank < (size + 1) // 2, rank >= size // 2]


@compiled
def _members(spec: Splitting, panel: Panel, mle: Params, key: Array) -> Array:
    """(halves, S, C): first the periods' two, then two for each random split of the units."""
    layout, rows, members = panel.layout, panel.averaged.astype(float), []
    lengths, filled = layout.sum(UNIT, rows), layout.sum(PERIOD, rows) > 0
    if UNIT in layout.sides:
        size = layout.spread(UNIT, lengths) if spec.by_unit_length else filled.sum()
        members += _halves(layout.spread(PERIOD, jnp.cumsum(filled) - 1), size)
    if PERIOD in layout.sides:
        # Lots are dealt in the order of the units' log-likelihoods, so that their names do not matter.
        model, n_units = spec.model, jnp.sum(lengths > 0)
        loglik = model.loglik(panel.y, panel.index(model, mle), model.split(mle.common)[1], panel.columns)
        place = jnp.argsort(jnp.argsort(jnp.where(lengths > 0, panel.group_sum(UNIT, loglik), jnp.inf)))
        lots = jax.vmap(lambda own: jax.random.uniform(jax.random.fold_in(key, own), (spec.n_unit_splits,)))(place)
        ranks = jnp.argsort(jnp.argsort(jnp.where(lengths > 0, lots.T, jnp.inf)))
        members += [half for rank in ranks for half in _halves(layout.spread(UNIT, rank), n_units)]
    return jnp.stack([jnp.broadcast_to(member, rows.shape) for member in members])


def half_panel(model: Model, panel: Panel, member: np.ndarray, common: Array) -> tuple[Panel, Params]:
    """The given rows as a panel of their own, pruned anew, and a starting point."""
    present = member & (np.asarray(panel.status) != Status.EMPTY)
    return prune(model, replace(panel, status=np.where(present, Status.KEPT, Status.EMPTY).astype(np.int8)), common)  # type: ignore[arg-type]


def fit_halves(spec: Splitting, panel: Panel, mle: Params, key: np.ndarray) -> list[tuple[Half, Maximum]]:
    """The MLE on each half. Its factor is left out: a dozen of them would outweigh the data."""
    members = np.moveaxis(np.asarray(_members(spec, panel, mle, key)), -3, 0)
    n_period_halves = 2 * (UNIT in panel.layout.sides)
    fits = []
    for number, member in enumerate(members):
        found = maximise(spec.model, *half_panel(spec.model, panel, member, mle.common))
        share = 0.5 if number < n_period_halves else 0.5 / spec.n_unit_splits
        fits.append((Half(member, found.params, share), found._replace(arrow=found.arrow._replace(curvature=None))))  # type: ignore[arg-type]
    return fits


def combine(whole: np.ndarray, halves: list[Half], values: list[np.ndarray]) -> np.ndarray:
    return whole + sum(half.share * (whole - value) for half, value in zip(halves, values, strict=True))
