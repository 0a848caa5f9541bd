"""A second stage whose standard errors include the first stage's noise, and what a reader should know of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.core.panel import Status
from twoway_jax.covariances.covariance import Covariance, Influence, Matrix, ModelCovariance
from twoway_jax.covariances.jackknives import ClusterJackknife, PairJackknife
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.errors import Caution, TwowayError, listing, warn
from twoway_jax.estimators.instruments.first_stage import FirstStage
from twoway_jax.estimators.instruments.response import FirstStageResponse, loadings_in
from twoway_jax.estimators.method import Averages, Effects, Record, Result
from twoway_jax.formula.trees import variables_in
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS, weak_instruments

Rows = Callable[[], Iterable[np.ndarray]]


def weakness(strength: dict[str, float]) -> list[Caution]:
    """The warning that the instruments are weak, if they are."""
    return weak_instruments(strength, "Look at `first_stage`, and use fewer, stronger instruments.")


def _two_valued(stage: FirstStage, problem: Problem) -> list[Caution]:
    def has_two_values(name: str) -> bool:
        values = problem.sample.x[problem.sample.terms.index(name)]
        return bool(((values == values.min()) | (values == values.max())).all())

    names = listing(name for name in stage.regressions if has_two_values(name))
    if problem.model.family.error_scale or not names:
        return []
    text = (
        f"{names} is binary, and in a nonlinear model a control function needs a continuous endogenous regressor: the "
        "estimates are an approximation, whose bias does not vanish in a large panel. The family 'gaussian' gives "
        "two-stage least squares, which holds for a binary one too."
    )
    return [Caution(text, f"{names} is binary, so the control function is only an approximation.")]


def _lagged(stage: FirstStage) -> list[Caution]:
    """The first stage's terms that hold an endogenous regressor of another period."""
    regressed, instruments = stage.problem, stage.instruments
    layout = regressed.sample.design.blueprint.layout
    endogenous = [{one.column for one in variables_in(*term)} for term in instruments.endogenous]
    lagged = [
        name
        for name, column in zip(regressed.term_names, regressed.terms, strict=True)
        if any(columns <= {one.column for one in variables_in(*layout.terms[column])} for columns in endogenous)
    ]
    text = (
        f"The first stage takes {listing(lagged)} to be strictly exogenous, and another period's value of an "
        "endogenous regressor is not, so the estimates are biased in a short panel. Give a lag an instrument too, as "
        "in d + lag(d) ~ z + lag(z), and do not use it as one."
    )
    return [Caution(text, f"The first stage takes {listing(lagged)} to be strictly exogenous.")] if lagged else []


def _stage_notes(stage: FirstStage, problem: Problem) -> list[str]:
    """What the residuals are, and what the first stage had to assume or leave out."""
    names, sample = listing(stage.regressions), problem.sample
    found: list[str] = [
        f"The model controls for the first stage's residual of {names}: see `first_stage`. Standard errors include "
        "the first stage's noise, and partial effects hold the residual fixed."
    ]
    if stage.lost:
        found.append(f"The first stage leaves out the instrument {listing(stage.lost)}.")
    if lags := listing(sample.terms[column] for column in sample.dynamic_columns):
        found.append(f"The first stage leaves out {lags}, which would bias it: {names} is taken not to respond to it.")
    return [*found, *_two_valued(stage, problem), *_lagged(stage)]


@dataclass(frozen=True, eq=False)
class SecondStageEffects(Effects):
    """Fixed effects that hold the errors of the first stage's, and so have no standard errors."""

    plain: Effects

    @property
    def unit_effects(self) -> str | None:  # type: ignore[override]
        return self.plain.unit_effects

    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        reason = "none: with instruments they hold the errors of the first stage's (`margins` has standard errors)"
        return np.full(matrix.shape[0], np.nan), reason

    def around(self, units: np.ndarray) -> Iterator[tuple[Any, Any]]:
        return self.plain.around(units)


