"""What the data identify of the effects: which are infinite, which hang together, and how their level is fixed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.panel import Params, Status
from twoway_jax.problem.problem import Problem

_INFINITE = {UNIT: Status.INFINITE_UNIT, PERIOD: Status.INFINITE_PERIOD}


def outcome_ends(problem: Problem) -> np.ndarray:
    """(n,) the category that each row's outcome speaks for. A scalar index has two: 0 at the lowest end, else 1."""
    y, lowest = problem.sample.y, problem.model.ends[0]
    if problem.model.outcome.vector_index:
        return y.astype(np.intp)
    return np.ones(len(y), np.intp) if lowest is None else (y > lowest).astype(np.intp)


def open_categories(problem: Problem, side: str) -> np.ndarray:
    """(d + 1, G): the categories that each group leaves possible; none for a group that the fit says nothing of."""
    codes, estimated = problem.codes(side), problem.group_sizes(side) > 0
    telling = np.where(estimated[codes], problem.kept, problem.status == _INFINITE[side])
    shown = np.zeros((problem.model.dim + 1, len(estimated)), bool)
    shown[outcome_ends(problem)[telling], codes[telling]] = True
    return shown if problem.model.outcome.vector_index else shown | estimated


def limits(is_open: np.ndarray) -> np.ndarray:
    """(d, ...) from (d + 1, ...): 0 where an index against the base is finite, else ±inf, or NaN if both are closed."""
    return np.where(is_open[0], np.where(is_open[1:], 0.0, -np.inf), np.where(is_open[1:], np.inf, np.nan))


def connected_parts(problem: Problem, members: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each unit's and each period's part, (G,), where the kept rows link those groups that are `members`."""
    unit, period = problem.codes(UNIT), problem.codes(PERIOD)
    links = problem.kept & members[UNIT][unit] & members[PERIOD][period]
    n_units, size = len(members[UNIT]), len(members[UNIT]) + len(members[PERIOD])
    graph = sparse.coo_array((np.ones(links.sum(), bool), (unit[links], n_units + period[links])), (size, size))
    part = connected_components(graph, directed=False)[1]
    return {UNIT: part[:n_units], PERIOD: part[n_units:]}


def _first_periods(problem: Problem, finite: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The first period (G,) of each group's part; -1 where it has none."""
    parts = connected_parts(problem, finite)
    first = np.full(sum(map(len, parts.values())), -1)
    found, period = np.unique(parts[PERIOD], return_index=True)
    first[found] = np.where(finite[PERIOD][period], period, -1)
    return {side: first[part] for side, part in parts.items()}


def positions(problem: Problem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Where the effects (d, G) and the common parameters (p,) lie in θ, flattened with the longer side first."""
    layout, dim, places, used = problem.panel.layout, problem.model.dim, {}, 0
    for side in layout.sides:
        places[side] = used + np.arange(dim * layout.size(side)).reshape(dim, -1)
        used += places[side].size
    return places, used + np.arange(len(problem.names))


def _selection(columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size))


def _index(problem: Problem) -> pd.MultiIndex:
    sides, dim = problem.sample.sides, problem.model.dim
    labels = [problem.labels(side).to_numpy(object) for side in sides]
    level_codes, levels = pd.factorize(np.concatenate(labels))
    side_codes = np.repeat(np.arange(len(sides)), [len(own) for own in labels])
    parts = {"side": (sides, side_codes.repeat(dim)), "level": (pd.Index(levels.tolist()), level_codes.repeat(dim))}
    if problem.model.outcome.vector_index:
        parts["category"] = ((problem.sample.categories or ())[1:], np.tile(np.arange(dim), len(side_codes)))
    return pd.MultiIndex(*zip(*parts.values(), strict=True), names=list(parts))


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The reported effects as a linear map of θ, which makes them those of the uncentred regressors."""

    index: pd.MultiIndex
    matrix: sparse.csr_array  # (effects, θ), with θ as in `positions`
    limits: np.ndarray  # (effects,) 0 for a finite effect, else what is reported in its place
    pinned: np.ndarray  # (effects,) the periods that are set to zero
    sides: tuple[str, ...]  # the longer first

    @classmethod
    def of(cls, problem: Problem) -> "Normalisation":
        sides, dim, n_terms = problem.sample.sides, problem.model.dim, len(problem.terms)
        places, common = positions(problem)
        size = int(common[-1]) + 1
        ends = {side: limits(open_categories(problem, side)) for side in sides}
        firsts = [
            _first_periods(problem, {side: ends[side][category] == 0 for side in sides})
            for category in range(dim if len(sides) == 2 else 0)
        ]
        centres = sparse.kron(sparse.eye_array(dim), problem.centre[None]) @ _selection(common[: dim * n_terms], size)
        blocks, pinned = [], []
        for side in sides:
            level, category = np.divmod(np.arange(ends[side].size), dim)
            block, is_first = _selection(places[side][category, level], size), np.zeros(len(level), bool)
            if firsts:
                first = np.stack([own[side] for own in firsts])
                ends[side][(ends[side] == 0) & (first < 0)] = np.nan
                moved = _selection(places[PERIOD][category, first[category, level]], size)
                block = block + moved if side == UNIT else block - moved
                is_first = (side == PERIOD) & (first[category, level] == level)
            blocks.append(block - _selection(category, dim) @ centres if side == sides[0] else block)
            pinned.append(is_first)
        all_ends = np.concatenate([ends[side].T.ravel() for side in sides])
        matrix = sparse.vstack(blocks, format="csr")
        return cls(_index(problem), matrix, all_ends, np.concatenate(pinned), problem.panel.layout.sides)

    @property
    def estimated(self) -> np.ndarray:
        return (self.limits == 0) & ~self.pinned

    def apply(self, params: Params) -> np.ndarray:
        """(effects,), or (chains, effects) for a stack; meaningless where the effect is not finite."""
        common = np.asarray(params.common)
        effects = [np.asarray(params.effects[side]).reshape(*common.shape[:-1], -1) for side in self.sides]
        return (self.matrix @ np.concatenate([*effects, common], -1).T).T

    def describe(self) -> str:
        if len(self.sides) == 1:
            return f"There is no intercept: each {self.sides[0]}'s effect is its index where all regressors are zero."
        by_category = self.index.nlevels == 3
        first = self.index[self.pinned].get_level_values("level")
        if first.nunique() == 1:
            fixed = f"The effect{'s' if by_category else ''} of period {first[0]} {'are' if by_category else 'is'} 0"
        else:
            parts = "For each category, in each" if by_category else f"In each of the panel's {len(first)}"
            fixed = f"{parts} connected part{'' if by_category else 's'}, the first period with a finite effect has 0"
        return f"{fixed}, and the units' effects hold the intercept."
