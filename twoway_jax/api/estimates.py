"""A fit's coefficients and its plain facts. Its other methods stand in classes that derive from this one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from twoway_jax.covariances.choice import choose_covariance
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import check_flag, checks_options
from twoway_jax.estimators.auto.advice import remaining_bias_notes
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.method import Result
from twoway_jax.inference.averaging import table_of
from twoway_jax.inference.notes import cautions
from twoway_jax.inference.refits import fitted_of
from twoway_jax.inference.tidy import exponentiated, interval_names
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import UNSET, Options, Vcov
from twoway_jax.reporting.description import Description
from twoway_jax.runtime.compiled import in_float64


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """A method's result under one covariance."""

    _options: Options
    _first: FirstFit  # for `uncorrected`
    _result: Result
    reason: str | None = None  # why method="auto" chose this method; None if it was asked for by name
    _covariance: Covariance = field(init=False)
    _matrix: np.ndarray = field(init=False)  # of the coefficients

    @in_float64
    def __post_init__(self) -> None:
        """A covariance that cannot be had fails the fit, not a later call."""
        options, result = self._options, self._result
        if result.refinement and not options.conventions.bootstrap_keeps_sandwich:
            options = replace(options, vcov="model")
        fitted = fitted_of(options, self._first, result)
        covariance = choose_covariance(options, result.error_rules, result.problem, fitted)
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
    def notes(self) -> tuple[str, ...]:
        """What a reader of the results should know."""
        return self._notes

    @cached_property
    @in_float64
    def _notes(self) -> tuple[str, ...]:
        chosen = [] if self.reason is None else [f"method='auto' chose {self.method!r}: {self.reason}."]
        vcov, covariance = self._options.vcov, self._covariance
        respelled = [name for name in covariance.columns if isinstance(vcov, Mapping) and name not in str(vcov)]
        return (
            *chosen,
            *self._result.problem.sample.notes,
            *(f"The standard errors use the column {name!r}." for name in respelled),
            *remaining_bias_notes(self._result.second_stage, self._options, by_auto=self.reason is not None),
            *cautions(self._result, covariance, self._first, self._options),
        )

    @cached_property
    @in_float64
    def uncorrected(self) -> Self:
        """The maximum likelihood fit of the same model."""
        if not self._description.is_corrected:
            return self
        vcov = self._options.vcov if self._covariance.suits_mle else "model"
        options = replace(self._options, method=MaximumLikelihood.name, vcov=vcov, **UNSET)
        result, _ = MaximumLikelihood.run(options, self._first)
        return type(self)(options, self._first, self._result.with_second_stage(result))

    def with_vcov(self, vcov: Vcov) -> Self:
        """The same estimates under another covariance, which then reaches every table and test."""
        conventions = replace(self._options.conventions, bootstrap_keeps_sandwich=True)
        return replace(self, _options=replace(self._options, vcov=vcov, conventions=conventions))

    def _under(self, vcov: Vcov | None) -> Self:
        return self if vcov is None else self.with_vcov(vcov)

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._result.problem.names, name="term")

    def coef(self) -> pd.Series:
        """The coefficients, and then any cutoffs or parameters of the family's own."""
        return pd.Series(self._result.coef, self._terms, name="Estimate")

    def vcov(self, vcov: Vcov | None = None) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return pd.DataFrame(self._under(vcov)._matrix.copy(), self._terms, self._terms)

    def se(self, vcov: Vcov | None = None) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diagonal(self._under(vcov)._matrix)), self._terms, name="Std. Error")

    @checks_options
    @in_float64
    def tidy(self, level: float = 0.95, vcov: Vcov | None = None, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients with their standard errors, tests and intervals.

        Args:
            level: of the intervals.
            vcov: another covariance than the fit's.
            exponentiate: give each slope as exp(coefficient): an odds ratio in a logit, a rate ratio for counts. The
                test is still of no effect. Cutoffs and the family's other parameters stay as they are.
        """
        check_flag("exponentiate", exponentiate)
        result = self._result
        table = table_of(result.coef, self._under(vcov)._matrix, result.influence().deviations, self._terms, level)
        return exponentiated(table, len(table) - result.problem.model.n_extras) if exponentiate else table

    @checks_options
    def confint(self, level: float = 0.95, vcov: Vcov | None = None, *, exponentiate: bool = False) -> pd.DataFrame:
        """The intervals of `tidy`."""
        return self.tidy(level, vcov, exponentiate=exponentiate)[list(interval_names(level))]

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
            has_units=method.error_rules.jackknife in (None, sample.unit_name),
            n_periods=None if sample.time_name is None else self.n_periods,
        )
