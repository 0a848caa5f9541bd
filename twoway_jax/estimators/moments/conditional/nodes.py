"""Values of each unit's effect, with weights, at which the mean of any function of that effect is estimated.

A unit's total is all that its rows say of its effect. So an estimate of f(effect) is a function of the total, and each
rule here makes it Σ_g weight_g f(node_g) with weights that sum to one and serve every f. Both keep the bias small at
each value of the effect, so nothing is assumed of how the effects are spread or how they relate to the regressors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twoway_jax.estimators.moments.conditional.kernels import PRECISE, Counts, by_unit, contract, effect_for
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
