"""A panel that keeps or breaks each assumption that `check` tests. A study reports how often the checks reject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.checks.columns import EXOGENEITY, FURTHER_LAG, LINK, SERIAL
from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures, Scenario, rejection

_BURN_IN = 6
_LEVEL = 0.05
_ERRORS_PERSISTENCE = 0.6
_ALARM = "alarm in the summary"
# By family: the term for the outcome's past, that term from an outcome, and the law's own parameters.
_MODELS: dict[str, tuple[str, Any, list[float]]] = {
    "logit": ("lag(y)", lambda y: y, []),
    "probit": ("lag(y)", lambda y: y, []),
    "ologit": ("I(lag(y) > 2)", lambda y: y > 2, [-1.0, 1.0]),
    "poisson": ("log1p(lag(y))", np.log1p, [0.5]),  # with this dispersion, which the fit ignores
    "gaussian": ("lag(y)", lambda y: y, [1.0]),
    "tobit": ("lag(y)", lambda y: y, [1.0]),
    "fractional": ("lag(y)", lambda y: y, []),
}


@dataclass(frozen=True)
class Assumptions(Scenario):
    """x is persistent and w is a 0/1 variable that seldom changes. Both go with the units' skewed effects."""

    family: str = "logit"
    n_units: int = 1000
    n_periods: int = 5  # beside the one that gives the first lag
    lag_coef: float = 0.0  # 0 for a static model
    skipped: float = 0.0  # the share of waves that a unit misses
    # Each of these breaks an assumption, unless it is 0:
    feedback: float = 0.0  # from last period's outcome to x
    serial: float = 0.0  # the standard deviation of a shock to the index, with an autocorrelation of 0.6
    further_lag_coef: float = 0.0  # of the first lag that the model leaves out
    square_coef: float = 0.0  # of x²

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, _MODELS)

    @property
    def formula(self) -> str:
        return f"y ~ {f'{_MODELS[self.family][0]} + ' * bool(self.lag_coef)}x + w | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        (_, lagged, parameters), size, is_dynamic = _MODELS[self.family], self.n_units, bool(self.lag_coef)
        alpha, x, shock = 0.8 * (rng.gamma(4, 0.5, size) - 2), np.zeros(size), np.zeros(size)
        w, past, frames = rng.normal(size=size) + 0.5 * alpha > 0, [np.zeros(size)] * 2, []
        for time in range(-_BURN_IN, self.n_periods + is_dynamic):
            x = 0.4 * x + self.feedback * past[0] + 0.2 * alpha + rng.normal(0, 0.7, size)
            w = w ^ (rng.random(size) < 0.1)
            shock = _ERRORS_PERSISTENCE * shock + rng.normal(0, (1 - _ERRORS_PERSISTENCE**2) ** 0.5, size)
            index = 0.7 * x + 0.4 * w + alpha + 0.1 * np.sin(time) + self.lag_coef * past[0]
            index += self.serial * shock + self.further_lag_coef * past[is_dynamic] + self.square_coef * x**2
            y = LAWS[self.family].draw(rng, index[None], np.array(parameters))[0]
            past = [lagged(y) - 0.5, past[0]]
            columns = {"id": np.arange(size), "time": time, "y": y, "x": x, "w": 1 * w}
            frames += [pd.DataFrame(columns)[rng.random(size) >= self.skipped]] if time >= 0 else []
        is_right = not (self.feedback or self.serial or self.further_lag_coef or self.square_coef)
        tests = dict.fromkeys([f"{EXOGENEITY} of x", f"{EXOGENEITY} of w", SERIAL, FURTHER_LAG, LINK], _LEVEL)
        truth = {(REJECTS, name): rate if is_right else np.nan for name, rate in (tests | {_ALARM: 0.0}).items()}
        return DrawnPanel(pd.concat(frames, ignore_index=True), truth)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        found = rejection(_ALARM, bool(fit._alarms))
        for (check, term), p_value in fit.check()["p-value"].items():
            found |= rejection(f"{check} of {term}" if check == EXOGENEITY else check, p_value < _LEVEL)
        return found
