"""The Wald test that some estimates are all zero."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from twoway_jax.errors import TwowayError

# Eigenvalues of a correlation matrix. Below them it is singular, and a combination only repeats the others.
_SINGULAR, _REDUNDANT = 1e-10, 1e-7


def standardiser_of(variance: np.ndarray, label: str | None) -> np.ndarray:
    """W with W' variance W the identity. `label` names the covariance, which is refused if it is singular.

    Without a label, W leaves out the combinations that follow from the others.
    """
    scale = np.where(np.diagonal(variance) > 0, np.diagonal(variance), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(variance * scale * scale[:, None])
    counted = values > (_REDUNDANT * max(values[-1], 1.0) if label is None else _SINGULAR)
    if label is not None and not counted.all():
        raise TwowayError(
            f"The covariance ({label}) is not positive definite in these {len(values)} restrictions, as happens "
            "with few clusters or few draws.",
            "Test fewer at once, or choose another `vcov`.",
        )
    return np.asarray(scale[:, None] * vectors[:, counted] / np.sqrt(values[counted]))


class ChiSquared(NamedTuple):
    """A statistic with that law under its null."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.df, self.statistic)) if self.df else 1.0

    def entries(self) -> dict[str, Any]:
        """The lines that every test's result starts with."""
        return {"statistic": self.statistic, "df": self.df, "p-value": self.p_value}

    def series(self, name: str, label: str, more: dict[str, Any] | None = None) -> pd.Series:
        """The result of a test under the covariance `label`."""
        return pd.Series(self.entries() | {"covariance": label} | (more or {}), name=name)

    def hotelling(self, n_clusters: int) -> dict[str, Any]:
        """The lines for its F law over so many clusters; none where they are too few, or there are none."""
        if (rest := n_clusters - self.df) < 1:
            return {}
        f = self.statistic * rest / (self.df * (n_clusters - 1))
        return {"F": f, "denominator df": rest, "p-value": float(scipy.special.fdtrc(self.df, rest, f))}


def wald(values: np.ndarray, variance: np.ndarray, label: str | None) -> ChiSquared:
    """values' variance⁻¹ values. `label` is as in `standardiser_of`."""
    standardised = values @ standardiser_of(variance, label)
    return ChiSquared(float(standardised @ standardised), len(standardised))
