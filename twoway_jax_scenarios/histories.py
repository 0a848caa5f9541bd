"""Panels that unfold period by period, so that an outcome may depend on its past and move later regressors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twoway_jax.api.notes import alarms
from twoway_jax.api.result import Fit
from twoway_jax.checks.columns import EXOGENEITY, FURTHER_LAG, LINK, SERIAL
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures
from twoway_jax_scenarios.base import LEVEL, OfCoefficients, outcomes, rejection

# Each scenario's families, with the law's own parameters. A Poisson fit ignores the dispersion that is given here.
_TRENDS_PARAMETERS: dict[str, list[float]] = {
    "logit": [],
    "probit": [],
    "ologit": [-1.0, 0.0, 1.0],
    "poisson": [],
    "negbin": [0.5],
    "tobit": [1.0],
}
_UNTIDY_PARAMETERS: dict[str, list[float]] = {"logit": [], "probit": [], "ologit": [0.0, 1.5, 3.0], "poisson": [0.7]}
_ASSUMPTIONS_PARAMETERS: dict[str, list[float]] = {
    "logit": [],
    "probit": [],
    "ologit": [-1.0, 1.0],
    "poisson": [0.5],
    "gaussian": [1.0],
    "tobit": [1.0],
    "fractional": [],
}
_UNTIDY_COEF = {"x": 0.5, "married": 0.4, "I(age ** 2 / 100)": -0.1}
_ERRORS_PERSISTENCE = 0.6
_ALARM = "alarm in the summary"


def _past(family: str) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
    """The term for the outcome's past, and that term from an outcome."""
    if family == "ologit":
        return "I(lag(y) > 2)", lambda y: y > 2
    return ("log1p(lag(y))", np.log1p) if family == "poisson" else ("lag(y)", lambda y: y)


def _lag_coef(family: str, value: float) -> dict[str, float]:
    return {_past(family)[0]: value} if value else {}


@dataclass(frozen=True)
class OutcomeFeedback(OfCoefficients):
    """x is a multiple of its lag, plus `feedback` times the outcome's, a share of the unit's effect and a shock."""

    n_units: int = 2000
    n_periods: int = 6  # beside the one that gives the first lag
    lag_coef: float = 0.8
    x_coef: float = 0.5
    feedback: float = 0.6
    persistence: float = 0.4
    binary_x: bool = False  # x is 1 where that sum is positive, and its lag counts as ±½

    name = "Feedback"  # as its checkpoints have it
    families, burn_in = ("logit", "probit"), 5

    @property
    def coef(self) -> dict[str, float]:
        return {"lag(y)": self.lag_coef, "x": self.x_coef}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        alpha, periods = rng.normal(size=self.n_units), []
        y = x = np.zeros(self.n_units)
        for _ in range(self.burn_in + self.n_periods):
            x = self.persistence * (x - self.binary_x / 2) + self.feedback * (y - 0.5) + 0.2 * alpha
            x = x + rng.normal(0, 0.7, self.n_units)
            x = (x > 0).astype(float) if self.binary_x else x
            index = self.lag_coef * (y - 0.5) + self.x_coef * x + alpha
            y = outcomes(self.family, rng, index)
            periods.append((y, x))
        ys, xs = (np.transpose(part).ravel() for part in zip(*periods[-self.n_periods - 1 :], strict=True))
        unit, time = np.indices((self.n_units, self.n_periods + 1)).reshape(2, -1)
        return self.with_truth(pd.DataFrame({"id": unit, "time": time, "y": ys, "x": xs}))


@dataclass(frozen=True)
class Persistent(OfCoefficients):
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

    families, burn_in = ("poisson", "negbin", "ppml", "gaussian"), 15

    @property
    def coef(self) -> dict[str, float]:
        return _lag_coef("gaussian" if self.family == "gaussian" else "poisson", self.lag_coef) | {"x": self.x_coef}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        size, frames = self.n_units, []
        alpha, x, past = rng.normal(0.5, self.unit_sd, size), np.zeros(size), np.zeros(size)
        for time in range(-self.burn_in, self.n_periods + bool(self.lag_coef)):
            x = self.persistence * x + self.feedback * (past - 1) + 0.2 * (alpha - 0.5) + rng.normal(size=size)
            index = alpha + self.lag_coef * past + self.x_coef * x + 0.1 * np.sin(time)
            if self.family == "gaussian":
                y = past = rng.normal(index)
            else:
                past = np.log1p(y := outcomes("negbin", rng, index, [self.dispersion] if self.dispersion else []))
            if time >= 0:
                frames.append(pd.DataFrame({"id": np.arange(size), "time": time, "y": y, "x": x}))
        data = pd.concat(frames, ignore_index=True)
        return self.with_truth(data[rng.random(len(data)) >= self.skipped])


@dataclass(frozen=True)
class Trends(OfCoefficients):
    """x goes with both of a unit's effects, and has the coefficient 1, or a half for counts."""

    n_units: int = 1000
    n_periods: int = 8
    lag_coef: float = 0.0  # on whether the last outcome was positive; 0 for a static model

    families, effects = _TRENDS_PARAMETERS, "id[time] + time"

    @property
    def coef(self) -> dict[str, float]:
        slope = {"x": 0.5 if self.family in ("poisson", "negbin") else 1.0}
        return slope | ({"I(lag(y) > 0)": self.lag_coef} if self.lag_coef else {})

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        (level, trend), y, frames = rng.normal(0, 0.6, (2, self.n_units)), np.zeros(self.n_units), []
        for time, place in enumerate(np.linspace(-1, 1, self.n_periods + bool(self.lag_coef))):
            effect = level + trend * place
            x = rng.normal(0, 0.7, self.n_units) + 0.3 * effect
            index = self.coef["x"] * x + self.lag_coef * ((y > 0) - 0.5) + effect
            y = outcomes(self.family, rng, index, _TRENDS_PARAMETERS[self.family])
            frames.append(pd.DataFrame({"id": np.arange(self.n_units), "time": time, "y": y, "x": x}))
        return self.with_truth(pd.concat(frames, ignore_index=True))


