"""Test added columns with an estimator that is unbiased if they have no coefficients, whichever one the fit used."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from twoway_jax.checks.columns import NotMade, Suspect, independent, residuals
from twoway_jax.covariances.choice import check_vcov, choose_covariance
from twoway_jax.covariances.covariance import Influence
from twoway_jax.covariances.wald import ChiSquared, wald
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.auto import FOR_SHORT_PANELS, verdict_on
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.corrections import default_bandwidth
from twoway_jax.estimators.method import Method, Result, key_from
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.preparation.first_fit import FirstFit, quiet_mle
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import set_up
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import BIAS_OF_A_CHECK, ENOUGH_CLUSTERS, ENOUGH_ROWS_FOR_AN_EFFECT
from twoway_jax.sample.amendments import with_columns


class Finding(NamedTuple):
    """One check's result."""

    suspect: Suspect
    coefficient: float  # NaN for several
    test: ChiSquared
    basis: str  # the kind of test, its estimator and its covariance
    allowance: float  # the most bias that the estimator is taken to leave, in standard errors

    @property
    def largest_p_value(self) -> float:
        """Had the estimate that much bias. It says whether a verdict stands, and is never printed."""
        statistic, df = self.test
        with_bias = 1 - float(scipy.special.chndtr(statistic, df, self.allowance**2)) if self.allowance else 0.0
        return max(self.test.p_value, with_bias)


class _Estimates(NamedTuple):
    """Of the added coefficients."""

    names: list[str]
    values: np.ndarray
    covariance: np.ndarray
    bias: np.ndarray  # that may remain
    basis: str
    is_clustered_wald: bool = False
    shortness: float = 0.0  # √N / (T − 1), if the outcome's past leaves a bias


def _column_names(suspect: Suspect) -> list[str]:
    return [f"<{suspect.check}, {suspect.term}, {place}>" for place in range(len(suspect.values))]


def _widened(problem: Problem, suspects: list[Suspect]) -> Problem:
    """With the suspects' columns in its sample, but not in its panel, which would take new programs."""
    columns = {name: one for each in suspects for name, one in zip(_column_names(each), each.values, strict=True)}
    sample = with_columns(problem.sample, columns)
    for suspect in suspects:
        added = tuple(map(sample.terms.index, _column_names(suspect)))
        if suspect.responds:
            sample = replace(sample, predetermined_columns=sample.predetermined_columns + added)
        if suspect.design is not None:
            design = replace(suspect.design, blueprint=sample.design.blueprint)
            sample = replace(sample, dynamic_columns=sample.dynamic_columns + added, design=design)
    new = np.arange(len(problem.sample.terms), len(sample.terms))
    centre = np.append(problem.centre, sample.x[new].mean(1))
    return replace(problem, sample=sample, terms=np.append(problem.terms, new), centre=centre)


def _effective_units(problem: Problem, values: np.ndarray) -> float:
    """How many units, all alike, would carry as much of these columns' variation (c, n)."""
    by_unit = np.bincount(problem.sample.unit, (values**2).sum(0))
    return float(by_unit.sum() ** 2 / (by_unit @ by_unit))


