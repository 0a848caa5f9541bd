"""The table in which every estimate is reported."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from twoway_jax.errors import TwowayError


def interval_names(level: float) -> tuple[str, str]:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise TwowayError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return f"{50 * (1 - level):g}%", f"{50 * (1 + level):g}%"


def tidy(estimates: np.ndarray, errors: np.ndarray, index: pd.Index, level: float = 0.95) -> pd.DataFrame:
    """Estimates with their normal tests and intervals."""
    lower, upper = interval_names(level)
    estimates, errors = np.asarray(estimates, float), np.asarray(errors, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimates / errors
    margin = ndtri(0.5 + level / 2) * errors
    columns = {"Estimate": estimates, "Std. Error": errors, "z value": z, "Pr(>|z|)": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {lower: estimates - margin, upper: estimates + margin}, index)
