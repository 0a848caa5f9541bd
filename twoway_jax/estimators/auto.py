"""Which estimator `auto` takes, when a bootstrap follows it, and what to advise. Shapes decide, never a clock."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twoway_jax.compatibility.refusals import obstacle
from twoway_jax.compatibility.traits import Traits
from twoway_jax.covariances.choice import vcov_obstacle
from twoway_jax.errors import Caution, ConvergenceError
from twoway_jax.estimators.bootstrap.replications import MOST_ITERATIONS, Run, noise_factor
from twoway_jax.estimators.bootstrap.result import BootstrapResult, refine
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.mle import LikelihoodResult, MaximumLikelihood, left_by_bootstrap
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.method import Method, Result
from twoway_jax.estimators.moments.conditional.method import Conditional
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.preparation.dispersion import wrong_dispersion
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    COST_OF_A_PENALTY,
    ENOUGH_CLUSTERS,
    ENOUGH_ROWS_FOR_AN_EFFECT,
    FEWEST_REPLICATIONS,
    FEWEST_STATIC_UNITS,
    FEWEST_UNITS,
    LEFT_BY_CONTROL,
    MOST_COST,
    MOST_FITS,
    NEGLIGIBLE_BIAS,
    NOISE_PER_BIAS,
    UNITS_PER_PERIOD_TO_DIFFERENCE,
    VERY_SHORT_PANEL,
    WORTH_A_THIRD_ITERATION,
    WORTH_REFINING,
    rows_needed_for_an_effect,
)


class Verdict(NamedTuple):
    """Whether an estimator is taken, and why or why not, as a clause. An obvious misfit needs no reason."""

    is_taken: bool
    reason: str = ""


def _by_size(name: str, problem: Problem, fewest_units: float) -> Verdict:
    """With fewer units, the estimator's noise costs more than the bias that a first-order correction leaves."""
    n_units = problem.n_units
    size = f"with {n_units:,} informative units over about {problem.median_length:g} periods"
    if n_units < fewest_units:
        return Verdict(False, f"{size} the {name} estimator gains nothing: it needs {fewest_units:,.0f}")
    return Verdict(True, f"{size}, the other corrections would leave more bias")


def _thin_effects(name: str, problem: Problem, fewest_rows: float) -> Verdict | None:
    """These estimators do not correct for the fixed effects beside the units', so each must rest on many rows."""
    count = problem.n_further_effects // problem.model.index_dim
    if not count or (rows := problem.n_kept / count) >= fewest_rows:
        return None
    return Verdict(False, f"the other fixed effects rest on {rows:.0f} rows each, too few for the {name} estimator")


def _conditional(options: Options, problem: Problem) -> Verdict:
    if options.bandwidth or Conditional.obstacle(problem):
        return Verdict(False)

    fewest_rows = rows_needed_for_an_effect(problem.n_kept)
    taken = Verdict(True, "in a static logit it removes the units' effects exactly")
    return _thin_effects(Conditional.name, problem, fewest_rows) or taken


def _orthogonal(options: Options, problem: Problem) -> Verdict:
    if not problem.model.outcome.finite or problem.model.family.quasi:
        return Verdict(False)
    if options.bandwidth or options.predetermined:
        return Verdict(False, "the orthogonal estimator does not allow predetermined regressors")
    if refusal := Orthogonal.obstacle(problem):
        return Verdict(False, f"the orthogonal estimator does not apply, since {refusal.reason}")
    length = problem.median_length
    fewest = max(FEWEST_UNITS, length**2) if problem.dynamic_columns else max(FEWEST_STATIC_UNITS, length**3 / 2)
    if not (verdict := _by_size(Orthogonal.name, problem, fewest)).is_taken:
        return verdict
    return _thin_effects(Orthogonal.name, problem, ENOUGH_ROWS_FOR_AN_EFFECT) or verdict


def _differenced(options: Options, problem: Problem) -> Verdict:
    if options.bandwidth or not problem.responding_columns or (link := problem.link) is None:
        return Verdict(False)
    if link == "identity" and not options.predetermined:  # a penalty removes the bias of a linear model's lags
        return Verdict(False)
    if refusal := Differenced.obstacle(problem):
        return Verdict(False, f"the differenced estimator does not apply, since {refusal.reason}")
    return _by_size(
        Differenced.name, problem, max(FEWEST_UNITS, UNITS_PER_PERIOD_TO_DIFFERENCE * problem.median_length)
    )


