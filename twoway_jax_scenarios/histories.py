"""Panels that unfold period by period, so that an outcome may depend on its past and move later regressors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.checks.columns import EXOGENEITY, FURTHER_LAG, LINK, SERIAL
from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures, Scenario, rejection

_FEEDBACK_BURN_IN = 5
_PERSISTENT_BURN_IN = 15
_PARAMETERS = {"logit": [], "probit": [], "ologit": [-1.0, 0.0, 1.0], "poisson": [], "negbin": [0.5], "tobit": [1.0]}
_UNTIDY_BURN_IN = 6
_CUTOFFS = np.array([0.0, 1.5, 3.0])
# By family: the term for the outcome's past, that term from an outcome, and the law's own parameters.
_UNTIDY_MODELS: dict[str, tuple[str, Any, Any]] = {
    "logit": ("lag(y)", lambda y: y, []),
    "probit": ("lag(y)", lambda y: y, []),
    "ologit": ("I(lag(y) > 2)", lambda y: y > 2, _CUTOFFS),
    "poisson": ("log1p(lag(y))", np.log1p, [0.7]),  # with this dispersion, which the fit ignores
}
_COEF = {"x": 0.5, "married": 0.4, "I(age ** 2 / 100)": -0.1}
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
        for _ in range(_FEEDBACK_BURN_IN + self.n_periods):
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
        for time in range(-_PERSISTENT_BURN_IN, self.n_periods + bool(self.lag_coef)):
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


@dataclass(frozen=True)
class Untidy(Scenario):
    """Units enter late, leave early and skip waves. Their effects are skewed, and go with x and with marriage."""

    family: str = "logit"
    n_units: int = 3000
    n_periods: int = 5  # at most, beside the one that gives the first lag
    lag_coef: float = 0.0  # 0 for a static model
    skipped: float = 0.06  # the share of waves that a unit misses

    def __post_init__(self) -> None:
        check_choice("family of this scenario", self.family, _UNTIDY_MODELS)

    @property
    def _truth(self) -> dict[str, float]:
        return ({_UNTIDY_MODELS[self.family][0]: self.lag_coef} if self.lag_coef else {}) | _COEF

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self._truth)} | id + time"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        (_, lagged, parameters), size = _UNTIDY_MODELS[self.family], self.n_units
        alpha, born = 0.8 * (rng.gamma(4, 0.5, size) - 2), rng.integers(20, 55, size)
        y, x, married, frames = np.ones(size), np.zeros(size), rng.normal(size=size) + 0.5 * alpha > 0, []
        first, last = rng.binomial(1, 0.25, size), self.n_periods - rng.binomial(1, 0.25, size)
        for time in range(-_UNTIDY_BURN_IN - (not self.lag_coef), self.n_periods + bool(self.lag_coef)):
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
