"""How far the orthogonal estimator's results move under other choices that should not matter."""

from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.averages.settings import AverageSettings
from twoway_jax.core.averaging import Request
from twoway_jax.estimators.method import Result
from twoway_jax.estimators.moments.orthogonal.method import OrthogonalResult


def sensitivity(result: Result, table: pd.DataFrame, requests: list[Request] | None) -> pd.DataFrame:
    """The `table` of the coefficients, or of the requests, beside their values under the method's variants."""

    assert isinstance(result, OrthogonalResult)

    def values(variant: Result | None) -> Any:
        if variant is None:
            return np.nan
        return variant.coef if requests is None else variant.average(requests, AverageSettings()).values

    others = pd.DataFrame({name: values(variant) for name, variant in result.variants().items()}, table.index)
    moves = others.sub(table["Estimate"], axis=0).abs().max(axis=1) / table["Std. Error"]
    return table[["Estimate", "Std. Error"]].join(others).assign(**{"largest move / s.e.": moves})
