"""The designs of `simulate` and `simulate_network`, as `study` runs them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.core.quantities import Row
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.methods import method_of
from twoway_jax.preparation.options import Options
from twoway_jax.sample.sample import Sample
from twoway_jax.simulation.designs import LEVEL_CATEGORY, Design
from twoway_jax.simulation.scenarios.scenario import Draw, Key, Measures, Scenario, measures

_IN_CHECKPOINTS = {"law_parameters": "own"}


def mean(row: Row) -> jax.Array:
    """The outcome's mean, or the share of one category."""
    return row.mean(row.eta, LEVEL_CATEGORY)


def _n_rebuildable(sample: Sample) -> int:
    """How many columns are known functions of earlier outcomes."""
    try:
        return len(sample.design.feedback().columns)
    except TwowayError:
        return 0


@dataclass(frozen=True)
class Balanced(Scenario):
    """A design, with the averages that a study follows and whether their truth is the population's."""

    design: Design
    ape: bool
    level: bool
    population: bool

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def options(self) -> dict[str, Any]:
        return self.design.options

    def draw(self, rng: np.random.Generator) -> Draw:
        design, tables = self.design, self.design.tables(rng)
        truth: dict[Key, float] = {("coef", term): value for term, value in design.coef.items()}
        if self.ape:
            effects = design.ape if self.population else design.label_effects(design.mean_effects(tables))
            truth |= {
                ("ape", key if isinstance(key, str) else f"{key[1]}~{key[0]}"): one for key, one in effects.items()
            }
        if self.level:
            truth["level", "mean"] = design.level if self.population else design.mean_level(tables)
        return Draw(design.frame(tables), truth)

    def sample(self, options: Options, data: pd.DataFrame) -> Sample:
        """The data cannot show that a latent outcome's lag is one, but the default bandwidth depends on it."""
        sample, lags, method = (
            super().sample(options, data),
            tuple(range(len(self.design.lag_coef))),
            method_of(options),
        )
        if method.rebuilds_lags and _n_rebuildable(sample) < len(lags):
            raise TwowayError(
                f"The design's lag is no function of y, so method={method.name!r} cannot rebuild it: "
                "set `lag_threshold` to one of the cutoffs."
            )
        return replace(sample, dynamic_columns=lags)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        settings: dict[str, Any] = {"population": self.population, "bias_rows": bias_rows}
        found = measures("coef", fit.tidy())
        found |= measures("ape", fit.ape(**settings)) if self.ape else {}
        found |= measures("level", fit.average(mean, **settings)) if self.level else {}
        if list(found) != wanted:
            raise Failure.MLE.error("Some category never occurs, or a term is not identified.")
        return found

    @property
    def settings(self) -> dict[str, Any]:
        design = {_IN_CHECKPOINTS.get(key, key): value for key, value in asdict(self.design).items()}
        return design | {"ape": self.ape, "population": self.population} | ({"level": True} if self.level else {})

    @property
    def title(self) -> str:
        design = self.design
        kind = "Dynamic" if design.dynamic else "Static"
        return f"{kind} {design.family}, {design.counted.format(design.n_units)}, T = {design.n_periods}"
