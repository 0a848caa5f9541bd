"""The record behind a `Fit`, and its coefficients. Every other answer is a function on this record too."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.covariances.choice import choose_covariance, parse_vcov
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import check_flag, checks_options, heard_warnings, warn
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.method import Result
from twoway_jax.inference.refits import fitted_of
from twoway_jax.inference.tidy import exponentiated, interval_names, table_of
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import UNSET, Options, Vcov
from twoway_jax.reporting.description import Description
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.adoption import Adoption

Fitted = TypeVar("Fitted", bound="Estimates")
_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """A method's result under one covariance, with its plain facts."""

    _options: Options
    _first: FirstFit  # the MLE
    _result: Result
    reason: str | None = None  # why method="auto" chose this method; None if it was asked for by name
    _covariance: Covariance = field(init=False)
    _matrix: np.ndarray = field(init=False)  # of the coefficients
    _kept: dict[Hashable, Any] = field(init=False, default_factory=dict)  # see `kept`

    @in_float64
    def __post_init__(self) -> None:
        """A covariance that cannot be had fails the fit, not a later call."""
        options, result = self._options, self._result
        if result.refinement and not options.conventions.bootstrap_keeps_sandwich:
            options = replace(options, vcov="model")
        fitted = fitted_of(options, self._first, result)
        covariance = choose_covariance(options, result.traits, result.problem, fitted)
        vars(self).update(_covariance=covariance, _matrix=covariance(fitted.influence))

    @property
    def formula(self) -> str:
        return self._options.formula

    @property
    def family(self) -> str:
        return self._options.family.name

    @property
    def method(self) -> str:
        """What ran: never "auto"."""
        return self._result.method.name

    @property
    def correction(self) -> str | None:
        """The penalty or prior in use, with `auto` settled; None for the methods that have none."""
        return self._result.method.correction

    @property
    def bandwidth(self) -> int:
        return self._result.method.bandwidth

    @property
    def refinement(self) -> str | None:
        """What was done to the estimator's result afterwards, such as a bootstrap."""
        return self._result.refinement

    @property
    def vcov_type(self) -> str:
        return self._covariance.label

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._result.problem.n_kept

    @property
    def n_units(self) -> int:
        return self._result.problem.n_units

    @property
    def n_periods(self) -> int:
        return self._result.problem.n_periods

    @property
    def loglik(self) -> float:
        """The log-likelihood, without any penalty, at the reported estimate."""
        return self._result.loglik

    @property
    def converged(self) -> bool:
        """False for chains that stopped short. An optimiser that fails raises, and leaves no fit."""
        return self._result.converged

    @property
    def dropped(self) -> pd.DataFrame:
        """A line for each row (by its position in the data, from 0) and each term left out, with the reason."""
        return self._result.problem.dropped()

    @property
    def _adoption(self) -> Adoption | None:
        return self._result.problem.sample.design.adoption

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._result.problem.names, name="term")

    @property
    def _description(self) -> Description:
        method, sample = self._result.method, self._result.problem.sample
        return Description(
            formula=self.formula,
            outcome=sample.outcome_name,
            family=self.family,
            effects={side: effects.term for side, effects in sample.effects.items()},
            method=method.name if method.corrects else method.name.upper(),
            estimator=method.title,
            correction=self.correction,
            bandwidth=self.bandwidth if "bandwidth" in method.takes else None,
            refinement=self.refinement,
            is_corrected=method.corrects or self.refinement is not None,
            converged=self.converged,
            covariance=self._covariance.described,
            loglik=self.loglik,
            nobs=self.nobs,
            n_units=self.n_units,
            has_units=method.traits.jackknife in (None, sample.unit_name),
            n_periods=None if sample.time_name is None else self.n_periods,
        )


def _frozen(value: Any) -> tuple[Any, ...]:
    """An argument as a key that holds all of its values, with their types. A TypeError if it has none."""
    if isinstance(value, Mapping):
        return dict, *((_frozen(key), _frozen(one)) for key, one in value.items())
    if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        return type(value), *map(_frozen, value)
    if isinstance(value, Iterator):
        raise TypeError
    return type(value), hash(value), value


