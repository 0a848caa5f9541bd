"""The score test of the integrated likelihood, whose score is the posterior mean of the joint one under the null."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from twoway_jax.compatibility.refusals import obstacle
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.density import Density, Target
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.covariances.choice import choose_covariance
from twoway_jax.covariances.covariance import Covariance, ModelCovariance
from twoway_jax.covariances.wald import ChiSquared, standardiser_of
from twoway_jax.errors import ConvergenceError, TwowayError, warn
from twoway_jax.estimators.bootstrap import replications as bootstrap
from twoway_jax.estimators.bootstrap.replications import Refinement
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.likelihood.posterior import Posterior
from twoway_jax.estimators.likelihood.steps import bias_step, factor_at, information_at, penalised_mode
from twoway_jax.estimators.method import key_from
from twoway_jax.estimators.methods import problem_for
from twoway_jax.inference.restrictions import parse_restrictions
from twoway_jax.preparation.first_fit import FirstFit, fit_mle
from twoway_jax.preparation.options import Options
from twoway_jax.rules_of_thumb import SHORT_PANEL
from twoway_jax.runtime.compiled import compiled
from twoway_jax.samplers import mixing, running
from twoway_jax.samplers.running import ChainSetup
from twoway_jax.solvers.newton import Maximum, maximise

_STREAM = 2  # of the seed's; the fit's own chains and the cross-check take others
_DRAWS_BETWEEN_CHECKS = 100
_MOST_ERROR = 0.03  # of the score's mean, in its standard errors
_MOST_RELATIVE_ERROR = 0.01  # enough where the null is rejected by far
_MOST_R_HAT = 1.05
_NULL_REPLICATIONS = 49
_SHIFT = 0.05  # standard errors, for a difference quotient
_USE_WALD = "The null values are too far from the estimate for a score test: use wald_test."


class Null(NamedTuple):
    """The model with some common parameters held."""

    result: LikelihoodResult  # the restricted mode under a penalty, with the factor of all of J there
    held: np.ndarray  # (p,)
    options: Options


def _with_prior(result: LikelihoodResult, options: Options) -> tuple[Penalty, FirstFit]:
    """The same model with a prior: that of the fit's correction, or else the one that `auto` chooses."""
    options, first = replace(options, method=Posterior.name, splits=None), FirstFit(result.problem, result.mle)
    if first.problem.sample.weights.are_given and not result.method.samples:
        problem = problem_for(options, first.problem.sample, first.problem.dropped_terms)
        first = fit_mle(options, problem.without(first.problem.status == Status.SEPARATED))
    method = result.method
    if method.correction is None:
        method = Penalty.settle(replace(options, bandwidth=None, expected=False), first.problem)
        if options.bandwidth is not None and method.target.autoregression is None:
            method = Penalty.settle(replace(options, expected=False), first.problem)
    return Penalty(method.target, method.refits), first


def _restricted(
    target: Target, panel: Panel, held: np.ndarray, start: Params, values: np.ndarray
) -> tuple[Maximum, Params]:
    """The MLE and the penalised mode with the `held` parameters at `values`."""
    common = np.array(start.common)
    common[held] = values
    mle = maximise(target.model, panel, start._replace(common=common), movable=~held)  # type: ignore[arg-type]
    if not np.isfinite(mle.loglik):
        raise TwowayError("The likelihood is zero at the null values: they break a parameter's constraint.")
    if not (mle.converged and (mode := penalised_mode(target, panel, mle)).converged):
        raise ConvergenceError(f"The restricted model has no maximum within reach. {_USE_WALD}")
    return mle, mode.params


def restrict(result: LikelihoodResult, options: Options, held: np.ndarray, values: np.ndarray) -> Null:
    """Fit the model again with the `held` parameters at `values`."""
    method, (problem, mle) = _with_prior(result, options)
    mle, mode = _restricted(method.target, problem.panel, held, mle.params, values)
    whole = information_at(method.target, problem.panel, mode, method.refits)
    if not float(whole.arrow.smallest_eigenvalue) > 0:
        raise ConvergenceError(f"The log-likelihood is not concave at the restricted estimate. {_USE_WALD}")
    return Null(LikelihoodResult(method, problem, mle, mode, whole), held, options)


@compiled
def _newton_steps(target: Target, panel: Panel, pilot: Params, arrow: Arrow, draws: Params) -> Array:
    """The common part (chains, p) of J⁻¹ times the gradient of the log posterior or the penalised likelihood."""
    density = Density.of(target, panel, pilot)
    return lax.map(lambda draw: arrows.solve(arrow, panel.layout, jax.grad(density.__call__)(draw)).common, draws)


def _add_on(target: Target, panel: Panel, mode: Params) -> np.ndarray:
    moved = bias_step(target, panel, mode)[0] if target.correction == "SE+AC" else mode
    return np.asarray(moved.common) - np.asarray(mode.common)


def step_slope(null: Null) -> np.ndarray:
    """(q, q): how fast the score's step shortens as the null values move towards the estimate.

    Without a correction this is the identity. A correction's own curvature adds a share of the order 1/T, by which the
    score varies more than J says. The penalised likelihood has that curvature too, and it needs no chain.
    """
    result, held, _ = null
    target, panel, whole = result.method.target, result.problem.panel, result.information.arrow
    if target.correction == "flat" or target.autoregression is not None:  # J has the AR penalty's curvature already
        return np.eye(held.sum())

    def step(mle: Maximum, mode: Params) -> np.ndarray:
        point = jax.tree.map(lambda part: np.asarray(part)[None], mode)
        plain = np.asarray(_newton_steps(target._replace(as_prior=False), panel, mle.params, whole, point))[0]
        return (plain + _add_on(target, panel, mode))[held]

    values, at_null = np.asarray(result.mle.params.common)[held], step(result.mle, result.params)
    shifts = _SHIFT * np.linalg.norm(np.asarray(whole.common_root)[held], axis=1)
    moved = (step(*_restricted(target, panel, held, result.mle.params, values + shift)) for shift in np.diag(shifts))
    return np.column_stack([at_null - one for one in moved]) / shifts


