"""Why an estimator failed, for studies and bootstraps, which count failures by cause."""

from enum import IntEnum

import numpy as np
import pandas as pd

from twoway_jax.errors import ConvergenceError


class Failure(IntEnum):
    """The first step of a fit that went wrong."""

    NONE = 0
    MLE = 1  # it does not exist, or was not reached
    PENALTY = 2  # no local maximum was reached
    RUNAWAY = 3  # a chain left the mode's basin
    HALF = 4  # a half of the panel has no MLE
    CONSTRAINT = 5  # the correction breaks a parameter's constraint
    CURVATURE = 6  # the log-likelihood is not concave at the estimate, so there are no standard errors
    ROOT = 7  # any other

    def marked(self, error: Exception) -> Exception:
        """The same error, which `cause_of` now traces to this step."""
        vars(error)["failure"] = self
        return error

    def error(self, cause: str, advice: str = "") -> Exception:
        return self.marked(ConvergenceError(cause, advice))


_WORDS = {
    Failure.MLE: "no MLE",
    Failure.PENALTY: "no penalised maximum",
    Failure.RUNAWAY: "a chain ran away",
    Failure.HALF: "no MLE in a half",
    Failure.CONSTRAINT: "a constraint is broken",
    Failure.CURVATURE: "no standard errors",
    Failure.ROOT: "no corrected estimate",
}


def cause_of(error: Exception) -> Failure:
    """The step that a method's error came from."""
    return Failure(getattr(error, "failure", Failure.ROOT))


def count_failures(codes: np.ndarray) -> pd.Series:
    """How many replications failed, by cause."""
    counts = {cause: int(np.sum(codes == failure)) for failure, cause in _WORDS.items()}
    return pd.Series(counts, name="Failed").rename_axis("cause")


def describe_failures(counts: pd.Series) -> str:
    """The causes that occur in `count_failures`, for a sentence."""
    return ", ".join(f"{cause}: {count}" for cause, count in counts.items() if count)