def kept(
    function: Callable[Concatenate[Fitted, _Arguments], _Answer],
) -> Callable[Concatenate[Fitted, _Arguments], _Answer]:
    """Compute an answer once for each fit and arguments, since it may cost a run of the chains or a bootstrap.

    Its warnings are given each time. It must not hold the fit, whose memory would then outlast its use.
    """

    @wraps(function)
    def once(fit: Fitted, /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
        try:
            key = function, _frozen(arguments), _frozen(options)
        except TypeError:
            return function(fit, *arguments, **options)
        if key in fit._kept:
            for message in fit._kept[key][1]:
                warn(message)
        else:
            with heard_warnings() as messages:
                fit._kept[key] = function(fit, *arguments, **options), messages
        return fit._kept[key][0]  # type: ignore[no-any-return]

    return in_float64(once)


def require_of(fit: Estimates, question: str) -> None:
    """Refuse a question that does not suit the fit."""
    problem = fit._result.problem
    require(question, Traits(problem, fit._result.traits, parse_vcov(fit._options.vcov, problem.sample).traits))


def under(fit: Fitted, vcov: Vcov | None) -> Fitted:
    """The same estimates under another covariance; for None, the fit itself."""
    if vcov is None:
        return fit
    conventions = replace(fit._options.conventions, bootstrap_keeps_sandwich=True)
    return replace(fit, _options=replace(fit._options, vcov=vcov, conventions=conventions))


@kept
def _mle(fit: Fitted, vcov: Vcov) -> Fitted:
    options = replace(fit._options, method=MaximumLikelihood.name, vcov=vcov, **UNSET)
    result, _ = MaximumLikelihood.run(options, fit._first)
    return type(fit)(options, fit._first, fit._result.with_second_stage(result))


def uncorrected(fit: Fitted, with_errors: bool = True) -> Fitted:
    """The maximum likelihood fit of the same model."""
    if not fit._description.is_corrected:
        return fit
    # Without errors it takes the model's covariance, which costs nothing: a jackknife would fit again for each cluster.
    return _mle(fit, fit._options.vcov if with_errors and fit._covariance.suits_mle else "model")


def coef(fit: Estimates) -> pd.Series:
    """The coefficients, and then any cutoffs or parameters of the family's own."""
    return pd.Series(fit._result.coef, fit._terms, name="Estimate")


def vcov(fit: Estimates, vcov: Vcov | None = None) -> pd.DataFrame:
    """The covariance matrix of `coef`."""
    return pd.DataFrame(under(fit, vcov)._matrix.copy(), fit._terms, fit._terms)


def se(fit: Estimates, vcov: Vcov | None = None) -> pd.Series:
    """The standard errors of `coef`."""
    return pd.Series(np.sqrt(np.diagonal(under(fit, vcov)._matrix)), fit._terms, name="Std. Error")


@checks_options
@in_float64
def tidy(fit: Estimates, level: float = 0.95, vcov: Vcov | None = None, *, exponentiate: bool = False) -> pd.DataFrame:
    """The coefficients with their standard errors, tests and intervals.

    Args:
        level: of the intervals.
        vcov: another covariance than the fit's.
        exponentiate: give each slope as exp(coefficient): an odds ratio in a logit, a rate ratio for counts. The
            test is still of no effect. Cutoffs and the family's other parameters stay as they are.
    """
    check_flag("exponentiate", exponentiate)
    result = fit._result
    table = table_of(result.coef, under(fit, vcov)._matrix, result.influence().deviations, fit._terms, level)
    return exponentiated(table, len(table) - result.problem.model.n_extras) if exponentiate else table


@checks_options
def confint(
    fit: Estimates, level: float = 0.95, vcov: Vcov | None = None, *, exponentiate: bool = False
) -> pd.DataFrame:
    """The intervals of `tidy`."""
    return tidy(fit, level, vcov, exponentiate=exponentiate)[list(interval_names(level))]
