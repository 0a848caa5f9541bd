"""Averages that are as insensitive to the working prior as the coefficients are.

Requests that share a program are stacked, and their data are carried along every path of the outcomes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np

from twoway_jax.core.averaging import Quantity, Request, plain_average
from twoway_jax.core.panel import Params
from twoway_jax.estimators.moments.method import Means
from twoway_jax.estimators.moments.orthogonal import kernels
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations
from twoway_jax.estimators.moments.orthogonal.kernels import Stack
from twoway_jax.estimators.moments.orthogonal.paths import Chain
from twoway_jax.estimators.moments.orthogonal.spells import SpellBlock, picked
from twoway_jax.problem.problem import Problem

_BY_COLUMN = ("high", "low", "at")  # the tables of a `Movement` that may depend on earlier outcomes
_FEWEST_FOR_A_GRADIENT = 300  # of a subsample's spells that have rows in an average


@dataclass(frozen=True, eq=False)
class _Table:
    """A part of a request's data that differs between rows, or with the earlier outcomes."""

    observed: np.ndarray  # (c, rows)
    after: np.ndarray | None = None  # (J, c, rows) after each outcome, as x's direction in lag(y):x
    orders: tuple[tuple[int, int], ...] = ()  # each dynamic column's place among the c, and the order of its lag

    def by_state(self, chain: Chain, rows: np.ndarray) -> np.ndarray:
        """(n, c, T, states) for spells with these rows (n, T)."""
        found = np.repeat(self.observed[:, rows].swapaxes(0, 1)[..., None], chain.n_states, -1)
        for place, order in self.orders:
            assert self.after is not None
            found[:, place, order:] = self.after[chain.earlier_outcomes(order), place, rows[:, order:, None]]
        return found


def _by_row(problem: Problem, table: Any) -> np.ndarray:
    if table.shape[1:] == (1, 1):
        return np.broadcast_to(np.asarray(table)[:, 0], (len(table), len(problem.kept)))
    return problem.placement.rows(table)


def _with_tables(problem: Problem, request: Request, known: dict[int, _Table]) -> Any:
    """A request's data, with a `_Table` for each part that varies. An outcome's categories share the `known` ones."""
    data = request.data
    following = [name for name in _BY_COLUMN if getattr(data, name) is not None] if request.after else []
    if request.after and any(id(getattr(data, name)) not in known for name in following):
        feedback, after = problem.sample.design.feedback(), list(map(request.after, problem.sample.categories or ()))
        by_term = dict(zip(feedback.columns, feedback.order, strict=True))
        orders = tuple(
            (place, by_term[term]) for place, term in enumerate(problem.terms[data.columns]) if term in by_term
        )
        for name in following:
            observed, *others = (_by_row(problem, getattr(one, name)) for one in (data, *after))
            known[id(getattr(data, name))] = _Table(observed, np.stack(others), orders)

    def converted(leaf: Any) -> Any:
        if id(leaf) not in known and np.ndim(leaf) == 3 and leaf.shape[1:] != (1, 1):
            known[id(leaf)] = _Table(_by_row(problem, leaf))
        return known[id(leaf)] if id(leaf) in known else np.asarray(leaf)

    return jax.tree.map(converted, data)


@dataclass(frozen=True, eq=False)
class Requests:
    """Some requests, in groups that have one quantity and data of one shape."""

    members: list[np.ndarray]  # for each request, (rows,) those that it averages over
    data: list[Any]  # for each request, see `_with_tables`
    quantities: tuple[Quantity, ...]  # for each group
    groups: list[list[int]]

    @classmethod
    def of(cls, problem: Problem, requests: list[Request]) -> "Requests":
        """Group the requests, and bring their tables to the rows."""
        averaged, known = problem.averaged, dict[int, _Table]()
        members = [
            averaged if one.member is None else averaged & np.asarray(one.member).ravel()[problem.placement.cell]
            for one in requests
        ]
        data, groups = [_with_tables(problem, request, known) for request in requests], defaultdict(list)
        for place, request in enumerate(requests):
            leaves, structure = jax.tree.flatten(data[place])
            shapes = tuple(len(leaf.observed) if isinstance(leaf, _Table) else leaf.shape for leaf in leaves)
            groups[request.spec.quantity, structure, shapes].append(place)
        return cls(members, data, tuple(quantity for quantity, *_ in groups), list(groups.values()))

    @property
    def order(self) -> list[int]:
        """The requests as the groups hold them."""
        return [place for group in self.groups for place in group]

    @property
    def constants(self) -> tuple[Any, ...]:
        """For each group, the data that all rows share, with the requests on the first axis."""

        def stacked(*leaves: Any) -> np.ndarray | None:
            return None if isinstance(leaves[0], _Table) else np.stack(leaves)

        return tuple(jax.tree.map(stacked, *(self.data[place] for place in group)) for group in self.groups)

    def stacks(self, chain: Chain, rows: np.ndarray, present: np.ndarray) -> tuple[Stack, ...]:
        """For each group, the rest of the data for spells with these rows (n, T)."""

        def stacked(*leaves: Any) -> np.ndarray | None:
            is_table = isinstance(leaves[0], _Table)
            return np.stack([leaf.by_state(chain, rows) for leaf in leaves], 1) if is_table else None

        def stack(group: list[int]) -> Stack:
            member: Any = np.stack([self.members[place][rows] & present for place in group], 1)
            return Stack(member, jax.tree.map(stacked, *(self.data[place] for place in group)))

        return tuple(map(stack, self.groups))


