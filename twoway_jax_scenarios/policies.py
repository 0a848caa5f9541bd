"""Static panels for the effect of a policy: one that is instrumented, adopted in turns, or agreed between countries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError, check_count
from twoway_jax.inference.instrument_tests import EXOGENEITY, OVERIDENTIFICATION
from twoway_jax.simulation.laws import lognormal
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Key, Measures, Scenario, measures
from twoway_jax_scenarios.base import LEVEL, OfFamily, outcomes, rejection

_SLOPES_OF_THE_MEAN: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "probit": lambda index: np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi),
    "logit": lambda index: 0.25 / np.cosh(index / 2) ** 2,
    "poisson": np.exp,
}
_MEANS: dict[str, Any] = {"logit": lambda index: 1 / (1 + np.exp(-index)), "poisson": np.exp}
_OUTCOME, _INDEX, _PRETREND = ("att", "outcome"), ("att", "index"), (REJECTS, "pre-trend")
_MEDIAN_LOG_FLOW = 2.7
_SIGNING_SHARE = 0.22  # of the pairs have an agreement by the last period
_HOME_LOG_ODDS, _HOME_SD = 1.1, 0.8  # of a country's home sales against its exports: three quarters are at home
_PERIOD_SD = 0.25
_AGREEMENT_COEF, _DISTANCE_COEF = 0.5, -1.0


@dataclass(frozen=True)
class Endogenous(OfFamily):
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

    families = _SLOPES_OF_THE_MEAN

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_instruments", self.n_instruments, 1)

    @property
    def _instruments(self) -> list[str]:
        return [f"z{number + 1}" for number in range(self.n_instruments)]

    @property
    def formula(self) -> str:
        return f"y ~ x | id + time | d ~ {' + '.join(self._instruments)}"

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        unit, time = np.indices((self.n_units, self.n_periods)).reshape(2, -1)
        alpha, gamma = rng.normal(0, 0.7, self.n_units)[unit], rng.normal(0, 0.2, self.n_periods)[time]
        x, error, *z = rng.normal(size=(2 + self.n_instruments, len(unit)))
        d = self.strength * sum(z) / np.sqrt(len(z)) + 0.3 * x + 0.5 * alpha + gamma + error
        index = self.d_coef * d + self.x_coef * x + self.residual_coef * error + self.invalidity * z[-1] + alpha + gamma
        y = outcomes(self.family, rng, index)
        slope, truth = _SLOPES_OF_THE_MEAN[self.family](index).mean(), dict[Key, float]()
        for name, value in (("d", self.d_coef), ("x", self.x_coef)):
            truth |= {("coef", name): value, ("ape", name): value * slope}
        truth[REJECTS, EXOGENEITY] = np.nan if self.residual_coef else LEVEL
        if self.n_instruments > 1:
            truth[REJECTS, OVERIDENTIFICATION] = np.nan if self.invalidity else LEVEL
        columns = {"id": unit, "time": time, "y": y, "d": d, "x": x} | dict(zip(self._instruments, z, strict=True))
        return DrawnPanel(pd.DataFrame(columns), truth)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        found = super().measure(fit, wanted, bias_rows)
        if fit.first_stage is not None:
            for (test, _), chance in fit.instrument_tests()["p-value"].items():
                found |= rejection(test, chance < LEVEL)
        return found


@dataclass(frozen=True)
class StaggeredAdoption(OfFamily):
    """Three cohorts and the never treated. Units with high fixed effects adopt early, and gain more.

    The truth is each panel's own effect on the treated. An estimator whose formula has the 0/1 column `treated` in
    place of `did(first)` gives the plain two-way coefficient, and its partial effect among the treated rows.
    """

    n_units: int = 1_000
    n_periods: int = 6
    level: float = -0.5  # the mean of the units' effects
    unit_sd: float = 1.0
    trend: float = 0.1  # of the periods' effects
    effect: float = 0.3  # on the index of the last cohort, in its first treated period
    by_cohort: float = 0.15  # what each earlier cohort gains beyond the next
    by_time: float = 0.2  # and each further period of treatment

    families, family_in_errors = _MEANS, "family for staggered adoption"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_periods", self.n_periods, 6)

    @property
    def formula(self) -> str:
        return "y ~ did(first) | id + time"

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
        return DrawnPanel(data, {_OUTCOME: on_outcome, _INDEX: tau[treated].mean(), _PRETREND: LEVEL})

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        if "treated" in fit.coef():
            on_outcome = fit.ape("treated", by="treated", bias_rows=bias_rows).iloc[[-1]]
            on_index = fit.tidy().loc[["treated"]]
        else:
            on_outcome, on_index = fit.att(bias_rows=bias_rows), fit.att(scale="index")
        found = measures("att", pd.concat([on_outcome, on_index]).set_axis([_OUTCOME[1], _INDEX[1]]))
        if fit._adoption is not None and fit._adoption.term.control == "never":
            found |= rejection(_PRETREND[1], fit.pretrend_test()["p-value"] < LEVEL)
        return found

    @property
    def title(self) -> str:
        return f"Staggered adoption, {self.family}, N = {self.n_units}, T = {self.n_periods}"


@dataclass(frozen=True)
class Gravity(Scenario):
    """Flows are lognormal around their mean μ, with a relative variance of min(3, 2 μ^-0.4).

    The pairs' lasting part is symmetric. Without home sales it is all in `log_distance` and the countries' sizes.
    """

    n_countries: int = 69
    n_periods: int = 6
    size_sd: float = 1.9  # of the countries' log sizes
    home_sales: bool = True
    error_persistence: float = 0.6

    def __post_init__(self) -> None:
        check_count("n_countries", self.n_countries, 3)
        check_count("n_periods", self.n_periods, 2)
        if not abs(self.error_persistence) < 1:
            raise TwowayError(f"`error_persistence` must lie between -1 and 1, not {self.error_persistence!r}.")

    @property
    def formula(self) -> str:
        return "trade ~ agreement | exporter^year + importer^year + exporter^importer"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": "ppml"}

    def _symmetric_normal(self, rng: np.random.Generator) -> np.ndarray:
        values = rng.normal(size=(self.n_countries, self.n_countries))
        return (values + values.T) / np.sqrt(2)

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        n, t = self.n_countries, self.n_periods
        size = self.size_sd * scipy.special.ndtri(np.arange(1, n + 1) / (n + 1))
        log_distance, reluctance = self._symmetric_normal(rng), scipy.special.ndtr(self._symmetric_normal(rng))
        lasting = np.exp(_MEDIAN_LOG_FLOW + size[:, None] + size + _DISTANCE_COEF * log_distance) * (1 - np.eye(n))
        lasting += np.diag(lasting.sum(1) * rng.lognormal(_HOME_LOG_ODDS, _HOME_SD, n))
        exporter, importer, time = np.indices((n, n, t))
        agreement = (reluctance[..., None] < _SIGNING_SHARE * time / (t - 1)) & (exporter != importer)
        by_period = rng.normal(0, _PERIOD_SD, (n, 1, t)) + rng.normal(0, _PERIOD_SD, (n, t))
        mean = lasting[..., None] * np.exp(by_period + _AGREEMENT_COEF * agreement)

        correlation = self.error_persistence ** np.abs(np.subtract.outer(np.arange(t), np.arange(t)))
        shock = rng.normal(size=(n, n, t)) @ np.linalg.cholesky(correlation).T
        columns = {
            "exporter": exporter,
            "importer": importer,
            "year": 2001 + time,
            "pair": np.minimum(exporter, importer) * n + np.maximum(exporter, importer),
            "agreement": agreement.astype(int),
            "log_distance": log_distance[exporter, importer],
            "trade": lognormal(mean, np.minimum(3, 2 * mean**-0.4), shock),
        }
        data = pd.DataFrame(
            {name: values[(exporter != importer) | self.home_sales] for name, values in columns.items()}
        )
        return DrawnPanel(data, {("coef", "agreement"): _AGREEMENT_COEF})

    @property
    def title(self) -> str:
        sales = "with" if self.home_sales else "without"
        return f"Gravity, {self.n_countries} countries {sales} home sales, T = {self.n_periods}"
