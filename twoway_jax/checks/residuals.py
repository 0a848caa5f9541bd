"""What the fixed effects and the regressors leave of a column, by least squares on some of the rows."""

import numpy as np

from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.rank import net_of_effects

# Shares of a column's sum of squares, below which the rest is rounding:
_ABSORBED = 1e-13  # of the whole
_SPANNED = 1e-6  # of what the fixed effects leave


def residuals(problem: Problem, is_used: np.ndarray, given: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(c, n) what the fixed effects and the `given` columns (g, n) leave of `columns` (c, n) in the rows used.

    It is zero in the other rows, and throughout for a column that is spanned.
    """
    found, rows = np.zeros(columns.shape), np.flatnonzero(is_used)
    if not len(rows) or not len(columns):
        return found
    values = np.vstack([given, columns])
    net = net_of_effects(problem, values, is_used)[0][:, rows]
    net *= (net**2).mean(1, keepdims=True) > _ABSORBED * values.var(1, keepdims=True)
    regressors, within = np.split(net, [len(given)])
    regressors /= np.maximum(np.linalg.norm(regressors, axis=1, keepdims=True), np.finfo(float).tiny)
    left = within - np.linalg.lstsq(regressors.T, within.T, rcond=1e-7)[0].T @ regressors
    found[:, rows] = left * ((left**2).sum(1) > _SPANNED * (within**2).sum(1))[:, None]
    return found


def independent(columns: np.ndarray) -> np.ndarray:
    """(c,) which of the columns (c, n) the earlier ones do not span."""
    products = columns @ columns.T
    least, is_new = _SPANNED * np.diagonal(products), np.zeros(len(columns), bool)
    for place in range(len(columns)):
        if products[place, place] > least[place]:
            is_new[place] = True
            products = products - np.outer(products[place], products[place]) / products[place, place]
    return is_new
