"""The conditional likelihood as a method, and its result."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.core.binding import log_odds_shift
from twoway_jax.core.layout import UNIT
from twoway_jax.estimators.method import Effects
from twoway_jax.estimators.moments.averages import Means
from twoway_jax.estimators.moments.conditional import kernels, scope
from twoway_jax.estimators.moments.conditional.averages import Averager
from twoway_jax.estimators.moments.conditional.equations import ConditionalLikelihood, Scores, outcome_counts
from twoway_jax.estimators.moments.method import MomentMethod
from twoway_jax.estimators.moments.orthogonal.scope import with_stayers
from twoway_jax.estimators.moments.result import MomentResult
from twoway_jax.estimators.moments.roots import Root
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import VERY_SHORT_PANEL
from twoway_jax.runtime.compiled import in_float64


@dataclass(frozen=True, eq=False)
class ConditionalResult(MomentResult):
    """The maximum of the conditional likelihood."""

    is_likelihood = True

    @property
    def coef(self) -> np.ndarray:
        return np.array(self.root.theta[: self.design.n_slopes])

    @property
    def loglik(self) -> float:
        """The log-likelihood given each unit's total."""
        return cast(Scores, self.root.point).loglik

    @cached_property
    def _averager(self) -> Averager:
        return Averager(self.problem, self.design, self.root.theta)

    def means(self, requests: list[Request]) -> Means:
        return self._averager.means(requests)

    @in_float64
    def effects(self) -> Effects:
        from twoway_jax.estimators.moments.effects import MatchedEffects  # SciPy is slow to import

        design, unit, (trials, successes) = self.design, self.problem.sample.unit, outcome_counts(self.problem)
        eta = design.sample_index(self.root.theta) + (log_odds_shift(self.problem.model) or 0.0)
        effects = np.where(np.bincount(unit, successes * self.problem.kept) > 0, np.inf, -np.inf)
        variance = np.zeros(len(unit))
        for batch in (part.batch for part in design.parts):
            counts = kernels.Counts(batch.table(trials), batch.table(successes), None)  # type: ignore[arg-type]
            fitted, by_row = map(np.asarray, kernels.fitted_effects(None, counts, batch.table(eta)))
            effects[unit[batch.rows[0, batch.is_used]]] = fitted[batch.is_used]
            batch.write(by_row, variance)
        effects[self.problem.group_sizes(UNIT) == 0] = 0.0
        params = design.params_of(self.root.theta, np.zeros(0), effects)
        return MatchedEffects(params, design, self.theta_influence(), variance, variance)

    def facts(self) -> dict[str, str]:
        n_movers, n_units = (one.n_units for one in (self.design.problem, self.problem))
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
class Conditional(MomentMethod):
    """The exact conditional logit, for static logit and binomial models with any number of periods."""

    name = "conditional"
    title = "conditional likelihood"
    equations = ConditionalLikelihood
    relative_cost = staticmethod(scope.relative_cost)

    @property
    def traits(self) -> MethodTraits:
        return super().traits._replace(
            model="model (inverse conditional information)", dependent_rows=True, whole_units=True
        )

    def start(self, first: FirstFit, mle: np.ndarray) -> np.ndarray:
        """The MLE is too large by about one part in a unit's number of trials."""
        problem, trials = first.problem, outcome_counts(first.problem)[0]
        return np.asarray(mle * (1 - np.count_nonzero(problem.group_sizes(UNIT)) / trials[problem.kept].sum()))

    def conclude(self, root: Root) -> ConditionalResult:
        return ConditionalResult(self, with_stayers(root.equations.design.problem), root)

    def failure(self, problem: Problem) -> str:
        return (
            "The conditional likelihood has no maximum that could be reached. Look for a regressor or a set of fixed "
            "effects that all but predicts the outcome within units, and leave it out."
        )
