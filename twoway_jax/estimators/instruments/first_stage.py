"""The first stage: least squares of each endogenous regressor, on the second stage's rows and fixed effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array

from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.covariances.choice import choose_covariance
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.covariances.wald import wald
from twoway_jax.errors import TwowayError, counted, listing
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.method import Result
from twoway_jax.estimators.methods import problem_for
from twoway_jax.families import FAMILIES
from twoway_jax.families.alternatives import columns_of
from twoway_jax.formula.names import quote
from twoway_jax.formula.parsing import Instruments
from twoway_jax.formula.trees import variables_in
from twoway_jax.preparation.first_fit import FirstFit, quiet_mle
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import read_sample
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS
from twoway_jax.runtime.compiled import compiled
from twoway_jax.sample.amendments import with_columns
from twoway_jax.sample.sample import Sample
from twoway_jax.solvers.rank import is_absorbed

_SAME_IN_BOTH_STAGES = ("effects", "time_step", "functions", "unit", "time", "repeats", "weights_type")


@compiled
def _residuals(model: Model, panel: Panel, params: Params) -> Array:
    return panel.kept * (panel.y - panel.index(model, params)[0])


@dataclass(frozen=True, eq=False)
class Regression:
    """One endogenous regressor's first stage, which is an ordinary fit."""

    options: Options
    first: FirstFit
    result: Result

    @cached_property
    def residuals(self) -> np.ndarray:
        """(n,) zero in a row that is alone in its group."""
        problem = self.first.problem
        return problem.placement.rows(_residuals(problem.model, problem.panel, self.first.mle.params))

    def influence(self, matrix: np.ndarray) -> Influence:
        """Of the linear combinations (q, K) of the slopes."""
        return self.result.influence().combined(np.pad(matrix, [(0, 0), (0, 1)]))


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regressions of m endogenous regressors on the same K terms."""

    regressions: dict[str, Regression]
    instruments: Instruments

    @property
    def residual_names(self) -> list[str]:
        """Of the second stage's added terms."""
        return [f"residual({name})" for name in self.regressions]

    @property
    def _one(self) -> Regression:
        return next(iter(self.regressions.values()))

    @property
    def problem(self) -> Problem:
        """Any of the regressions', since they share their rows and terms."""
        return self._one.first.problem

    def is_instrument(self, column: int) -> bool:
        """Whether one of the first stage's design columns is left out of the second."""
        return self.instruments.is_excluded(self.problem.sample.design.blueprint.layout.terms[column])

    @cached_property
    def excluded(self) -> list[int]:
        """The instruments' places among the K terms."""
        return [place for place, column in enumerate(self.problem.terms) if self.is_instrument(column)]

    @property
    def lost(self) -> list[str]:
        """The instruments that were dropped, each with the reason."""
        names, dropped = self.problem.sample.terms, self.problem.dropped_terms
        return [f"{name} ({why})" for name, why in dropped.items() if self.is_instrument(names.index(name))]

    @property
    def slopes(self) -> np.ndarray:
        """(m, instruments) the instruments' coefficients."""
        return np.array([one.result.coef[self.excluded] for one in self.regressions.values()])

    @cached_property
    def robust(self) -> Covariance:
        """Clustered by unit, unless the units are few."""
        return choose_covariance(self._one.options, self._one.result.traits, self.problem)

    @cached_property
    def _unscaled(self) -> np.ndarray:
        """(K, K) the inverse of the terms' cross products, once the fixed effects are taken out."""
        result = self._one.result
        return np.asarray(result.influence().model()[:-1, :-1] / result.coef[-1] ** 2)  # type: ignore[misc]

    def parts(self, gradients: np.ndarray) -> list[Influence]:
        """What each regression adds to the errors of q functions of the slopes, with gradients (m, q, K)."""
        return [one.influence(matrix) for one, matrix in zip(self.regressions.values(), gradients, strict=True)]

    def influence(self, gradients: np.ndarray) -> Influence:
        """Of such functions. Its model has first-stage errors of one variance, which are independent between rows."""
        problem = self.problem

        def rows() -> list[np.ndarray]:
            return list(map(sum, zip(*(part.rows() for part in self.parts(gradients)), strict=True)))  # type: ignore[arg-type]

        def model() -> np.ndarray:
            residuals = np.array([one.residuals for one in self.regressions.values()])
            weights = problem.kept_weights
            n_fitted = len(problem.terms) + sum(int(np.sum(np.asarray(free))) for free in problem.panel.free.values())
            spread = residuals * weights @ residuals.T / weights.sum() / (1 - n_fitted / (problem.n_kept + 1))
            return np.asarray(np.einsum("jl,jqk,lrk->qr", spread, gradients @ self._unscaled, gradients))

        return Influence(rows, model)

    def strength(self, covariance: Covariance) -> dict[str, float]:
        """Each regressor's F, given the other endogenous ones (Sanderson and Windmeijer 2016); NaN if there is none."""
        slopes, chosen = self.slopes, np.eye(len(self.problem.terms))[self.excluded]
        products = slopes @ np.linalg.solve(chosen @ self._unscaled @ chosen.T, slopes.T)
        found = {}
        for place, name in enumerate(self.regressions):
            others, mix = np.arange(len(slopes)) != place, np.ones(len(slopes))
            mix[others] = -np.linalg.solve(products[np.ix_(others, others)], products[others, place])
            variance = covariance(self.influence(mix[:, None, None] * chosen))
            try:
                found[name] = wald(mix @ slopes, variance, covariance.label).statistic / (len(chosen) - len(slopes) + 1)
            except TwowayError:  # too few clusters
                found[name] = np.nan
        return found

    def added_to(self, sample: Sample) -> Sample:
        """The second stage's sample. A residual responds to earlier outcomes if its regressor does."""
        residuals = (one.residuals for one in self.regressions.values())
        wider = with_columns(sample, dict(zip(self.residual_names, residuals, strict=True)))
        responding = (
            column
            for column, name in enumerate(self.regressions, len(sample.terms))
            if sample.terms.index(name) in sample.predetermined_columns
        )
        return replace(wider, predetermined_columns=(*sample.predetermined_columns, *responding))


