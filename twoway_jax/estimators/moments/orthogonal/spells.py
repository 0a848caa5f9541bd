"""The spells, packed in blocks of a few shapes: how θ gives their local parameters, and how programs run over them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import scipy
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from twoway_jax.core.layout import UNIT
from twoway_jax.estimators.moments.orthogonal.cells import Nodes, Spell, SpellForm
from twoway_jax.estimators.moments.orthogonal.lengths import chain_of, cut, moment_work, padded_lengths
from twoway_jax.estimators.moments.orthogonal.paths import Chain
from twoway_jax.estimators.moments.parameters import Sparse, ThetaLayout, membership
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import is_plain
from twoway_jax.sample.feedback import Feedback

R = TypeVar("R")

_MOST_THREADS = 8  # more would wait for the interpreter
# Spells for one device. There are just two sizes, so that panels share programs whatever their number of units.
_IN_A_CALL, _IN_A_CALL_OF_MANY, _MANY_ROWS = 128, 1024, 100_000
_MOST_WORK_IN_A_CALL = 5e5  # about half a second: Ctrl-C is heard only between calls


def in_threads(work: Callable[[int], R], items: Sequence[int]) -> Iterator[R]:
    """`map`, for work that calls one program. XLA runs a thread's calls in turn, and different threads' at once."""
    yield from map(work, items[:1])  # which compiles the program
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    n_threads, started = min(n_cores, _MOST_THREADS), deque[Future[R]]()

    def in_float64(item: int) -> R:
        with jax.enable_x64(True):  # a thread has its own setting
            return work(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        for item in items[1:]:
            started.append(pool.submit(in_float64, item))
            if len(started) > 2 * n_threads:
                yield started.popleft().result()
        yield from (one.result() for one in started)
    finally:
        pool.shutdown(cancel_futures=True)


def picked(tree: Any) -> Callable[[np.ndarray], Any]:
    """From positions to the same tree with only those spells."""
    return lambda positions: jax.tree.map(lambda values: values[positions], tree)


def _rebuilt(problem: Problem, feedback: Feedback | None, chain: Chain, rows: np.ndarray) -> np.ndarray:
    """(n, c, T, states) the dynamic columns. Lags that reach before a spell stay as they were observed."""
    terms = problem.terms[problem.dynamic_columns]
    rebuilt = np.empty((len(rows), len(terms), chain.length, chain.n_states))
    for place, term in enumerate(terms):
        assert feedback is not None
        j = feedback.columns.index(term)
        order = feedback.order[j]
        rebuilt[:, place] = feedback.multiplier[j, rows, None] * feedback.table[j, chain.earlier_outcomes(order)]
        rebuilt[:, place, :order] = problem.sample.x[term, rows[:, :order], None]
    return np.asarray(rebuilt - problem.centre[problem.dynamic_columns, None, None])


@dataclass(frozen=True, eq=False)
class SpellBlock:
    """Spells of one padded length."""

    form: SpellForm
    numbers: np.ndarray  # (n,) their places among all of this host's spells
    rows: np.ndarray  # (n, T) of the sample
    data: Any  # a `Spell` of NumPy arrays, with the spells on the first axis
    loadings: Sparse  # (n m, P) each spell's local parameters, as linear functions of θ

    def loadings_of(self, chosen: np.ndarray) -> Sparse:
        """The rows of `loadings` that belong to some spells."""
        n_local = self.loadings.shape[0] // len(self.numbers)
        return self.loadings[(n_local * chosen[:, None] + np.arange(n_local)).ravel()]

    def take(self, chosen: np.ndarray) -> "SpellBlock":
        """With only the spells at these positions."""
        data = jax.tree.map(lambda values: values[chosen], self.data)
        return SpellBlock(self.form, self.numbers[chosen], self.rows[chosen], data, self.loadings_of(chosen))

    def locals_at(self, theta: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(n, m), where the level holds the working prior's centre."""
        found = (self.loadings @ theta).reshape(len(self.numbers), -1)
        found[:, -centres.shape[1] :] += centres[self.numbers]
        return np.asarray(found)

    def in_theta(self, by_local: np.ndarray) -> Sparse:
        """The chain rule, from gradients (n, m) in the local parameters to (n, P) in θ."""
        ends = np.arange(0, by_local.size + 1, by_local.shape[1])
        return scipy.sparse.csr_array((by_local.ravel(), np.arange(by_local.size), ends)) @ self.loadings


