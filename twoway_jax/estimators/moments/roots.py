"""Solve estimating equations in θ by Newton's method, and turn their root into influences."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy

from twoway_jax.estimators.moments.design import BatchedDesign
from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.newton import backtrack, on_host

_MOST_STEPS = 60
_SHORTEST_STEP = 1e-3  # as a share of Newton's
_LEAST_SHARE = 1e-9  # of an effect's rows, in the part of its column that the units and other effects leave
_MOST_ROWS_FOR_A_LAST_PASS = 2**17  # it changes only the standard errors, in their fifth digit


class Evaluation(Protocol):
    """The equations at one θ."""

    @property
    def theta(self) -> np.ndarray:
        """(P,) where they were evaluated."""

    @property
    def values(self) -> np.ndarray:
        """(P,) the equations, which are zero at the root."""

    @property
    def jacobian(self) -> np.ndarray:
        """(P, P) minus their derivatives. A row is an equation."""

    def parts_of(self, combination: np.ndarray) -> np.ndarray:
        """(rows,) each sample row's weighted part in a combination (P,) of the equations."""


class EstimatingEquations(Protocol):
    """One equation for each entry of θ."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The equations of a problem's kept rows."""

    @property
    def design(self) -> BatchedDesign:
        """The design of the rows that enter them."""

    @property
    def tolerance(self) -> float:
        """A search ends with a step that moves no row's index this far. Newton's method leaves about its square."""

    def at(self, theta: np.ndarray) -> Evaluation:
        """One pass over the rows."""


class Root(NamedTuple):
    """An estimate of θ."""

    equations: EstimatingEquations
    theta: np.ndarray
    free: np.ndarray  # the places in θ that were estimated
    point: Evaluation  # at θ; in a large panel, before the last step


def free_parameters(design: BatchedDesign) -> np.ndarray:
    """The places in θ of the slopes, and of as many effects as the changes within units identify."""
    rows, n_slopes = design.rows, design.n_slopes
    if not design.spans:
        return np.arange(n_slopes)
    by_row = design.incidence
    starts = np.append(np.flatnonzero(np.diff(design.problem.sample.unit[rows], prepend=-1)), len(rows))
    by_unit = scipy.sparse.csr_array(
        (by_row.data, by_row.indices, by_row.indptr[starts]), (len(starts) - 1, by_row.shape[1]), copy=True
    )
    by_unit = by_unit.toarray() if np.prod(by_unit.shape) <= 4 * len(rows) else by_unit
    whole = (by_row.T @ by_row).toarray()
    scale = 1 / np.sqrt(np.maximum(whole.diagonal(), 1))
    within = np.asarray(whole - by_unit.T @ (by_unit / np.diff(starts)[:, None])) * scale * scale[:, None]
    if within.diagonal().max() <= _LEAST_SHARE:
        return np.arange(n_slopes)
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(within, tol=_LEAST_SHARE)
    return np.append(np.arange(n_slopes), n_slopes + np.sort(order[:rank] - 1))


@dataclass(frozen=True, eq=False)
class Inverse:
    """A Jacobian's inverse on the free parameters; the others do not move."""

    jacobian: np.ndarray
    free: np.ndarray

    @cached_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        square = self.jacobian[np.ix_(self.free, self.free)]
        scale = 1 / np.sqrt(np.maximum(np.abs(square.diagonal()), np.finfo(float).tiny))
        factor, order, _ = scipy.linalg.lapack.dgetrf(square * scale * scale[:, None])
        return factor, order, scale

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The inverse, or its transpose, times each of the vectors (..., P)."""
        found = np.zeros(vectors.shape)
        if len(self.free) and vectors.size:
            factor, order, scale = self._factored
            scaled = (vectors[..., self.free] * scale).T
            found[..., self.free] = (
                scipy.linalg.lu_solve((factor, order), scaled, transposed, check_finite=False).T * scale
            )
        return found


def find_root(equations: EstimatingEquations, start: np.ndarray) -> Root | None:
    """The root nearest to `start`, or None.

    A step is shortened until the next one, by the same Jacobian, would be shorter (Deuflhard's test), which no scaling
    of the equations affects.
    """
    design, point = equations.design, equations.at(start)
    free = free_parameters(design)

    def attempt(share: float) -> tuple[Evaluation, bool]:
        trial = equations.at(theta + share * step)
        is_finite = np.isfinite(trial.values).all()
        return trial, bool(is_finite and design.reach(inverse.times(trial.values)) < (1 - share / 4) * length)

    for _ in range(_MOST_STEPS):
        inverse = Inverse(point.jacobian, free)
        theta, step = point.theta, inverse.times(point.values)
        if not np.isfinite(step).all():
            return None
        if (length := design.reach(step)) < equations.tolerance:
            is_small = len(design.rows) <= _MOST_ROWS_FOR_A_LAST_PASS
            return Root(equations, theta + step, free, equations.at(theta + step) if is_small else point)
        point, _, accepted, _ = backtrack(attempt, point, _SHORTEST_STEP, on_host)
        if not accepted:
            return None
    return None
