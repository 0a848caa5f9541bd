"""Sandwiches for errors that depend on each other over time, over space, or through a pair's members."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from twoway_jax.covariances.covariance import HiddenSets
from twoway_jax.covariances.sandwich import Sandwich, Term, crossed
from twoway_jax.errors import Caution, TwowayError, counted
from twoway_jax.formula.variables import read_numbers
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_EFFECTIVE_CLUSTERS, ENOUGH_MEMBERS, FEWEST_PERIODS_FOR_LAGS, LONGEST_WINDOW
from twoway_jax.sample.sample import Sample

_EARTH_RADIUS = 6376.0  # km, as fixest takes it
_PAIRS_AT_ONCE = 2_000_000
_MOST_SLOTS_PER_CELL = 4  # in a table of places by periods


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


class Neighbourhood(NamedTuple):
    """Which rows Conley's covariance links."""

    cutoff: float  # km
    lat: str
    lon: str
    lag: int | None  # None links near places in any two periods; a number, in one period, and a unit's rows over time
    tapers: bool  # the weights fall in a line to zero at the cutoff


def degrees(sample: Sample, name: str, limit: int, used: np.ndarray) -> np.ndarray:
    """A column of coordinates in the `used` rows (n,) of the sample."""
    rows = sample.rows[used]
    values = read_numbers(sample.frame[name].iloc[rows], "Conley's coordinates must be numbers")
    if not (is_valid := np.abs(values) <= limit).all():
        value, row = values[is_valid.argmin()], rows[is_valid.argmin()] + 1
        raise TwowayError(
            f"The coordinate {name!r} is {'missing' if np.isnan(value) else f'{value:g}'} in row {row}. Conley's "
            f"standard errors need it in degrees, between {-limit} and {limit}."
        )
    return values


