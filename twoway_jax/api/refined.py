"""A fit refined by the parametric bootstrap."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.api import wants_progress
from twoway_jax.core.compiled import in_float64
from twoway_jax.core.quantities import PartialEffect, RowFunction
from twoway_jax.errors import ConvergenceError, TwowayError, TwowayWarning, check_choice, listing
from twoway_jax.estimators.estimate import factor_at
from twoway_jax.estimators.fitting import Fitted
from twoway_jax.estimators.newton import maximise
from twoway_jax.estimators.options import Vcov
from twoway_jax.estimators.problem import Problem
from twoway_jax.inference import averages, bootstrap
from twoway_jax.inference.averages import Request, Settings
from twoway_jax.inference.bootstrap import Errors, Refinement
from twoway_jax.inference.covariance import Covariance
from twoway_jax.inference.effects import partial_effects
from twoway_jax.inference.resampling import follows_outcomes, redrawing_of
from twoway_jax.inference.stacks import count_failures, describe_failures
from twoway_jax.inference.tidy import interval_names, tidy
from twoway_jax.results.fit import Fit
from twoway_jax.samplers.settings import check_count

_WORRYING_SHARE = 0.1  # of failed replications


class Run(NamedTuple):
    reps: int
    seed: int
    iterations: int


@dataclass(frozen=True, eq=False)
class BootstrapCovariance(Covariance):
    refinement: Refinement

    @property
    def label(self) -> str:
        return "parametric bootstrap"

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.refinement.covariance


def _check_requests(problem: Problem, requests: list[Request]) -> list[Request]:
    spec, lags = redrawing_of(problem)
    for one in requests:
        if isinstance(one.spec.quantity, PartialEffect) and follows_outcomes(spec, lags, one.data):
            raise TwowayError(
                f"The partial effect of {one.label[0]!r} is taken along a direction that depends on the earlier "
                "outcome, and the bootstrap cannot rebuild it. `.base.ape()` has the unrefined ones, and `average` "
                "refines any function of a row."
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
    if not bootstrap.enough_succeeded(errors):
        causes = describe_failures(count_failures(errors.first_failure))
        raise ConvergenceError(
            f"Too many of the {len(errors.failure)} bootstrap replications failed ({causes}) for the rest to show the "
            "estimator's bias. The panel is too small for this model: try fewer terms, or method='analytical'."
        )
    return errors


def _moved(fitted: Fitted, bias: np.ndarray) -> Fitted:
    """The fit at the refined common parameters, with the effects that fit best beside them."""
    problem, params = fitted.problem, fitted.estimate.params
    params = params._replace(common=np.asarray(params.common) - bias)
    refitted = maximise(problem.model, problem.panel, params, movable=False)
    if not refitted.converged:
        values = listing(f"{name} = {value:.3g}" for name, value in zip(problem.names, params.common, strict=True))
        raise ConvergenceError(
            f"The refined parameters ({values}) break their constraints: the panel is too short for so large a "
            "correction. Keep the unrefined fit."
        )
    at = factor_at(fitted.recipe.target, problem.panel, refitted.params)
    return replace(fitted, estimate=fitted.estimate._replace(params=refitted.params, loglik=at.loglik, fitted=at))


def _table(refined: np.ndarray, refinement: Refinement, index: pd.Index, level: float) -> pd.DataFrame:
    table = tidy(refined, refinement.se, index, level)
    table[list(interval_names(level))] = refinement.interval(refined, level).T
    if len(refinement.deviations) < (least := bootstrap.least_reps(level)):
        message = f"An interval at the level {level:g} needs {least} successful replications, so it is left out."
        warnings.warn(message, TwowayWarning, stacklevel=3)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class RefinedFit(Fit):
    """A fit less its bootstrap bias, with the bootstrap's standard errors and intervals. `base` is the unrefined fit.

    The default partial effects come with it. Any other average runs the same replications again.
    """

    _covariance: BootstrapCovariance
    base: Fit
    _run: Run
    _errors: Errors  # of the common parameters, then of the default partial effects

    @classmethod
    @in_float64
    def from_errors(cls, base: Fit, run: Run, errors: Errors) -> "RefinedFit":
        refinement = Refinement.of(errors.columns(slice(len(base.coef()))))
        fitted = _moved(base._fitted, refinement.bias)
        return cls(fitted, BootstrapCovariance(fitted, "bootstrap", (), refinement), base, run, errors)

    def to_record(self) -> tuple[dict[str, int], dict[str, np.ndarray]]:
        return self._run._asdict(), self._errors._asdict()

    @classmethod
    def from_record(cls, base_fit: Fit, settings: dict[str, int], arrays: dict[str, np.ndarray]) -> "RefinedFit":
        return cls.from_errors(base_fit, Run(**settings), Errors(*(np.asarray(arrays[key]) for key in Errors._fields)))

    @property
    def refinement(self) -> str:
        iterated = f", {self._run.iterations} iterations" if self._run.iterations > 1 else ""
        return f"parametric bootstrap, {self._run.reps} replications{iterated}"

    @property
    def failures(self) -> pd.Series:
        """How many replications failed, by cause. They are left out."""
        return count_failures(self._errors.first_failure)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = list(self.base.notes)
        if self.failures.any():
            notes.append(self._failure_note())
        if self.base._fitted.options.vcov not in ("model", "iid"):
            notes.append(f"The bootstrap's errors assume the model. The unrefined fit's are {self.base.vcov_type}.")
        return tuple(notes)

    def _failure_note(self) -> str:
        counts = self.failures
        return f"{counts.sum()} of the {self._run.reps} bootstrap replications failed ({describe_failures(counts)})."

    def _under(self, vcov: Vcov | None) -> Covariance:
        if vcov is not None:
            raise TwowayError(f"A refined fit has only the bootstrap's covariance: use `.base` for vcov={vcov!r}.")
        return self._covariance

    def with_vcov(self, vcov: Vcov) -> Fit:
        self._under(vcov)
        return self

    def bootstrap(self, reps: int = 199, seed: int = 0, **options: Any) -> Fit:
        raise TwowayError("This fit is refined already. To refine twice, use `.base.bootstrap(iterations=2)`.")

    def score_test(self, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
        raise TwowayError("A score test fits the restricted model, which is not refined: use `.base`, or `wald_test`.")

    def tidy(self, level: float = 0.95, vcov: Vcov | None = None) -> pd.DataFrame:
        """The tests are normal ones on the bootstrap's standard errors; the intervals come from its quantiles."""
        self._under(vcov)
        return _table(self.coef().to_numpy(), self._covariance.refinement, self._index, level)

    def _errors_of(self, requests: list[Request], bias_rows: str) -> Errors:
        fitted, n_common = self.base._fitted, len(self._index)
        default = all(isinstance(one.spec.quantity, PartialEffect) and one.member is None for one in requests)
        errors = self._errors
        if not default or bias_rows != "all" or errors.values.shape[-1] != n_common + len(requests):
            requests = [_with_stayers(one) for one in _check_requests(fitted.problem, requests)]
            errors = _checked(bootstrap.bootstrap_errors(fitted, requests, bias_rows, *self._run, wants_progress(None)))
        return errors.columns(slice(n_common, None))

    def _averages(
        self,
        requests: Iterable[Request],
        names: list[str],
        by: str | None,
        settings: Settings,
        vcov: Vcov | None,
        level: float,
    ) -> pd.DataFrame:
        self._under(vcov)
        fitted, requests = self.base._fitted, list(requests)
        unrefined = self.base._averages(requests, names, by, settings, None, level)
        if by is not None:
            requests = list(averages.grouped(fitted.problem, by, requests))
        added = np.zeros(len(requests))
        if settings.population:
            averager = averages.averager_of(fitted)
            added = np.array([averager.corrected(one)[1].population_variance for one in requests])
        refinement = Refinement.of(self._errors_of(requests, settings.bias_rows), added)
        return _table(unrefined["Estimate"].to_numpy() - refinement.bias, refinement, unrefined.index, level)


def refine(
    fit: Fit, reps: int, seed: int, *, iterations: int = 1, progress: bool | None = None, **unknown: Any
) -> RefinedFit:
    for name in unknown:
        check_choice("option", name, ("reps", "seed", "iterations", "progress"))
    bootstrap.check_sizes(reps, iterations)
    check_count("seed", seed, 0)
    fitted, run = fit._fitted, Run(int(reps), int(seed), int(iterations))
    bootstrap.check_possible(fitted.problem, fitted.recipe)
    errors = bootstrap.bootstrap_errors(
        fitted, _default_requests(fitted.problem), "all", *run, wants_progress(progress)
    )
    refined = RefinedFit.from_errors(fit, run, _checked(errors))
    if refined.failures.sum() > _WORRYING_SHARE * reps:
        warnings.warn(f"{refined._failure_note()} The rest may understate the bias.", TwowayWarning, stacklevel=4)
    return refined
