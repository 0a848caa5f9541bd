"""Conley's (1999) covariance, for errors that depend on each other over space."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.serial import serial_term, window_notes
from twoway_jax.covariances.terms import Term, crossed
from twoway_jax.errors import Caution, TwowayError, counted
from twoway_jax.formula.variables import read_numbers
from twoway_jax.rules_of_thumb import ENOUGH_EFFECTIVE_CLUSTERS
from twoway_jax.sample.sample import Sample

_EARTH_RADIUS = 6376.0  # km, as fixest takes it
_PAIRS_AT_ONCE = 2_000_000
_MOST_SLOTS_PER_CELL = 4  # in a table of places by periods


class Reach(NamedTuple):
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


def _linked(points: np.ndarray, reach: Reach, values: np.ndarray) -> np.ndarray:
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


def _products(points: np.ndarray, point: np.ndarray, slot: np.ndarray, reach: Reach, sums: np.ndarray) -> np.ndarray:
    """Of the sums (q, G) of groups that each have a point and a slot. One search for neighbours serves all slots."""
    table = np.zeros((len(points), slot.max() + 1, len(sums)))
    table[point, slot] = sums.T
    found = sums @ _linked(points, reach, table.reshape(len(points), -1)).reshape(table.shape)[point, slot]
    return np.asarray(found + found.T) / 2


@dataclass(frozen=True, eq=False)
class Conley(Sandwich):
    """The products of the influences of all rows within reach of each other. `clusters` names the unit."""

    reach: Reach = field(kw_only=True)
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