_VERDICTS: dict[type[Method], Callable[[Options, Problem], Verdict]] = {
    Conditional: _conditional,
    Orthogonal: _orthogonal,
    Differenced: _differenced,
}
FOR_SHORT_PANELS: tuple[type[Method], ...] = tuple(_VERDICTS)  # best first


def verdict_on(method: type[Method], options: Options, problem: Problem) -> Verdict:
    """Whether an estimator for short panels suits the model, the panel's size, the standard errors and the budget."""
    if not (verdict := _VERDICTS[method](options, problem)).is_taken:
        return verdict
    named = f'method="{method.name}"'
    if vcov_obstacle(options.vcov, method.plan(options, problem).traits, problem):
        return Verdict(False, f"{named} takes a unit's rows together, which vcov={options.vcov!r} does not")
    if (cost := method.relative_cost(problem)) > MOST_COST:
        return Verdict(False, f"{named} would leave less bias, but would take about {cost:,.0f} times as long")
    return verdict


class Candidate(NamedTuple):
    """A method that suits the panel, and why, as a clause."""

    method: type[Method]
    reason: str


def _first_order(options: Options, problem: Problem) -> list[Candidate]:
    model, has_feedback = problem.model, bool(options.bandwidth or options.predetermined)
    is_static = not problem.dynamic_columns and not has_feedback
    if problem.is_quasi:
        return [Candidate(Analytical, "it does not need the outcome's distribution")]
    if model.family.error_scale is not None and not has_feedback:
        reason = "a penalty removes a linear model's bias"
    elif is_static and problem.sample.has_slopes:
        reason = "under fixed effects with slopes a penalty leaves the least bias"
    elif is_static and model.canonical and model.support != 2:
        reason = "a penalty leaves little bias in a static model of this family"
    elif model.outcome.finite and problem.median_length <= VERY_SHORT_PANEL * problem.sample.effects_per_unit:
        reason = "in so short a panel the analytical correction can overshoot, and a penalty does not"
    else:
        return [
            Candidate(Analytical, "of the corrections that apply, it leaves the least bias"),
            Candidate(Penalty, ""),
        ]
    return [Candidate(Penalty, reason), Candidate(Analytical, "")]


def candidates(options: Options, problem: Problem) -> Iterator[Candidate]:
    """Best first. The reason for a first-order correction says why the estimators for short panels were passed over."""
    objection = ""
    for method in FOR_SHORT_PANELS:
        is_taken, reason = verdict_on(method, options, problem)
        if is_taken:
            yield Candidate(method, reason)
        else:
            objection = objection or reason
    first_order = _first_order(options, problem)
    # Of the corrections, only the autoregression's rules some covariances out.
    is_by_ar = first_order[0].method is Penalty and Traits(problem).is_autoregression
    if is_by_ar and (refusal := vcov_obstacle(options.vcov, Penalty.plan(options, problem).traits, problem)):
        merit = f"the AR correction would leave less bias, but vcov={options.vcov!r} does not suit it: {refusal.reason}"
        first_order = [Candidate(Analytical, merit)]
    for method, merit in first_order:
        yield Candidate(method, "; ".join(filter(None, [merit, objection])))


