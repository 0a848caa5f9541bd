"""The index without the units' effects, and the chain rule from rows to its parameters.

θ holds the slopes and then the effects of every other set, which these estimators treat as common parameters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.panel import Params
from twoway_jax.estimators.moments.batches import Batch, batches_of
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import in_float64

_COLUMNS_AT_ONCE = 4
_MOST_ROWS_TO_PAD = 2**17

# How a kernel gives the derivatives of a unit's rows in each other's index: not at all, (T, T, 1), or (T, T, n).
Blocks = Literal["none", "summed", "by unit"]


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
class BatchedDesign:
    """The design of a problem's kept rows."""

    problem: Problem

    @property
    def n_slopes(self) -> int:
        """K, the number of design columns."""
        return len(self.problem.terms)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each set's effects lie in θ."""
        sides = self.problem.further_sides
        ends = np.cumsum([self.n_slopes, *(len(self.problem.labels(side)) for side in sides)]).tolist()
        return {side: slice(start, end) for side, start, end in zip(sides, ends, ends[1:], strict=False)}

    @property
    def size(self) -> int:
        """P, the length of θ."""
        return max((span.stop for span in self.spans.values()), default=self.n_slopes)

    @cached_property
    def weights(self) -> np.ndarray:
        """(rows,) each sample row's weight."""
        return np.ascontiguousarray(self.problem.sample.weights.values)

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

    @property
    def incidence(self) -> Any:
        """A sparse matrix with a line for each of `rows`, which has a one for each of its effects in θ."""
        places = [self.problem.codes(side)[self.rows] + span.start - self.n_slopes for side, span in self.spans.items()]
        columns, firsts = np.array(places, np.int32).T.ravel(), len(places) * np.arange(len(self.rows) + 1)
        return scipy.sparse.csr_array(
            (np.ones(len(columns)), columns, firsts), (len(self.rows), self.size - self.n_slopes)
        )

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

    def theta_of(self, params: Params) -> np.ndarray:
        """θ from all of the model's parameters, or from a gradient in them."""
        effects = (np.asarray(params.effects[side])[0, : span.stop - span.start] for side, span in self.spans.items())
        return np.concatenate([np.asarray(params.common)[: self.n_slopes], *effects])

    @in_float64
    def params_of(self, theta: np.ndarray, extras: np.ndarray, unit_effects: np.ndarray) -> Params:
        """All of the model's parameters, laid out as the panel's programs take them."""
        layout, devices = self.problem.panel.layout, self.problem.devices
        effects = {UNIT: unit_effects} | {side: theta[span] for side, span in self.spans.items()}
        common: Any = np.append(theta[: self.n_slopes], extras)
        padded = {side: np.pad(values, (0, layout.size(side) - len(values)))[None] for side, values in effects.items()}
        return Params(common, {side: devices.put(values, by_unit=side == UNIT) for side, values in padded.items()})

    def sample_index(self, theta: np.ndarray) -> np.ndarray:
        """(rows,) the index less the unit's effect, with the columns centred as the panel has them."""
        problem, sample = self.problem, self.problem.sample
        index = theta[: self.n_slopes] @ (sample.x[problem.terms] - problem.centre[:, None])
        index = sum((theta[span][problem.codes(side)] for side, span in self.spans.items()), index)
        return np.asarray(index if sample.offset is None else index + sample.offset)

    def sample_gather(self, by_index: np.ndarray) -> np.ndarray:
        """(P,) the chain rule from a gradient (rows,) in `sample_index` to θ."""
        problem = self.problem
        by_slopes = (problem.sample.x @ by_index)[problem.terms] - problem.centre * by_index.sum()
        return np.concatenate([by_slopes, *(np.bincount(problem.codes(side), by_index) for side in self.spans)])
