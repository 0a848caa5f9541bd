"""From the MLE to any method's estimate: the one path that fits, studies and bootstraps all take.

Nothing here raises or branches on the data, so it serves a stack of panels as it serves one.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core.autoregression import distance_weights, power_sums
from twoway_jax.core.compiled import compiled
from twoway_jax.core.density import Target
from twoway_jax.core.panel import Panel, Params
from twoway_jax.estimators import jackknife, posterior
from twoway_jax.estimators.analytical import bias_step
from twoway_jax.estimators.identification import is_sound
from twoway_jax.estimators.jackknife import Half, Splitting
from twoway_jax.estimators.newton import Maximum, evaluate, maximise
from twoway_jax.estimators.penalty import Mode, penalise, penalty_gains
from twoway_jax.estimators.posterior import ChainSetup, Draws
from twoway_jax.samplers.settings import Sampler

METHODS = ("mle", "penalty", "posterior", "analytical", "jackknife")


class Recipe(NamedTuple):
    """An estimator with nothing left to choose."""

    method: str
    target: Target  # its correction is "flat" for the methods that use none
    sampler: Sampler | None = None
    splitting: Splitting | None = None


class Failure(IntEnum):
    NONE = 0
    MLE = 1  # it does not exist, or was not reached
    PENALTY = 2  # no local maximum was reached
    RUNAWAY = 3  # a chain left the mode's basin
    HALF = 4  # a half of the panel has no MLE
    CONSTRAINT = 5  # the correction breaks a parameter's constraint
    CURVATURE = 6  # the log-likelihood is not concave at the estimate, so there are no standard errors


class Estimate(NamedTuple):
    params: Params
    loglik: Array
    fitted: Maximum  # the factor of J at `params`
    failure: np.ndarray
    culprits: Array | None = None  # (G,) a score for each unit; the highest caused the failure
    halves: tuple[Half, ...] = ()
    failed_half: Maximum | None = None
    mode: Params | None = None  # where the chains started
    draws: Draws | None = None
    shift: Params | None = None  # the add-on, already in `params` and `draws`


def key_from(seed: int, *stream: int) -> np.ndarray:
    """Raw JAX key data (2,) for a seed, and for independent streams from it."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


@compiled
def _prior_curvature(target: Target, panel: Panel, common: Array) -> Array:
    spec = target.autoregression
    assert spec is not None
    weights = distance_weights(spec, panel)
    n_effects = sum(jnp.sum(free * panel.copies(side)) for side, free in panel.free.items()) - len(panel.free) + 1
    return -jax.hessian(lambda at: power_sums(spec, at) @ weights + n_effects * jnp.log(at[spec.scale]))(common)


def factor_at(target: Target, panel: Panel, params: Params, movable: np.ndarray | bool = True) -> Maximum:
    """J's factor. The AR penalty is as large as the likelihood at fixed T, so its curvature is counted too."""
    added = _prior_curvature(target, panel, params.common) if target.autoregression else None
    return evaluate(target.model, panel, params, movable, added)


def penalised_mode(target: Target, panel: Panel, mle: Maximum) -> Mode:
    if target.correction == "flat":
        return Mode(mle.params, mle.converged, mle.n_steps)
    return penalise(target._replace(as_prior=False), panel, mle.params, mle.arrow)


def chain_setup(recipe: Recipe, panel: Panel, mode: Params, pilot: Params, key: np.ndarray) -> ChainSetup:
    assert recipe.sampler is not None
    arrow = factor_at(recipe.target, panel, mode).arrow
    return ChainSetup(recipe.target, recipe.sampler, panel, mode, arrow, pilot, key)


def estimate(recipe: Recipe, panel: Panel, mle: Maximum, key: np.ndarray, progress: bool = False) -> Estimate:
    """Apply a recipe to a pruned panel and its MLE. `failure` tells of the first step that went wrong."""
    target, model = recipe.target, recipe.target.model
    params, all_common = mle.params, np.ones(mle.params.common.shape, bool)
    checks: dict[Failure, Any] = {Failure.MLE: is_sound(model, mle)}
    details: dict[str, Any] = {}

    if recipe.method in ("penalty", "posterior"):
        params, checks[Failure.PENALTY], _ = penalised_mode(target, panel, mle)
        if not np.asarray(checks[Failure.PENALTY]).any():
            details["culprits"] = penalty_gains(target, panel, mle.params, params)
    if recipe.method == "posterior" and np.asarray(checks[Failure.PENALTY]).any():
        details["mode"], setup = params, chain_setup(recipe, panel, params, mle.params, key)
        params, details["draws"], escapes = posterior.sample(setup, progress)
        checks[Failure.RUNAWAY], details["culprits"] = ~np.asarray(escapes.any), escapes.gains
    if target.correction == "SE+AC":
        moved, checks[Failure.CONSTRAINT] = bias_step(target, panel, params, all_common)
        if (draws := details.get("draws")) is not None:
            details["shift"] = shift = jax.tree.map(jnp.subtract, moved, params)
            details["draws"] = draws._replace(common=draws.common + np.asarray(shift.common)[..., None, None, :])
        params = moved
    if recipe.method == "analytical":
        params, checks[Failure.CONSTRAINT] = bias_step(target, panel, params, all_common)
    if recipe.splitting is not None:
        fits = jackknife.fit_halves(recipe.splitting, panel, params, key)
        halves, sound = [half for half, _ in fits], [is_sound(model, found) for _, found in fits]
        details["halves"], checks[Failure.HALF] = tuple(halves), np.all(sound, axis=0)
        details["failed_half"] = next((fit[1] for fit, ok in zip(fits, sound, strict=True) if not ok.all()), None)
        commons = [np.asarray(half.params.common) for half in halves]
        params = params._replace(common=jackknife.combine(np.asarray(params.common), halves, commons))  # type: ignore[arg-type]

    if recipe.method == "mle":
        fitted = mle
    else:
        if recipe.method in ("analytical", "jackknife"):
            refitted = maximise(model, panel, params, movable=False)
            params, checks[Failure.CONSTRAINT] = refitted.params, np.asarray(refitted.converged)
        fitted = factor_at(target, panel, params)
    checks[Failure.CURVATURE] = np.asarray(fitted.arrow.smallest_eigenvalue) > 0
    failure = np.select([~np.asarray(passed) for passed in checks.values()], list(checks), Failure.NONE)
    return Estimate(params, fitted.loglik, fitted, failure, **details)
