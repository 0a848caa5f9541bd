"""Maximum likelihood, and what the methods that correct it share: inference from J, and notes on their limits."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.averaging import Adjusting, Request
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.delta_method import DeltaMethod
from twoway_jax.estimators.likelihood.steps import factor_at, information_at
from twoway_jax.estimators.method import (
    Averages,
    Effects,
    Method,
    Record,
    Result,
    pack_params,
    pack_point,
    unpack_params,
    unpack_point,
)
from twoway_jax.preparation.first_fit import SIMPLER_FAMILY, FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    DYNAMIC_SHARE,
    FEWEST_ROWS_IN_A_GROUP,
    LEAST_LINKED_SHARE,
    LEFT_BY_PENALTY_UNDER_SLOPES,
    NO_CHANGE,
    REFINED_SHARE,
    SHORT_PANEL,
    STATIC_SHARE,
)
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


def _median_size(problem: Problem, side: str) -> float:
    """The rows that the median group has for each of its effects."""
    width = problem.sample.effects[side].width
    if side == UNIT:
        return problem.median_length / width
    sizes = problem.devices.total(problem.group_sizes(side))
    return float(np.median(sizes[sizes > 0])) / width


def _smallest_side(problem: Problem) -> tuple[float, str]:
    return min((_median_size(problem, side), side) for side in problem.sample.sides)


def _correction_and_errors(result: LikelihoodResult) -> tuple[np.ndarray, np.ndarray]:
    correction = result.coef - np.asarray(result.mle.params.common)
    errors, problem = np.linalg.norm(np.asarray(result.information.arrow.common_root), axis=1), result.problem
    if problem.sample.weights.vary_within_units:
        weights = problem.sample.weights.values
        errors *= np.sqrt(problem.devices.total(weights @ weights) / problem.devices.total(weights.sum()))
    return correction, errors


def remaining_bias(result: LikelihoodResult, static: float = 1.0, dynamic: float = 1.0) -> np.ndarray:
    """(p,) in standard errors. `static` and `dynamic` are what the method leaves, in multiples of what SE+AC does."""
    problem, bandwidth = result.problem, result.method.target.bandwidth
    correction, errors = _correction_and_errors(result)
    if problem.model.family.quasi:  # its J has no scale to judge by
        return np.zeros(len(problem.names))
    static *= LEFT_BY_PENALTY_UNDER_SLOPES if problem.sample.has_slopes and result.method.correction else 1.0
    shares = np.full(len(problem.names), static * STATIC_SHARE / _smallest_side(problem)[0])
    slopes = shares[: problem.model.index_dim * len(problem.terms)].reshape(problem.model.index_dim, -1)
    if bandwidth:
        reach = np.clip(problem.median_length / SHORT_PANEL, 1, bandwidth)  # a short panel gains nothing from more
        slopes[:, problem.responding_columns] = dynamic * DYNAMIC_SHARE / reach
    if (scale := problem.model.family.error_scale) is not None:  # a variance's bias is all of the first order
        shares[problem.names.index(scale, len(problem.terms))] = 0.0
    return np.asarray(np.abs(shares * correction) / errors)


def left_by_bootstrap(problem: Problem, iterations: int) -> float:
    """The bias that a bootstrap leaves, as a share of what it removes."""
    size, side = _smallest_side(problem)
    return min(1.0, REFINED_SHARE / (iterations * size * problem.sample.effects[side].width))


def _linked_share(problem: Problem, side: str, long_side: str) -> float:
    """The share of its rows' information that the median group keeps once the longest side's effects are fitted."""
    groups, long = problem.codes(side)[problem.kept], problem.codes(long_side)[problem.kept]
    _, cells, counts = np.unique(
        groups.astype(np.int64) * (long.max() + 1) + long, return_inverse=True, return_counts=True
    )
    linked, sizes = np.bincount(groups, 1 - counts[cells] / np.bincount(long)[long]), np.bincount(groups)
    return float(np.median(linked[sizes > 0] / sizes[sizes > 0]))


def group_notes(result: LikelihoodResult) -> list[str]:
    """A correction takes each effect to rest on many rows of its own."""
    problem, notes = result.problem, []
    effects, (long_side, *others) = problem.sample.effects, problem.panel.layout.sides
    (size, side), (correction, errors) = _smallest_side(problem), _correction_and_errors(result)
    if len(errors) and np.all(np.abs(correction) < NO_CHANGE * errors):
        return ["In this model the correction is zero, so the coefficients are the uncorrected ones."]
    n_slopes = problem.model.index_dim * len(problem.terms)
    # Where the slopes have no bias to correct, as in a static linear model, the groups' size does not matter.
    matters = not problem.model.family.quasi and (np.abs(correction) > 0.5 * errors)[:n_slopes].any()
    if size < FEWEST_ROWS_IN_A_GROUP and matters:
        notes.append(
            f"The groups of {effects[side].name} are too small for the correction to remove all of the bias: the "
            f"median one has {size:g} rows{' for each of its effects' * (effects[side].width > 1)}."
        )
    for side in [] if problem.sample.is_plain_panel else others:
        if (share := _linked_share(problem, side, long_side)) < LEAST_LINKED_SHARE:
            name, long_name = effects[side].name, effects[long_side].name
            notes.append(
                f"The groups of {name} are weakly linked: few of {long_name} move between them, so the median one has "
                f"{share:.0%} of the information that the correction assumes, and bias may remain. Compare with "
                f"effects for {long_name}^{name}, which need no links."
            )
    return list(map(Caution, notes))


@dataclass(frozen=True, eq=False)
class CorrectedResult(LikelihoodResult):
    """A first-order correction of the MLE."""

    def error_notes(self, covariance: Covariance) -> list[str]:
        """The standard errors that configs/standard_errors.toml finds off by more than a tenth."""
        model, notes = self.problem.model, list[str]()
        if self.method.target.autoregression is not None:
            return notes
        if self.method.refits and model.outcome.finite:
            notes.append("Most groups have very few events, so the standard errors may be somewhat too large.")
        if self.problem.median_length >= SHORT_PANEL:
            return notes
        if model.n_cutoffs:
            notes.append(
                "In so short a panel, a middle category's partial effects may have standard errors that are too small."
            )
        if covariance.is_robust and model.n_extras > model.n_cutoffs:
            names = listing(model.extra_names[model.n_cutoffs :])
            notes.append(f"In so short a panel, a robust or clustered standard error of {names} may be too large.")
        return notes
