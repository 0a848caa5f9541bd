"""The table of effects, with standard errors from the arrow factor."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from twoway_jax.core.arrow import Arrow
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.panel import Status
from twoway_jax.estimators.method import Fitted
from twoway_jax.estimators.posterior import parameter_draws
from twoway_jax.inference.covariance import Covariance
from twoway_jax.inference.levels import Normalisation, positions
from twoway_jax.inference.tidy import tidy
from twoway_jax.problem.problem import Problem

_ENTRIES_AT_ONCE = 2_000_000


def _scattered(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Small matrices (d, d, m) at the given rows (d, m) and columns (d, m) of a large one."""
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows[:, None], columns[None]))
    return sparse.csr_array((values, (rows, columns)), shape)


def _border_root(arrow: Arrow) -> np.ndarray:
    """B with B B' the covariance of the shorter side's effects and the common parameters."""
    root, free = np.asarray(arrow.common_root), np.asarray(arrow.short_free)
    own = np.hstack([np.diag(free.astype(float)), -np.asarray(arrow.short_common) @ root])
    short = solve_triangular(np.asarray(arrow.short_factor), own, lower=True, trans="T") if len(free) else own
    return np.vstack([short, np.hstack([np.zeros((len(root), len(free))), root])])


def _long_by_border(problem: Problem, arrow: Arrow) -> sparse.csr_array:
    """J's block between the longer side and the border, with an entry for each row of the panel."""
    layout, places = problem.panel.layout, positions(problem)[0]
    by_common = sparse.csr_array(np.asarray(arrow.long_common).reshape(len(problem.names), -1).T)
    if len(layout.sides) == 1:
        return by_common
    # Cells, not the sample's rows: a weighted posterior holds further copies of its units.
    line, column = np.nonzero(np.asarray(problem.panel.status) == Status.KEPT)
    group = {
        side: own if (index := layout.index(side)) is None else np.asarray(index)[line, column]
        for side, own in ((UNIT, column), (PERIOD, line))
    }
    long, short = (places[side][:, group[side]] for side in layout.sides)
    n_long, n_short = (places[side].size for side in layout.sides)
    curvature = np.asarray(arrow.curvature)[:, :, line, column]
    return sparse.hstack([_scattered(curvature, long, short - n_long, (n_long, n_short)), by_common], format="csr")


def _model_variances(fitted: Fitted, matrix: sparse.csr_array) -> np.ndarray:
    """diag(A J⁻¹ A'). Given the border, the longer side's groups are independent, and their means move with it."""
    problem, arrow = fitted.problem, fitted.estimate.fitted.arrow
    long = positions(problem)[0][problem.panel.layout.sides[0]]
    inverse = _scattered(np.asarray(arrow.long_inverse), long, long, (long.size, long.size))
    root = _border_root(arrow)
    loadings = sparse.vstack([-inverse @ _long_by_border(problem, arrow), sparse.eye_array(len(root))], format="csr")
    on_long, step = matrix[:, : long.size], max(1, _ENTRIES_AT_ONCE // len(root))
    pieces = (matrix[first : first + step] @ loadings @ root for first in range(0, matrix.shape[0], step))
    return ((on_long @ inverse) * on_long).sum(1) + np.concatenate([(piece**2).sum(1) for piece in pieces])


def _draws_variances(fitted: Fitted, normalisation: Normalisation, centre: np.ndarray) -> np.ndarray:
    count, total, squares = 0, np.zeros_like(centre), np.zeros_like(centre)
    for draw in parameter_draws(fitted):
        deviations = normalisation.apply(draw) - centre
        count, total, squares = count + len(deviations), total + deviations.sum(0), squares + (deviations**2).sum(0)
    return (squares - total**2 / count) / (count - 1)


def fixed_effects(covariance: Covariance) -> pd.DataFrame:
    """The effects in `tidy`'s columns, by (side, level), or by (side, level, category) for a vector index."""
    fitted = covariance.fitted
    normalisation = Normalisation.of(fitted.problem)
    values, finite, source = normalisation.apply(fitted.estimate.params), normalisation.limits == 0, covariance.label
    if covariance.kind == "posterior":
        variances = _draws_variances(fitted, normalisation, values)
    else:
        variances = _model_variances(fitted, normalisation.matrix)
        if covariance.kind != "model":
            source = f"model (inverse information): the fit's covariance, {source}, says nothing of a single effect"
    errors = np.sqrt(np.where(finite, variances, np.nan))
    table = tidy(np.where(finite, values, normalisation.limits), errors, normalisation.index)
    table.attrs.update(normalisation=normalisation.describe(), covariance=source)
    return table
