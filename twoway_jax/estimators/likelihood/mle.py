"""Maximum likelihood, and what the methods that correct it share: inference that rests on J."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from twoway_jax.averages.settings import AverageSettings
from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.averaging import Adjusting, Request
from twoway_jax.core.density import Target
from twoway_jax.core.panel import Params
from twoway_jax.covariances.influence import Influence
from twoway_jax.errors import listing
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.delta_method import DeltaMethod
from twoway_jax.estimators.likelihood.steps import factor_at, information_at
from twoway_jax.estimators.method import Averages, Effects, Method, Record, Result
from twoway_jax.estimators.records import pack_params, pack_point, unpack_params, unpack_point
from twoway_jax.preparation.failures import SIMPLER_FAMILY
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.adjusted_score import with_adjusted_curvature
from twoway_jax.solvers.floors import resting
from twoway_jax.solvers.newton import Maximum, refit_effects

_TARGET_KEYS = ("correction", "bandwidth", "expected", "autoregression")


@dataclass(frozen=True, eq=False)
class LikelihoodResult(Result):
    """An estimate of the coefficients and of every fixed effect."""

    method: "MaximumLikelihood"
    mle: Maximum  # where the method started
    params: Params
    information: Maximum  # the log-likelihood at `params`, and the factor of J that standard errors rest on

    @property
    def coef(self) -> np.ndarray:
        return np.array(self.params.common)

    @property
    def loglik(self) -> float:
        return float(self.information.loglik) * self.problem.model.scale

    @property
    def delta_method(self) -> DeltaMethod:
        """What gives the standard errors of functions of this estimate."""
        return DeltaMethod(self.problem, self.method.target, self.params, self.information, self.method.refits)

    @property
    def adjusting(self) -> Adjusting | None:
        """Which bias terms an average at this estimate is corrected by."""
        return None

    def influence(self) -> Influence:
        return self.delta_method.influence()

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        found = self.delta_method.averages(requests, self.adjusting, settings.bias_rows)
        return Averages(found.plain - found.bias, found.influence)

    def effects(self) -> Effects:
        from twoway_jax.estimators.likelihood.effects import EstimatedEffects  # SciPy is slow to import

        return EstimatedEffects(self.params, self.problem, self.information.arrow)

    def record(self) -> Record:
        return {
            "target": {key: getattr(self.method.target, key) for key in _TARGET_KEYS},
            "estimate": pack_point(self.problem, self.params, self.information),
            "refitted": pack_params(self.problem, self.information.params if self.method.refits else None),
        }


@dataclass(frozen=True)
class MaximumLikelihood(Method):
    """The uncorrected estimate. The methods that correct it by a step or a penalty derive from this one."""

    target: Target  # its correction is "flat" for the methods that use none
    refits: bool = False  # J is taken with the effects refitted by maximum likelihood, not at the penalty's

    name = "mle"
    title = "maximum likelihood"
    takes: ClassVar[tuple[str, ...]] = ("bias_rows",)
    corrects: ClassVar[bool] = False
    result_type: ClassVar[type[LikelihoodResult]] = LikelihoodResult

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> "MaximumLikelihood":
        return cls(Target(problem.model))

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> LikelihoodResult:
        return self.conclude(first, first.mle.params)

    @property
    def traits(self) -> MethodTraits:
        if self.target.autoregression is None:
            return super().traits
        return super().traits._replace(model=None, dependent_rows=True)

    @property
    def bandwidth(self) -> int:
        return self.target.bandwidth

    def too_large(self, failure: Failure, problem: Problem, params: Params) -> Exception:
        """The error for corrected parameters that break a constraint or have no standard errors."""
        values = listing(f"{name} = {value:.3g}" for name, value in zip(problem.names, params.common, strict=True))
        cause = "break their constraints" if failure == Failure.CONSTRAINT else "have no standard errors"
        return failure.error(
            f"The corrected parameters ({values}) {cause}: the panel is too short for so large a correction "
            f"by method={self.name!r}.",
            "Try another method or correction.",
        )

    def conclude(self, first: FirstFit, params: Params, known: Maximum | None = None, **details: Any) -> Any:
        """The result at `params`, once J there, which may be `known` already, is seen to give standard errors."""
        (problem, mle), information = first, first.mle
        if self.corrects:
            information = known or information_at(self.target, problem.panel, params, self.refits)
            information = with_adjusted_curvature(self.target, problem.panel, mle.params, information)
        if not float(information.arrow.smallest_eigenvalue) > 0:
            if not (on_floor := resting(problem.model, params)).any():
                raise self.too_large(Failure.CURVATURE, problem, params)
            if self.corrects:  # an MLE on its floor gets a note, since a correction starts from it
                raise Failure.CURVATURE.error(
                    f"Even corrected, {listing(np.array(problem.names)[on_floor])} stays at its lower bound, and the "
                    "data call for less still.",
                    SIMPLER_FAMILY,
                )
        return self.result_type(self, problem, mle, params, information, **details)

    def conclude_refitted(self, first: FirstFit, params: Params, **details: Any) -> Any:
        """As `conclude`, with the effects that fit best beside the given common parameters."""
        refitted = refit_effects(self.target.model, first.problem.panel, params)
        if not refitted.converged:
            raise self.too_large(Failure.CONSTRAINT, first.problem, params)
        return self.conclude(first, refitted.params, refitted, **details)

    @classmethod
    def settled(cls, record: Record, problem: Problem, **settings: Any) -> Self:
        """The method with the settings in a result's record."""
        target = Target(problem.model, **record["target"])
        if target.autoregression:
            lags, scale, span = target.autoregression
            target = target._replace(autoregression=Autoregression(tuple(map(tuple, lags)), scale, span))  # type: ignore[arg-type]
        return cls(target, bool(record.get("refitted")), **settings)

    def restored(self, record: Record, first: FirstFit, **details: Any) -> Any:
        """The result at a record's estimate, where J's factor is evaluated again."""
        factor = partial(factor_at, self.target, first.problem.panel)
        at_estimate = information = unpack_point(first.problem, record["estimate"], factor)
        if self.refits:
            information = factor(unpack_params(first.problem, record["refitted"]))
            arrow = information.arrow._replace(common_root=at_estimate.arrow.common_root)
            information = information._replace(loglik=at_estimate.loglik, arrow=arrow)
        return self.result_type(self, first.problem, first.mle, at_estimate.params, information, **details)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> LikelihoodResult:
        return cls.settled(record, first.problem).restored(record, first)  # type: ignore[no-any-return]
