"""Run the estimators that take no stacks: one panel at a time, through the public `Fit`."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.core.quantities import Row
from twoway_jax.errors import TwowayError, TwowayWarning
from twoway_jax.estimators.corrections import default_bandwidth
from twoway_jax.estimators.first_fit import fit_mle
from twoway_jax.estimators.fitting import correct, make_recipe
from twoway_jax.estimators.method import Failure
from twoway_jax.estimators.methods import method_of
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.set_up import read_sample, set_up
from twoway_jax.inference.covariance import settle_vcov
from twoway_jax.problem.problem import Problem
from twoway_jax.simulation.contenders import Contender
from twoway_jax.simulation.designs import LEVEL_CATEGORY, Design
from twoway_jax.simulation.records import LEVEL


class Quantities(NamedTuple):
    """Which averages a study follows, and whether their truth is the population's."""

    ape: bool
    level: bool
    population: bool


def mean_outcome(row: Row) -> jax.Array:
    return row.mean(row.eta, LEVEL_CATEGORY)


@dataclass(frozen=True, eq=False)
class Single:
    design: Design
    options: Options
    quantities: Quantities

    @classmethod
    def of(cls, design: Design, contender: Contender, quantities: Quantities, template: Problem) -> "Single":
        """This refuses an estimator that does not suit the design."""
        options, method = contender.options, method_of(contender.options)
        if contender.bootstrap:
            raise TwowayError(f"A study does not refine method={method.name!r} by the bootstrap.")
        if len(template.sample.design.blueprint.dynamic_columns()) < len(design.lag_coef):
            if "bandwidth" not in method.takes:
                raise TwowayError(
                    f"The design's lag is no function of y, so method={method.name!r} cannot rebuild it: "
                    "set `lag_threshold` to one of the cutoffs."
                )
            if options.bandwidth is None:
                options = replace(options, bandwidth=default_bandwidth(template))
        settle_vcov(options.vcov, make_recipe(options, template), template)
        return cls(design, options, quantities)

    def _table(self, frame: pd.DataFrame, number: int) -> np.ndarray | Failure:
        """(4, quantities): the estimates, their errors and their intervals' ends."""
        options, (ape, level, population) = replace(self.options, seed=self.options.seed + number), self.quantities
        try:
            problem, mle = fit_mle(options, set_up(options, read_sample(options, frame)))
        except TwowayError:
            return Failure.MLE
        if problem.names != list(self.design.coef.index):
            return Failure.MLE
        try:
            fit = Fit.of(correct(options, problem, mle))
        except TwowayError:
            return Failure.ROOT
        tables = [fit.tidy(LEVEL)]
        tables += [fit.ape(population=population, level=LEVEL)] if ape else []
        tables += [fit.average(mean_outcome, population=population, level=LEVEL)] if level else []
        found = np.vstack([table.to_numpy()[:, [0, 1, -2, -1]] for table in tables]).T
        return found if np.isfinite(found).all() else Failure.CURVATURE

    def outcome(self, frames: list[pd.DataFrame], numbers: range, n_quantities: int) -> tuple[np.ndarray, ...]:
        """This estimator's part of the `Records`."""
        found, failure = np.full((4, len(frames), n_quantities), np.nan), np.zeros(len(frames), int)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TwowayWarning)
            for place, (frame, number) in enumerate(zip(frames, numbers, strict=True)):
                if isinstance(table := self._table(frame, number), Failure):
                    failure[place] = table
                else:
                    found[:, place] = table
        return *found, failure, np.zeros(len(frames), int)
