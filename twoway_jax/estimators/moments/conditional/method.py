"""The conditional likelihood as a method, and its result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twoway_jax.core.averaging import Request
from twoway_jax.core.binding import log_odds_shift
from twoway_jax.core.layout import UNIT
from twoway_jax.estimators.method import Effects
from twoway_jax.estimators.moments.conditional import kernels
from twoway_jax.estimators.moments.conditional.averages import Averager
from twoway_jax.estimators.moments.conditional.equations import ConditionalLikelihood, Scores, outcome_counts
from twoway_jax.estimators.moments.exact import ExactMethod, ExactResult, MatchedEffects
from twoway_jax.estimators.moments.method import Means
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.rules_of_thumb import VERY_SHORT_PANEL
from twoway_jax.runtime.compiled import in_float64


@dataclass(frozen=True, eq=False)
class ConditionalResult(ExactResult[Scores]):
    """The maximum of the conditional likelihood."""

    is_likelihood = True

    @property
    def loglik(self) -> float:
        """The log-likelihood given each unit's total."""
        return self.root.point.loglik

    @cached_property
    def _averager(self) -> Averager:
        return Averager(self.problem, self.layout, self.root.theta)

    def means(self, requests: list[Request], population: bool) -> Means:
        return self.means_of_rows(*self._averager.means(requests))

    @in_float64
    def effects(self) -> Effects:
        design, unit, (trials, successes) = self.layout, self.problem.sample.unit, outcome_counts(self.problem)
        eta = design.sample_index(self.root.theta) + (log_odds_shift(self.problem.model) or 0.0)
        effects = np.where(np.bincount(unit, successes * self.problem.kept) > 0, np.inf, -np.inf)
        variance = np.zeros(len(unit))
        for batch in (part.batch for part in design.parts):
            counts = kernels.Counts(batch.table(trials), batch.table(successes), None)  # type: ignore[arg-type]
            fitted, by_row = map(np.asarray, kernels.fitted_effects(None, counts, batch.table(eta)))
            effects[unit[batch.rows[0, batch.is_used]]] = fitted[batch.is_used]
            batch.write(by_row, variance)
        effects[self.problem.group_sizes(UNIT) == 0] = 0.0
        params = design.params_of(self.root.theta, effects)
        return MatchedEffects(params, self, variance, variance)

    def facts(self) -> dict[str, str]:
        n_movers, n_units = (one.n_units for one in (self.layout.problem, self.problem))
        others = "; the others enter only the averages" if n_movers < n_units else ""
        return {
            "Conditioning": f"on each unit's total; the outcome varies in {n_movers:,} of {n_units:,} units{others}"
        }

    def notes(self) -> list[str]:
        unit, trials = self.problem.sample.unit, outcome_counts(self.problem)[0]
        if np.median(np.bincount(unit, trials * self.problem.kept)[unit[self.problem.kept]]) > VERY_SHORT_PANEL:
            return super().notes()
        return [
            *super().notes(),
            "With three rows a unit or fewer, the data only bound the partial effects. The coefficients are exact, but "
            "a partial effect can be off by several per cent where the index moves widely within units.",
        ]


@dataclass(frozen=True)
class Conditional(ExactMethod):
    """The exact conditional logit, for static logit and binomial models with any number of periods."""

    name = "conditional"
    title = "conditional likelihood"
    equations = ConditionalLikelihood
    result = ConditionalResult
    model_covariance = "model (inverse conditional information)"
    columns_for_a_fit = 20

    def start(self, first: FirstFit, mle: np.ndarray) -> np.ndarray:
        """The MLE is too large by about one part in a unit's number of trials."""
        problem, trials = first.problem, outcome_counts(first.problem)[0]
        return np.asarray(mle * (1 - np.count_nonzero(problem.group_sizes(UNIT)) / trials[problem.kept].sum()))
