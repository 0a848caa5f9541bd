"""Bias-corrected averages at the conditional likelihood's estimate, from weighted values of each unit's effect.

A unit's total is all that its rows say of its effect. So an estimate of f(effect) is a function of the total, and each
rule here makes it Σ_g weight_g f(node_g) with weights that sum to one and serve every f. Both keep the bias small at
each value of the effect, so nothing is assumed of how the effects are spread or how they relate to the regressors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from twoway_jax.estimators.moments.batches import Batch, BatchedDesign, batches_of
from twoway_jax.estimators.moments.conditional.equations import outcome_counts
from twoway_jax.estimators.moments.conditional.kernels import PRECISE, Counts, by_unit, contract, effect_for
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled_for_long_runs, computed_once

MOST_TRIALS_OF_A_SHORT_UNIT = 16
N_NODES = 10
_RIDGE = 1e-3
_WIDEST = 20.0  # log odds from the unit's mean, which keeps every product within the range of a float
# The log odds of Chebyshev's nodes: chances that are spread so that the error is even up to 0 and 1.
_GRID = 2 * np.log(np.tan((np.arange(N_NODES) + 0.5) * np.pi / (2 * N_NODES)))[:, None]


class EffectGrid(NamedTuple):
    """A grid of values for each unit's effect, on which its averages are matched. Each field is (G, n)."""

    effects: Array
    weights: Array


def _times(matrices: Array, vectors: Array) -> Array:
    """(a, b, n) times (b, n), unit by unit."""
    return computed_once(by_unit(matrices * vectors))


def _inverse(matrices: Array) -> Array:
    """Of positive definite matrices (G, G, n), by sweeping each pivot in turn. Batched LAPACK calls are far slower."""

    def sweep(pivot: Array, swept: Array) -> Array:
        is_pivot = (jnp.arange(len(swept)) == pivot)[:, None]
        line = computed_once(jnp.where(is_pivot, -1.0, swept[pivot]))
        return jnp.where(is_pivot | is_pivot[:, None], 0.0, swept) - line[:, None] * (line / swept[pivot, pivot])

    return -lax.fori_loop(0, len(matrices), sweep, matrices)  # type: ignore[no-any-return]


def _for_short_units(counts: Counts, eta: Array) -> EffectGrid:
    """The function of the total whose expectation is nearest to f on a grid of effects, by least squares with a ridge.

    Each row is one trial. These are the orthogonal estimator's averages, with the paths collapsed to their totals.
    """
    size, totals = jnp.maximum(by_unit(counts.trials), 1), jnp.arange(len(eta) + 1)[:, None]
    centre = by_unit(counts.trials * eta) / size
    deviations = jnp.clip(eta - centre, -_WIDEST, _WIDEST)
    # The estimate's expectation hardly depends on the grid's width, so that needs no term in a standard error.
    grid = lax.stop_gradient(_GRID * jnp.sqrt(1 + by_unit(counts.trials * deviations**2) / size / (np.pi**2 / 3)))

    def add_trial(of_totals: Array, chance: Array) -> tuple[Array, None]:
        return of_totals + chance * (jnp.pad(of_totals[:-1], ((1, 0), (0, 0))) - of_totals), None

    # The chance of a total k at the effect g is at_centre[k] tilts[k, g] scale[g]. Its posterior has 1 / sums[k] first.
    at_centre = lax.scan(add_trial, (totals == 0) * jnp.ones_like(size), counts.trials * jax.nn.sigmoid(deviations))[0]
    tilts = computed_once(jnp.exp((jnp.minimum(totals, size) - size / 2)[:, None] * grid))
    by_effect = computed_once(tilts.swapaxes(0, 1))
    scale = 1 / _times(by_effect, at_centre)
    sums = _times(tilts, scale)
    system = contract(at_centre[:, None] * tilts * scale, tilts * scale / sums[:, None])
    inverse = _inverse(lax.stop_gradient(system) + _RIDGE * jnp.eye(N_NODES)[..., None])

    def shortfall(weights: Array) -> Array:
        fitted = at_centre * _times(tilts, scale * weights)
        return scale * _times(by_effect, ((totals == by_unit(counts.successes)) - fitted) / sums) - _RIDGE * weights

    # One step of refinement from the solution has the solution's derivatives, and needs none of the inverse.
    weights = lax.stop_gradient(_times(inverse, shortfall(jnp.zeros_like(grid))))
    return EffectGrid(grid - centre, (1 + _RIDGE) * (weights + _times(inverse, shortfall(weights))))


def _for_long_units(counts: Counts, eta: Array) -> EffectGrid:
    """f at the fitted effect, less half the total's variance times f's second difference in the total.

    That is the analytical correction. With the variance unbiased for equal chances, it is then exact for a slope.
    """
    trials, total, size = counts.trials, by_unit(counts.successes), by_unit(counts.trials)

    def expected(effect: Array) -> tuple[Array, Array]:
        mean, variance = jax.jvp(
            lambda at: by_unit(trials * jax.nn.sigmoid(eta + at)), (effect,), (jnp.ones_like(size),)
        )
        return mean, jnp.maximum(variance, PRECISE)

    def solving(target: Array) -> Array:
        """A last Newton step from the root has the root's derivatives."""
        root = lax.stop_gradient(effect_for(lax.stop_gradient(target), lax.stop_gradient(eta), trials, PRECISE))
        mean, variance = expected(root)
        return root - (mean - target) / variance

    fitted = solving(total)
    step = jnp.sqrt(expected(fitted)[1]) / 2  # which stays within the totals that are possible
    beside = -2 * size / jnp.maximum(size - 1, 1)
    effects = jnp.concatenate([fitted[None], jax.vmap(solving)(jnp.stack([total - step, total + step]))])
    return EffectGrid(effects, jnp.stack([1 - 2 * beside, beside, beside]))


@compiled_for_long_runs
def nodes_of(is_short: bool, counts: Counts, eta: Array, pull: EffectGrid | None) -> EffectGrid | Array:
    """A batch's nodes. Given the gradient `pull` of anything in the nodes, its gradient (T, n) in the index instead."""
    nodes, pull_back = jax.vjp(lambda index: (_for_short_units if is_short else _for_long_units)(counts, index), eta)
    if pull is None:
        return nodes  # type: ignore[no-any-return]
    return pull_back(jax.tree.map(lambda values: values[: len(nodes.effects)], pull))[0]  # type: ignore[no-any-return]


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
