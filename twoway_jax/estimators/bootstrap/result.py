"""A result refined by the parametric bootstrap."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from twoway_jax.averages.partial_effects import partial_effects
from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import INVERSE_INFORMATION, MethodTraits, Traits
from twoway_jax.core.averaging import Request
from twoway_jax.core.quantities import RowFunction
from twoway_jax.covariances.covariance import Covariance, Influence, ModelCovariance
from twoway_jax.errors import Caution, ConvergenceError, TwowayError, check_count, listing, warn
from twoway_jax.estimators.bootstrap import replications
from twoway_jax.estimators.bootstrap.replications import Errors, Refinement, Run
from twoway_jax.estimators.failure_causes import count_failures, describe_failures
from twoway_jax.estimators.likelihood.mle import LikelihoodResult, left_by_bootstrap
from twoway_jax.estimators.likelihood.steps import factor_at
from twoway_jax.estimators.method import Averages, Effects, Record, Result
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import MOST_FAILED_SHARE
from twoway_jax.runtime.progress import wants_progress
from twoway_jax.solvers.newton import maximise

_NOT_REBUILT = "moves a term that holds the earlier outcome too, and the bootstrap cannot rebuild it"


def _are_equal(first: object, second: object) -> bool:
    (ours, structure), (theirs, other_structure) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other_structure and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]


def _follows_outcomes(problem: Problem, request: Request) -> bool:
    (first, *others), after = problem.sample.categories or (1.0, 2.0), request.after
    return after is not None and not all(_are_equal(after(first), after(other)) for other in others)


def _check_requests(problem: Problem, requests: list[Request]) -> list[Request]:
    for one in filter(partial(_follows_outcomes, problem), requests):
        raise TwowayError(
            f"The average for {listing(one.label)} {_NOT_REBUILT}. Set the earlier outcome in `at` as well, or ask "
            "`.base`, the unrefined fit. `average` refines any function of a row."
        )
    return requests


def _default_requests(problem: Problem) -> list[Request]:
    """None for a model whose partial effects cannot be refined: `ape` then says why."""
    try:
        return _check_requests(problem, list(partial_effects(problem)))
    except TwowayError:
        return []


def _with_stayers(request: Request) -> Request:
    """Who stays changes from panel to panel, which is no bias. The movers' share has the errors of the whole mean."""
    if not isinstance(quantity := request.spec.quantity, RowFunction):
        return request
    return request._replace(spec=request.spec._replace(quantity=replace(quantity, vanishes_at_limit=False)))


def _checked(errors: Errors) -> Errors:
    if not replications.enough_succeeded(errors):
        causes = describe_failures(count_failures(errors.first_failure))
        raise ConvergenceError(
            f"Too many of the {len(errors.failure)} bootstrap replications failed ({causes}) for the rest to show the "
            "estimator's bias.",
            "The panel is too small for this model: try fewer terms, or method='analytical'.",
        )
    return errors


def _moved(base: LikelihoodResult, bias: np.ndarray) -> LikelihoodResult:
    """The fit at the refined common parameters, with the effects that fit best beside them."""
    problem, params = base.problem, base.params
    params = params._replace(common=np.asarray(params.common) - bias)
    refitted = maximise(problem.model, problem.panel, params, movable=False)
    if not refitted.converged:
        values = listing(f"{name} = {value:.3g}" for name, value in zip(problem.names, params.common, strict=True))
        raise ConvergenceError(
            f"The refined parameters ({values}) break their constraints: the panel is too short for so large a "
            "correction.",
            "Keep the unrefined fit.",
        )
    at = factor_at(base.method.target, problem.panel, refitted.params)
    return replace(base, params=refitted.params, information=at)


