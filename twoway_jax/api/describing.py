"""The part of `Fit` that writes a methods section."""

from dataclasses import dataclass

import numpy as np

from twoway_jax.api.estimates import Estimates
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.spelling import parse_vcov
from twoway_jax.estimators.likelihood.network import NetworkCorrection
from twoway_jax.problem.problem import EMPTY
from twoway_jax.reporting import references
from twoway_jax.reporting.description import brief_warnings
from twoway_jax.reporting.methods_section import Analysis, methods_section
from twoway_jax.rules_of_thumb import NO_CHANGE
from twoway_jax.runtime.compiled import in_float64


@dataclass(frozen=True, eq=False, repr=False)
class Describing(Estimates):
    """The part of `Fit` that says in words what was done."""

    @in_float64
    def describe(self) -> str:
        """A paragraph for a paper's methods section, followed by the fit's warnings and the references.

        It names the estimator and whose it is, what it assumes, the standard errors and the rows left out.
        """
        options, problem, method = self._options, self._result.problem, self._result.method
        sample, names, dropped = problem.sample, problem.term_names, self.dropped
        estimator, covariance = method.name, parse_vcov(options.vcov, sample)
        if isinstance(method, NetworkCorrection):
            estimator = references.NETWORK if method.pairs.side else references.NETWORK_ERRORS
        is_multiway = type(self._covariance) is Sandwich and len(covariance.clusters) > 1
        instruments, adoption = sample.design.blueprint.formula.instruments, sample.design.adoption
        moves = np.abs(self._result.coef - np.asarray(self._first.mle.params.common)) / self.se().to_numpy()
        found = Analysis(
            fit=self._description,
            estimator=estimator,
            covariance=references.MULTIWAY if is_multiway else covariance.kind,
            by_auto=self.reason is not None,
            is_quasi=problem.is_quasi,
            is_balanced=self.nobs == self.n_units * self.n_periods,
            has_slopes=sample.has_slopes,
            changes_nothing=method.corrects and len(moves) > 0 and bool((moves < NO_CHANGE).all()),
            lags=[names[place] for place in problem.dynamic_columns],
            predetermined=[names[place] for place in problem.predetermined_columns],
            allows_feedback=bool(options.bandwidth) and not options.predetermined,
            endogenous=list(instruments.endogenous.values()) if instruments else [],
            instruments=list(instruments.excluded.values()) if instruments else [],
            controls=adoption.controls if adoption else None,
            is_weighted=sample.weights.are_given,
            weights_type=options.weights_type,
            dropped=dropped[dropped["reason"] != EMPTY],
            warnings=brief_warnings(self.notes),
        )
        return methods_section(found)