@dataclass(frozen=True, eq=False)
class ControlledResult(Result):
    """Any method's result for a model with the first stage's residuals among its terms."""

    plain: Result  # which takes the residuals for data
    first: FirstFit
    stage: FirstStage
    loadings: np.ndarray  # (m, d) the residuals' coefficients, by which the first stage's errors enter

    @property
    def second_stage(self) -> Result:
        return self.plain

    def with_second_stage(self, result: Result) -> Result:
        return controlled(result, self.first, self.stage)

    @property
    def coef(self) -> np.ndarray:
        return self.plain.coef

    @property
    def loglik(self) -> float:
        return self.plain.loglik

    @property
    def converged(self) -> bool:
        return self.plain.converged

    @property
    def refinement(self) -> str | None:
        return self.plain.refinement

    @property
    def estimated(self) -> Result:
        return self.plain.estimated

    @property
    def unrefined(self) -> Result:
        return self.plain.unrefined

    @cached_property
    def _response(self) -> FirstStageResponse:
        return FirstStageResponse.of(self.loadings, self.first, self.stage)

    @cached_property
    def _response_at_mle(self) -> FirstStageResponse:
        problem, mle = self.first
        return FirstStageResponse.of(
            loadings_in(np.asarray(mle.params.common), problem, self.stage), self.first, self.stage
        )

    def _with_first_stage(self, second: Influence, gradients: Callable[[], np.ndarray]) -> Influence:
        """Given the residuals, the second stage's scores have mean zero, so under the model the variances add."""
        first = cache(lambda: self.stage.influence(gradients()))

        def first_variance() -> np.ndarray:
            # A model of the outcome says nothing of the first stage's errors, unless it is two-stage least squares.
            is_plain = self.problem.model.family.error_scale or len(self.problem.sample.unit_labels) < ENOUGH_CLUSTERS
            return first().model() if is_plain else self.stage.robust(first())  # type: ignore[misc]

        def added(variance: Matrix | None) -> Matrix | None:
            return variance and (lambda: variance() + first_variance())

        def stacked(rows: Rows) -> Rows:
            return lambda: map(np.add, rows(), first().rows())

        return replace(
            second,
            rows=stacked(second.rows),
            model=added(second.model),
            posterior=added(second.posterior),
            left_out=second.left_out and stacked(second.left_out),
        )

    def influence(self) -> Influence:
        return self._with_first_stage(self.plain.influence(), lambda: self._response.of_coef)

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        if sloped := [one.label[0] for one in requests if getattr(one.data, "slope_moves", None) is not None]:
            warn(
                f"The standard error for {listing(sloped)} may be too small: it moves a variable on which each group "
                "has a slope, and leaves out the noise of those slopes in the first stage."
            )
        values, influence = self.plain.average(requests, settings)
        return Averages(values, self._with_first_stage(influence, lambda: self._response_at_mle.of_averages(requests)))

    def effects(self) -> Effects:
        plain = self.plain.effects()
        return SecondStageEffects(plain.params, plain)

    def record(self) -> Record:
        return self.plain.record()

    @cached_property
    def _both_stages(self) -> Problem:
        """With the rows kept that only the first stage uses, such as those of a unit whose outcome never varies."""
        problem = self.problem
        status = np.array(problem.panel.status)
        status[self.stage.problem.kept[problem.placement.source] & (status != Status.EMPTY)] = Status.KEPT
        return replace(problem, panel=replace(problem.panel, status=problem.devices.put(status)))

    @property
    def traits(self) -> MethodTraits:
        return self.plain.traits._replace(over=self._both_stages)

    def strength(self, covariance: Covariance) -> tuple[dict[str, float], str]:
        """The first stage's F statistics under this covariance if it is robust, and the label of the one taken."""
        covariance = for_other_fits(covariance) if covariance.is_robust else self.stage.robust
        return self.stage.strength(covariance), covariance.label

    def notes(self) -> list[str]:
        return [*_stage_notes(self.stage, self.problem), *self.plain.notes()]

    def costly_notes(self) -> list[str]:
        return self.plain.costly_notes()

    def error_notes(self, covariance: Covariance) -> list[str]:
        return [*weakness(self.strength(covariance)[0]), *self.plain.error_notes(covariance)]

    def remaining_bias(self) -> np.ndarray:
        return self.plain.remaining_bias()

    def facts(self) -> dict[str, str]:
        return self.plain.facts()


def for_other_fits(covariance: Covariance) -> Covariance:
    """The covariance without what belongs to one fit: its draws, its jackknife, or the repair of its matrix."""
    if isinstance(covariance, ClusterJackknife | PairJackknife):
        return Sandwich(covariance.problem, covariance.clusters)
    return replace(covariance, fitted=None) if isinstance(covariance, Sandwich) else ModelCovariance()


def check_identified(problem: Problem, stage: FirstStage | None) -> None:
    """Refuse a second stage that had to drop an endogenous regressor or its residual."""
    names = [] if stage is None else [*stage.regressions, *stage.residual_names]
    if lost := [f"{name} ({problem.dropped_terms[name]})" for name in names if name in problem.dropped_terms]:
        raise TwowayError(
            f"The instruments do not identify the model: it has no estimate for {listing(lost)}. Each endogenous "
            "regressor needs variation of its own, and an instrument that the other regressors do not span."
        )


def controlled(result: Result, first: FirstFit, stage: FirstStage | None) -> Result:
    """A method's result with the noise of its first stage, if it has one."""
    if stage is None:
        return result
    loadings = loadings_in(result.coef, result.problem, stage)
    return ControlledResult(result.method, result.problem, result, first, stage, loadings)
