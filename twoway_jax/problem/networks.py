"""A network's pairs and nodes, found from its sets of effects however they are spelled.

With the pairs' effects profiled out, the levels of another set are tied together wherever they share a pair: the years
of one exporter, say. Each such connected part is a *node*. Where a pair's effect serves both directions, a node is a
country, with its years as an exporter and as an importer. Where the pairs have no effects, each level is a node.
"""

import math
from collections.abc import Collection, Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.core.layout import UNIT
from twoway_jax.core.nodes import NodeTable
from twoway_jax.problem.problem import Problem
from twoway_jax.sample.sample import Sample

_ALIKE = 0.5  # the share of their labels that origins and destinations have in common, at least
# A node's table is dense. Past this many entries for each row, the set is no network's.
_MOST_ENTRIES_PER_ROW, _FEW_ENTRIES = 16, 1_000_000
_LEAST_MIRRORED_SHARE = 0.25  # of the rows, whose flow in the other direction is in the same pair


class Pairs(NamedTuple):
    """The groups within which a network's errors may depend on each other in any way."""

    name: str  # a column, or a combination such as "origin^destination"
    side: str | None  # that of their effects; None where they have none

    def codes(self, problem: Problem) -> np.ndarray:
        """(n,) each row's pair."""
        return problem.sample.codes_of(self.name) if self.side is None else problem.codes(self.side)


def _overlap(sample: Sample, columns: Collection[str], others: Collection[str]) -> float:
    """The largest share of their labels that one of the columns has in common with another of the `others`."""
    labels = {name: set(sample.design.blueprint.ids.column(name).labels) for name in {*columns, *others}}
    both = [(labels[one], labels[other]) for one, other in product(columns, others) if one != other]
    return max((len(one & other) / len(one | other) for one, other in both), default=0.0)


def _is_time(sample: Sample, column: str) -> bool:
    labels = sample.design.blueprint.ids.column(column).labels
    are_years = labels.dtype.kind in "iuf" and labels.min() >= 1800 and labels.max() <= 2200
    return column == sample.time_name or are_years or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _are_names(sample: Sample, columns: list[str]) -> bool:
    """Whether these are two columns of text. Numbers that count units and periods are alike by chance."""
    labels = (sample.design.blueprint.ids.column(name).labels for name in columns)
    return len(columns) == 2 and all(pd.api.types.infer_dtype(one) == "string" for one in labels)


def _spanned(sample: Sample) -> Iterator[tuple[float, bool, str]]:
    """For sets such as o^year and d^year, or o + d + year: how alike o and d are, if they share a time, and "o^d"."""
    for one, other in combinations(sorted(sorted(effects.columns) for effects in sample.effects.values()), 2):
        shared = set(one) & set(other)
        first, second = ([name for name in columns if name not in shared] for columns in (one, other))
        if not (first and second and (shared or len(sample.sides) > 2 and _are_names(sample, first + second))):
            continue
        overlap, over_time = _overlap(sample, first, second), any(_is_time(sample, name) for name in shared)
        if over_time or (overlap > _ALIKE and overlap >= _overlap(sample, shared, first + second)):
            yield overlap, over_time, "^".join(name for name in sample.index_columns if name in first + second)


def _implied(problem: Problem, unit_named: bool) -> str | None:
    """The pairs that the other sets, or a unit without effects, point to."""
    sample = problem.sample
    if not sample.conventions.infers_pairs or len(sample.sides) < 2 or problem.devices.n_hosts > 1:
        return None
    if not unit_named:
        return max(_spanned(sample), default=[None])[-1]
    crosses = UNIT not in sample.sides and sum(problem.parts_units(sets.name) for sets in sample.effects.values()) > 1
    return sample.unit_name if crosses else None


