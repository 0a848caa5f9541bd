"""What was estimated, in a form that does not depend on the table's layout: by label, and by row of the sample."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.estimators.estimate import Estimate, Failure, Recipe, factor_at
from twoway_jax.estimators.fitting import Fitted
from twoway_jax.estimators.jackknife import Half, Splitting
from twoway_jax.estimators.newton import Maximum, evaluate
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.placement import unit_weights
from twoway_jax.estimators.posterior import Draws
from twoway_jax.estimators.problem import Problem

Record = dict[str, Any]
_SAME_LIKELIHOOD = 1e-8


class Mismatch(Exception):
    """The model that was set up again is not the one that was estimated. The text says what differs."""


def _pack_recipe(recipe: Recipe) -> Record:
    target, splitting = recipe.target, recipe.splitting
    return {
        "method": recipe.method,
        "correction": target.correction,
        "bandwidth": target.bandwidth,
        "expected": target.expected,
        "autoregression": target.autoregression and list(target.autoregression),
        "splitting": splitting and [splitting.n_unit_splits, splitting.by_unit_length],
    }


def _unpack_recipe(record: Record, options: Options, problem: Problem) -> Recipe:
    target = Target(problem.model, record["correction"], record["bandwidth"], record["expected"])
    if record["autoregression"]:
        lags, scale, span = record["autoregression"]
        target = target._replace(autoregression=Autoregression(tuple(map(tuple, lags)), scale, span))
    splitting = Splitting(problem.model, *record["splitting"]) if record["splitting"] else None
    return Recipe(record["method"], target, options.sampler if record["method"] == "posterior" else None, splitting)


def pack_estimates(fitted: Fitted) -> Record:
    problem, estimate = fitted.problem, fitted.estimate
    sizes = {side: len(problem.labels(side)) for side in problem.sample.sides}
    if fitted.recipe.method == "posterior" and UNIT in sizes and (copies := unit_weights(problem.sample)) is not None:
        sizes[UNIT] = int(copies.sum())

    def effects(values: dict[str, Any] | None) -> Record | None:
        return values and {side: np.asarray(values[side])[..., :size] for side, size in sizes.items()}

    def params(values: Params | None) -> Record | None:
        return None if values is None else {"common": np.asarray(values.common), "effects": effects(values.effects)}

    def point(at: Params, found: Maximum) -> Record:
        return {"params": params(at), "loglik": float(found.loglik), "root": np.asarray(found.arrow.common_root)}

    draws = estimate.draws
    return {
        "recipe": _pack_recipe(fitted.recipe),
        "names": problem.names,
        "n_kept": int(problem.kept.sum()),
        "centre": problem.centre,
        "converged": bool(fitted.converged),
        "mle": point(fitted.mle.params, fitted.mle),
        "estimate": point(estimate.params, estimate.fitted),
        "mode": params(estimate.mode),
        "shift": params(estimate.shift),
        "draws": draws and draws._asdict() | {"effects": effects(draws.effects)},
        "halves": [
            {"member": problem.placement.rows(half.member), "params": params(half.params), "share": half.share}
            for half in estimate.halves
        ],
    }


def _centred_at(problem: Problem, centre: np.ndarray) -> Problem:
    """The stored effects belong to the stored centres."""
    if np.array_equal(problem.centre, centre):
        return problem
    x = problem.placement.table(problem.sample.x[problem.terms] - centre[:, None])
    return replace(problem, centre=centre, panel=replace(problem.panel, x=jax.device_put(x)))


def _as_recorded(found: Maximum, record: Record) -> Maximum:
    loglik = float(found.loglik)
    if not abs(loglik - record["loglik"]) <= _SAME_LIKELIHOOD * (1 + abs(loglik)):
        raise Mismatch(f"the log-likelihood was {record['loglik']:.10g} and is now {loglik:.10g}")
    # The recorded root gives the coefficients' errors to the last digit, on any hardware.
    loglik, root = jax.device_put((np.float64(record["loglik"]), record["root"]))
    return found._replace(loglik=loglik, arrow=found.arrow._replace(common_root=root))


def unpack_estimates(record: Record, options: Options, problem: Problem) -> Fitted:
    """The factor of J is evaluated again at the stored estimates; nothing is estimated."""
    if problem.names != record["names"]:
        raise Mismatch(f"the parameters were {record['names']} and are now {problem.names}")
    if (n_kept := problem.kept.sum()) != record["n_kept"]:
        raise Mismatch(f"{record['n_kept']:,} rows were used and {n_kept:,} are now")
    problem = _centred_at(problem, record["centre"])
    panel, recipe = problem.panel, _unpack_recipe(record["recipe"], options, problem)

    def effects(stored: Record | None) -> Any:
        return stored and {
            side: np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, panel.layout.size(side) - values.shape[-1])])
            for side, values in stored.items()
        }

    def params(stored: Record | None) -> Any:
        return stored and Params(stored["common"], effects(stored["effects"]))

    at, draws = params(record["estimate"]["params"]), record["draws"]
    mle = _as_recorded(evaluate(problem.model, panel, params(record["mle"]["params"])), record["mle"])
    found = mle if recipe.method == "mle" else _as_recorded(factor_at(recipe.target, panel, at), record["estimate"])
    halves = tuple(
        Half(half["member"][problem.placement.source], params(half["params"]), half["share"])
        for half in record["halves"]
    )
    estimate = Estimate(
        *(at, found.loglik, found, np.array(Failure.NONE)),
        halves=halves,
        mode=params(record["mode"]),
        draws=draws and Draws(**draws | {"effects": effects(draws["effects"])}),
        shift=params(record["shift"]),
    )
    return Fitted(options, problem, recipe, mle, estimate, record["converged"])
