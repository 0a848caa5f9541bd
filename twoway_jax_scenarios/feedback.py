"""A dynamic binary model whose regressor responds to last period's outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_BURN_IN = 5


@dataclass(frozen=True)
class OutcomeFeedback(Scenario):
    """x is a multiple of its lag, plus `feedback` times the outcome's, a share of the unit's effect and a shock."""

    family: str = "logit"
    n_units: int = 2000
    n_periods: int = 6  # beside the one that gives the first lag
    lag_coef: float = 0.8
    x_coef: float = 0.5
    feedback: float = 0.6
    persistence: float = 0.4
    binary_x: bool = False  # x is 1 where that sum is positive, and its lag counts as ±½

    name = "Feedback"  # as its checkpoints have it

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, ("logit", "probit"))

    @property
    def formula(self) -> str:
        return "y ~ lag(y) + x | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        alpha, periods = rng.normal(size=self.n_units), []
        y = x = np.zeros(self.n_units)
        for _ in range(_BURN_IN + self.n_periods):
            x = self.persistence * (x - self.binary_x / 2) + self.feedback * (y - 0.5) + 0.2 * alpha
            x = x + rng.normal(0, 0.7, self.n_units)
            x = (x > 0).astype(float) if self.binary_x else x
            index = self.lag_coef * (y - 0.5) + self.x_coef * x + alpha
            y = LAWS[self.family].draw(rng, index[None], np.zeros(0))[0]
            periods.append((y, x))
        ys, xs = (np.transpose(part).ravel() for part in zip(*periods[-self.n_periods - 1 :], strict=True))
        unit, time = np.indices((self.n_units, self.n_periods + 1)).reshape(2, -1)
        truth = {("coef", "lag(y)"): self.lag_coef, ("coef", "x"): self.x_coef}
        return DrawnPanel(pd.DataFrame({"id": unit, "time": time, "y": ys, "x": xs}), truth)
