"""What draws (..., chains, draws, p) say of their own precision."""

import numpy as np
import pandas as pd


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and overall."""
    within, length = chains.var(1, ddof=1).mean(0), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(1).var(0, ddof=1)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat (p,), of Vehtari et al. (2021). ArviZ gives the same, but is slow to import."""
    chains = _split(draws)
    folded = np.abs(chains - np.median(chains, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [overall / within for within, overall in map(_variances, map(_normal_scores, (chains, folded)))]
    return np.sqrt(np.maximum(*ratios))


def _effective_size(chains: np.ndarray) -> np.ndarray:
    """The draws over their autocorrelation time, cut off by Geyer's initial monotone sequence."""
    length, n_draws = chains.shape[1], chains.shape[0] * chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(0), axis=0)[:length] / length
    within, overall = _variances(chains)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - autocovariance) / overall
    correlation[0] = 1.0
    n_pairs = max(1, (length - 1) // 2)
    even, pairs = correlation[: 2 * n_pairs : 2], correlation[: 2 * n_pairs].reshape(n_pairs, 2, -1).sum(1)
    n_used = np.minimum(np.cumprod(pairs > 0, axis=0).sum(0), n_pairs - 1)
    total = (np.minimum.accumulate(pairs) * (np.arange(n_pairs)[:, None] < n_used)).sum(0)
    next_even = np.maximum(np.take_along_axis(even, n_used[None], 0)[0], 0.0)
    return n_draws / np.maximum(2 * total - 1 + next_even, 1 / np.log10(n_draws))


def effective_size(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size (p,) for the "bulk", the "tail" or the "mean"."""
    if method == "tail":
        below = (draws <= np.quantile(draws, share, axis=(0, 1)) for share in (0.05, 0.95))
        return np.minimum(*(_effective_size(_split(indicator.astype(float))) for indicator in below))
    return _effective_size(_normal_scores(_split(draws)) if method == "bulk" else _split(draws))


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