@dataclass(frozen=True, eq=False)
class Tester:
    """Tests of columns that are added to one fit."""

    options: Options
    first: FirstFit
    result: Result
    _fitted: dict[type[Method], Result] = field(default_factory=dict)

    def _options_for(self, method: type[Method]) -> Options:
        """The fit's clusters are kept, and units stand in for a covariance that trusts the model."""
        options, problem = self.options, self.first.problem
        vcov = options.vcov
        if isinstance(vcov, str) and problem.model.family.quasi and method not in FOR_SHORT_PANELS:
            vcov = "model"  # which is a sandwich, over a network's pairs if it has any
        elif isinstance(vcov, str):
            is_enough = method in FOR_SHORT_PANELS or problem.n_units >= ENOUGH_CLUSTERS
            vcov = {"CRV1": problem.sample.unit_name} if is_enough else "hetero"
        return replace(options.for_any_method(), method=method.name, vcov=vcov)

    def _exact_methods(self, wider: Problem) -> Iterator[type[Method]]:
        """The estimators without a bias in 1/T that may suit the wider model. The fit's own comes first."""
        fitted_by = type(self.result.method)
        yield from [fitted_by] if fitted_by in FOR_SHORT_PANELS else []
        yield from (method for method in FOR_SHORT_PANELS if method is not fitted_by and self._suits(method, wider))

    def _suits(self, method: type[Method], wider: Problem) -> bool:
        if method is not Differenced:
            return verdict_on(method, self._options_for(method), wider).is_taken
        # `auto` passes it over for a more precise estimator of a static mean, but a test needs its robustness more.
        is_thin = wider.n_kept < ENOUGH_ROWS_FOR_AN_EFFECT * wider.n_further_effects
        return not is_thin and wider.n_units >= ENOUGH_CLUSTERS

    def _by_score(self, method: type[Method], wider: Problem) -> _Estimates:
        """One Newton step from the model as it was fitted."""
        options, problem = self._options_for(method), self.first.problem
        rules = method.plan(options, wider).traits
        check_vcov(options.vcov, rules, problem)
        result = self._fitted.get(method, self.result)
        if type(result.method) is not method:
            result = self._fitted[method] = method.plan(options, problem).fit(self.first, key_from(options.seed))
        covariance = choose_covariance(options, rules, result.problem)
        rows = np.array(list(result.score_influence(wider).rows()))
        if not np.isfinite(rows).all():
            raise TwowayError("The added columns have no estimates.")
        weights = result.problem.kept_weights
        names = [name for name in wider.names if name not in problem.names]
        basis = f"score tests by the {method.title}, {covariance.label}"
        return _Estimates(names, rows @ weights, covariance(Influence(lambda: rows)), np.zeros(len(rows)), basis)

    def _by_refit(self, wider: Problem) -> _Estimates:
        """The wider model's analytical correction, with a measure of the bias that it leaves."""
        options, fitted = self._options_for(Analytical), self.first.problem
        length = fitted.median_length / max(fitted.sample.effects_per_unit, 1)
        if default_bandwidth(fitted):  # a lagged column responds to the outcome for longer than the default reaches
            options = replace(options, bandwidth=max(1, min(round((1.5 * length) ** 0.5), int(length) - 1)))
        first = quiet_mle(options, set_up(options, wider.sample, wider.dropped_terms, wider.devices))
        result, problem = Analytical.run(options, first)[0], first.problem
        covariance = choose_covariance(options, result.traits, problem)
        added = np.flatnonzero(~np.isin(problem.names, fitted.names))
        return _Estimates(
            [problem.names[place] for place in added],
            result.coef[added],
            covariance(result.influence())[np.ix_(added, added)],
            (result.coef - np.asarray(first.mle.params.common))[added] / length,
            f"Wald tests after the analytical correction, {covariance.label}",
            bool(covariance.columns),
            bool(result.method.bandwidth) * problem.n_units**0.5 / max(length - 1, 1),
        )

    def _estimates(self, wider: Problem) -> _Estimates:
        for method in self._exact_methods(wider):
            with suppress(TwowayError):  # the table names the estimator that served
                return self._by_score(method, wider)
        return self._by_refit(wider)

    def _finding(self, suspect: Suspect, left: np.ndarray, found: _Estimates) -> Finding | NotMade:
        columns = tuple(_column_names(suspect))
        places = [place for place, name in enumerate(found.names) if name.endswith(columns)]
        if not places:
            return NotMade(suspect.check, suspect.term, "its column predicts some outcomes perfectly")
        variance = found.covariance[np.ix_(places, places)]
        try:
            statistic, allowance = (wald(one[places], variance, "").statistic for one in (found.values, found.bias))
        except TwowayError:
            return NotMade(suspect.check, suspect.term, "too few clusters have any variation in its columns")
        if found.is_clustered_wald:  # as if the residuals were those under the null, which matters with few clusters
            statistic /= 1 + statistic / _effective_units(self.first.problem, left)
        allowance = max(allowance, len(places) * (BIAS_OF_A_CHECK[suspect.check] * found.shortness) ** 2)
        coefficient = float(found.values[places[0]]) if len(places) == 1 else np.nan
        return Finding(suspect, coefficient, ChiSquared(statistic, len(places)), found.basis, allowance**0.5)

    def together(self, tried: list[Suspect | NotMade]) -> list[Finding | NotMade]:
        """Add all the suspects at once, and test each given the others, so that one failure trips few other checks."""
        problem, skipped = self.first.problem, [one for one in tried if isinstance(one, NotMade)]
        if not (suspects := [one for one in tried if isinstance(one, Suspect)]):
            return [*skipped]
        values = np.vstack([suspect.values for suspect in suspects])
        left = residuals(problem, problem.kept, problem.sample.x[problem.terms], values)
        ends, usable = np.cumsum([len(suspect.values) for suspect in suspects])[:-1], []
        for suspect, rest, is_new in zip(
            suspects, np.split(left, ends), np.split(independent(left), ends), strict=True
        ):
            if is_new.any():
                usable.append((suspect._replace(values=suspect.values[is_new]), rest[is_new]))
            else:
                reason = "the fixed effects and the other terms leave no variation in the column that it adds"
                skipped.append(NotMade(suspect.check, suspect.term, reason))
        if not usable:
            return [*skipped]
        try:
            found = self._estimates(_widened(problem, [suspect for suspect, _ in usable]))
        except TwowayError as error:
            reason = f"the model with the added columns cannot be fitted ({error.cause})"
            return [*skipped, *(NotMade(suspect.check, suspect.term, reason) for suspect, _ in usable)]
        return [*(self._finding(suspect, rest, found) for suspect, rest in usable), *skipped]