def _linked(points: np.ndarray, reach: Neighbourhood, values: np.ndarray) -> np.ndarray:
    """For each of the points (P, 3 or 4), the weighted sum of the values (P, m) within reach of it."""
    chord = 2 * np.sin(min(reach.cutoff / _EARTH_RADIUS, np.pi) / 2)
    tree, found = scipy.spatial.KDTree(points), np.empty_like(values)
    # The tree's own order keeps a batch close together.
    n_pairs = np.cumsum(tree.query_ball_point(points[tree.indices], chord, return_length=True))
    for batch in np.split(tree.indices, np.flatnonzero(np.diff(n_pairs // _PAIRS_AT_ONCE)) + 1):
        pairs = scipy.spatial.KDTree(points[batch]).sparse_distance_matrix(tree, chord, output_type="ndarray")
        weights = np.ones(len(pairs))
        if reach.tapers:
            weights -= 2 * _EARTH_RADIUS * np.arcsin(np.minimum(pairs["v"] / 2, 1.0)) / reach.cutoff
        found[batch] = scipy.sparse.coo_array((weights, (pairs["i"], pairs["j"])), (len(batch), len(points))) @ values
    return found


def _products(
    points: np.ndarray, point: np.ndarray, slot: np.ndarray, reach: Neighbourhood, sums: np.ndarray
) -> np.ndarray:
    """Of the sums (q, G) of groups that each have a point and a slot. One search for neighbours serves all slots."""
    table = np.zeros((len(points), slot.max() + 1, len(sums)))
    table[point, slot] = sums.T
    found = sums @ _linked(points, reach, table.reshape(len(points), -1)).reshape(table.shape)[point, slot]
    return np.asarray(found + found.T) / 2


@dataclass(frozen=True, eq=False)
class Conley(Sandwich):
    """Conley (1999): the products of the influences of all rows within reach. `clusters` names the unit."""

    reach: Neighbourhood = field(kw_only=True)
    scales_up = False

    @property
    def label(self) -> str:
        cutoff, _, _, lag, tapers = self.reach
        return f"Conley, {cutoff:g} km{', Bartlett' * tapers}{'' if lag is None else ', ' + counted(lag, 'lag')}"

    @property
    def described(self) -> str:
        return f"{self.label} ({counted(len(self._places[0]), 'place')})"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.reach.lat, self.reach.lon

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct places (P, 3) on the unit sphere, and each kept row's."""
        sample, kept = self.problem.sample, self.problem.kept
        both = degrees(sample, self.reach.lat, 90, kept) + 1j * degrees(sample, self.reach.lon, 360, kept)
        places, codes = np.unique(both, return_inverse=True)
        lat, lon = np.radians(places.real), np.radians(places.imag)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]), codes

    def _spatial_term(self, period: np.ndarray) -> Term:
        """The term that links the kept rows of one `period`."""
        points, place = self._places
        codes = crossed(place, period)
        example = np.unique(codes, return_index=True)[1]
        point, slot = place[example], period[example]
        if len(points) * (slot.max() + 1) > _MOST_SLOTS_PER_CELL * len(example):
            # Places that seldom recur: a fourth axis puts other periods out of any reach.
            points, point, slot = np.column_stack([points[point], 3.0 * slot]), np.arange(len(point)), 0 * slot
        return Term.of(codes, kernel=partial(_products, points, point, slot, self.reach))

    @cached_property
    def _ways(self) -> list[Term]:
        return [Term.of(np.unique(self.problem.sample.unit[self.problem.kept], return_inverse=True)[1])]

    @cached_property
    def _terms(self) -> list[Term]:
        problem, lag = self.problem, self.reach.lag
        if lag is None:
            return [self._spatial_term(np.zeros(problem.n_kept, int))]
        return [self._cells[0], *([serial_term(problem, self._ways[0].codes, lag, diagonal=0.0)] if lag else [])]

    @cached_property
    def _cells(self) -> tuple[Term, float]:
        return self._spatial_term(self.problem.sample.period[self.problem.kept]), 1.0

    @property
    def _may_be_indefinite(self) -> bool:
        return True

    @property
    def _remedy(self) -> str:
        taper = "" if self.reach.tapers else ', or add "kernel": "bartlett"'
        return f"That happens where the cutoff is wide for the map: shorten it{taper}."

    def _advice(self, name: str, term: str) -> str:
        return ""

    def _count_notes(self, term: str) -> list[str]:
        points, place = self._places
        sizes, lag = np.bincount(place).astype(float), self.reach.lag
        notes = window_notes(lag or 0, self.problem.median_length, 'Leave "lag" out, to allow for any.')
        if (
            areas := sizes.sum() ** 2 / (sizes @ _linked(points, self.reach, sizes[:, None])[:, 0])
        ) < ENOUGH_EFFECTIVE_CLUSTERS:
            text = (
                f"The cutoff of {self.reach.cutoff:g} km is wide for the map, so the standard errors may be too small. "
                f"A row has {1 / areas:.0%} of all rows within reach, as if there were {areas:.0f} clusters. Compare "
                "a shorter cutoff."
            )
            notes.append(Caution(text))
        return notes


def _products_by_member(lower: np.ndarray, upper: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Of the sums (q, G) of pairs with a member in common. A pair meets itself under both members, and counts once."""
    size, apart = upper.max() + 1, sums * (lower != upper)
    by_member = np.array(
        [np.bincount(lower, one, size) + np.bincount(upper, two) for one, two in zip(sums, apart, strict=True)]
    )
    return np.asarray(by_member @ by_member.T - apart @ apart.T)


@dataclass(frozen=True, eq=False)
class Dyadic(Sandwich):
    """Two rows are linked if their pairs share a member, in either role. `clusters` names the two members.

    It is that of Fafchamps and Gubert (2007), and of Aronow, Samii and Assenova (2015).
    """

    scales_up = False

    @property
    def label(self) -> str:
        return f"dyadic by {' and '.join(self.clusters)}"

    @property
    def described(self) -> str:
        return f"{self.label} ({self._members.max() + 1:,} members)"

    @cached_property
    def _ways(self) -> list[Term]:
        return [Term.of(self.codes_of(name)) for name in self.clusters]

    @cached_property
    def _members(self) -> np.ndarray:
        """(2, rows) each kept row's members, numbered alike in both roles."""
        sample, ways = self.problem.sample, self._ways
        examples = (sample.rows[self.problem.kept][np.unique(way.codes, return_index=True)[1]] for way in ways)
        first, second = map(sample.labels_of, self.clusters, examples)
        codes, labels = pd.factorize(np.append(first, second))
        if len(labels) == len(codes):
            raise TwowayError(
                f"The columns {' and '.join(map(repr, self.clusters))} have no label in common. Label each member "
                f'alike in both, or for two kinds of members write vcov={{"CRV1": "{"+".join(self.clusters)}"}}.'
            )
        return np.array([codes[ways[0].codes], codes[len(first) + ways[1].codes]])

    @cached_property
    def _terms(self) -> list[Term]:
        lower, upper = np.sort(self._members, axis=0)
        codes = crossed(lower, upper)
        example = np.unique(codes, return_index=True)[1]
        return [Term.of(codes, kernel=partial(_products_by_member, lower[example], upper[example]))]

    @property
    def _remedy(self) -> str:
        return f'That happens with few members: compare vcov={{"CRV1": "{"^".join(self.clusters)}"}}.'

    def _advice(self, name: str, term: str) -> str:
        return ""

    def _count_notes(self, term: str) -> list[str]:
        if (count := self._members.max() + 1) >= ENOUGH_MEMBERS:
            return []
        return [Caution(f"With only {count} members, dyadic standard errors are noisy and often too small.")]
