"""What draws (..., chains, draws, p) say of their own precision."""

import warnings
from types import ModuleType

import numpy as np

MOST_R_HAT = 1.01
LEAST_ESS = 400


def arviz() -> ModuleType:
    """ArviZ, imported on first use because that is slow, and without its notice of coming changes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as module
    return module


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat (p,). A lone chain is cut in two first."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    return np.array([float(arviz().rhat(series)) for series in np.moveaxis(draws, -1, 0)])


def effective_size(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """ArviZ's effective sample size (p,): "bulk", "tail" or "mean"."""
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return np.array([float(arviz().ess(series, method=method, **options)) for series in np.moveaxis(draws, -1, 0)])


def monte_carlo_error(draws: np.ndarray) -> np.ndarray:
    """The standard error (p,) of the draws' mean."""
    spread = draws.std((0, 1), ddof=1)
    return spread / np.sqrt(effective_size((draws - draws.mean((0, 1))) / np.where(spread > 0, spread, 1), "mean"))


def controlled(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The draws less their regression on the log posterior's gradient, whose mean is zero.

    Their mean is the regression's intercept: the same expectation as the plain mean, with far less noise. The
    gradient's mean is not zero if the posterior leans on a boundary, and a regression on nearly as many gradients as
    draws is noise; in both cases the draws come back as they are.
    """
    shape, n_draws = draws.shape, draws.shape[-3] * draws.shape[-2]
    draws, gradients = (values.reshape(*shape[:-3], n_draws, shape[-1]) for values in (draws, gradients))
    if n_draws < 10 * shape[-1]:
        return draws.reshape(shape)
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    centred = gradients - gradients.mean(-2, keepdims=True)
    slopes = np.linalg.pinv(centred) @ (draws - draws.mean(-2, keepdims=True))
    # Ten standard errors of a mean of independent draws leaves room for autocorrelation.
    sound = np.abs(gradients.mean(-2, keepdims=True)) <= 10 * centred.std(-2, keepdims=True) / np.sqrt(n_draws)
    return (draws - sound.all(-1, keepdims=True) * (gradients @ slopes)).reshape(shape)
