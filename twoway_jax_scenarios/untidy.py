"""A panel shaped like a survey's: unbalanced, with gaps, an ageing square and a regressor that rarely changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_BURN_IN = 6
_CUTOFFS = np.array([0.0, 1.5, 3.0])
# By family: the term for the outcome's past, that term from an outcome, and the law's own parameters.
_MODELS: dict[str, tuple[str, Any, Any]] = {
    "logit": ("lag(y)", lambda y: y, []),
    "probit": ("lag(y)", lambda y: y, []),
    "ologit": ("I(lag(y) > 2)", lambda y: y > 2, _CUTOFFS),
    "poisson": ("log1p(lag(y))", np.log1p, [0.7]),  # with this dispersion, which the fit ignores
}
_COEF = {"x": 0.5, "married": 0.4, "I(age ** 2 / 100)": -0.1}


@dataclass(frozen=True)
class Untidy(Scenario):
    """Units enter late, leave early and skip waves. Their effects are skewed, and go with x and with marriage."""

    family: str = "logit"
    n_units: int = 3000
    n_periods: int = 5  # at most, beside the one that gives the first lag
    lag_coef: float = 0.0  # 0 for a static model
    skipped: float = 0.06  # the share of waves that a unit misses

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, _MODELS)

    @property
    def _truth(self) -> dict[str, float]:
        return ({_MODELS[self.family][0]: self.lag_coef} if self.lag_coef else {}) | _COEF

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self._truth)} | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        (_, lagged, parameters), size = _MODELS[self.family], self.n_units
        alpha, born = 0.8 * (rng.gamma(4, 0.5, size) - 2), rng.integers(20, 55, size)
        y, x, married, frames = np.ones(size), np.zeros(size), rng.normal(size=size) + 0.5 * alpha > 0, []
        first, last = rng.binomial(1, 0.25, size), self.n_periods - rng.binomial(1, 0.25, size)
        for time in range(-_BURN_IN - (not self.lag_coef), self.n_periods + bool(self.lag_coef)):
            x = 0.4 * x + 0.2 * alpha + rng.normal(0, 0.7, size)
            married, age = married ^ (rng.random(size) < 0.05), born + time
            index = _COEF["x"] * x + _COEF["married"] * married + _COEF["I(age ** 2 / 100)"] * (age**2 - born**2) / 100
            index += (
                alpha
                + self.lag_coef * (lagged(y) - 0.5)
                + 0.1 * np.sin(time)
                + np.mean(_CUTOFFS) * (self.family == "ologit")
            )
            y = LAWS[self.family].draw(rng, index[None], np.array(parameters))[0]
            seen = (first <= time) & (time < last + bool(self.lag_coef)) & (rng.random(size) > self.skipped)
            columns = {"id": np.arange(size), "time": time, "y": y, "x": x, "married": 1 * married, "age": age}
            frames.append(pd.DataFrame(columns)[seen])
        return DrawnPanel(
            pd.concat(frames, ignore_index=True), {("coef", term): one for term, one in self._truth.items()}
        )