def _check_roles(sample: Sample, instruments: Instruments, endogenous: list[int]) -> None:
    if dynamic := [sample.terms[column] for column in endogenous if column in sample.dynamic_columns]:
        raise TwowayError(
            f"Write {listing(dynamic)} among the ordinary regressors, and fit with method='auto'. An earlier outcome "
            "cannot have a first stage, and the methods allow for it without one."
        )
    for term, text in instruments.excluded.items():
        if sample.design.blueprint.earlier_outcomes(*term):
            raise TwowayError(
                f"{text} cannot be an instrument: with fixed effects, an earlier outcome biases the first stage. For a "
                "regressor that responds to earlier outcomes, name it in `predetermined` and use method='auto'."
            )


def _regression(options: Options, sample: Sample, column: int, terms: str) -> Regression:
    """The regressor becomes a column of the data that is missing outside the second stage's rows."""
    blueprint, name, values = sample.design.blueprint, sample.terms[column], np.full(len(sample.frame), np.nan)
    values[sample.rows] = sample.x[column]
    outcome, parsed = name.replace("`", ""), blueprint.formula
    if any(one.column == outcome and one.lag for one in variables_in(*parsed.factors, *parsed.instrument_factors)):
        outcome += " (endogenous)"  # its lags still need the other rows
    stage = Options(
        f"{quote(outcome)} ~ {terms}",
        FAMILIES["gaussian"],
        MaximumLikelihood.name,
        vcov={"CRV1": sample.unit_name} if len(sample.unit_labels) >= ENOUGH_CLUSTERS else "hetero",
        weights=options.weights if isinstance(options.weights, str) else blueprint.weights,
        conventions=replace(options.conventions, search_for_lags=False, find_built_columns=False),
        **{option: getattr(options, option) for option in _SAME_IN_BOTH_STAGES},
    )
    regressed = replace(read_sample(stage, sample.frame.assign(**{outcome: values})), index=sample.index)
    if not np.array_equal(regressed.rows, sample.rows):
        raise TwowayError(f"The first stage of {name} cannot use all the rows: {listing(regressed.missing.unique())}.")
    problem = problem_for(stage, regressed)
    if is_absorbed(problem, regressed.y):
        raise TwowayError(
            f"The fixed effects absorb {name}, so no instrument can identify its coefficient. Leave it out, or leave "
            "out the set of fixed effects within whose groups it does not vary."
        )
    try:
        first = quiet_mle(stage, problem)
    except TwowayError as error:
        raise TwowayError(
            f"The first stage of {name} cannot be fitted, as happens when the instruments and the other regressors "
            f"leave it no residual. It is then exogenous if they are: write it among the regressors. {error}"
        ) from None
    return Regression(stage, first, MaximumLikelihood.run(stage, first)[0])


def fit_first_stage(options: Options, sample: Sample) -> FirstStage | None:
    """None for a formula without instruments. Earlier outcomes stay out, since they would bias it by order 1/T."""
    blueprint = sample.design.blueprint
    if (instruments := blueprint.formula.instruments) is None:
        return None
    endogenous = [column for column, term in enumerate(blueprint.layout.terms) if term in instruments.endogenous]
    if not endogenous:
        raise TwowayError(f"{listing(instruments.endogenous.values())} has only one level in the complete rows.")
    _check_roles(sample, instruments, endogenous)
    further = () if options.alternatives is None else map(quote, columns_of(options.alternatives))
    terms = instruments.first_stage([blueprint.layout.terms[column] for column in sample.dynamic_columns], further)
    stage = FirstStage({sample.terms[j]: _regression(options, sample, j, terms) for j in endogenous}, instruments)
    if len(stage.excluded) < len(endogenous):
        lost = f", once {listing(stage.lost)} is left out" if stage.lost else ""
        raise TwowayError(
            f"There are too few instruments: {len(stage.excluded) or 'none'} for "
            f"{counted(len(endogenous), 'endogenous regressor')} ({listing(stage.regressions)}){lost}. Each needs one "
            "that varies beyond the fixed effects and the other regressors."
        )
    return stage
