"""Stack the requests that share a program, and carry their data along every path of the outcomes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from twoway_jax.core.averaging import Quantity, Request
from twoway_jax.estimators.moments.orthogonal.kernels import Stack
from twoway_jax.estimators.moments.orthogonal.paths import Chain
from twoway_jax.problem.problem import Problem

_BY_COLUMN = ("high", "low", "at")  # the tables of a `Movement` that may depend on earlier outcomes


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
