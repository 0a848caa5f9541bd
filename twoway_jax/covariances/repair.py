"""The repair of a covariance that is not positive semi-definite."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twoway_jax.errors import Caution
from twoway_jax.rules_of_thumb import SLIGHT_REPAIR

_ROUNDING = 1e-9  # of an eigenvalue of the correlations


def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with R R' the matrix without its negative eigenvalues, and the pseudo-inverse of R."""
    values, vectors = np.linalg.eigh(matrix)
    vectors, sizes = vectors[:, values > 0], np.sqrt(values[values > 0])
    return vectors * sizes, (vectors / sizes).T


def semidefinite(matrix: np.ndarray, n_slopes: int, sizes: Callable[[], np.ndarray]) -> np.ndarray:
    """The matrix itself, or with its negative eigenvalues set to zero (Cameron, Gelbach and Miller 2011).

    Each estimate is measured in its `sizes`, or the result would depend on the regressors' units. The slopes are
    repaired by themselves, so that they do not depend on a scale or a cutoff either.
    """
    scale = np.maximum(np.abs(np.diagonal(matrix)), np.finfo(float).tiny) ** -0.5
    if np.linalg.eigvalsh(matrix * scale * scale[:, None]).min(initial=0.0) > -_ROUNDING:
        return matrix
    units = np.outer(positive := np.maximum(sizes(), np.finfo(float).tiny ** 0.25), positive)
    matrix, slopes, extras = matrix / units, slice(n_slopes), slice(n_slopes, None)
    (first, undo_first), (second, undo_second) = _roots(matrix[slopes, slopes]), _roots(matrix[extras, extras])
    left, correlations, right = np.linalg.svd(undo_first @ matrix[slopes, extras] @ undo_second.T, False)
    cross = first @ (left * np.minimum(correlations, 1.0)) @ right @ second.T
    return units * np.block([[first @ first.T, cross], [cross.T, second @ second.T]])


class Repair(NamedTuple):
    """The coefficients' covariance as it was computed, and as `semidefinite` returns it."""

    before: np.ndarray
    after: np.ndarray

    @property
    def is_needed(self) -> bool:
        """Whether the covariance had a negative eigenvalue."""
        return self.after is not self.before

    @property
    def leaves_no_variance(self) -> bool:
        """Whether the repair would report a negative variance as a standard error of zero."""
        return bool(np.any(np.diagonal(self.after) < -_ROUNDING * np.diagonal(self.before)))

    def note(self, names: list[str], is_made: bool, remedy: str) -> str:
        """The note on a repair that is needed. It warns unless no standard error changes much."""
        fact = "The covariance matrix is not positive semi-definite"
        if not is_made:
            return Caution(f"{fact}. It is kept as it was saved: fit again to have it repaired. {remedy}")
        before, after = np.diagonal(self.before), np.maximum(np.diagonal(self.after), np.finfo(float).tiny)
        ratios = np.sqrt(np.maximum(before, 0.0) / after)
        repaired = f"{fact}, so its negative eigenvalues were set to zero."
        if ratios.min() > 1 - SLIGHT_REPAIR:
            return f"{repaired} No standard error changed by over {SLIGHT_REPAIR:.0%}."
        worst = ratios.argmin()
        change = f"standard error was {before[worst] ** 0.5:.3g}" if ratios[worst] else "variance was negative"
        text = f"{repaired} For {names[worst]} the {change} before. Standard errors may still be too small. {remedy}"
        return Caution(text, "The covariance matrix was repaired: standard errors may be too small.")
