"""Trade flows as in the WTO's gravity panel: countries of very unequal size, which sell mostly to themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from twoway_jax.errors import TwowayError, check_count
from twoway_jax.simulation.scenario import DrawnPanel, Scenario

_MEDIAN_LOG_FLOW = 2.7
_SIGNING_SHARE = 0.22  # of the pairs have an agreement by the last period
_HOME_LOG_ODDS, _HOME_SD = 1.1, 0.8  # of a country's home sales against its exports: three quarters are at home
_PERIOD_SD = 0.25
_AGREEMENT_COEF, _DISTANCE_COEF = 0.5, -1.0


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
        log_variance = np.log1p(np.minimum(3, 2 * mean**-0.4))
        columns = {
            "exporter": exporter,
            "importer": importer,
            "year": 2001 + time,
            "pair": np.minimum(exporter, importer) * n + np.maximum(exporter, importer),
            "agreement": agreement.astype(int),
            "log_distance": log_distance[exporter, importer],
            "trade": mean * np.exp(np.sqrt(log_variance) * shock - log_variance / 2),
        }
        data = pd.DataFrame(
            {name: values[(exporter != importer) | self.home_sales] for name, values in columns.items()}
        )
        return DrawnPanel(data, {("coef", "agreement"): _AGREEMENT_COEF})

    @property
    def title(self) -> str:
        sales = "with" if self.home_sales else "without"
        return f"Gravity, {self.n_countries} countries {sales} home sales, T = {self.n_periods}"