def bootstrap_for(result: Result, options: Options) -> Run | None:
    """The smallest run that takes most of the remaining bias out; None where none is needed or possible."""
    if not isinstance(result, LikelihoodResult) or obstacle("bootstrap", Traits(result.problem, result.traits)):
        return None
    if options.bandwidth and not options.predetermined:  # some regressor responds to the past in an unknown way
        return None
    if (bias := float(result.remaining_bias().max(initial=0.0))) < WORTH_REFINING:
        return None
    iterations = (
        1 if bias * left_by_bootstrap(result.problem, 1) < NEGLIGIBLE_BIAS else 2 + (bias > WORTH_A_THIRD_ITERATION)
    )
    wanted = np.ceil(LEFT_BY_CONTROL * noise_factor(iterations) / max(NEGLIGIBLE_BIAS, NOISE_PER_BIAS * bias) ** 2)
    most_fits = MOST_FITS // (COST_OF_A_PENALTY if result.method.correction else 1)
    reps = int(np.clip(wanted, FEWEST_REPLICATIONS, most_fits // iterations))
    return Run(reps, options.seed, iterations, for_bias_alone=True)


def _refined(result: Result, options: Options, progress: bool) -> tuple[Result, str]:
    """The result after any bootstrap that it needs, and what to say of that."""
    if (run := bootstrap_for(result, options)) is None:
        return result, ""
    assert isinstance(result, LikelihoodResult)
    try:
        return refine(result, run, progress), "a bootstrap followed, because the correction alone would leave some bias"
    except ConvergenceError as error:
        return result, f"the bootstrap that was to follow failed ({error.cause})"


def _why_cluster(result: Result, options: Options, first: FirstFit) -> str:
    """Why the model's own standard errors give way to ones clustered by unit; empty if they do not."""
    problem, trusts_model = result.problem, options.vcov == "model" and result.traits.model is not None
    if not trusts_model or problem.n_units < ENOUGH_CLUSTERS or not (ratio := wrong_dispersion(first)):
        return ""
    return (
        f"the counts' variance is {ratio:,.2f} times what the family assumes, so the standard errors are clustered by "
        f"{problem.sample.unit_name}"
    )


class Auto(Method):
    """Never a result's own method: it plans and runs the best of the others."""

    name = "auto"
    takes = ("bandwidth", "predetermined")

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> Method:
        return next(candidates(options, problem)).method.plan(options, problem)

    @classmethod
    def run(cls, options: Options, first: FirstFit, progress: bool = False) -> tuple[Result, str | None]:
        failed: dict[str, ConvergenceError] = {}
        for method, reason in candidates(options, first.problem):
            try:
                result, _ = method.run(replace(options, method=method.name), first, progress)
            except ConvergenceError as error:
                failed[method.name] = error
                continue
            result, afterwards = _refined(result, options, progress)
            causes = [f"method={name!r} failed ({error.cause})" for name, error in failed.items()]
            return result, "; ".join(filter(None, [*causes, reason, afterwards, _why_cluster(result, options, first)]))
        earliest, *_ = failed.values()
        raise ConvergenceError(f"Each method that suits the panel fails ({', '.join(failed)}). The first: {earliest}")

    @classmethod
    def as_run(cls, options: Options, first: FirstFit, result: Result) -> Options:
        vcov = {"CRV1": first.problem.sample.unit_name} if _why_cluster(result, options, first) else options.vcov
        return replace(options, method=result.method.name, vcov=vcov)


def _advice(result: Result, options: Options, by_auto: bool) -> str:
    best = None if by_auto else next(candidates(options.for_any_method(), result.problem)).method
    if best is not None and not issubclass(best, MaximumLikelihood):
        return f'Fit with method="auto", which takes the {best.name} estimator, made for short panels.'
    if isinstance(result, BootstrapResult):
        if (iterations := result.run.iterations) == MOST_ITERATIONS:
            return "The panel is too short for any method here to remove it."
        return f"To remove more of it, call .base.bootstrap(iterations={iterations + 1})."
    if result.method.samples:
        return 'Fit with method="auto".'
    if refusal := obstacle("bootstrap", Traits(result.problem, result.traits)):
        return f"A bootstrap cannot remove it: {refusal.reason}."
    return "To remove part of it, call .bootstrap(iterations=2)" + ("." if by_auto else ', or fit with method="auto".')


def remaining_bias_notes(result: Result, options: Options, by_auto: bool) -> list[str]:
    """A warning where the bias that remains in some coefficient is likely to exceed its standard error."""
    if not (in_errors := result.remaining_bias()).max(initial=0.0) > 1:
        return []
    fact = f"The bias that remains in {result.problem.names[in_errors.argmax()]} is likely to exceed its standard error"
    consequence = "judging by the size of the correction, so intervals will miss too often, for averages too"
    return [Caution(f"{fact}, {consequence}. {_advice(result, options, by_auto)}", f"{fact}.")]
