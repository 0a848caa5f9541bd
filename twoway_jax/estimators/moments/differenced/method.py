"""Quasi-differences as a method, and its result."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import numpy as np

from twoway_jax.core.averaging import Request
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.errors import Caution, listing, warn
from twoway_jax.estimators.method import Effects, Result
from twoway_jax.estimators.moments.differenced import kernels
from twoway_jax.estimators.moments.differenced.equations import DifferencedEquations, DifferencedMoments
from twoway_jax.estimators.moments.differenced.spread import Spread, spread_at
from twoway_jax.estimators.moments.exact import ExactMethod, ExactResult, MatchedEffects
from twoway_jax.estimators.moments.method import Means
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.rules_of_thumb import weak_instruments
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.solvers.newton import evaluate


@dataclass(frozen=True, eq=False)
class DifferencedResult(ExactResult[DifferencedMoments]):
    """The root of the quasi-differenced moments."""

    equations: DifferencedEquations

    @cached_property
    def _spread(self) -> Spread:
        return spread_at(self.root.point)

    @property
    def coef(self) -> np.ndarray:
        extras = self._spread.values if self.problem.model.n_extras else ()
        return np.append(super().coef, extras)

    def parts_along(self, gradient: np.ndarray) -> np.ndarray:
        of_theta, of_extras = np.split(gradient, [self.layout.size])
        if not of_extras.any():
            return self.root.parts_along(of_theta)
        spread = self._spread
        return np.asarray(self.root.parts_along(of_theta + of_extras @ spread.gradient) + of_extras @ spread.parts)

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects (N,) that make each unit's means sum to its outcomes, and those means (rows,)."""
        sample, kept, eta = self.problem.sample, self.layout.problem.kept, self.layout.sample_index(self.root.theta)

        def ratio(above: np.ndarray, below: np.ndarray | float) -> np.ndarray:
            sums, sizes = (np.bincount(sample.unit, np.where(kept, values, 0.0)) for values in (above, below))
            return np.asarray(sums / np.where(sizes > 0, sizes, 1.0))

        if not self.equations.exponential:
            effects = ratio(sample.y - eta, 1.0)
            return effects, eta + effects[sample.unit]
        centres = ratio(eta, 1.0)  # kept apart, since a unit's index may be far from zero
        relative = np.exp(np.where(kept, eta - centres[sample.unit], 0.0))
        levels = ratio(sample.y, relative)
        return np.log(np.where(levels > 0, levels, 1.0)) - centres, relative * levels[sample.unit]

    @cached_property
    def _params(self) -> Params:
        return self.layout.params_of(self.root.theta, self._fitted[0], self._spread.values)

    @cached_property
    @in_float64
    def loglik(self) -> float:
        """The family's, at the estimate and the fitted effects. The estimate does not maximise it."""
        model = self.problem.model
        return float(evaluate(model, self.layout.problem.panel, self._params).loglik) * model.scale

    def means(self, requests: list[Request], population: bool) -> Means:
        design, problem, lines = self.layout, self.layout.problem, []
        for request in requests:
            spec = kernels.DifferencedAveraging(request.spec, self.equations.exponential)
            found = kernels.average(spec, problem.panel, self._params, request.data, request.member)
            value, deviations, by_params, is_linear = jax.device_get(found)
            if not is_linear:
                warn(
                    "This average is not linear in the outcome's mean, so it needs each unit's own effect, and is "
                    "biased in a short panel. Under method='differenced' only linear ones, such as partial effects and "
                    "predictions, are free of that bias."
                )
            gradient = np.append(design.theta_of(by_params), by_params.common[design.n_slopes :])
            lines.append((value, problem.placement.rows(deviations), gradient))
        return self.means_of_rows(*map(np.array, zip(*lines, strict=True)))

    def effects(self) -> Effects:
        design, sample, (effects, means) = self.layout, self.problem.sample, self._fitted
        sizes = design.problem.group_sizes(UNIT)
        effects = np.where((sizes == 0) & (self.problem.group_sizes(UNIT) > 0), -np.inf, effects)
        noise = (sample.y - means) ** 2 * (sizes / np.maximum(sizes - 1, 1))[sample.unit]
        params = design.params_of(self.root.theta, effects, self._spread.values)
        response = means if self.equations.exponential else np.ones(len(means))
        return MatchedEffects(params, self, response, noise)

    @cached_property
    def strength(self) -> dict[str, float]:
        """For each instrumented term: the robust first-stage F of its instrument, given all the other terms."""
        problem, sample, found = self.layout.problem, self.problem.sample, {}

        used, firsts = np.unique(sample.unit[problem.kept], return_index=True)
        copies = sample.weights.unit_copies[problem.kept][firsts]
        for place in problem.responding_columns:
            pulls = np.bincount(sample.unit, self.root.point.pull(self.root.inverse, place))[used] / copies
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
        kind = "quasi-differences" if self.equations.exponential else "differences"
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
class Differenced(ExactMethod):
    """Quasi-differenced moments for an exponential mean, and Arellano and Bover's for a linear one."""

    name = "differenced"
    title = "differenced moments"
    takes = ("predetermined",)
    equations = DifferencedEquations
    result = DifferencedResult
    columns_for_a_fit = 5

    @classmethod
    def run(cls, options: Options, first: FirstFit, progress: bool = False) -> tuple[Result, str | None]:
        result, reason = super().run(options, first, progress)
        for weakness in cast(DifferencedResult, result).weakness:
            warn(weakness)
        return result, reason
