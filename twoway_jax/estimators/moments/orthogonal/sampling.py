"""Put the spells in an order that their data alone decide, to seed their paths and to take subsamples.

So neither depends on the units' labels, on the order of the rows, or on how the units are spread over hosts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from twoway_jax.core.layout import UNIT
from twoway_jax.estimators.moments.orthogonal.lengths import subsample_size
from twoway_jax.estimators.moments.orthogonal.spells import Spells
from twoway_jax.estimators.moments.parameters import membership, within_products

_STAYERS_CHANCE = 0.25  # beside that of a spell whose outcome changes, which says much more about θ
_COLUMNS_AT_ONCE = 8


class Subsample(NamedTuple):
    """Some of this host's spells."""

    is_taken: np.ndarray  # (n,)
    chances: np.ndarray  # (n,) of being taken


def _mixed(columns: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    """One key that tells apart what any of the columns does, whatever their scales and their rounding."""
    weights = np.cos(np.arange(len(columns))) / np.where(sizes > 0, sizes, np.inf)
    return np.asarray(np.round(sum(map(np.multiply, weights, columns), np.zeros(1)), 7))


def _leverages(spells: Spells) -> np.ndarray:
    """(n,) each spell's share in the design's variation within spells, summed over its independent directions."""
    columns, of_row = spells.columns()
    within, squares = within_products(spells.problem, columns, of_row)
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(within * np.outer(scale, scale))
    whitening = scale[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    found, in_spell = np.zeros(len(spells.length)), membership(of_row, len(spells.length)).T
    for first in range(0, whitening.shape[1], _COLUMNS_AT_ONCE):
        by_row = columns @ whitening[:, first : first + _COLUMNS_AT_ONCE]
        found += in_spell @ (by_row**2).sum(1) - ((in_spell @ by_row) ** 2).sum(1) / spells.length
    return np.maximum(found, 0.0)


@dataclass(frozen=True, eq=False)
class Sampling:
    """What is drawn, or taken in part, from all the spells of a problem."""

    spells: Spells

    def _of_all_hosts(self, values: np.ndarray) -> tuple[np.ndarray, slice]:
        """Every host's values (..., n) joined, and where this host's lie among them."""
        devices, size = self.spells.problem.devices, values.shape[-1]
        sizes = devices.from_each_host(size)
        padded = devices.from_each_host(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, sizes.max() - size)]))
        first = int(sizes[: jax.process_index() * (devices.n_hosts > 1)].sum())
        joined = np.concatenate([part[..., :count] for part, count in zip(padded, sizes, strict=True)], -1)
        return joined, slice(first, first + size)

    @cached_property
    def _histories(self) -> np.ndarray:
        """(n,) a hash of each spell's periods and outcomes."""
        problem = self.spells.problem
        cells = pd.util.hash_array(problem.sample.period.astype(np.int64) * problem.model.support + problem.sample.y)
        return self.spells.joined(lambda block: (cells[block.rows] * block.data.present).sum(1)).astype(np.uint32)

    def _keys(self) -> np.ndarray:
        """(keys, n), the most important first: spells that are alike come together, which stratifies a subsample."""
        spells, problem, sample = self.spells, self.spells.problem, self.spells.problem.sample
        rows, total = np.flatnonzero(problem.kept), problem.devices.total
        units, sizes = sample.unit[rows], np.maximum(problem.group_sizes(UNIT), 1)
        further = [
            values
            for values in (sample.offset, sample.weights.values if sample.weights.are_given else None)
            if values is not None
        ]
        changes, levels, squares, by_period = [], [], [], np.cos(1.0 + sample.period[rows])
        for column in (*(sample.x[term] for term in problem.terms), *sample.columns.values(), *further):
            column = column[rows] - total(column[rows].sum()) / problem.n_kept  # noqa: PLW2901
            means = np.bincount(units, column, len(sizes)) / sizes
            deviations = column - means[units]
            changes.append(np.bincount(spells.of_row[rows], deviations * by_period))
            levels.append(means[spells.unit])
            squares.append([deviations @ deviations, column @ column])
        within, whole = np.sqrt(total(np.reshape(squares, (-1, 2))) / problem.n_kept).T
        firsts = [sample.x[term, spells.first_row] for term in problem.terms[problem.dynamic_columns]]
        keys = [
            spells.length,
            np.bincount(spells.of_row[rows], sample.y[rows]),
            self._histories,
            _mixed(firsts, whole[problem.dynamic_columns]),
            _mixed(changes, within * (within > 1e-9 * whole)),
            _mixed(levels, whole),
            np.bincount(spells.unit, self._histories)[spells.unit],
            *(problem.codes(side)[spells.first_row] for side in problem.further_sides),
        ]
        return np.array(np.broadcast_arrays(*keys), float)

    @cached_property
    def _order(self) -> np.ndarray:
        """Of all hosts' spells. Those that tie have the same data, so their order does not matter."""
        return np.lexsort(self._of_all_hosts(self._keys())[0][::-1])

    @cached_property
    def seeds(self) -> np.ndarray:
        """(n, 2) for each spell's paths: its history, and its rank among the spells that share that."""
        spells, sample = self.spells, self.spells.problem.sample
        if not sample.conventions.orthogonal_samples_by_data:
            labels = pd.util.hash_array(sample.unit_labels.astype(str).to_numpy(object))[spells.unit]
            starts = pd.Series(sample.period[spells.first_row]).groupby(spells.unit).rank(method="first")
            return np.column_stack([labels.astype(np.uint32), starts.to_numpy(np.uint32)])
        histories, here = self._of_all_hosts(self._histories)
        ranks, in_order = np.empty(len(histories), np.uint32), pd.Series(histories[self._order])
        ranks[self._order] = in_order.groupby(in_order).cumcount()
        return np.column_stack([self._histories, ranks[here]])

    @cached_property
    def _importance(self) -> np.ndarray:
        """(n,) high for the spells that hold a rare regressor's changes, a rare period or a rare outcome."""
        spells, problem = self.spells, self.spells.problem
        of_row, y = spells.of_row[problem.kept], problem.sample.y[problem.kept].astype(int)
        shares = 1 / problem.devices.total(np.bincount(y, minlength=problem.model.support))[y]
        has_changes = np.bincount(of_row, y != problem.sample.y[spells.first_row][of_row]) > 0
        leverages = _leverages(spells) + np.bincount(of_row, shares)
        return np.asarray(spells.weight * leverages * np.where(has_changes, 1.0, _STAYERS_CHANCE))

    def subsample(self, size: float) -> Subsample:
        """About so many spells of all hosts, at even steps through their order, with chances by their importance."""
        importance, here = self._of_all_hosts(self._importance)
        chances = np.minimum(size * (0.75 * importance / importance.sum() + 0.25 / len(importance)), 1.0)
        is_taken = np.empty(len(chances), bool)
        is_taken[self._order] = np.diff(np.floor(0.5 + np.cumsum(chances[self._order])), prepend=0) > 0
        if not is_taken[here].any():  # every host must run the programs, so one spell joins without weight
            is_taken[here.start], chances[here.start] = True, np.inf
        return Subsample(is_taken[here], chances[here])

    @cached_property
    def usual(self) -> Subsample | None:
        """The subsample for the working prior and for derivatives; None where all spells are used."""
        spells, problem = self.spells, self.spells.problem
        n_spells = int(problem.devices.total(len(spells.length)))
        size = subsample_size(n_spells, spells.layout.size)
        return (
            self.subsample(size) if size < n_spells and problem.sample.conventions.orthogonal_samples_by_data else None
        )