@dataclass(frozen=True, eq=False)
class _Packing:
    """What the blocks of one problem are made from."""

    layout: ThetaLayout
    exogenous: list[Sparse]  # by dimension, (rows, P): the index's part that is the same along every path
    unit_means: list[Sparse]  # by dimension, (N, P): what is taken out of that
    feedback: Feedback | None

    def block(self, chain: Chain, numbers: np.ndarray, rows: np.ndarray, present: np.ndarray) -> SpellBlock:
        layout, problem = self.layout, self.layout.problem
        sample, held = problem.sample, np.array(problem.dynamic_columns, int)
        mesh = problem.devices.mesh
        mesh = None if mesh is None else Mesh(np.array(mesh.local_devices), ("spells",))
        form = SpellForm(problem.model, chain, mesh)
        data: Any = (
            (sample.y[rows] * present).astype(np.int8),
            present,
            sample.x[problem.terms[held, None], rows[:, None]] - problem.centre[held, None],
            _rebuilt(problem, self.feedback, chain, rows),
            np.zeros(rows.shape) if sample.offset is None else sample.offset[rows],
            {name: values[rows] for name, values in sample.columns.items()},
        )
        shared = np.append(layout.places[:, held], np.arange(layout.n_slopes, layout.n_common))
        parts = [membership(np.repeat(shared, len(rows)), layout.size)]
        parts += [index[rows.T.ravel()] for index in self.exogenous]
        parts += [-means[sample.unit[rows[:, 0]]] for means in self.unit_means]
        stacked = scipy.sparse.vstack(parts, format="csr")
        by_spell = np.arange(stacked.shape[0]).reshape(-1, len(rows)).T.ravel()
        return SpellBlock(form, numbers, rows, Spell(*data), stacked[by_spell])


