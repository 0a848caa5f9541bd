"""The ways in which effects can shift against each other and leave every row's index as it was.

The levels of all sides lie side by side here, in the sample's order of sides.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

MOST_LISTED = 3_000  # levels beside the longest side, up to which all shifts among three or more sides are found
ROUNDING = 1e-6


class Shifts(NamedTuple):
    """Each shift moves one pinned level by 1, and no other pinned one."""

    pinned: (
        np.ndarray
    )  # (r,) the first levels that can be set to zero, and none of the first side's if it can be helped
    moves: sparse.csr_array  # (levels, r)
    unlisted: np.ndarray | None = None  # (levels,) a random one of the further shifts, where there are too many to list


def membership(codes: list[np.ndarray], sizes: list[int]) -> sparse.csr_array:
    """(rows, levels): which levels each row is in."""
    levels = np.column_stack([start + own for start, own in zip(np.cumsum([0, *sizes]), codes, strict=False)])
    starts = np.arange(0, levels.size + 1, len(codes))
    return sparse.csr_array((np.ones(levels.size), levels.ravel(), starts), (len(levels), sum(sizes)))


def _between(first: int, other: int, codes: list[np.ndarray], sizes: list[int]) -> Shifts:
    """In each connected part of two sides, a constant can move from the one to the other."""
    n_first, size, starts = sizes[first], sizes[first] + sizes[other], np.cumsum([0, *sizes])
    graph = sparse.coo_array((np.ones(len(codes[first]), bool), (codes[first], n_first + codes[other])), (size, size))
    part = connected_components(graph, directed=False)[1]
    own, others = (np.flatnonzero(np.bincount(codes[side], minlength=sizes[side])) for side in (first, other))
    found, place = np.unique(part[n_first + others], return_index=True)
    levels = np.append(starts[first] + own, starts[other] + others)
    shift = np.searchsorted(found, np.append(part[own], part[n_first + others]))
    signs = np.repeat([-1.0, 1.0], [len(own), len(others)])
    return Shifts(starts[other] + others[place], sparse.csr_array((signs, (levels, shift)), (starts[-1], len(found))))


def _among_many(rows: sparse.csr_array, sizes: list[int]) -> Shifts:
    """From the null space of the other sides' block, once the longest is eliminated."""
    side, counts = np.repeat(np.arange(len(sizes)), sizes), rows.sum(0)
    long, short = (np.flatnonzero((counts > 0) & own) for own in (side == np.argmax(sizes), side != np.argmax(sizes)))
    shared, scale = rows[:, long].T @ rows[:, short], counts[short] ** -0.5
    means = sparse.diags_array(1 / counts[long]) @ shared
    block = (rows[:, short].T @ rows[:, short] - shared.T @ means).toarray() * scale * scale[:, None]
    basis = linalg.qr(scale[:, None] * linalg.eigh(block, subset_by_value=(-1, 1e-10))[1], mode="economic")[0]
    remaining, pinned = basis.copy(), []
    for _ in range(basis.shape[1]):
        lengths = np.linalg.norm(remaining, axis=1)
        pinned.append(int(np.argmax((lengths > ROUNDING) * np.where(side[short] > 0, 2, 1))))
        direction = remaining[pinned[-1]] / lengths[pinned[-1]]
        remaining -= np.outer(remaining @ direction, direction)
    moves = sparse.csr_array(np.linalg.solve(basis[pinned].T, basis.T).T.round(9))
    placing = sparse.eye_array(len(side), format="csr")
    return Shifts(short[pinned], sparse.csr_array(placing[:, short] @ moves - placing[:, long] @ (means @ moves)))


def _some_among_many(rows: sparse.csr_array, codes: list[np.ndarray], sizes: list[int]) -> Shifts:
    """Those between the first side and each other; and of the rest one sample, which shows what they can change."""
    pairs = [_between(0, other, codes, sizes) for other in range(1, len(sizes))]
    scale, drawn = np.maximum(rows.sum(0), 1.0) ** -0.5, np.random.default_rng(0).normal(size=rows.shape[1])
    fitted = scale * lsmr(rows @ sparse.diags_array(scale), rows @ drawn, atol=1e-12, btol=1e-12)[0]
    moves = sparse.hstack([pair.moves for pair in pairs], format="csr")
    return Shifts(np.concatenate([pair.pinned for pair in pairs]), moves, drawn - fitted)


def shifts(codes: list[np.ndarray], sizes: list[int]) -> Shifts:
    """For rows with these codes on each side. Levels without rows take part in none."""
    if len(sizes) == 1 or not len(codes[0]):
        return Shifts(np.zeros(0, int), sparse.csr_array((sum(sizes), 0)))
    if len(sizes) == 2:
        return _between(0, 1, codes, sizes)
    rows = membership(codes, sizes)
    return _among_many(rows, sizes) if sum(sizes) - max(sizes) <= MOST_LISTED else _some_among_many(rows, codes, sizes)
