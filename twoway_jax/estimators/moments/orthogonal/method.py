"""The orthogonal estimator as a method, and its result."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.core.panel import Params
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.method import Effects, Mismatch, Record, Result, key_from
from twoway_jax.estimators.moments.method import Means, MomentMethod, MomentResult
from twoway_jax.estimators.moments.orthogonal import lengths
from twoway_jax.estimators.moments.orthogonal.averages import spell_means
from twoway_jax.estimators.moments.orthogonal.effects import IntegratedEffects, Posteriors
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations, SpellMoments
from twoway_jax.estimators.moments.orthogonal.prior import Prior, fit_prior
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling
from twoway_jax.estimators.moments.orthogonal.search import check_lags, solve, step_with_terms
from twoway_jax.estimators.moments.orthogonal.sensitivity import Sensitivity, notes_on_the_panel
from twoway_jax.estimators.moments.orthogonal.spells import Spells
from twoway_jax.estimators.moments.parameters import Sparse, ThetaLayout
from twoway_jax.estimators.moments.roots import Inverse, Root
from twoway_jax.estimators.moments.scope import with_stayers
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.progress import bar

RIDGE = 1e-3
_SMALLEST_RIDGE = 1e-10  # below it, rounding decides


@dataclass(frozen=True, eq=False)
class OrthogonalResult(MomentResult[SpellMoments]):
    """The root of the orthogonal moments."""

    method: "Orthogonal"
    key: np.ndarray  # that its paths were drawn with

    @property
    def equations(self) -> OrthogonalEquations:
        """The spells, the working prior and the ridge."""
        return self.root.point.equations

    @property
    def layout(self) -> ThetaLayout:
        return self.equations.spells.layout

    @cached_property
    def _posteriors(self) -> Posteriors:
        return Posteriors.of(self.equations.spells, self.equations.prior, self.root.theta)

    @cached_property
    def _params(self) -> Params:
        return self.layout.params_of(self.root.theta, np.nan_to_num(self._posteriors.means))

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The root's moves under other settings."""
        return Sensitivity(self.root, ~self.key)

    @property
    def loglik(self) -> float:
        """Integrated over the working prior."""
        return self._posteriors.loglik

    def means(self, requests: list[Request], population: bool) -> Means:
        return spell_means(self.equations, self.root.theta, lambda: self._params, requests, population)

    def effects(self) -> Effects:
        return IntegratedEffects(self._params, self, self._posteriors)

    def variants(self) -> dict[str, Result | None]:
        """The results, one Newton step away, under other choices that should not matter; None where there is none."""
        roots = {name: self.sensitivity.root_under(name) for name in self.sensitivity.variants}
        return {name: None if root is None else replace(self, root=root) for name, root in roots.items()}

    def step_with_terms(self, wider: Problem, embedding: Sparse, basis: Sparse) -> Root[SpellMoments]:
        return step_with_terms(self.root.point, Spells.of(with_stayers(wider)), embedding, basis.toarray(), self.key)

    def notes(self) -> list[str]:
        return notes_on_the_panel(self.equations)

    def costly_notes(self) -> list[str]:
        return self.sensitivity.notes()

    def facts(self) -> dict[str, str]:
        return self.sensitivity.facts()

    def record(self) -> Record:
        root, prior = self.root, self.equations.prior
        by_row = np.argsort(self.equations.spells.first_row)  # the spells' order is no part of a record
        return {
            "orthogonal": {
                "ridge": self.method.ridge,
                "prior": prior._replace(centres=prior.centres[by_row])._asdict(),
                "theta": root.theta,
                "moments_at": root.point.theta,
                "basis": root.inverse.basis,
                "slope": -root.inverse.square,
                "loglik": self.loglik,
            }
        }


@dataclass(frozen=True)
class Orthogonal(MomentMethod):
    """Approximate functional differencing, for short, wide panels of outcomes with a few values."""

    ridge: float

    name = "orthogonal"
    title = "orthogonal moments"
    takes = ("ridge",)
    rebuilds_lags = True
    relative_cost = staticmethod(lengths.relative_cost)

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
        return super().traits._replace(has_ridge=True)

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> OrthogonalResult:
        check_lags(first.problem)
        with bar("Orthogonal moments", "passes", 0, progress) as shown:
            spells = Spells.of(with_stayers(first.problem))
            prior = fit_prior(sampling := Sampling(spells), shown.update)
            equations = OrthogonalEquations(spells, prior, self.ridge, sampling).with_drawn_paths(key)
            return OrthogonalResult(self, spells.problem, solve(equations, shown.update), key)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> OrthogonalResult:
        """The spells' moments are evaluated again where they last were."""
        saved, spells = record["orthogonal"], Spells.of(with_stayers(first.problem))
        prior, key = Prior(**saved["prior"]), key_from(options.seed)
        if (len(prior.centres), len(prior.theta)) != (len(spells.length), spells.layout.size):
            raise Mismatch(f"it had {len(prior.centres):,} runs of rows, and now has {len(spells.length):,}")
        prior = prior._replace(centres=prior.centres[np.argsort(np.argsort(spells.first_row))])
        equations = OrthogonalEquations(spells, prior, saved["ridge"], Sampling(spells)).with_drawn_paths(key)
        point = equations.at(saved.get("moments_at", saved["theta"]))
        root = Root(saved["theta"], point, Inverse(saved["basis"], -saved["slope"]))
        result = OrthogonalResult(cls(saved["ridge"]), spells.problem, root, key)
        if not np.isclose(result.loglik, saved["loglik"], rtol=1e-8):
            raise Mismatch(f"the integrated log-likelihood was {saved['loglik']:.10g} and is now {result.loglik:.10g}")
        return result
