"""What was fitted, as summaries, tables and plots name it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from twoway_jax.errors import Caution

# What the short name of each type of correction stands for.
CORRECTIONS = {
    "SE": "for strictly exogenous regressors",
    "PE": "for predetermined regressors, such as a lagged outcome",
    "SE+AC": "the penalty for strictly exogenous regressors, then an analytical correction",
    "GE-1": "the first general penalty, for any family",
    "GE-2": "the second general penalty, for any family",
    "AR": "for a linear autoregression",
    "flat": "no correction",
}


@dataclass(frozen=True, kw_only=True)
class Description:
    """The model, the estimator and the sample of one fit, in plain values."""

    formula: str
    outcome: str
    family: str
    effects: dict[str, str]  # side ("unit", "period" or a further one) -> the name of its set of effects
    method: str  # its short name
    estimator: str  # and its long one
    correction: str | None
    bandwidth: int | None  # None for a method that has none
    refinement: str | None
    is_corrected: bool  # whether there is an MLE to show beside the estimate
    converged: bool
    covariance: str
    loglik: float
    nobs: int
    n_units: int
    n_periods: int | None  # None where no column gives the time
    has_units: bool = True  # False for a network whose first set of fixed effects only stands in for them

    @property
    def short_estimator_name(self) -> str:
        """The method, and what became of its run: such as "penalty (bootstrapped)"."""
        return self._method_with([])

    @property
    def estimator_name(self) -> str:
        """Such as "penalty (type SE+AC, bandwidth 1)"."""
        settings = {"type": self.correction, "bandwidth": self.bandwidth}
        return self._method_with([f"{name} {value}" for name, value in settings.items() if value])

    def _method_with(self, details: list[str]) -> str:
        shown = details + ["bootstrapped"] * bool(self.refinement) + ["not converged"] * (not self.converged)
        return f"{self.method} ({', '.join(shown)})" if shown else self.method

    @property
    def covariance_name(self) -> str:
        """Short enough for a table's column."""
        return self.covariance.partition(" (")[0]


def with_and(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def dropped_rows(dropped: pd.DataFrame) -> tuple[pd.Series, str]:
    """How many rows were dropped for each reason, and that in words. A single reason needs no count."""
    counts = dropped.loc[dropped["kind"] == "row", "reason"].value_counts()
    return counts, "; ".join(f"{reason}: {count:,}" if len(counts) > 1 else reason for reason, count in counts.items())


def dropped_terms(dropped: pd.DataFrame) -> dict[str, list[str]]:
    """The terms that were dropped, by reason."""
    terms = dropped[dropped["kind"] == "term"]
    return {reason: list(names) for reason, names in terms.groupby("reason", sort=False)["term"]}


def brief_warnings(notes: Iterable[str]) -> list[str]:
    """One line for each of the notes that warn."""
    return list(dict.fromkeys(note.brief for note in notes if isinstance(note, Caution)))


class Origin(dict[str, str]):
    """What a table of answers keeps in `attrs["fit"]`, so that `compare` can describe its fit and give its warnings.

    `find` is called only then, since a fit's notes may cost further fits.
    """

    def __init__(self, names: dict[str, str], find: Callable[[], tuple[Description, list[str]]]) -> None:
        super().__init__(names)
        self.find = find

    def __deepcopy__(self, memo: dict[int, Any]) -> "Origin":
        return self  # pandas copies `attrs` in every operation

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (dict(self), partial(tuple, self.find()))