def _follows(problem: Problem, side: str, pairs: np.ndarray) -> bool:
    """Whether a set's groups are these pairs, parts of them, or their two directions together."""
    size = pairs.max() + 1
    cells = pd.unique(problem.codes(side).astype(np.int64) * size + pairs)
    return bool(np.median(np.bincount(cells // size)) <= 2)


def find_pairs(problem: Problem, unit_named: bool) -> Pairs | None:
    """The pairs of a model with three or more sets, or with two such as o^year and d^year. None in a plain panel."""
    sample = problem.sample
    sides = sample.sides if len(sample.sides) > 2 else ()
    if UNIT in sides and (unit_named or problem.dynamic_columns):
        return Pairs(sample.effects[UNIT].name, UNIT)
    if implied := _implied(problem, unit_named):
        codes = sample.codes_of(implied)
        sides = tuple(side for side in sides if _follows(problem, side, codes))
    if not sides:
        return Pairs(implied, None) if implied else None

    def claim(side: str) -> tuple[bool, bool, int]:
        labels, columns = sample.effects[side].labels, sample.effects[side].columns
        is_dyad = len(columns) > 1 and _overlap(sample, columns, columns) > _ALIKE
        return sample.time_name not in columns, is_dyad, len(labels)

    side = max(sides, key=claim)
    return Pairs(sample.effects[side].name, side)


class NetworkNodes(NamedTuple):
    """The nodes of one set of effects, or of two that share them."""

    sides: tuple[str, ...]
    table: NodeTable


class _Ends(NamedTuple):
    """Where each kept row meets the nodes: (k, n) each, for k sets."""

    node: np.ndarray
    pair: np.ndarray
    level: np.ndarray


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """(size,) each level's connected part, if `first` and `second` are tied one by one."""
    from scipy import sparse  # slow to import

    ties = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return sparse.csgraph.connected_components(ties, directed=False)[1]


def _directed(pair: np.ndarray, level: np.ndarray) -> _Ends:
    # To tie each of a pair's levels to one of them is to tie them all.
    anchor = np.empty(pair.max() + 1, level.dtype)
    anchor[pair] = level
    return _Ends(_components(anchor[pair], level, level.max() + 1)[level][None], pair[None], level[None])


def _symmetric(pair: np.ndarray, first: np.ndarray, second: np.ndarray) -> _Ends | None:
    """Two countries share one pair only, so the levels that two pairs have in common are one country's."""
    from scipy import sparse

    level, pairs = np.stack([first, second + first.max() + 1]), np.stack([pair, pair])
    holds = sparse.csr_array((np.ones(level.size, bool), (pairs.ravel(), level.ravel())))
    # The longest pairs tie the most levels. But one label for all home sales is no pair.
    sizes = np.bincount(pair)
    sizes[sizes > 2 * np.quantile(sizes[sizes > 0], 0.9)] = 0
    met = pd.DataFrame(dict(zip(("pair", "level"), holds.nonzero(), strict=True)))
    by_level = met.iloc[np.argsort(-sizes[met["pair"]], kind="stable")].groupby("level")
    longest = by_level.nth(0).merge(by_level.nth(1), on="level")
    places, tied = holds[longest["pair_x"].to_numpy()].multiply(holds[longest["pair_y"].to_numpy()]).nonzero()
    node = _components(longest["level"].to_numpy()[places], tied, level.max() + 1)[level]
    there, back = (pd.MultiIndex.from_arrays([pair, *ends]) for ends in (node, node[::-1]))
    at_home = node[0] == node[1]
    if np.mean(there.isin(back) & ~at_home) < _LEAST_MIRRORED_SHARE:
        return None
    pairs[1, at_home] += pair.max() + 1  # home sales meet their node twice, as they do in a directed network
    return _Ends(node, pairs, level)


def _places(node: np.ndarray, member: np.ndarray) -> np.ndarray:
    """Number the members of each node from 0."""
    size = np.int64(member.max()) + 1
    found, cells = pd.factorize((node * size + member).ravel(), sort=True)
    return (np.arange(len(cells)) - np.searchsorted(cells, cells - cells % size))[found].reshape(node.shape)


def _is_plainly_directed(one: _Ends, other: _Ends) -> bool:
    """Whether each pair has its own two nodes. Pairs that serve both directions would have tied theirs together."""
    cells = np.full(one.pair.max() + 1, -1)
    cells[one.pair] = one.node.astype(np.int64) * (other.node.max() + 1) + other.node
    return bool(pd.Index(cells[cells >= 0]).is_unique)


def _copies(problem: Problem, pair: np.ndarray) -> np.ndarray | None:
    """The kept rows' weights, if they count copies of whole pairs."""
    weights = problem.sample.weights
    if not (weights.are_given and weights.count_copies):
        return None
    by_pair = np.zeros(pair.max() + 1)
    by_pair[pair] = copies = weights.copies[problem.kept]
    return copies if np.array_equal(by_pair[pair], copies) else None


def _loadings(problem: Problem, pairs: Pairs, entry: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Those of the pairs' effects: a one for the intercept, and each slope's mean variable in each entry."""
    if pairs.side is None:
        return ()
    effects, size = problem.sample.effects[pairs.side], math.prod(shape)
    counts = np.maximum(np.bincount(entry.ravel(), minlength=size), 1)
    slopes = (np.tile(values[problem.kept], len(entry)) for values in effects.slopes.values())
    means = ((np.bincount(entry.ravel(), values, size) / counts).reshape(shape) for values in slopes)
    return (*[np.ones(1)] * effects.has_intercept, *means)


def _table(problem: Problem, pairs: Pairs, ends: _Ends, copies: np.ndarray | None) -> NodeTable | None:
    """None where all levels are tied together, or are too irregular for a table."""
    node = (np.cumsum(np.bincount(ends.node.ravel()) > 0) - 1)[ends.node]
    pair_place, level_place = _places(node, ends.pair), _places(node, ends.level)
    n_nodes, width, depth = (int(places.max()) + 1 for places in (node, pair_place, level_place))
    if n_nodes == 1 or n_nodes * max(width, depth) * depth > max(_MOST_ENTRIES_PER_ROW * node.size, _FEW_ENTRIES):
        return None
    by_pair: Any = np.zeros((n_nodes, width, 1))
    by_pair[node, pair_place, 0] = 1.0 if copies is None else copies
    kept_entry = (node * width + pair_place) * depth + level_place
    entry = np.zeros((len(node), len(problem.kept)), np.int32)
    for line, values in zip(entry, kept_entry, strict=True):
        line[problem.kept] = values
    entry_table = problem.devices.put(entry.take(problem.placement.source, axis=-1))
    loadings = _loadings(problem, pairs, kept_entry, (n_nodes, width, depth))
    return NodeTable(entry_table, by_pair, loadings, depth, weighs_rows=copies is None)


def find_nodes(problem: Problem, pairs: Pairs) -> list[NetworkNodes]:
    """The nodes of each set of effects but the pairs'. A set that forms none, or that has slopes, is left out."""
    pair = pairs.codes(problem)[problem.kept]
    sides = (side for side, effects in problem.sample.effects.items() if side != pairs.side and not effects.slopes)
    levels = {side: problem.codes(side)[problem.kept] for side in sides}
    alone = {
        side: _directed(pair, level) if pairs.side else _Ends(level[None], pair[None], level[None])
        for side, level in levels.items()
    }
    found: dict[tuple[str, ...], _Ends] = {}
    for one, other in combinations(levels, 2) if pairs.side else ():
        may_share = {one, other} <= set(alone) and not _is_plainly_directed(alone[one], alone[other])
        if may_share and (ends := _symmetric(pair, levels[one], levels[other])):
            found[one, other] = ends
            del alone[one], alone[other]
    found |= {(side,): ends for side, ends in alone.items()}
    copies = _copies(problem, pair)
    tables = {sides: _table(problem, pairs, ends, copies) for sides, ends in found.items()}
    return [NetworkNodes(sides, table) for sides, table in tables.items() if table is not None]
