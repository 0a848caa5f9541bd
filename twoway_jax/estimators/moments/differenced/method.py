"""Quasi-differences as a method, and its result."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import numpy as np

from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.errors import Caution, listing, warn
from twoway_jax.estimators.method import Effects, Result
from twoway_jax.estimators.moments.averages import Means
from twoway_jax.estimators.moments.differenced import averages, scope
from twoway_jax.estimators.moments.differenced.equations import DifferencedEquations, DifferencedMoments
from twoway_jax.estimators.moments.differenced.spread import Spread, spread_at
from twoway_jax.estimators.moments.method import MomentMethod
from twoway_jax.estimators.moments.orthogonal.scope import with_stayers
from twoway_jax.estimators.moments.result import MomentResult
from twoway_jax.estimators.moments.roots import Root
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import weak_instruments
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.solvers.newton import evaluate


@dataclass(frozen=True, eq=False)
class DifferencedResult(MomentResult):
    """The root of the quasi-differenced moments."""

    is_likelihood = False

    @property
    def _moments(self) -> DifferencedMoments:
        return cast(DifferencedMoments, self.root.point)

    @cached_property
    def _spread(self) -> Spread:
        return spread_at(self._moments)

    @property
    def coef(self) -> np.ndarray:
        extras = self._spread.values if self.problem.model.n_extras else ()
        return np.append(self.root.theta[: self.design.n_slopes], extras)

    def _rows(self, gradient: np.ndarray) -> np.ndarray:
        of_theta, of_extras = np.split(gradient, [self.design.size])
        if not of_extras.any():
            return self.parts_along(of_theta)
        spread = self._spread
        return np.asarray(self.parts_along(of_theta + of_extras @ spread.gradient) + of_extras @ spread.parts)

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects (N,) that make each unit's means sum to its outcomes, and those means (rows,)."""
        sample, kept, eta = self.problem.sample, self.design.problem.kept, self.design.sample_index(self.root.theta)

        def ratio(above: np.ndarray, below: np.ndarray | float) -> np.ndarray:
            sums, sizes = (np.bincount(sample.unit, np.where(kept, values, 0.0)) for values in (above, below))
            return np.asarray(sums / np.where(sizes > 0, sizes, 1.0))

        if not self._moments.equations.exponential:
            effects = ratio(sample.y - eta, 1.0)
            return effects, eta + effects[sample.unit]
        centres = ratio(eta, 1.0)  # kept apart, since a unit's index may be far from zero
        relative = np.exp(np.where(kept, eta - centres[sample.unit], 0.0))
        levels = ratio(sample.y, relative)
        return np.log(np.where(levels > 0, levels, 1.0)) - centres, relative * levels[sample.unit]

    @cached_property
    def _params(self) -> Params:
        return self.design.params_of(self.root.theta, self._spread.values, self._fitted[0])

    @cached_property
    @in_float64
    def loglik(self) -> float:
        """The family's, at the estimate and the fitted effects. The estimate does not maximise it."""
        model = self.problem.model
        return float(evaluate(model, self.design.problem.panel, self._params).loglik) * model.scale

    def means(self, requests: list[Request]) -> Means:
        design, problem, lines = self.design, self.design.problem, []
        for request in requests:
            spec = averages.DifferencedAveraging(request.spec, self._moments.equations.exponential)
            found = averages.average(spec, problem.panel, self._params, request.data, request.member)
            mean, is_linear = jax.device_get(found)
            if not is_linear:
                warn(
                    "This average is not linear in the outcome's mean, so it needs each unit's own effect, and is "
                    "biased in a short panel. Under method='differenced' only linear ones, such as partial effects and "
                    "predictions, are free of that bias."
                )
            gradient = np.append(design.theta_of(mean.gradient), mean.gradient.common[design.n_slopes :])
            lines.append((mean.value, problem.placement.rows(mean.deviations), gradient))
        return Means(*map(np.array, zip(*lines, strict=True)))

    def effects(self) -> Effects:
        from twoway_jax.estimators.moments.effects import MatchedEffects  # SciPy is slow to import

        design, sample, (effects, means) = self.design, self.problem.sample, self._fitted
        sizes = design.problem.group_sizes(UNIT)
        effects = np.where((sizes == 0) & (self.problem.group_sizes(UNIT) > 0), -np.inf, effects)
        noise = (sample.y - means) ** 2 * (sizes / np.maximum(sizes - 1, 1))[sample.unit]
        params = design.params_of(self.root.theta, self._spread.values, effects)
        response = means if self._moments.equations.exponential else np.ones(len(means))
        return MatchedEffects(params, design, self.theta_influence(), response, noise)

    @cached_property
    def strength(self) -> dict[str, float]:
        """For each instrumented term: the robust first-stage F of its instrument, given all the other terms."""
        problem, sample, found = self.design.problem, self.problem.sample, {}

        used = problem.group_sizes(UNIT) > 0
        copies = sample.weights.by_unit(sample.unit)[used] if sample.weights.count_copies else np.ones(used.sum())
        for place in problem.responding_columns:
            pulls = np.bincount(sample.unit, self._moments.pull(self.inverse, place))[used] / copies
            mean = np.average(pulls, weights=copies)
            found[problem.term_names[place]] = float((mean * copies.sum()) ** 2 / (copies @ (pulls - mean) ** 2))
        return found

    @property
    def weakness(self) -> list[Caution]:
        """The warning that the instruments are weak, if they are."""
        advice = (
            "Compare method='analytical', which needs no instruments but is biased in a short panel. Instruments "
            "weaken with few units, and as a variable grows more persistent."
        )
        return weak_instruments(self.strength, advice)

    def facts(self) -> dict[str, str]:
        kind = "quasi-differences" if self._moments.equations.exponential else "differences"
        strengths = listing((f"{value:,.1f} for {name}" for name, value in self.strength.items()), len(self.strength))
        instruments = f"earlier values; first-stage F {strengths}" if strengths else "each regressor is its own"
        return {"Moments": f"{kind} from the mean of each unit's later rows", "Instruments": instruments}

    def notes(self) -> list[str]:
        notes, extras = [*self.weakness, *super().notes()], listing(self.problem.model.extra_names)
        if extras and self._spread.by_moments:
            notes.append(
                f"The slopes rest on the mean alone, and hold whatever the variance is. The estimate of {extras} comes "
                "afterwards, from a moment of the variance that is also free of the units' effects."
            )
        elif extras:
            text = (
                f"The estimate of {extras} is by uncorrected maximum likelihood, and is biased in a short panel. The "
                "slopes do not depend on it."
            )
            notes.append(Caution(text))
        return notes


@dataclass(frozen=True)
class Differenced(MomentMethod):
    """Quasi-differenced moments for an exponential mean, and Arellano and Bover's for a linear one."""

    name = "differenced"
    title = "differenced moments"
    takes = ("predetermined",)
    equations = DifferencedEquations
    relative_cost = staticmethod(scope.relative_cost)

    @property
    def traits(self) -> MethodTraits:
        return super().traits._replace(model=None, dependent_rows=True, whole_units=True)

    @classmethod
    def run(cls, options: Options, first: FirstFit, progress: bool = False) -> tuple[Result, str | None]:
        result, reason = super().run(options, first, progress)
        for weakness in cast(DifferencedResult, result).weakness:
            warn(weakness)
        return result, reason

    def conclude(self, root: Root) -> DifferencedResult:
        return DifferencedResult(self, with_stayers(root.equations.design.problem), root)

    def failure(self, problem: Problem) -> str:
        instrumented = listing(problem.term_names[place] for place in problem.responding_columns)
        cause = f"the instruments for {instrumented} are weak, or " if instrumented else ""
        return (
            "The differenced moments have no solution that could be reached. Use method='analytical' or 'penalty'. "
            f"This happens when {cause}a regressor or a fixed effect rests on few positive outcomes."
        )