@dataclass(frozen=True)
class Untidy(OfCoefficients):
    """Units enter late, leave early and skip waves. Their effects are skewed, and go with x and with marriage."""

    n_units: int = 3000
    n_periods: int = 5  # at most, beside the one that gives the first lag
    lag_coef: float = 0.0  # 0 for a static model
    skipped: float = 0.06  # the share of waves that a unit misses

    families, burn_in = _UNTIDY_PARAMETERS, 6

    @property
    def coef(self) -> dict[str, float]:
        return _lag_coef(self.family, self.lag_coef) | _UNTIDY_COEF

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        lagged, parameters, size = _past(self.family)[1], _UNTIDY_PARAMETERS[self.family], self.n_units
        alpha, born = 0.8 * (rng.gamma(4, 0.5, size) - 2), rng.integers(20, 55, size)
        y, x, married, frames = np.ones(size), np.zeros(size), rng.normal(size=size) + 0.5 * alpha > 0, []
        first, last = rng.binomial(1, 0.25, size), self.n_periods - rng.binomial(1, 0.25, size)
        for time in range(-self.burn_in - (not self.lag_coef), self.n_periods + bool(self.lag_coef)):
            x = 0.4 * x + 0.2 * alpha + rng.normal(0, 0.7, size)
            married, age = married ^ (rng.random(size) < 0.05), born + time
            of_x, of_marriage, of_age = _UNTIDY_COEF.values()
            index = of_x * x + of_marriage * married + of_age * (age**2 - born**2) / 100
            index += (
                alpha
                + self.lag_coef * (lagged(y) - 0.5)
                + 0.1 * np.sin(time)
                + (np.mean(parameters) if self.family == "ologit" else 0.0)
            )
            y = outcomes(self.family, rng, index, parameters)
            seen = (first <= time) & (time < last + bool(self.lag_coef)) & (rng.random(size) > self.skipped)
            columns = {"id": np.arange(size), "time": time, "y": y, "x": x, "married": 1 * married, "age": age}
            frames.append(pd.DataFrame(columns)[seen])
        return self.with_truth(pd.concat(frames, ignore_index=True))


@dataclass(frozen=True)
class Assumptions(OfCoefficients):
    """x is persistent and w is a 0/1 variable that seldom changes. Both go with the units' skewed effects."""

    n_units: int = 1000
    n_periods: int = 5  # beside the one that gives the first lag
    lag_coef: float = 0.0  # 0 for a static model
    skipped: float = 0.0  # the share of waves that a unit misses
    # Each of these breaks an assumption, unless it is 0:
    feedback: float = 0.0  # from last period's outcome to x
    serial: float = 0.0  # the standard deviation of a shock to the index, with an autocorrelation of 0.6
    further_lag_coef: float = 0.0  # of the first lag that the model leaves out
    square_coef: float = 0.0  # of x²

    families, burn_in = _ASSUMPTIONS_PARAMETERS, 6

    @property
    def coef(self) -> dict[str, float]:
        return _lag_coef(self.family, self.lag_coef) | {"x": 0.7, "w": 0.4}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        lagged, parameters = _past(self.family)[1], _ASSUMPTIONS_PARAMETERS[self.family]
        size, is_dynamic = self.n_units, bool(self.lag_coef)
        alpha, x, shock = 0.8 * (rng.gamma(4, 0.5, size) - 2), np.zeros(size), np.zeros(size)
        w, past, frames = rng.normal(size=size) + 0.5 * alpha > 0, [np.zeros(size)] * 2, []
        for time in range(-self.burn_in, self.n_periods + is_dynamic):
            x = 0.4 * x + self.feedback * past[0] + 0.2 * alpha + rng.normal(0, 0.7, size)
            w = w ^ (rng.random(size) < 0.1)
            shock = _ERRORS_PERSISTENCE * shock + rng.normal(0, (1 - _ERRORS_PERSISTENCE**2) ** 0.5, size)
            index = self.coef["x"] * x + self.coef["w"] * w + alpha + 0.1 * np.sin(time) + self.lag_coef * past[0]
            index += self.serial * shock + self.further_lag_coef * past[is_dynamic] + self.square_coef * x**2
            y = outcomes(self.family, rng, index, parameters)
            past = [lagged(y) - 0.5, past[0]]
            columns = {"id": np.arange(size), "time": time, "y": y, "x": x, "w": 1 * w}
            frames += [pd.DataFrame(columns)[rng.random(size) >= self.skipped]] if time >= 0 else []
        is_right = not (self.feedback or self.serial or self.further_lag_coef or self.square_coef)
        tests = dict.fromkeys([f"{EXOGENEITY} of x", f"{EXOGENEITY} of w", SERIAL, FURTHER_LAG, LINK], LEVEL)
        truth = {(REJECTS, name): rate if is_right else np.nan for name, rate in (tests | {_ALARM: 0.0}).items()}
        return DrawnPanel(pd.concat(frames, ignore_index=True), truth)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        found = rejection(_ALARM, bool(alarms(fit)))
        for (check, term), p_value in fit.check()["p-value"].items():
            found |= rejection(f"{check} of {term}" if check == EXOGENEITY else check, p_value < LEVEL)
        return found
