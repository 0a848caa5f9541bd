"""The orthogonal estimator as a method, and its result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.method import Averages, Effects, Method, Mismatch, Record, Result, key_from
from twoway_jax.estimators.moments.orthogonal import remarks, scope
from twoway_jax.estimators.moments.orthogonal.averages import averages
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations
from twoway_jax.estimators.moments.orthogonal.prior import Prior, fit_prior
from twoway_jax.estimators.moments.orthogonal.roots import Root, solve, step_with_terms
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling
from twoway_jax.estimators.moments.orthogonal.sensitivity import Sensitivity
from twoway_jax.estimators.moments.orthogonal.solution import Solution
from twoway_jax.estimators.moments.orthogonal.spells import Spells
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.progress import bar

RIDGE = 1e-3
_SMALLEST_RIDGE = 1e-10  # below it, rounding decides


def _influence(root: Root, gradients: Any) -> Influence:
    """Of the linear functions of θ with these gradients."""
    return Influence(lambda: (root.equations.spells.on_rows(root.influence(one)) for one in gradients))


@dataclass(frozen=True, eq=False)
class IntegratedEffects(Effects):
    """The units' effects as posteriors under the working prior, beside the other sets' estimates."""

    solution: Solution
    root: Root
    unit_effects = "posterior means, which are shrunk towards similar units' and so are biased for any one unit"

    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        from twoway_jax.problem.levels import positions  # SciPy is slow to import

        problem = self.solution.spells.problem
        by_side, common = positions(problem)
        places = {side: by_side[side][:, : len(problem.labels(side))].ravel() for side in problem.sample.sides}
        on_units = matrix[:, places.pop(UNIT)]
        variances = np.asarray(on_units.power(2) @ np.nan_to_num(self.solution.posteriors.variances).ravel())
        on_theta = matrix[:, np.concatenate([common, *places.values()])]
        for place in np.flatnonzero(abs(on_units).sum(1) == 0):
            variances[place] = covariance(_influence(self.root, on_theta[[place]].toarray()))[0, 0]
        source = f"the units' effects are {self.unit_effects}, with their s.d.; the others' errors are"
        return variances, f"{source} {covariance.label}"

    def around(self, units: np.ndarray) -> Iterator[tuple[Any, Any]]:
        return self.solution.posteriors.around_means(units)


@dataclass(frozen=True, eq=False)
class OrthogonalResult(Result):
    """The root of the orthogonal moments."""

    method: "Orthogonal"
    root: Root
    key: np.ndarray  # that its paths were drawn with

    @cached_property
    def solution(self) -> Solution:
        """The fixed effects and the likelihood at the root."""
        return Solution(self.root.equations.spells, self.root.equations.prior, self.root.theta)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The root's moves under other settings."""
        return Sensitivity(self.root)

    @property
    def coef(self) -> np.ndarray:
        return np.array(self.root.theta[: len(self.problem.names)])

    @property
    def loglik(self) -> float:
        return self.solution.loglik

    def influence(self) -> Influence:
        return _influence(self.root, np.eye(len(self.problem.names), len(self.root.theta)))

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        return averages(self.root, lambda: self.solution.params, requests, settings.population)

    def effects(self) -> Effects:
        return IntegratedEffects(self.solution.params, self.solution, self.root)

    def variants(self) -> dict[str, Result | None]:
        """The results, one Newton step away, under other choices that should not matter; None where there is none."""
        roots = {name: self.sensitivity.root_under(name) for name in self.sensitivity.variants}
        return {name: None if root is None else replace(self, root=root) for name, root in roots.items()}

    def score_influence(self, wider: Problem) -> Influence:
        """Of the coefficients that a problem with further terms adds. Its rows sum to one Newton step from zero."""
        root = step_with_terms(self.root, scope.with_stayers(wider), self.key)
        is_added = ~np.isin(wider.names, self.problem.names)
        return _influence(root, np.eye(len(wider.names), len(root.theta))[is_added])

    @cached_property
    def _draws_error(self) -> float | None:
        if not remarks.most_paths_drawn(self.solution.spells):
            return None
        return self.sensitivity.draws_error(~self.key)

    def notes(self) -> list[str]:
        return remarks.notes(self.root.equations)

    def costly_notes(self) -> list[str]:
        return remarks.notes_on_settings(self.sensitivity.worrying_moves, self._draws_error)

    def facts(self) -> dict[str, str]:
        return remarks.facts(self.root.equations, self._draws_error)

    def record(self) -> Record:
        root, prior = self.root, self.solution.prior
        by_row = np.argsort(self.solution.spells.first_row)  # the spells' order is no part of a record
        return {
            "orthogonal": {
                "ridge": self.method.ridge,
                "prior": prior._replace(centres=prior.centres[by_row])._asdict(),
                "theta": root.theta,
                "moments_at": root.moments.theta,
                "basis": root.basis,
                "slope": root.slope,
                "loglik": self.loglik,
            }
        }


@dataclass(frozen=True)
class Orthogonal(Method):
    """Approximate functional differencing, for short, wide panels of outcomes with a few values."""

    ridge: float

    name = "orthogonal"
    title = "orthogonal moments"
    takes = ("ridge",)
    rebuilds_lags = True
    relative_cost = staticmethod(scope.relative_cost)

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> "Orthogonal":
        ridge = RIDGE if options.ridge is None else options.ridge
        if isinstance(ridge, bool) or not isinstance(ridge, Real) or not _SMALLEST_RIDGE <= float(ridge) < np.inf:
            raise TwowayError(
                f"`ridge` must be a number of at least {_SMALLEST_RIDGE:g}, such as {RIDGE}, not {ridge!r}."
            )
        return cls(float(ridge))

    @property
    def traits(self) -> MethodTraits:
        return super().traits._replace(has_ridge=True, model=None, dependent_rows=True, whole_units=True)

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> OrthogonalResult:
        scope.check_lags(first.problem)
        with bar("Orthogonal moments", "passes", 0, progress) as shown:
            spells = Spells.of(scope.with_stayers(first.problem))
            prior = fit_prior(sampling := Sampling(spells), shown.update)
            equations = OrthogonalEquations(spells, prior, self.ridge, sampling).with_drawn_paths(key)
            return OrthogonalResult(self, spells.problem, solve(equations, shown.update), key)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> OrthogonalResult:
        """The spells' moments are evaluated again where they last were."""
        saved, spells = record["orthogonal"], Spells.of(scope.with_stayers(first.problem))
        prior, key = Prior(**saved["prior"]), key_from(options.seed)
        if (len(prior.centres), len(prior.theta)) != (len(spells.length), spells.n_parameters):
            raise Mismatch(f"it had {len(prior.centres):,} runs of rows, and now has {len(spells.length):,}")
        prior = prior._replace(centres=prior.centres[np.argsort(np.argsort(spells.first_row))])
        equations = OrthogonalEquations(spells, prior, saved["ridge"], Sampling(spells)).with_drawn_paths(key)
        moments = equations.at(saved.get("moments_at", saved["theta"]))
        root = Root(equations, saved["theta"], moments, saved["basis"], saved["slope"])
        result = OrthogonalResult(cls(saved["ridge"]), spells.problem, root, key)
        if not np.isclose(result.loglik, saved["loglik"], rtol=1e-8):
            raise Mismatch(f"the integrated log-likelihood was {saved['loglik']:.10g} and is now {result.loglik:.10g}")
        return result
