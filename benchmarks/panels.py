"""Seeded panels. Each is written once and read by both sides, so NumPy's version cannot change the data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

SEED = 0
SLOPES = {"x1": 0.5, "x2": -0.5, "x3": 0.25, "x4": -0.25, "x5": 0.1}
CUTOFFS = (-1.0, 0.0, 1.0)
NEGBIN_SHAPE = 2.0  # variance = mean + mean² / 2
AUTOCORRELATION = 0.5


@dataclass(frozen=True)
class Design:
    """A panel with five regressors that are correlated with both effects.

    In a "scattered" or "adjacent" layout each unit is seen in only `rows_per_unit` of the periods.
    """

    family: str = "logit"
    n_units: int = 50_000
    n_periods: int = 20
    layout: Literal["balanced", "scattered", "adjacent"] = "balanced"
    rows_per_unit: int = 0

    @property
    def name(self) -> str:
        return f"{self.family}-{self.layout}-{self.n_units}x{self.n_periods}"

    @property
    def terms(self) -> list[str]:
        return ["lag(y)", *SLOPES] if self.family == "gaussian" else list(SLOPES)


def generate(design: Design) -> pd.DataFrame:
    """Columns id, time, y and x1 to x5, sorted by unit and then period."""
    rng = np.random.default_rng(SEED)
    periods = _draw_periods(design, rng)
    effects = rng.normal(0, 0.5, (design.n_units, 1)) + rng.normal(0, 0.25, design.n_periods)[periods]
    # Six decimals, as in real files: seventeen would slow read_csv and flatter the comparison with it.
    regressors = {name: (0.5 * effects + rng.normal(size=periods.shape)).round(6) for name in SLOPES}
    index = effects + sum(SLOPES[name] * values for name, values in regressors.items())
    columns = {
        "id": np.repeat(np.arange(design.n_units), periods.shape[1]),
        "time": periods,
        "y": _draw_outcome(design.family, index, rng),
        **regressors,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, copy=False)


def _draw_periods(design: Design, rng: np.random.Generator) -> np.ndarray:
    """Each unit's periods, ascending: (units, rows a unit)."""
    if design.layout == "balanced":
        return np.tile(np.arange(design.n_periods), (design.n_units, 1))
    # Adding 0, 1, 2, ... to ascending draws makes them distinct.
    n_draws = 1 if design.layout == "adjacent" else design.rows_per_unit
    draws = rng.integers(design.n_periods - design.rows_per_unit + 1, size=(design.n_units, n_draws))
    return np.sort(draws, axis=1) + np.arange(design.rows_per_unit)


def _draw_outcome(family: str, index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    match family:
        case "logit":
            return (index + rng.logistic(size=index.shape) > 0).astype(int)
        case "probit":
            return (index + rng.normal(size=index.shape) > 0).astype(int)
        case "ologit":
            return np.digitize(index + rng.logistic(size=index.shape), CUTOFFS)
        case "oprobit":
            return np.digitize(index + rng.normal(size=index.shape), CUTOFFS)
        case "mlogit":
            utilities = np.stack([np.zeros_like(index), index, -0.5 * index])
            return (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0)
        case "poisson":
            return rng.poisson(np.exp(index))
        case "negbin":
            return rng.poisson(np.exp(index) * rng.gamma(NEGBIN_SHAPE, 1 / NEGBIN_SHAPE, index.shape))
        case "gaussian":
            outcome = index + rng.normal(size=index.shape)
            for period in range(1, outcome.shape[1]):
                outcome[:, period] += AUTOCORRELATION * outcome[:, period - 1]
            return outcome
    raise ValueError(f"No design for the family {family!r}.")


def with_text_ids(frame: pd.DataFrame) -> pd.DataFrame:
    labels = pd.Series([f"unit-{number:07d}" for number in range(frame["id"].max() + 1)])
    return frame.assign(id=labels.array.take(frame["id"].to_numpy()))


def save(frame: pd.DataFrame, path: Path) -> None:
    np.savez(path, **{name: frame[name].to_numpy() for name in frame})


def load(path: str) -> pd.DataFrame:
    if not path.endswith(".npz"):
        return pd.read_csv(path)
    with np.load(path) as columns:
        return pd.DataFrame(dict(columns), copy=False)
