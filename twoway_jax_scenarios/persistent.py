"""Counts, or a linear outcome, that depend on their own past and on a regressor that may respond to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import check_choice
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_BURN_IN = 15


@dataclass(frozen=True)
class Persistent(Scenario):
    """Counts are negative binomial whatever family is fitted, and their past enters as log(1 + y)."""

    family: str = "poisson"
    n_units: int = 3000
    n_periods: int = 6  # beside the one that gives the first lag
    lag_coef: float = 0.4  # 0 for a model without the lag
    x_coef: float = 0.2
    dispersion: float = 0.5  # of counts: their variance is m + dispersion m²
    unit_sd: float = 0.7
    persistence: float = 0.0  # of x
    feedback: float = 0.0  # from the outcome's past to x
    skipped: float = 0.0  # the share of rows that are missing

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, ("poisson", "negbin", "ppml", "gaussian"))

    @property
    def _truth(self) -> dict[str, float]:
        lag = "lag(y)" if self.family == "gaussian" else "log1p(lag(y))"
        return ({lag: self.lag_coef} if self.lag_coef else {}) | {"x": self.x_coef}

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self._truth)} | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        size, frames = self.n_units, []
        alpha, x, past = rng.normal(0.5, self.unit_sd, size), np.zeros(size), np.zeros(size)
        for time in range(-_BURN_IN, self.n_periods + bool(self.lag_coef)):
            x = self.persistence * x + self.feedback * (past - 1) + 0.2 * (alpha - 0.5) + rng.normal(size=size)
            index = alpha + self.lag_coef * past + self.x_coef * x + 0.1 * np.sin(time)
            if self.family == "gaussian":
                y = past = rng.normal(index)
            else:
                mixing = rng.gamma(1 / self.dispersion, self.dispersion, size) if self.dispersion else 1.0
                past = np.log1p(y := rng.poisson(mixing * np.exp(index)))
            if time >= 0:
                frames.append(pd.DataFrame({"id": np.arange(size), "time": time, "y": y, "x": x}))
        data = pd.concat(frames, ignore_index=True)
        truth = {("coef", term): value for term, value in self._truth.items()}
        return DrawnPanel(data[rng.random(len(data)) >= self.skipped], truth)
