"""pyfixest's uncorrected fits, with its default settings."""

from typing import Any

import pandas as pd
import pyfixest
from pyfixest.errors import NonConvergenceError

from benchmarks import panels
from benchmarks.stopwatch import GaveUp, Stopwatch


def _fit_with_errors(formula: str, frame: pd.DataFrame, family: str) -> Any:
    try:
        counts = family in ("poisson", "ppml")
        fitted = pyfixest.fepois(formula, frame) if counts else pyfixest.feglm(formula, frame, family)
    except NonConvergenceError as error:
        raise GaveUp(" ".join(str(error).split())) from error
    except ValueError as error:
        if "Demeaning failed" in str(error):  # this failure has no exception class of its own
            raise GaveUp(str(error)) from error
        raise
    fitted.se()
    return fitted


def fit(stopwatch: Stopwatch, panel: str, formula: str, family: str) -> dict[str, Any]:
    frame = panels.load(panel)
    fitted = stopwatch.repeat(lambda: _fit_with_errors(formula, frame, family))
    return {"coef": fitted.coef().to_dict(), "se": fitted.se().to_dict(), "converged": bool(fitted.convergence)}
