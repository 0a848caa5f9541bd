"""A static model with a continuous endogenous regressor and instruments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.errors import check_choice, check_count
from twoway_jax.inference.instrument_tests import EXOGENEITY, OVERIDENTIFICATION
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures, Scenario, rejection

_LEVEL = 0.05
_SLOPES_OF_THE_MEAN: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "probit": lambda index: np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi),
    "logit": lambda index: 0.25 / np.cosh(index / 2) ** 2,
    "poisson": np.exp,
}


@dataclass(frozen=True)
class Endogenous(Scenario):
    """d is made of the instruments, x, the unit's effect and a standard normal error, which is in the index too."""

    family: str = "probit"
    n_units: int = 1000
    n_periods: int = 6
    d_coef: float = 0.5
    x_coef: float = -0.3
    residual_coef: float = 0.6
    n_instruments: int = 1
    strength: float = 0.6  # the standard deviation of the instruments' part of d
    invalidity: float = 0.0  # the last instrument's own coefficient in the index

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, _SLOPES_OF_THE_MEAN)
        check_count("n_instruments", self.n_instruments, 1)

    @property
    def _instruments(self) -> list[str]:
        return [f"z{number + 1}" for number in range(self.n_instruments)]

    @property
    def formula(self) -> str:
        return f"y ~ x | id + time | d ~ {' + '.join(self._instruments)}"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        unit, time = np.indices((self.n_units, self.n_periods)).reshape(2, -1)
        alpha, gamma = rng.normal(0, 0.7, self.n_units)[unit], rng.normal(0, 0.2, self.n_periods)[time]
        x, error, *z = rng.normal(size=(2 + self.n_instruments, len(unit)))
        d = self.strength * sum(z) / np.sqrt(len(z)) + 0.3 * x + 0.5 * alpha + gamma + error
        index = self.d_coef * d + self.x_coef * x + self.residual_coef * error + self.invalidity * z[-1] + alpha + gamma
        y = LAWS[self.family].draw(rng, index[None], np.zeros(0))[0]
        slope, truth = _SLOPES_OF_THE_MEAN[self.family](index).mean(), dict[Key, float]()
        for name, value in (("d", self.d_coef), ("x", self.x_coef)):
            truth |= {("coef", name): value, ("ape", name): value * slope}
        truth[REJECTS, EXOGENEITY] = np.nan if self.residual_coef else _LEVEL
        if self.n_instruments > 1:
            truth[REJECTS, OVERIDENTIFICATION] = np.nan if self.invalidity else _LEVEL
        columns = {"id": unit, "time": time, "y": y, "d": d, "x": x} | dict(zip(self._instruments, z, strict=True))
        return DrawnPanel(pd.DataFrame(columns), truth)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        found = super().measure(fit, wanted, bias_rows)
        if fit.first_stage is not None:
            for (test, _), chance in fit.instrument_tests()["p-value"].items():
                found |= rejection(test, chance < _LEVEL)
        return found
