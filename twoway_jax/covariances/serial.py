"""Covariances for errors that depend on each other over time: Newey-West within a unit, and Driscoll-Kraay."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from twoway_jax.covariances.influence import HiddenSets
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.terms import Term
from twoway_jax.errors import Caution, counted
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import FEWEST_PERIODS_FOR_LAGS, LONGEST_WINDOW


def _bartlett(series: np.ndarray, times: np.ndarray, lag: int, diagonal: float, sums: np.ndarray) -> np.ndarray:
    """The products of the sums (q, G), which are in order of series and time, weighted by 1 − distance / (lag + 1)."""
    half = diagonal / 2 * sums @ sums.T
    for places in range(1, min(lag + 1, np.bincount(series).max())):
        weights = np.maximum(1 - (times[places:] - times[:-places]) / (lag + 1), 0.0)
        half += (sums[:, places:] * (weights * (series[places:] == series[:-places]))) @ sums[:, :-places].T
    return np.asarray(half + half.T)


def serial_term(
    problem: Problem, series: np.ndarray, lag: int, copies: np.ndarray | float = 1.0, diagonal: float = 1.0
) -> Term:
    """The term that links the kept rows of one series up to `lag` steps apart in calendar time."""
    calendar = problem.sample.calendar
    assert calendar is not None
    cells, codes = np.unique(
        series.astype(np.int64) * len(calendar) + problem.sample.period[problem.kept], return_inverse=True
    )
    kernel = partial(_bartlett, cells // len(calendar), calendar[cells % len(calendar)], lag, diagonal)
    return Term.of(codes, copies, kernel=kernel)


def window_notes(lag: int, n_periods: float, advice: str) -> list[str]:
    """The warning on a lag that is long for the panel."""
    if not lag or lag + 1 <= LONGEST_WINDOW * n_periods:
        return []
    text = (
        f"A lag of {lag} is long for {n_periods:g} periods, so the standard errors may be too small. Scores sum to "
        f"zero over the periods, and a long window cancels much of them. {advice}"
    )
    return [Caution(text)]


@dataclass(frozen=True, eq=False)
class _OverTime(Sandwich):
    lag: int = field(kw_only=True)
    scales_up = False

    @property
    def columns(self) -> tuple[str, ...]:
        return ()  # it reads the panel's own index


class NeweyWest(_OverTime):
    """Newey and West (1987) within each unit, which `clusters` names. The units are independent."""

    @property
    def label(self) -> str:
        return f"Newey-West, {counted(self.lag, 'lag')}"

    @property
    def described(self) -> str:
        return self.label

    @cached_property
    def _ways(self) -> list[Term]:
        return [Term.of(self.problem.sample.unit[self.problem.kept], self._copies if self._by_copy[0] else 1.0)]

    @cached_property
    def _terms(self) -> list[Term]:
        [units] = self._ways
        return [serial_term(self.problem, units.codes, self.lag, units.copies[units.codes])]

    @cached_property
    def _hidden(self) -> HiddenSets | None:
        """A window cancels part of every set's noise."""
        problem = self.problem
        return HiddenSets(problem.model, problem.panel.layout.sides, problem.sample.weights.count_copies)

    def notes(self, shares: Iterable[tuple[str, np.ndarray]]) -> list[str]:
        advice = f'With many units, cluster by them: vcov={{"CRV1": "{self.clusters[0]}"}}.'
        return window_notes(self.lag, self.problem.median_length, advice)


class DriscollKraay(_OverTime):
    """Driscoll and Kraay (1998): Newey-West on the sums by period, which `clusters` names."""

    @property
    def label(self) -> str:
        return f"Driscoll-Kraay, {counted(self.lag, 'lag')}"

    @property
    def described(self) -> str:
        return f"{self.label} ({counted(self.counts[0], 'period')})"

    @cached_property
    def _terms(self) -> list[Term]:
        self.codes_of(self.clusters[0])  # which refuses a single period
        return [serial_term(self.problem, np.zeros(self.problem.n_kept, int), self.lag)]

    def _advice(self, name: str, term: str) -> str:
        return ""

    def _count_notes(self, term: str) -> list[str]:
        if self.counts[0] >= FEWEST_PERIODS_FOR_LAGS:
            return window_notes(self.lag, self.counts[0], "Compare a shorter lag.")
        text = (
            f"Driscoll-Kraay standard errors are often far too small with only {self.counts[0]} periods. They need "
            f"{FEWEST_PERIODS_FOR_LAGS} or more. Cluster by units, or by groups of units that share their shocks."
        )
        return [Caution(text)]