def _calls(
    equations: OrthogonalEquations, block: SpellBlock, theta: np.ndarray, requests: Requests, with_gradients: bool
) -> Iterator[tuple[np.ndarray, kernels.Contribution]]:
    spells, problem, nodes = equations.spells, equations.spells.problem, equations.prior.nodes
    at = block.locals_at(theta, equations.prior.centres)
    spec = kernels.SpellAveraging(block.form, tuple(problem.dynamic_columns), requests.quantities, with_gradients)
    shared = (theta[: len(problem.names)], nodes, np.float64(equations.ridge), requests.constants)

    def inputs(positions: np.ndarray) -> Any:
        rows, (data, local) = block.rows[positions], picked((block.data, at))(positions)
        x = problem.sample.x[problem.terms[:, None], rows[:, None]] - problem.centre[:, None]
        return data, local, x, requests.stacks(block.form.chain, rows, data.present)

    passes = (1 + len(requests.order) / 4) * (3 if with_gradients else 1)
    return spells.calls(
        block, lambda *batch: kernels.contributions(spec, *batch, shared), inputs, len(nodes.mass), passes
    )


def _sums(
    equations: OrthogonalEquations,
    theta: np.ndarray,
    requests: Requests,
    with_gradients: bool,
    by_row: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each spell's totals (n, q), and the gradients (q, P) of their mean. `by_row` (q, rows) gets posterior means."""
    spells, places = equations.spells, np.argsort(requests.order)
    totals, gradients = [], np.zeros((len(places), len(theta)))
    for block, weights in zip(spells.blocks, spells.by_block(spells.weight), strict=True):
        for positions, found in _calls(equations, block, theta, requests, with_gradients):
            totals.append(found.total[:, places])
            if by_row is not None:
                present = block.data.present[positions]
                by_row[:, block.rows[positions][present]] = found.posterior.swapaxes(0, 1)[places][:, present]
            if found.by_local is not None and found.by_common is not None:
                by_local = (weights[positions, None, None] * found.by_local).swapaxes(0, 1).reshape(len(places), -1)
                gradients += by_local @ block.loadings_of(positions)
                gradients[:, : found.by_common.shape[-1]] += np.tensordot(weights[positions], found.by_common, 1)
    return np.concatenate(totals), spells.problem.devices.total(gradients[places])


def spell_means(
    equations: OrthogonalEquations,
    theta: np.ndarray,
    params: Callable[[], Params],
    asked: list[Request],
    population: bool,
) -> Means:
    """The requests' means, from one pass over the spells. The rows' deviations are those of their posterior means."""
    spells, problem, sampled = equations.spells, equations.spells.problem, equations.on_subsample
    requests, total = Requests.of(problem, asked), problem.devices.total
    weights = problem.sample.weights.values
    n_rows = total([weights @ member for member in requests.members])
    sizes = np.column_stack(
        [np.bincount(spells.of_row[member & problem.kept], minlength=len(spells.length)) for member in requests.members]
    )
    sampled_sizes = sizes[sampled.spells.numbers]
    is_sampled = sampled is not equations and total((sampled_sizes > 0).sum(0)).min() >= _FEWEST_FOR_A_GRADIENT

    by_row = np.zeros((len(asked), len(weights))) if population else None
    by_spell, of_all = _sums(equations, theta, requests, not is_sampled, by_row)
    values = spells.mean(by_spell) * spells.count / n_rows
    for place, (request, member) in enumerate(zip(asked, requests.members, strict=True)):
        if not request.spec.quantity.vanishes_at_limit and (outside := total(weights @ (member & ~problem.kept))):
            at_limit = problem.devices.put((member & ~problem.kept)[problem.placement.source])
            mean = float(plain_average(request.spec, problem.panel, params(), request.data, at_limit))
            values[place] += outside / n_rows[place] * mean

    @cache
    def gradients() -> np.ndarray:
        if not is_sampled:
            return np.asarray(of_all * spells.count / n_rows[:, None])
        found = _sums(sampled, theta, requests, True)[1]
        return np.asarray(
            found * (spells.mean(sizes) / sampled.spells.mean(sampled_sizes) * spells.count / n_rows)[:, None]
        )

    def own_parts(place: int) -> np.ndarray:
        return weights * spells.on_rows((by_spell[:, place] - sizes[:, place] * values[place]) / n_rows[place])

    if by_row is None:
        return Means(values, gradients, own_parts, None)
    shares = np.array(requests.members) * weights / n_rows[:, None]
    return Means(values, gradients, own_parts, shares * (by_row - total((shares * by_row).sum(1))[:, None]))