@dataclass(frozen=True, eq=False)
class Spells:
    """This host's spells, or a subsample of them."""

    problem: Problem
    layout: ThetaLayout
    blocks: tuple[SpellBlock, ...]
    weight: np.ndarray  # (n,) each one's share in a mean over all hosts' spells
    count: float  # of those, by their weights
    unit_means: list[Sparse]  # by dimension, (N, P): the part of the index that a unit's effect is measured with

    @classmethod
    def of(cls, problem: Problem) -> "Spells":
        """θ moves only the index's deviations from its unit's mean, and the effect holds the rest.

        Otherwise θ would also slide the effects against the working prior, and differences between units would count.
        """
        sample, chain, layout = problem.sample, chain_of(problem), ThetaLayout(problem, has_extras=True)
        design, places = layout.columns(np.arange(len(sample.y))), layout.places
        is_exogenous = ~np.isin(np.arange(places.shape[1]), problem.dynamic_columns)
        exogenous = [design[:, is_exogenous] @ membership(row[is_exogenous], layout.size) for row in places]
        within_units = sample.conventions.orthogonal_within_units
        shares = within_units * problem.kept / np.maximum(problem.group_sizes(UNIT), 1)[sample.unit]
        averaging = membership(sample.unit, len(sample.unit_labels)).multiply(shares[:, None]).T.tocsr()
        feedback = sample.design.feedback() if problem.dynamic_columns else None
        packing = _Packing(layout, exogenous, [averaging @ index for index in exogenous], feedback)

        ordered, starts, lengths = cut(problem)
        padded = padded_lengths(problem, lengths)
        order = np.argsort(padded, kind="stable")
        starts, lengths, padded, blocks = starts[order], lengths[order], padded[order], []
        for length in np.unique(padded).tolist():
            alike, steps = np.flatnonzero(padded == length), np.arange(length)
            rows = ordered[starts[alike, None] + np.minimum(steps, lengths[alike, None] - 1)]
            blocks.append(packing.block(chain._replace(length=length), alike, rows, steps < lengths[alike, None]))
        weights = sample.weights.values[ordered[starts]]
        count = float(problem.devices.total(weights.sum()))
        return cls(problem, layout, tuple(blocks), weights / count, count, packing.unit_means)

    def take(self, is_taken: np.ndarray, chances: np.ndarray) -> "Spells":
        """A subsample (n,), whose means stand for the whole's."""
        blocks = (one.take(np.flatnonzero(kept)) for one in self.blocks if (kept := is_taken[one.numbers]).any())
        return replace(self, blocks=tuple(blocks), weight=(self.weight / chances)[is_taken])

    def joined(self, of_block: Callable[[SpellBlock], np.ndarray]) -> np.ndarray:
        """Something of each spell (n, ...), from the same for a block."""
        return np.concatenate([of_block(block) for block in self.blocks])

    def by_block(self, values: np.ndarray) -> list[np.ndarray]:
        """Something of each spell (n, ...), split among the blocks."""
        return np.split(values, np.cumsum([len(block.numbers) for block in self.blocks])[:-1])

    @cached_property
    def numbers(self) -> np.ndarray:
        """(n,) the spells' places among all of this host's."""
        return self.joined(lambda block: block.numbers)

    @cached_property
    def first_row(self) -> np.ndarray:
        """(n,) each spell's first row in the sample."""
        return self.joined(lambda block: block.rows[:, 0])

    @cached_property
    def length(self) -> np.ndarray:
        """(n,) each spell's number of rows."""
        return self.joined(lambda block: block.data.present.sum(1))

    @property
    def unit(self) -> np.ndarray:
        """(n,) each spell's unit."""
        return np.asarray(self.problem.sample.unit[self.first_row])

    @cached_property
    def of_row(self) -> np.ndarray:
        """(rows,) each sample row's spell, or -1."""
        found = np.full(len(self.problem.sample.y), -1)
        for block in self.blocks:
            found[block.rows] = block.numbers[:, None]
        return found

    def columns(self) -> tuple[Sparse, np.ndarray]:
        """The layout's columns in the rows of all this host's spells, spell by spell; and each of those rows' spell."""
        rows = np.concatenate([block.rows[block.data.present] for block in self.blocks])
        return self.layout.columns(rows), self.of_row[rows]

    def mean_index(self, theta: np.ndarray) -> np.ndarray:
        """(N, d) the part of the index that the local parameters leave to each unit's effect."""
        return np.column_stack([means @ theta for means in self.unit_means])

    def mean(self, values: Any) -> np.ndarray:
        """Over the first axis of an array, dense or sparse, and over all hosts."""
        return self.problem.devices.total(values.T @ self.weight).T

    def mean_square(self, scores: Sparse) -> np.ndarray:
        """(P, P) from a sparse (n, P)."""
        return self.problem.devices.total((scores.T @ scores.multiply(self.weight[:, None])).toarray())

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """Share each spell's value (n,) among its rows of the sample."""
        return np.asarray(np.append(values / self.length, 0.0)[self.of_row])

    def in_theta(self, by_local: list[np.ndarray]) -> Sparse:
        """(n, P) from each block's gradients in its local parameters."""
        return scipy.sparse.vstack([one.in_theta(part) for one, part in zip(self.blocks, by_local, strict=True)], "csr")

    def run(
        self, block: SpellBlock, program: Callable[..., Any], inputs: Any, nodes: Nodes, passes: float, *shared: Any
    ) -> Any:
        """All results of `program(form, *inputs, nodes, *shared)` as one tree. The inputs go by spell."""
        calls = self.calls(
            block, lambda *batch: program(block.form, *batch, nodes, *shared), picked(inputs), len(nodes.mass), passes
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(results for _, results in calls))

    def calls(
        self,
        block: SpellBlock,
        program: Callable[..., Any],
        inputs: Callable[[np.ndarray], Any],
        n_nodes: int,
        passes: float,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Run `program(*inputs(positions))` over a block in batches, and give each one's positions and results.

        A spell takes about the work of `passes` moments. A batch is filled up with copies of the last spell.
        """
        room = _MOST_WORK_IN_A_CALL / (passes * moment_work(self.problem, block.form.chain, n_nodes))
        most = _IN_A_CALL if len(self.problem.kept) < _MANY_ROWS else _IN_A_CALL_OF_MANY
        size = min(most, 2 ** int(np.log2(max(room, 1)))) * self.problem.devices.n_local
        mesh, n_spells = block.form.mesh, len(block.numbers)

        def call(first: int) -> tuple[np.ndarray, Any]:
            positions = np.minimum(np.arange(first, first + size), n_spells - 1)
            batch, done = inputs(positions), positions[: n_spells - first]
            if mesh is not None:
                batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec(*mesh.axis_names)))
            return done, jax.tree.map(lambda values: np.asarray(values)[: len(done)], program(*batch))

        firsts = range(0, n_spells, size)
        return in_threads(call, firsts) if mesh is None and is_plain(()) else map(call, firsts)
