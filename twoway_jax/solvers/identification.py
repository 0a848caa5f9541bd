"""What J says of whether the common parameters can be estimated. Every test is relative to a column's own scale."""

import numpy as np

from twoway_jax.core.model import Model
from twoway_jax.solvers.newton import Maximum

# The share of a column's variance that must be its own; the arrow factor's rounding error is a hundredth of this.
_LEAST_SHARE = 1e-9
# Under separation the information on a slope dies away as the fit improves, and its variance grows without bound.
_MOST_INFLATION = 1e6


def redundant_terms(model: Model, found: Maximum, n_terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks (K,) of the columns that the effects absorb, and of those that the earlier columns span."""
    size = model.dim * n_terms
    by_category = np.asarray(found.first_profiled)[:size, :size].reshape(model.dim, n_terms, model.dim, n_terms)
    gram = np.einsum("akaj->kj", by_category).copy()
    floor = _LEAST_SHARE * np.asarray(found.first_diagonal)[:size].reshape(model.dim, n_terms).sum(0)
    absorbed, spanned = np.diagonal(gram) <= floor, np.zeros(n_terms, bool)
    for term in np.flatnonzero(~absorbed):
        spanned[term] = gram[term, term] <= floor[term]
        if not spanned[term]:
            gram -= np.outer(gram[term], gram[term]) / gram[term, term]
    return absorbed, spanned


def inflation(model: Model, found: Maximum) -> np.ndarray:
    """Each slope's variance at the end of the search over that at its start, (..., d K)."""
    size = found.params.common.shape[-1] - model.n_extras
    diagonal = np.asarray(found.first_diagonal)[..., :size]
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    first = np.nan_to_num(np.asarray(found.first_profiled)[..., :size, :size] * scale[..., None] * scale[..., None, :])
    first_variance = np.diagonal(np.linalg.pinv(first, hermitian=True), axis1=-2, axis2=-1) * scale**2
    with np.errstate(all="ignore"):
        return (np.asarray(found.arrow.common_root) ** 2).sum(-1)[..., :size] / first_variance


def separating(model: Model, found: Maximum) -> np.ndarray:
    return ~(inflation(model, found) < _MOST_INFLATION)


def is_sound(model: Model, found: Maximum) -> np.ndarray:
    """Whether Newton's method reached a proper, finite maximum."""
    proper = np.asarray(found.arrow.smallest_eigenvalue) > 0.1 * _LEAST_SHARE
    return np.asarray(found.converged) & np.asarray(found.concave) & proper & ~separating(model, found).any(-1)
