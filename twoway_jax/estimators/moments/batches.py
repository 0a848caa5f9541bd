"""Units of similar length side by side, with their design, and the chain rule from their rows to θ.

The tables have a few fixed shapes, so that all panels share their programs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from twoway_jax.core.layout import PERIOD
from twoway_jax.estimators.moments.parameters import ThetaLayout

_CELLS = 2**13  # a table and what is computed from it stay in the processor's cache
_MOST_CELLS_ON_AN_ACCELERATOR = 2**18  # where each call has a fixed cost instead
_MOST_CELLS_PER_ROW = 2
_MOST_CELLS_PER_ROW_BY_PERIOD = 1.6  # beyond it, the gaps cost more than lining up the periods saves
_COLUMNS_AT_ONCE = 4
_MOST_ROWS_TO_PAD = 2**17

# How a kernel gives the derivatives of a unit's rows in each other's index: not at all, (T, T, 1), or (T, T, n).
Blocks = Literal["none", "summed", "by unit"]


class Batch(NamedTuple):
    """A table (T, n) of sample rows: a column is a unit, in time order. Empty cells repeat one of its rows."""

    rows: np.ndarray
    present: np.ndarray

    @property
    def is_used(self) -> np.ndarray:
        """(n,) whether a column holds a unit. Those that do come first."""
        return np.asarray(self.present.any(0))

    def table(self, values: np.ndarray) -> np.ndarray:
        """Values by sample row (..., rows) as a table (..., T, n), with zeros in the empty cells."""
        return np.where(self.present, values.take(self.rows, -1), 0.0)

    def write(self, table: np.ndarray, values: np.ndarray) -> None:
        """Put a table (..., T, n) into values by sample row (..., rows)."""
        values[..., self.rows[self.present]] = table[..., self.present]


def _rounded_length(length: int) -> int:
    """An even number that is at most a quarter more than `length`."""
    step = max(2, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def batches_of(rows: np.ndarray, unit: np.ndarray, period: np.ndarray | None = None) -> Iterator[Batch]:
    """Lay out sample rows, given in the order of their units and in time order within each.

    `unit` and `period` are by sample row. With `period`, each line of a table is one period if few cells stay empty.
    """
    firsts = np.flatnonzero(np.diff(unit[rows], prepend=-1))
    lengths, is_real, size = np.diff(firsts, append=len(rows)), np.ones(len(rows), bool), _CELLS
    if jax.default_backend() != "cpu":
        size = min(2 ** len(rows).bit_length(), _MOST_CELLS_ON_AN_ACCELERATOR)
    if period is not None:
        period = period[rows] - period[rows].min()
        span = int(period.max()) + 1
        starts = span * np.arange(len(firsts))
        cells = starts.repeat(lengths) + period
        if span * len(firsts) <= _MOST_CELLS_PER_ROW_BY_PERIOD * len(rows) and np.diff(cells).all():
            filled, is_real = rows[firsts].repeat(span), np.zeros(span * len(firsts), bool)
            filled[cells], is_real[cells] = rows, True
            rows, firsts, lengths = filled, starts, np.full(len(starts), span)
    longest_first = np.argsort(-lengths, kind="stable")
    firsts, lengths = firsts[longest_first], lengths[longest_first]
    while len(lengths):
        height = _rounded_length(int(lengths[0]))
        width, slots = max(1, size // height), np.arange(height)[:, None]
        # Shorter units join while the padding stays cheap, since each height is a program to compile.
        cells = height * np.arange(1, len(lengths) + 1)
        count = np.flatnonzero(cells <= _MOST_CELLS_PER_ROW * np.cumsum(lengths) + size)[-1] + 1
        count = min(len(lengths), -(-count // width) * width)
        for start in range(0, count, width):
            places = np.arange(start, start + width)
            units = np.where(places < count, places, start)
            cells = firsts[units] + np.minimum(slots, lengths[units] - 1)
            yield Batch(rows[cells], is_real[cells] & (slots < lengths[units]) & (places < count))
        firsts, lengths = firsts[count:], lengths[count:]


class Derivatives(NamedTuple):
    """What a kernel finds for a batch. A parameter's equation is the sum of its design column times `score`."""

    score: Any  # (T, n), weighted
    along: Any  # (Q, T, n): the score's fall when the index moves along each of the part's `directions`
    blocks: Any  # the same in each row's own index, as `Blocks` says
    rest: Any  # what only the estimator reads


