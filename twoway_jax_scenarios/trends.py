"""A panel in which each unit has a level and a linear trend of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_PARAMETERS = {"logit": [], "probit": [], "ologit": [-1.0, 0.0, 1.0], "poisson": [], "negbin": [0.5], "tobit": [1.0]}


@dataclass(frozen=True)
class Trends(Scenario):
    """x goes with both of a unit's effects, and has the coefficient 1, or a half for counts."""

    family: str = "logit"
    n_units: int = 1000
    n_periods: int = 8
    lag_coef: float = 0.0  # on whether the last outcome was positive; 0 for a static model

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, _PARAMETERS)

    @property
    def _truth(self) -> dict[str, float]:
        slope = {"x": 0.5 if self.family in ("poisson", "negbin") else 1.0}
        return slope | ({"I(lag(y) > 0)": self.lag_coef} if self.lag_coef else {})

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self._truth)} | id[time] + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        (level, trend), y, frames = rng.normal(0, 0.6, (2, self.n_units)), np.zeros(self.n_units), []
        for time, place in enumerate(np.linspace(-1, 1, self.n_periods + bool(self.lag_coef))):
            effect = level + trend * place
            x = rng.normal(0, 0.7, self.n_units) + 0.3 * effect
            index = self._truth["x"] * x + self.lag_coef * ((y > 0) - 0.5) + effect
            y = LAWS[self.family].draw(rng, index[None], np.array(_PARAMETERS[self.family]))[0]
            frames.append(pd.DataFrame({"id": np.arange(self.n_units), "time": time, "y": y, "x": x}))
        return DrawnPanel(
            pd.concat(frames, ignore_index=True), {("coef", term): one for term, one in self._truth.items()}
        )