def null_bias(null: Null) -> Refinement | None:
    """In a short panel, what the correction leaves of the held parameters' bias, from panels drawn under the null."""
    problem, target = null.result.problem, null.result.method.target

    is_exact = target.autoregression is not None or (problem.link is not None and not problem.dynamic_columns)
    if target.correction == "flat" or is_exact or problem.median_length >= SHORT_PANEL:
        return None
    if obstacle("bootstrap", Traits(problem, null.result.traits)):
        return None
    run = bootstrap.Run(_NULL_REPLICATIONS, null.options.seed, 1)
    errors = bootstrap.bootstrap_errors(null.result, [], "all", run, progress=False)
    held_only = errors._replace(values=errors.values[..., null.held])
    return Refinement.of(held_only) if bootstrap.enough_succeeded(errors) else None


def _is_precise(steps: np.ndarray, errors: np.ndarray) -> bool:
    allowed = np.maximum(_MOST_ERROR * errors, _MOST_RELATIVE_ERROR * np.abs(steps.mean((0, 1))))
    precise = mixing.monte_carlo_error(steps) <= allowed
    return bool(precise.all() and (mixing.r_hat(steps) < _MOST_R_HAT).all())


def score_steps(null: Null) -> np.ndarray:
    """(chains, draws, q): the efficient score at each draw, as the step that it asks of the held parameters.

    The gradient in the free parameters has mean zero, so profiling them out leaves the mean and removes most noise.
    """
    result, held, options = null
    target, sampler, panel = result.method.target, options.sampler, result.problem.panel
    mode, pilot, whole = result.params, result.mle.params, result.information.arrow
    arrow, key = factor_at(target, panel, mode, ~held).arrow, key_from(options.seed, _STREAM)
    errors, goal = np.linalg.norm(np.asarray(whole.common_root)[held], axis=1), sampler.draws or sampler.max_draws
    steps, check_at = [], sampler.draws or min(_DRAWS_BETWEEN_CHECKS, goal)
    for draw in running.replay(ChainSetup(target, sampler, panel, mode, arrow, pilot, key), goal):
        steps.append(np.asarray(_newton_steps(target._replace(as_prior=True), panel, pilot, whole, draw))[:, held])
        if len(steps) == check_at:
            if (precise := _is_precise(np.stack(steps, 1), errors)) or check_at == goal:
                break
            check_at = min(check_at + max(_DRAWS_BETWEEN_CHECKS, check_at // 4), goal)
    else:
        raise ConvergenceError(
            f"A chain ran away from the restricted mode under the prior {target.correction}. "
            "Use wald_test, or fit with correction='SE+AC'."
        )
    if not precise:
        message = f"The score is still imprecise after {goal:,} draws a chain: mind the test's Monte Carlo error."
        warn(message)
    return np.stack(steps, 1) + _add_on(target, panel, mode)[held]


def _variance_of_step(result: LikelihoodResult, covariance: Covariance, null: Null) -> tuple[np.ndarray, str]:
    """Of the held parameters' step, at the restricted estimate; and the covariance's label."""
    block, restricted = np.ix_(null.held, null.held), null.result
    if covariance.uses_draws:
        # The draws' covariance stands for the inverse information of the score, which the step is J⁻¹ times.
        model = ModelCovariance()(restricted.influence())[block]
        weighted = model @ standardiser_of(covariance(result.influence())[block], covariance.label)
        return weighted @ weighted.T, covariance.label
    at_null = choose_covariance(null.options, restricted.traits, restricted.problem)
    return at_null(restricted.influence())[block], at_null.label


def score_test(
    result: LikelihoodResult, covariance: Covariance, options: Options, restrictions: str | Iterable[str]
) -> pd.Series:
    """The LM test of the integrated likelihood, from a chain with the tested parameters held at their null values."""
    matrix, values = parse_restrictions(restrictions, result.problem.names)
    held = np.asarray(matrix.any(0))
    if held.sum() > len(matrix):
        raise TwowayError(
            "A score test holds parameters at given values, as in 'x = 0, z = 1', but these restrictions only tie "
            "them to each other. Use wald_test."
        )
    null = restrict(result, options, held, np.linalg.solve(matrix[:, held], values))
    variance, label = _variance_of_step(result, covariance, null)
    slope, centring = step_slope(null), null_bias(null)
    bias, noise = (np.zeros(len(slope)), 0.0) if centring is None else (centring.bias, 1 / len(centring.deviations))
    standardiser = standardiser_of((1 + noise) * variance, label)
    if not covariance.uses_draws:  # the draws' covariance has the prior's curvature already
        standardiser = np.linalg.solve(slope.T, standardiser)
    draws = (score_steps(null) - slope @ bias) @ standardiser
    mean, prior = draws.mean((0, 1)), null.result.method.correction
    more = {
        "prior": prior if result.method.correction else f"{prior} (chosen by auto)",
        "Monte Carlo error": 2
        * float(np.sqrt(mixing.monte_carlo_error(draws @ mean[:, None])[0] ** 2 + noise * mean @ mean)),
        "draws": draws.shape[0] * draws.shape[1],
        "null replications": 0 if centring is None else len(centring.deviations),
    }
    return ChiSquared(float(mean @ mean), len(mean)).series("Score test", label, more)
