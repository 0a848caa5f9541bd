"""θ: where each parameter lies in it, how it makes the index, and in which directions the data identify it.

θ holds the common parameters and then the effects of every set but the units', which these estimators treat as common.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy

from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import in_float64

Sparse: TypeAlias = Any  # a SciPy CSR array

_LEAST_SHARE = 1e-9  # of an effect's rows, in the part of its column that the groups and other effects leave


def membership(codes: np.ndarray, n_levels: int) -> Sparse:
    """(n, levels) with a one at each row's code, or at each of its codes (n, m)."""
    firsts = np.arange(len(codes) + 1) * (codes.shape[1] if codes.ndim > 1 else 1)
    return scipy.sparse.csr_array((np.ones(codes.size), codes.ravel(), firsts), (len(codes), n_levels))


@dataclass(frozen=True, eq=False)
class ThetaLayout:
    """The layout of θ for a problem. The slopes, and each set's effects, go category by category."""

    problem: Problem
    has_extras: bool = False  # θ holds the cutoffs and the family's own parameters too

    @property
    def n_slopes(self) -> int:
        """K times the index's dimension."""
        return len(self.problem.terms) * self.problem.model.index_dim

    @property
    def n_common(self) -> int:
        """How many of the common parameters θ starts with."""
        return self.n_slopes + self.has_extras * self.problem.model.n_extras

    @cached_property
    def size(self) -> int:
        """P, the length of θ."""
        return self.n_common + self.problem.n_further_effects

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each set's effects lie in θ."""
        sides, dim = self.problem.further_sides, self.problem.model.index_dim
        ends = np.cumsum([self.n_common, *(dim * len(self.problem.labels(side)) for side in sides)]).tolist()
        return {side: slice(start, end) for side, start, end in zip(sides, ends, ends[1:], strict=False)}

    @property
    def places(self) -> np.ndarray:
        """(d, K + levels) where the coefficient of each of the `columns` lies in θ."""
        spans, dim = (slice(0, self.n_slopes), *self.spans.values()), self.problem.model.index_dim
        return np.hstack([np.arange(span.start, span.stop).reshape(dim, -1) for span in spans])

    def incidence(self, rows: np.ndarray) -> Sparse:
        """(rows, levels) with a one for each of a row's further effects."""
        problem, sides = self.problem, self.problem.further_sides
        firsts = np.cumsum([0, *(len(problem.labels(side)) for side in sides)])
        codes = [problem.codes(side)[rows] + first for side, first in zip(sides, firsts, strict=False)]
        return membership(np.array(codes, np.int32).reshape(len(sides), len(rows)).T, firsts[-1])

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        """(rows, K) centred as the panel has them."""
        return np.asarray(self.problem.sample.x[np.ix_(self.problem.terms, rows)].T - self.problem.centre)

    def columns(self, rows: np.ndarray) -> Sparse:
        """(rows, K + levels) the regressors, and then the incidence."""
        return scipy.sparse.hstack([scipy.sparse.csr_array(self.regressors(rows)), self.incidence(rows)], "csr")

    def sample_index(self, theta: np.ndarray) -> np.ndarray:
        """(rows,) a scalar index less the unit's effect, with the columns centred as the panel has them."""
        problem, sample = self.problem, self.problem.sample
        index = theta[: self.n_slopes] @ (sample.x[problem.terms] - problem.centre[:, None])
        index = sum((theta[span][problem.codes(side)] for side, span in self.spans.items()), index)
        return np.asarray(index if sample.offset is None else index + sample.offset)

    def sample_gather(self, by_index: np.ndarray) -> np.ndarray:
        """(P,) the chain rule from a gradient (rows,) in `sample_index` to a θ without extra parameters."""
        problem = self.problem
        by_slopes = (problem.sample.x @ by_index)[problem.terms] - problem.centre * by_index.sum()
        return np.concatenate([by_slopes, *(np.bincount(problem.codes(side), by_index) for side in self.spans)])

    def _unpadded(self, side: str, values: Any) -> np.ndarray:
        return np.asarray(values)[:, : len(self.problem.labels(side))].ravel()

    def _gathered(self, common: Any, effects: dict[str, Any]) -> np.ndarray:
        further = (self._unpadded(side, effects[side]) for side in self.spans)
        return np.concatenate([np.asarray(common)[: self.n_common], *further])

    def theta_of(self, params: Params) -> np.ndarray:
        """θ from all of the model's parameters, or from a gradient in them."""
        return self._gathered(params.common, params.effects)

    @in_float64
    def params_of(self, theta: np.ndarray, unit_effects: np.ndarray, extras: Any = ()) -> Params:
        """All of the model's parameters, laid out as the panel's programs take them. θ may lack the `extras`."""
        layout, devices = self.problem.panel.layout, self.problem.devices

        def laid_out(side: str, values: np.ndarray) -> Any:
            values = values.reshape(self.problem.model.index_dim, -1)
            size = layout.size(side) // (devices.n_hosts if side == UNIT else 1)
            return devices.put(np.pad(values, [(0, 0), (0, size - values.shape[1])]), by_unit=side == UNIT)

        effects = {UNIT: unit_effects} | {side: theta[span] for side, span in self.spans.items()}
        common: Any = np.append(theta[: self.n_common], extras)
        return Params(common, {side: laid_out(side, values) for side, values in effects.items()})

    def split(self, matrix: Sparse) -> tuple[Sparse, Sparse]:
        """The columns for the units' effects and those for θ, of a matrix that `Effects.variances` is given."""
        from twoway_jax.problem.levels import positions  # SciPy is slow to import

        by_side, common = positions(self.problem)
        return matrix[:, self._unpadded(UNIT, by_side[UNIT])], matrix[:, self._gathered(common, by_side)]

    def embedded_in(self, wider: Problem) -> tuple[Sparse, Sparse]:
        """For a problem with further terms: the map (P′, P) of θ into its own, and the added directions (P′, a)."""
        layout = ThetaLayout(wider, self.has_extras)
        added = layout.places[:, len(self.problem.terms) : len(wider.terms)].ravel()
        return membership(np.setdiff1d(np.arange(layout.size), added), layout.size).T, membership(added, layout.size).T


def within_products(problem: Problem, columns: Sparse, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns' cross products within the rows' groups, which must be sorted; and each column's plain square."""
    starts, total = np.append(np.flatnonzero(np.diff(groups, prepend=-1)), len(groups)), problem.devices.total
    shape = (len(starts) - 1, columns.shape[1])
    sums = scipy.sparse.csr_array((columns.data, columns.indices, columns.indptr[starts]), shape, copy=True)
    if np.prod(shape) <= 4 * columns.nnz:
        sums = sums.toarray()
    else:
        sums.sum_duplicates()
    plain = (columns.T @ columns).toarray()
    return total(np.asarray(plain - sums.T @ (sums / np.diff(starts)[:, None]))), total(plain.diagonal())


def identified_effects(within: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """As many of the further sets' levels as the changes within groups identify, from their `within_products`."""
    scale = 1 / np.sqrt(np.maximum(squares, 1))
    shares = within * scale * scale[:, None]
    if shares.diagonal().max(initial=0.0) <= _LEAST_SHARE:
        return np.zeros(0, int)
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(shares, tol=_LEAST_SHARE)
    return np.sort(order[:rank] - 1)
