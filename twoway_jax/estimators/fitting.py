"""The steps of one fit, each of which raises if it fails."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twoway_jax.core.binding import bind
from twoway_jax.errors import TwowayError, TwowayWarning, listing
from twoway_jax.estimators import failures
from twoway_jax.estimators.method import Estimate, Fitted, Method, Recipe, Task
from twoway_jax.estimators.methods import method_of
from twoway_jax.estimators.mle import MLE
from twoway_jax.estimators.options import UNSET, Options
from twoway_jax.estimators.steps import key_from
from twoway_jax.panel.prepare import prepare
from twoway_jax.panel.sample import Sample
from twoway_jax.problem.placement import check_shares, unit_weights
from twoway_jax.problem.problem import ABSORBED, SPANNED, Problem
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.samplers import mixing
from twoway_jax.samplers.running import has_mixed
from twoway_jax.solvers.identification import redundant_terms
from twoway_jax.solvers.newton import Maximum, maximise

_MOST_COPIED_ROWS = 20_000_000


def read_sample(options: Options, data: Any) -> Sample:
    family = options.family
    return prepare(
        options.formula,
        data,
        outcome=family.outcome,
        effects=options.effects,
        offset=options.offset,
        weights=options.weights,
        columns=tuple(family.columns),
        time_step=options.time_step,
        base=options.base,
        functions=options.functions,
    )


def _check_weights(method: Method, sample: Sample, devices: Devices) -> None:
    if sample.weights is None or not method.corrects:
        return
    weights = unit_weights(sample)
    if weights is None:
        raise TwowayError(
            "The weights vary within a unit. A bias correction counts a unit's rows as that many observations of "
            "its effect, so it takes only weights that repeat whole units. Use one weight a unit, or method='mle'."
        )
    if (total := devices.total(weights.sum())) < 2:
        raise TwowayError(
            f"The units' weights sum to {total:.3g}, which a bias correction takes for their number: "
            "scale them to a mean of one."
        )
    if method.samples and (np.any(weights % 1) or sample.weights.sum() > _MOST_COPIED_ROWS):
        raise TwowayError(
            "A posterior repeats each unit as often as its weight says, so the weights must be whole numbers that "
            f"sum to at most {_MOST_COPIED_ROWS:,} over the rows. Use method='penalty', which takes any."
        )


def set_up(
    options: Options, sample: Sample, dropped_terms: Mapping[str, str] | None = None, devices: Devices = ONE_DEVICE
) -> Problem:
    method = method_of(options)
    check_shares(sample, devices)
    _check_weights(method, sample, devices)
    model = bind(options.family, sample.y, len(sample.categories or ()), sample.columns, options.first_cutoff or 0.0)
    model = replace(model, support=int(devices.from_each_host(model.support).max()))
    problem = Problem.of(sample, model, dropped_terms or {}, method.samples, devices)
    failures.check_rows(problem)
    if len(set(problem.names)) < len(problem.names):
        repeated = next(name for name in problem.names if problem.names.count(name) > 1)
        raise TwowayError(f"The term {repeated!r} has the name of another parameter: rename the column.")
    return problem


def fit_mle(options: Options, problem: Problem) -> tuple[Problem, Maximum]:
    """The MLE. Newton's first factor shows any redundant terms for free; the fit is then repeated without them."""
    found = maximise(problem.model, problem.panel, problem.start)
    failures.check_likelihood(problem, found)
    absorbed, spanned = redundant_terms(problem.model, found, len(problem.terms))
    reasons = zip(problem.term_names, np.select([absorbed, spanned], [ABSORBED, SPANNED], "").tolist(), strict=True)
    if dropped := {name: reason for name, reason in reasons if reason}:
        described = listing((f"{name} ({reason})" for name, reason in dropped.items()), most=10)
        warnings.warn(f"Dropped {described}.", TwowayWarning, stacklevel=4)
        return fit_mle(options, set_up(options, problem.sample, {**problem.dropped_terms, **dropped}, problem.devices))
    if not problem.names:
        raise TwowayError("Nothing is left to estimate but the effects: add a regressor that varies within units.")
    failures.check_maximum(problem, found)
    return problem, found


def _chains_mixed(problem: Problem, found: Estimate) -> bool:
    if found.draws is None or has_mixed(draws := found.draws.common):
        return True
    r_hat, sizes = np.nan_to_num(mixing.r_hat(draws), nan=np.inf), np.nan_to_num(mixing.effective_size(draws))
    warnings.warn(
        f"The chains have not converged after {draws.shape[1]:,} draws each: the largest R-hat is {r_hat.max():.3f} "
        f"({problem.names[r_hat.argmax()]}; it should be under {mixing.MOST_R_HAT}) and the smallest bulk ESS is "
        f"{sizes.min():.0f} ({problem.names[sizes.argmin()]}; it should be at least {mixing.LEAST_ESS}). "
        "Raise the sampler's `draws` or `max_draws`.",
        TwowayWarning,
        stacklevel=5,
    )
    return False


def make_recipe(options: Options, problem: Problem) -> Recipe:
    method = method_of(options)
    return method.plan(method, options, problem)


def correct(options: Options, problem: Problem, mle: Maximum, progress: bool = False) -> Fitted:
    recipe = make_recipe(options, problem)
    found = recipe.method.estimate(recipe, Task(problem.panel, mle, key_from(options.seed), progress))
    failures.check_estimate(problem, recipe, found)
    return Fitted(options, problem, recipe, mle, found, _chains_mixed(problem, found))


def uncorrected(fitted: Fitted) -> Fitted:
    """The maximum likelihood fit that a correction started from."""
    vcov = "model" if fitted.options.vcov == "posterior" else fitted.options.vcov
    return correct(replace(fitted.options, method=MLE.name, vcov=vcov, **UNSET), fitted.problem, fitted.mle)


def _weights_note(problem: Problem) -> str:
    advice = "Scale survey or population weights to a mean of one, and cluster by unit."
    if problem.has_fractional_weights:
        return (
            f"The model's standard errors and the correction depend on the weights' scale; sandwiches do not. {advice}"
        )
    return f"The weights are whole numbers, so they count independent copies, in every standard error too. {advice}"


def cautions(fitted: Fitted) -> list[str]:
    """What a reader of the results should know about the estimator."""
    notes = fitted.recipe.method.notes(fitted)
    return notes if fitted.problem.sample.weights is None else [*notes, _weights_note(fitted.problem)]
