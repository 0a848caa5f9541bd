"""What the fixed effects and the regressors leave of a column, by least squares on some of the rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from twoway_jax.sample.sample import Sample

_MOST_ITERATIONS = 300
# Shares of a column's sum of squares, below which the rest is rounding:
_ABSORBED = 1e-13  # of the whole
_SPANNED = 1e-6  # of what the fixed effects leave


def _loadings(sample: Sample, rows: np.ndarray) -> Iterator[Any]:
    """For each kind of fixed effect: how its groups enter the rows, as sparse orthonormal columns (rows, groups)."""
    for effects in sample.effects.values():
        codes, loadings = effects.codes[rows], list(effects.slope_values[:, rows])
        if effects.has_intercept:
            sizes = np.bincount(codes)[codes]
            loadings = [np.ones(len(rows)), *(one - np.bincount(codes, one)[codes] / sizes for one in loadings)]
        for loading in loadings:
            lengths = np.sqrt(np.bincount(codes, loading**2))
            values = loading / np.where(lengths > 1e-9 * np.abs(loading).max(), lengths, np.inf)[codes]
            yield scipy.sparse.csr_array((values, codes, np.arange(len(rows) + 1)))


def _less_effects(sample: Sample, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The residuals of values (rows, c). The longest set goes exactly, and the others by conjugate gradients."""
    longest, *others = sorted(_loadings(sample, rows), key=lambda matrix: -matrix.shape[1])
    if others:
        rest = scipy.sparse.hstack(others, format="csr")
        square, coupling = rest.T @ rest, longest.T @ rest
        sums, transposed = rest.T @ values - coupling.T @ (longest.T @ values), coupling.T

        def times(flat: np.ndarray) -> np.ndarray:
            return np.asarray(square @ flat.reshape(sums.shape) - transposed @ (coupling @ flat.reshape(sums.shape)))

        operator = scipy.sparse.linalg.LinearOperator((sums.size, sums.size), times, dtype=float)
        fitted, _ = scipy.sparse.linalg.cg(operator, sums.ravel(), rtol=0.0, atol=1e-12, maxiter=_MOST_ITERATIONS)
        values = values - rest @ fitted.reshape(sums.shape)
    return np.asarray(values - longest @ (longest.T @ values))


def _within(sample: Sample, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(c, rows) the residuals of columns (c, n) on the fixed effects; zero for a column that they absorb."""
    values = columns.take(rows, axis=1)
    values -= values.mean(1, keepdims=True) * bool(sample.intercept_sides)
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    left = _less_effects(sample, rows, (values / np.where(lengths > 0, lengths, 1.0)).T.copy()).T.copy()
    return np.asarray(left * (lengths * ((left**2).sum(1, keepdims=True) > _ABSORBED)))


def residuals(sample: Sample, is_used: np.ndarray, given: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(c, n) what the fixed effects and the `given` columns (g, n) leave of `columns` (c, n) in the rows used.

    It is zero in the other rows, and throughout for a column that is spanned.
    """
    found, rows = np.zeros(columns.shape), np.flatnonzero(is_used)
    if not len(rows) or not len(columns):
        return found
    regressors, within = np.split(_within(sample, rows, np.vstack([given, columns])), [len(given)])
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