@dataclass(frozen=True, eq=False)
class BootstrapResult(Result):
    """A result less its bias in panels that were drawn from it.

    The default partial effects come with it. Any other average runs the same replications again.
    """

    base: LikelihoodResult
    run: Run
    errors: Errors  # of the common parameters, then of the default partial effects
    moved: LikelihoodResult

    @classmethod
    def of(cls, base: LikelihoodResult, run: Run, errors: Errors) -> "BootstrapResult":
        bias = Refinement.of(errors.columns(slice(len(base.coef)))).bias
        return cls(base.method, base.problem, base, run, errors, _moved(base, bias))

    @property
    def coef(self) -> np.ndarray:
        return self.moved.coef

    @property
    def loglik(self) -> float:
        return self.moved.loglik

    @property
    def refinement(self) -> str:
        return str(self.run)

    @property
    def traits(self) -> MethodTraits:
        source = (
            f"{INVERSE_INFORMATION}, with the bootstrap's noise" if self.run.for_bias_alone else "parametric bootstrap"
        )
        return self.base.traits._replace(model=source, is_refined=True)

    @property
    def estimated(self) -> Result:
        return self.moved

    @property
    def unrefined(self) -> Result:
        return self.base

    @property
    def _of_coef(self) -> Refinement:
        found = Refinement.of(self.errors.columns(slice(len(self.coef))))
        return replace(found, noise=np.diag(np.diagonal(found.noise)))

    def influence(self) -> Influence:
        return self._of_coef.refined(self.base.influence(), self.run)

    def _errors_of(self, requests: list[Request], bias_rows: str) -> Errors:
        n_common, errors = len(self.coef), self.errors
        stored = _default_requests(self.problem)
        stored = stored if bias_rows == "all" and errors.values.shape[-1] == n_common + len(stored) else []
        if None not in (places := [_place_among(stored, one) for one in requests]):
            return errors._replace(values=errors.values[..., n_common + np.array(places)])
        requests = [_with_stayers(one) for one in _check_requests(self.problem, requests)]
        errors = replications.bootstrap_errors(self.base, requests, bias_rows, self.run, wants_progress(None))
        return _checked(errors).columns(slice(n_common, None))

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        values, influence = self.base.average(requests, settings)
        if self.run.for_bias_alone and (
            unrefined := next(filter(partial(_follows_outcomes, self.problem), requests), None)
        ):
            message = (
                f"The averages are not refined by the bootstrap: that for {listing(unrefined.label)} {_NOT_REBUILT}."
            )
            warn(message)
            return Averages(values, influence)
        refinement = Refinement.of(self._errors_of(requests, settings.bias_rows))
        return Averages(values - refinement.bias, refinement.refined(influence, self.run))

    def effects(self) -> Effects:
        return self.moved.effects()

    def record(self) -> Record:
        return self.base.record() | {"bootstrap": {"settings": self.run._asdict(), "arrays": self.errors._asdict()}}

    @property
    def failure_note(self) -> str:
        counts = count_failures(self.errors.first_failure)
        return f"{counts.sum()} of the {self.run.reps} bootstrap replications failed ({describe_failures(counts)})."

    def notes(self) -> list[str]:
        notes, n_failed = self.base.notes(), np.count_nonzero(self.errors.first_failure)
        if self.problem.predetermined_columns:
            names = listing(self.problem.term_names[column] for column in self.problem.predetermined_columns)
            notes.append(f"The bootstrap assumes that {names} responds about linearly to last period's outcome.")
        kind = Caution if n_failed > MOST_FAILED_SHARE * self.run.reps else str
        return [*notes, kind(self.failure_note)] if n_failed else notes

    def remaining_bias(self) -> np.ndarray:
        errors = np.sqrt(np.diagonal(ModelCovariance()(self.influence())))
        return np.asarray(left_by_bootstrap(self.problem, self.run.iterations) * np.abs(self._of_coef.bias) / errors)

    def error_notes(self, covariance: Covariance) -> list[str]:
        return self.base.error_notes(covariance)


def _place_among(stored: list[Request], request: Request) -> int | None:
    """Which of the partial effects that every bootstrap refines as it runs is this one; None if none is."""
    alike = (place for place, one in enumerate(stored) if (one.label, one.spec) == (request.label, request.spec))
    same = (k for k in alike if _are_equal((stored[k].data, stored[k].member), (request.data, request.member)))
    return next(same, None)


def refine(base: LikelihoodResult, run: Run, progress: bool) -> BootstrapResult:
    """Run the parametric bootstrap of a result, or say why it cannot be."""
    check_count("seed", run.seed, 0)
    require("bootstrap", Traits(base.problem, base.traits))
    requests = _default_requests(base.problem)
    replications.check_sizes(run.reps, run.iterations, n_estimates=len(base.coef) + len(requests))
    run = Run(int(run.reps), int(run.seed), int(run.iterations), run.for_bias_alone)
    refined = BootstrapResult.of(
        base, run, _checked(replications.bootstrap_errors(base, requests, "all", run, progress))
    )
    if np.count_nonzero(refined.errors.first_failure) > MOST_FAILED_SHARE * run.reps:
        warn(f"{refined.failure_note} The rest may understate the bias.")
    return refined


def restored(base: Result, record: Record) -> Result:
    """The refinement of `base` that a record holds, or `base` itself if it holds none."""
    if (saved := record.get("bootstrap")) is None:
        return base
    assert isinstance(base, LikelihoodResult)
    return BootstrapResult.of(base, Run(**saved["settings"]), Errors(**saved["arrays"]))
