"""A treatment that units adopt at different times, with effects that vary by cohort and grow with time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.errors import check_choice, check_count
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures, Scenario, measures, rejection

_MEANS: dict[str, Any] = {"logit": lambda index: 1 / (1 + np.exp(-index)), "poisson": np.exp}
_OUTCOME, _INDEX, _PRETREND = ("att", "outcome"), ("att", "index"), (REJECTS, "pre-trend")
_SIZE = 0.05


@dataclass(frozen=True)
class StaggeredAdoption(Scenario):
    """Three cohorts and the never treated. Units with high fixed effects adopt early, and gain more.

    The truth is each panel's own effect on the treated. An estimator whose formula has the 0/1 column `treated` in
    place of `did(first)` gives the plain two-way coefficient, and its partial effect among the treated rows.
    """

    family: str = "logit"
    n_units: int = 1_000
    n_periods: int = 6
    level: float = -0.5  # the mean of the units' effects
    unit_sd: float = 1.0
    trend: float = 0.1  # of the periods' effects
    effect: float = 0.3  # on the index of the last cohort, in its first treated period
    by_cohort: float = 0.15  # what each earlier cohort gains beyond the next
    by_time: float = 0.2  # and each further period of treatment

    def __post_init__(self) -> None:
        check_choice("family for staggered adoption", self.family, _MEANS)
        check_count("n_periods", self.n_periods, 6)

    @property
    def formula(self) -> str:
        return "y ~ did(first) | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        n_periods, mean = self.n_periods, _MEANS[self.family]
        quality, time = rng.normal(size=(self.n_units, 1)), 1 + np.arange(n_periods)
        cohort = np.digitize(quality + rng.normal(size=quality.shape), [-0.5, 0.3, 1.1])  # 0 is never treated
        first = np.array([0, n_periods - 1, n_periods // 2 + 1, 3])[cohort]
        treated = (first > 0) & (time >= first)
        tau = treated * (self.effect + self.by_cohort * (cohort - 1) + self.by_time * (time - first))
        without = self.level + self.unit_sd * quality + self.trend * (time - 1)
        expected = mean(without + tau)
        y = rng.binomial(1, expected) if self.family == "logit" else rng.poisson(expected)
        tables = {"id": np.arange(self.n_units)[:, None], "time": time, "first": first, "treated": 1 * treated, "y": y}
        data = pd.DataFrame({name: np.broadcast_to(table, y.shape).ravel() for name, table in tables.items()})
        on_outcome = (expected - mean(without))[treated].mean()
        return DrawnPanel(data, {_OUTCOME: on_outcome, _INDEX: tau[treated].mean(), _PRETREND: _SIZE})

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        if "treated" in fit.coef():
            on_outcome = fit.ape("treated", by="treated", bias_rows=bias_rows).iloc[[-1]]
            on_index = fit.tidy().loc[["treated"]]
        else:
            on_outcome, on_index = fit.att(bias_rows=bias_rows), fit.att(scale="index")
        found = measures("att", pd.concat([on_outcome, on_index]).set_axis([_OUTCOME[1], _INDEX[1]]))
        if fit._adoption is not None and fit._adoption.term.control == "never":
            found |= rejection(_PRETREND[1], fit.pretrend_test()["p-value"] < _SIZE)
        return found

    @property
    def title(self) -> str:
        return f"Staggered adoption, {self.family}, N = {self.n_units}, T = {self.n_periods}"
