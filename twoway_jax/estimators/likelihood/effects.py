"""The standard errors of estimated fixed effects, from the arrow factor or from a posterior's draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from twoway_jax.compatibility.traits import INVERSE_INFORMATION
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.panel import Params, Status
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.estimators.method import Effects
from twoway_jax.problem.levels import as_vector, positions
from twoway_jax.problem.placement import MOST_FACTORED
from twoway_jax.problem.problem import Problem

_ENTRIES_AT_ONCE = 2_000_000
_RIDGE = 1e-11


def _scattered(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Small matrices (a, b, m) at the given rows (a, m) and columns (b, m) of a large one."""
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows[:, None], columns[None]))
    return sparse.csr_array((values, (rows, columns)), shape)


def _effects_information(problem: Problem, arrow: Arrow) -> sparse.csr_array:
    """J's block for all the effects, with an entry for each row of the panel and pair of sides."""
    layout, (places, _) = problem.panel.layout, positions(problem)
    # Cells, not the sample's rows: a weighted posterior holds further copies of its units.
    kept, size = np.asarray(problem.panel.status) == Status.KEPT, sum(one.size for one in places.values())
    curvature = np.asarray(arrow.curvature)[:, :, kept]

    def entries(side: str) -> tuple[np.ndarray, np.ndarray]:
        loadings = [np.ones(kept.shape) if one is None else one for one in layout.loadings(side).columns]
        return places[side][:, np.asarray(layout.groups(side, kept.shape))[kept]], np.array(loadings)[:, kept]

    pairs = product([entries(side) for side in layout.sides], repeat=2)
    parts = ((curvature * left[:, None] * right, rows, columns) for (rows, left), (columns, right) in pairs)
    return sum(_scattered(*part, (size, size)) for part in parts)  # type: ignore[return-value]


def _border_root(corner: np.ndarray, arrow: Arrow) -> np.ndarray:
    """B with B B' a covariance of the corner's effects and the common parameters, whatever solved the corner."""
    root, diagonal, size = np.asarray(arrow.common_root), np.diagonal(corner), len(corner)
    border = np.zeros((size + len(root), size + len(root)))
    border[size:, size:], border[:size, size:] = root, -np.asarray(arrow.short_carry).T @ root
    if size:
        np.fill_diagonal(corner, np.where(diagonal > 0, diagonal, 1.0))
        border[:size, :size] = solve_triangular(cholesky(corner, overwrite_a=True), np.eye(size), overwrite_b=True)
    return border


def model_variances(problem: Problem, arrow: Arrow, matrix: sparse.csr_array) -> np.ndarray:
    """diag(A J⁻¹ A'). Given the border, the longest side's groups are independent, and their means move with it."""
    long = positions(problem)[0][problem.panel.layout.sides[0]]
    inverse = _scattered(np.asarray(arrow.long_inverse), long, long, (long.size, long.size))
    information, short = _effects_information(problem, arrow), slice(long.size, None)
    across, within = information[: long.size, short], information[short, short]
    # A's rows are free of J's null directions, so the ridge that fills those leaves no trace.
    is_free = as_vector(Params(jnp.zeros(0), problem.panel.free), problem.panel.layout)
    free = sparse.diags_array(is_free[short])
    corner = free @ (within + _RIDGE * sparse.diags_array(within.diagonal()) - across.T @ inverse @ across) @ free
    root = _border_root(corner.toarray(), arrow)
    by_common = sparse.csr_array(np.asarray(arrow.long_common).reshape(-1, long.size).T)
    pulls = sparse.hstack([across @ free, by_common])
    loadings = sparse.vstack([-inverse @ pulls, sparse.eye_array(len(root))], format="csr")
    on_long, step = matrix[:, : long.size], max(1, _ENTRIES_AT_ONCE // max(len(root), 1))
    pieces = (matrix[first : first + step] @ loadings @ root for first in range(0, matrix.shape[0], step))
    return ((on_long @ inverse) * on_long).sum(1) + np.concatenate([(piece**2).sum(1) for piece in pieces])


@dataclass(frozen=True, eq=False)
class EstimatedEffects(Effects):
    """Fixed effects that were estimated beside the coefficients."""

    problem: Problem
    arrow: Arrow
    draws: Callable[[], Iterator[Params]] | None = None  # of a posterior, each stacked over the chains

    def _over_draws(self, matrix: sparse.csr_array) -> np.ndarray:
        assert self.draws is not None
        layout = self.problem.panel.layout
        centre = matrix @ as_vector(self.params, layout)
        count, total, squares = 0, np.zeros_like(centre), np.zeros_like(centre)
        for draw in self.draws():
            deviations = (matrix @ as_vector(draw, layout).T).T - centre
            count, total, squares = count + len(deviations), total + deviations.sum(0), squares + (deviations**2).sum(0)
        return np.asarray((squares - total**2 / count) / (count - 1))

    def variances(self, matrix: sparse.csr_array, covariance: Covariance) -> tuple[np.ndarray, str]:
        problem, source, unknown = self.problem, covariance.label, np.full(matrix.shape[0], np.nan)
        if covariance.uses_draws:
            return self._over_draws(matrix), source
        if problem.n_corner_levels > MOST_FACTORED:
            return unknown, "none: the sets have too many levels for single errors"
        if problem.model.family.quasi:
            return unknown, "none: a quasi-likelihood gives no error for a single effect"
        if source != INVERSE_INFORMATION:
            source = f"{INVERSE_INFORMATION}: the fit's covariance, {source}, says nothing of a single effect"
        return model_variances(problem, self.arrow, matrix), source
