"""Run a study's estimators on simulated panels, one panel at a time, through the steps of `tw.fit`."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from twoway_jax.api.fitting import fit_sample
from twoway_jax.api.result import Fit
from twoway_jax.covariances.choice import check_vcov
from twoway_jax.errors import TwowayError, TwowayWarning
from twoway_jax.estimators.bootstrap.replications import check_possible
from twoway_jax.estimators.failure_causes import Failure, cause_of
from twoway_jax.estimators.fitting import problem_for
from twoway_jax.estimators.methods import method_of
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.simulation.estimators import StudiedEstimator, about
from twoway_jax.simulation.records import Records
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_TRIAL_PANELS = 20
_FirstFits = dict[
    tuple[str, bool], FirstFit
]  # of one panel, by the model and by whether weights are laid out as copies


@dataclass(frozen=True, eq=False)
class Runner:
    """What all of a study's replications share."""

    scenario: Scenario
    estimators: dict[str, StudiedEstimator]
    seed: int

    def _check(self, estimator: StudiedEstimator) -> None:
        options, reason = estimator.options, ""
        for number in range(_TRIAL_PANELS):
            try:
                sample = self.scenario.sample(options, self.scenario.replication(self.seed, number).data)
                problem = problem_for(options, sample)
            except TwowayError as error:
                reason = str(error)
                continue
            planned = method_of(options).plan(options, problem)
            check_vcov(options.vcov, planned.error_rules, problem)
            if estimator.bootstrap:
                check_possible(problem, planned)
            return
        raise TwowayError(f"None of the design's first {_TRIAL_PANELS} panels can be fitted. In the last: {reason}")

    def check(self) -> None:
        """Refuse the estimators that do not suit the design."""
        for label, estimator in self.estimators.items():
            try:
                self._check(estimator)
            except TwowayError as error:
                raise about(label, error) from None

    def _fit(self, options: Options, model: str, draw: DrawnPanel, firsts: _FirstFits) -> Fit:
        """The estimators of one model share its sample and its MLE."""
        method = method_of(options)
        if (first := firsts.get((model, method.samples))) is not None:
            result, reason = method.run(options, first)
            return Fit(method.as_run(options, first, result), first, result, reason)
        sample = self.scenario.sample(options, draw.data)
        fit = fit_sample(options, sample)
        if fit._first.problem.sample is sample:  # a first stage would have added to it, and to the result
            firsts[model, method.samples] = fit._first
        return fit

    def _measured(
        self, estimator: StudiedEstimator, draw: DrawnPanel, number: int, firsts: _FirstFits
    ) -> tuple[np.ndarray, Failure, int]:
        """(4, quantities) with NaN for any that the fit lacks; the failure; and how many bootstrap panels failed."""
        options, blank = replace(estimator.options, seed=estimator.options.seed + number), np.full(4, np.nan)
        try:
            fit = self._fit(options, estimator.model, draw, firsts)
            if estimator.bootstrap:
                fit = fit.bootstrap(estimator.bootstrap, options.seed, iterations=estimator.iterations, progress=False)
            found = self.scenario.measure(fit, list(draw.truth), estimator.bias_rows)
            if not all(np.isfinite(found[key][:2]).all() for key in draw.truth if key in found):
                raise Failure.CURVATURE.error("An estimate or its standard error is not finite.")
        except TwowayError as error:
            return np.tile(blank[:, None], len(draw.truth)), cause_of(error), 0
        lost = int(fit.failures.sum()) if estimator.bootstrap else 0
        return np.array([found.get(key, blank) for key in draw.truth]).T, Failure.NONE, lost

    def run(self, number: int) -> Records:
        """One replication."""
        draw, firsts = self.scenario.replication(self.seed, number), _FirstFits()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TwowayWarning)
            outcomes = [self._measured(estimator, draw, number, firsts) for estimator in self.estimators.values()]
        tables, failures, lost = map(np.array, zip(*outcomes, strict=True))
        parts = (np.array(list(draw.truth.values())), *tables.swapaxes(0, 1), failures, lost)
        return Records(*(part[None] for part in parts))
