"""What is true of a model, of its method and of its covariance, as far as that decides what works with them."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Model
from twoway_jax.errors import Refusal, listing
from twoway_jax.problem.halving import halving_axes
from twoway_jax.problem.problem import SEPARATES, Problem
from twoway_jax.runtime.devices import Devices
from twoway_jax.sample.sample import Sample

INVERSE_INFORMATION = "model (inverse information)"
_ALWAYS_REFITTED, _MOST_ROWS_REFITTED = 200, 2e8  # clusters of any size; and rows, over all the fits


class MethodTraits(NamedTuple):
    """What a method's estimates are like."""

    name: str = ""
    corrects: bool = False  # under weights that vary within a unit, the default is then a sandwich
    has_draws: bool = False
    has_ridge: bool = False  # and a working prior, which `sensitivity` varies
    is_refined: bool = False  # by a bootstrap
    bandwidth: int = 0
    model: str | None = INVERSE_INFORMATION  # the source of the model's own errors; None: a sandwich over units
    dependent_rows: bool = False  # the influences of a unit's rows are dependent even if its outcomes are not
    whole_units: bool = False  # it removes the units' effects, so a unit's rows have one influence between them
    jackknife: str | None = None  # a network's pairs, over which the influences can be jackknifed
    prefers_jackknife: bool = False  # to clustering by those pairs
    over: Problem | None = None  # the problem with further rows kept, where those have influence too


class CovarianceTraits(NamedTuple):
    """Which rows a covariance links."""

    kind: str = "model"  # as `vcov` spells it
    groups: tuple[str, ...] = ()  # the columns or combinations that it sums within: clusters, members or coordinates
    has_lags: bool = False


@dataclass(frozen=True, eq=False)
class Traits:
    """A fit, made or planned. Where a trait is text, it names the cause, and is empty if there is none."""

    problem: Problem
    method: MethodTraits = MethodTraits()
    covariance: CovarianceTraits = CovarianceTraits()

    @classmethod
    def before_layout(cls, sample: Sample, devices: Devices, model: Model | None = None) -> "Traits":
        """For the rules that must hold before there can be a problem. They read nothing but these."""
        return cls(cast(Problem, SimpleNamespace(sample=sample, devices=devices, model=model)))

    @property
    def sample(self) -> Sample:
        return self.problem.sample

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def spans_hosts(self) -> bool:
        return self.problem.devices.n_hosts > 1

    @property
    def has_instruments(self) -> bool:
        return self.sample.design.blueprint.formula.instruments is not None

    @property
    def has_did(self) -> bool:
        return self.sample.design.adoption is not None

    @property
    def sum_of_unit_weights(self) -> float:
        return float(self.problem.devices.total(self.sample.weights.by_unit(self.sample.unit).sum()))

    @property
    def lags(self) -> str:
        """The terms that are built from earlier outcomes."""
        return listing(self.sample.terms[column] for column in self.sample.dynamic_columns)

    @property
    def separating_lags(self) -> str:
        lags = (self.sample.terms[column] for column in self.sample.dynamic_columns)
        return listing(name for name in lags if self.problem.dropped_terms.get(name) == SEPARATES)

    @property
    def predetermined(self) -> str:
        return listing(self.problem.term_names[place] for place in self.problem.predetermined_columns)

    @property
    def why_lags_cannot_be_rebuilt(self) -> str:
        try:
            self.sample.design.feedback()
        except Refusal as refusal:
            return refusal.reason
        return ""

    @property
    def n_lag_states(self) -> int:
        """How many combinations of earlier outcomes the regressors tell apart."""
        return math.prod(max(codes) + 1 for codes in self.sample.design.feedback().classes(self.problem.terms).values())

    @property
    def has_unknown_feedback(self) -> bool:
        """Whether some regressor is taken to depend on the past in a way that the model does not state."""
        rebuilt = self.sample.design.feedback().columns
        is_unstated = bool(self.method.bandwidth) and not rebuilt and not self.predetermined
        return is_unstated or not set(self.sample.dynamic_columns) <= set(rebuilt)

    @property
    def shows_responses(self) -> bool:
        """Whether enough units have the three consecutive rows that show how a regressor responds to the past."""
        if self.sample.calendar is None or self.sample.repeats:
            return False
        previous = self.sample.earlier_rows()
        n_triples = int(np.count_nonzero(previous[previous[previous >= 0]] >= 0))
        return n_triples > 10 * (len(self.problem.terms) + self.model.support)

    @property
    def is_autoregression(self) -> bool:
        """Whether the model is linear and normal, with plain lags alone, and no set but the units spans periods."""
        problem, lags = self.problem, self.problem.outcome_lags
        if self.model.family.error_scale is None or not lags or len(lags) < len(problem.dynamic_columns):
            return False
        further = (side for side in problem.further_sides if side != PERIOD)
        is_plain = not self.predetermined and not self.sample.has_slopes
        return is_plain and all(problem.is_constant_within(side, self.sample.period) for side in further)

    @property
    def is_binary_chain(self) -> bool:
        """Whether the outcome is binary, and its past enters through its first lag alone."""
        outcome, problem = self.model.outcome, self.problem
        has_one_lag = list(problem.outcome_lags.values()) == [1] and len(problem.dynamic_columns) == 1
        return outcome.finite and not outcome.labelled and has_one_lag

    @property
    def halves_periods(self) -> bool:
        """Whether a split-panel jackknife would."""
        return any(axis.in_order for axis in halving_axes(self.problem))

    @property
    def level_without_a_category(self) -> str:
        """Of a multinomial's sets beside the units'."""
        problem = self.problem
        for side in problem.further_sides if self.model.outcome.vector_index else ():
            counts = np.zeros((len(problem.labels(side)), self.model.support))
            np.add.at(counts, (problem.codes(side)[problem.kept], self.sample.y[problem.kept].astype(int)), 1)
            counts = problem.devices.total(counts)
            if (lacking := counts.any(1) & ~counts.all(1)).any():
                return f"{self.sample.effects[side].name} {problem.labels(side)[lacking.argmax()]}"
        return ""

    @property
    def is_clustered_by_unit(self) -> bool:
        return all(map(self.sample.is_unit, self.covariance.groups))

    @property
    def group_that_parts_units(self) -> str:
        return next(filter(self.problem.parts_units, self.covariance.groups), "")

    @property
    def is_jackknifed_in_one_step(self) -> bool:
        """Whether the covariance is a jackknife over a network's pairs, which fits nothing again."""
        pairs, columns_of = self.method.jackknife, self.sample.columns_of
        is_jackknife = self.covariance.kind == "CRV3" and pairs is not None
        return is_jackknife and set(columns_of(self.covariance.groups[0])) == set(columns_of(str(pairs)))

    @property
    def is_too_large_to_refit(self) -> bool:
        """Whether a fit without each cluster would take many minutes."""
        [name] = self.covariance.groups

        count = np.count_nonzero(np.bincount(self.sample.codes_of(name)[self.problem.kept] + 1))
        return bool(count > _ALWAYS_REFITTED and count * self.problem.n_kept > _MOST_ROWS_REFITTED)

    @property
    def has_unit_effects(self) -> bool:
        return UNIT in self.sample.sides
