"""Bias-corrected averages at the conditional likelihood's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twoway_jax.core import law
from twoway_jax.core.averaging import Averaging, Request, kept_values, row_mean
from twoway_jax.core.binding import log_odds_shift
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Panel, Params
from twoway_jax.core.quantities import RowFunction
from twoway_jax.estimators.moments.batches import Batch, batches_of
from twoway_jax.estimators.moments.conditional.equations import outcome_counts
from twoway_jax.estimators.moments.conditional.kernels import Counts
from twoway_jax.estimators.moments.conditional.nodes import MOST_TRIALS_OF_A_SHORT_UNIT, EffectGrid, nodes_of
from twoway_jax.estimators.moments.design import BatchedDesign
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled_for_long_runs


@bucketed(effects=".u", weights=".u", returns=".u")
@compiled_for_long_runs
def _over_nodes(
    spec: Averaging, panel: Panel, params: Params, data: Any, member: Array | None, effects: Array, weights: Array
) -> tuple[Array, Array, Params, EffectGrid]:
    """The mean, the rows' deviations from it, and its gradients in the parameters and in the nodes."""
    model, layout = spec.model, panel.layout

    def at_node(eta: Array, common: Array, node: EffectGrid) -> Array:
        index = jnp.where(panel.kept, eta + layout.spread(UNIT, node.effects), 0.0)

        def given(y: Array) -> Array:
            outcomes = jnp.broadcast_to(y, panel.y.shape).astype(panel.y.dtype)
            return kept_values(spec, replace(panel, y=outcomes), index, common, data)

        # The nodes depend on the outcomes, so a function that may read one gets its expectation at each node.
        reads_outcome = isinstance(spec.quantity, RowFunction)
        values = law.expect(model, panel, index, model.split(common)[1], given) if reads_outcome else given(panel.y)
        return layout.spread(UNIT, node.weights) * values

    def estimates(eta: Array, common: Array, nodes: EffectGrid) -> Array:
        term, zero = jax.checkpoint(at_node), jnp.zeros(panel.y.shape)
        return lax.scan(lambda total, node: (total + term(eta, common, node), None), zero, nodes)[0]

    mean = row_mean(spec, panel, params, data, member, estimates, EffectGrid(effects, weights))
    return mean.value, mean.deviations, mean.gradient, mean.by_inputs


@dataclass(frozen=True, eq=False)
class _Units:
    """A batch of short units, trial by trial, or of long ones, row by row."""

    is_short: bool
    batch: Batch
    counts: Counts
    eta: np.ndarray  # the log odds, less the unit's effect
    units: np.ndarray  # those of the batch's first columns; its others are empty

    def nodes(self, pull: EffectGrid | None = None) -> Any:
        """The nodes; or, for a gradient `pull` (G, N) in all units' nodes, the gradient in this batch's index."""
        if pull is not None:
            padding = ((0, 0), (0, self.eta.shape[1] - len(self.units)))
            pull = jax.tree.map(lambda values: np.pad(values[:, self.units], padding), pull)
        return jax.device_get(nodes_of(self.is_short, self.counts, self.eta, pull))


@dataclass(frozen=True, eq=False)
class Averager:
    """Averages over the rows of a problem with its stayers, at the estimate θ of the other units' `design`."""

    problem: Problem
    design: BatchedDesign
    theta: np.ndarray

    @cached_property
    def _is_short(self) -> np.ndarray:
        """(rows,) whether the row's unit is short."""
        unit, trials = self.problem.sample.unit, outcome_counts(self.problem)[0]
        return np.bincount(unit, trials * self.problem.kept)[unit] <= MOST_TRIALS_OF_A_SHORT_UNIT

    @cached_property
    def _on_nodes(self) -> BatchedDesign:
        """A long unit whose outcome never varies is left at its limit."""
        problem = self.problem
        status = np.where(self._is_short, problem.status, self.design.problem.status)
        table = np.array(problem.panel.status)
        table.ravel()[problem.placement.cell] = status
        return BatchedDesign(replace(problem, panel=replace(problem.panel, status=problem.devices.put(table))))

    @cached_property
    def _batches(self) -> list[_Units]:
        unit, rows, (trials, successes) = self.problem.sample.unit, self._on_nodes.rows, outcome_counts(self.problem)
        eta, totals = self.design.sample_index(self.theta), np.bincount(unit, successes * self.problem.kept)
        eta, short, found = eta + (log_odds_shift(self.problem.model) or 0.0), rows[self._is_short[rows]], []
        for is_short, chosen in ((True, short.repeat(trials[short].astype(int))), (False, rows[~self._is_short[rows]])):
            for batch in batches_of(chosen, unit):
                units, sizes = unit[batch.rows[0]], batch.present.astype(float) if is_short else batch.table(trials)
                counts = Counts(sizes, totals[None, units] * batch.is_used, None)  # type: ignore[arg-type]
                found.append(_Units(is_short, batch, counts, batch.table(eta), units[batch.is_used]))
        return found

    @cached_property
    def _nodes(self) -> EffectGrid:
        """(G, N) for all units. Those with fewer nodes than G have weights of zero at the rest."""
        found = [one.nodes() for one in self._batches]
        tables = np.zeros((2, max(len(nodes.effects) for nodes in found), self.problem.panel.layout.n_units))
        for one, nodes in zip(self._batches, found, strict=True):
            tables[0][:, one.units] = nodes.effects[0, : len(one.units)]
            tables[:, : len(nodes.effects), one.units] = np.array(nodes)[..., : len(one.units)]
        return EffectGrid(*map(self.problem.devices.put, tables))

    def _noise(self, by_node: np.ndarray) -> np.ndarray:
        """(q, q) from the units' parts (q, G, N) in some averages, had their effects been each node.

        An estimate's variance is its square less the squared truth, which the nodes estimate like any other function.
        """
        weights, sample = np.asarray(self._nodes.weights), self.problem.sample
        spread = by_node - (weights * by_node).sum(1, keepdims=True)
        copies = np.ones(weights.shape[1])
        copies[sample.unit] = sample.weights.unit_copies
        found = np.nan_to_num(-np.tensordot(weights / copies * spread, spread, ((1, 2), (1, 2))))
        scale = np.sqrt(np.maximum(np.abs(found.diagonal()), 1e-200))
        values, vectors = np.linalg.eigh(found / np.outer(scale, scale))  # with few units, some can be negative
        return np.asarray(vectors * np.maximum(values, 0.0) @ vectors.T * np.outer(scale, scale))

    def means(self, requests: list[Request]) -> tuple[np.ndarray, ...]:
        """The averages of the requests' quantities, as `ExactResult.means_of_rows` takes them."""
        design, problem = self._on_nodes, self._on_nodes.problem
        params = design.params_of(self.theta, np.zeros(0))
        lines = []
        for request in requests:
            found = _over_nodes(request.spec, problem.panel, params, request.data, request.member, *self._nodes)
            (value, deviations, by_params, by_nodes), by_index = jax.device_get(found), np.zeros(len(problem.kept))
            for one in self._batches:
                present = one.batch.present
                np.add.at(by_index, one.batch.rows[present], one.nodes(by_nodes)[present])
            gradient = design.theta_of(by_params) + design.sample_gather(by_index)
            lines.append((value, problem.placement.rows(deviations), gradient, by_nodes.weights))
        values, deviations, gradients, by_node = map(np.array, zip(*lines, strict=True))
        return values, deviations, gradients, self._noise(by_node)