@dataclass(frozen=True, eq=False)
class Part:
    """A batch with its design."""

    batch: Batch
    x: np.ndarray  # (K, T, n) less each unit's mean; zero columns are added so that small panels share programs
    offset: np.ndarray  # (T, n), likewise less the mean
    places: np.ndarray  # (sets, T, n) of each row's effects in θ; (sets, T, 1) where all units agree
    levels: np.ndarray  # the places that occur

    @property
    def blocks(self) -> Blocks:
        """Units that are longer than their effects are many move each effect in turn, which costs less."""
        if not len(self.levels) or 2 * len(self.levels) < len(self.offset):
            return "none"
        return "summed" if self.places.shape[-1] == 1 else "by unit"

    @property
    def directions(self) -> np.ndarray:
        """(Q, T, n) how the index moves with each slope, and with each effect that the blocks do not cover."""
        if self.blocks != "none" or not len(self.levels):
            return self.x
        return np.concatenate(
            [self.x, (self.places[:, None] == self.levels[:, None, None]).any(0) * self.batch.present]
        )

    def effects_sum(self, table: np.ndarray, size: int) -> np.ndarray:
        """Sum a table (T, n) by effect, to a vector like θ."""
        table = table.sum(-1, keepdims=True) if self.places.shape[-1] == 1 else table
        return sum((np.bincount(places.ravel(), table.ravel(), size) for places in self.places), np.zeros(size))


@dataclass(frozen=True, eq=False)
class BatchedDesign(ThetaLayout):
    """The design of a problem's kept rows."""

    @cached_property
    def rows(self) -> np.ndarray:
        """The kept sample rows, unit by unit and in time order."""
        sample, kept = self.problem.sample, np.flatnonzero(self.problem.kept)
        key = sample.unit[kept].astype(np.int64) * len(sample.period_labels) + sample.period[kept]
        return kept[np.argsort(key, kind="stable")]

    @cached_property
    def parts(self) -> list[Part]:
        """The kept rows, in batches of units."""
        sample = self.problem.sample
        batches = batches_of(self.rows, sample.unit, sample.period if list(self.spans) == [PERIOD] else None)
        return [self._part(batch) for batch in batches]

    def _part(self, batch: Batch) -> Part:
        problem, sample, present = self.problem, self.problem.sample, batch.present
        lengths = np.maximum(present.sum(0), 1)

        def within(values: np.ndarray) -> np.ndarray:
            table = values[batch.rows] * present
            return (table - table.sum(0) / lengths) * present

        step = _COLUMNS_AT_ONCE if len(self.rows) <= _MOST_ROWS_TO_PAD else 1
        x = np.zeros((max(1, -(-self.n_slopes // step)) * step, *present.shape))
        for place, column in enumerate(problem.terms):
            x[place] = within(sample.x[column])
        places = np.array([problem.codes(side)[batch.rows] + span.start for side, span in self.spans.items()], np.intp)
        places = places.reshape(-1, *present.shape)
        shared = np.take_along_axis(places, present.argmax(1)[None, :, None], -1)
        places = shared if np.all((places == shared) | ~present) else places
        offset = np.zeros(present.shape) if sample.offset is None else within(sample.offset)
        return Part(batch, x, offset, places, np.flatnonzero(np.bincount(places.ravel())))

    def moves(self, step: np.ndarray) -> Iterator[np.ndarray]:
        """For each part: how far its index (T, n) moves when θ does by `step`."""
        slopes = step[: self.n_slopes]
        for part in self.parts:
            by_slopes = np.einsum("k,ktn->tn", slopes, part.x[: len(slopes)])
            yield (by_slopes + step[part.places].sum(0)) * part.batch.present

    def indices(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """For each part: its index (T, n), up to a constant for each unit."""
        return (part.offset + move for part, move in zip(self.parts, self.moves(theta), strict=True))

    def reach(self, step: np.ndarray) -> float:
        """A bound on how far any row's index moves, within its unit, when θ does by `step`."""
        by_effects = sum(np.ptp(step[span]) for span in self.spans.values())
        return float(np.abs(step[: self.n_slopes]) @ self._extents + by_effects)

    @cached_property
    def _extents(self) -> np.ndarray:
        return np.max([np.abs(part.x[: self.n_slopes]).max((1, 2)) for part in self.parts], axis=0)  # type: ignore[no-any-return]

    def gather(self, part: Part, table: np.ndarray) -> np.ndarray:
        """(P,) the sum over a part's rows of each design column times a table (T, n), which is zero in empty cells."""
        total = part.effects_sum(table, self.size)
        total[: self.n_slopes] = np.einsum("ktn,tn->k", part.x[: self.n_slopes], table)
        return total

    def add_jacobian(self, jacobian: np.ndarray, part: Part, found: Derivatives) -> None:
        """Add a part's terms to the columns of the slopes and to the effects' own square. A row is an equation."""
        columns = [*range(self.n_slopes), *(part.levels if part.blocks == "none" else ())]
        tables = [*found.along[: self.n_slopes], *found.along[len(part.x) :]]
        for column, table in zip(columns, tables, strict=True):
            jacobian[:, column] += self.gather(part, table)
        for equations in part.places if part.blocks != "none" else ():
            for parameters in part.places:
                cells = equations[:, None] * self.size + parameters[None]
                np.add.at(jacobian.reshape(-1), cells.ravel(), found.blocks.ravel())

    def by_row(self, tables: Iterable[np.ndarray]) -> np.ndarray:
        """One table (T, n) for each part, as values by sample row; zero for the rows that are not kept."""
        values = np.zeros(len(self.problem.kept))
        for part, table in zip(self.parts, tables, strict=True):
            part.batch.write(table, values)
        return values
