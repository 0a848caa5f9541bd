"""The wild score bootstrap with the null imposed (Kline and Santos 2012), for few clusters."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy

from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.shares import partialled
from twoway_jax.covariances.wald import standardiser_of
from twoway_jax.errors import TwowayError, listing, warn
from twoway_jax.estimators.method import Result
from twoway_jax.inference.notes import reported_slopes
from twoway_jax.inference.restrictions import parse_restrictions
from twoway_jax.inference.tidy import interval_names
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.rules_of_thumb import FEWEST_CLUSTERS_FOR_A_TEST

_ENTRIES_AT_ONCE = 2_000_000
_TIE = 1e-9
_FARTHEST = 30  # doublings of the standard error, beyond which an interval has no end


def _signs(n_clusters: int, reps: int, seed: int) -> Iterable[np.ndarray]:
    """Batches (B, G) of the clusters' signs, each pattern once if `reps` allows. The very first is all ones."""
    if 2 ** (n_clusters - 1) <= reps:  # a pattern equals its opposite
        yield 1.0 - 2 * (np.arange(2 ** (n_clusters - 1))[:, None] >> np.arange(n_clusters) & 1)
        return
    rng, size = np.random.default_rng(seed), max(1, _ENTRIES_AT_ONCE // n_clusters)
    yield np.ones((1, n_clusters))
    for done in range(0, reps, size):
        yield rng.choice([-1.0, 1.0], (min(size, reps - done), n_clusters))


def _statistics(parts: np.ndarray, reps: int, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """The draws' statistics, as a function of the mix (m, r) that turns the clusters' `parts` (G, m) to scores."""
    totals = np.concatenate([signs @ parts for signs in _signs(len(parts), reps, seed)])

    def statistics(mix: np.ndarray) -> np.ndarray:
        total, scores = totals @ mix, parts @ mix
        return np.asarray((total @ np.linalg.inv(scores.T @ scores) * total).sum(1))

    return statistics


def _p_value(statistics: np.ndarray) -> float:
    return float(np.mean(statistics >= statistics[0] * (1 - _TIE)))


def _interval(scores: np.ndarray, shares: np.ndarray, reps: int, seed: int, level: float) -> list[float]:
    """How far below and above the estimate the test begins to reject, from the clusters' scores there (G,)."""
    statistics = _statistics(np.column_stack([scores, shares]), reps, seed)

    def excess(distance: float) -> float:
        return _p_value(statistics(np.array([[1.0], [-distance]]))) - (1 - level) - _TIE

    def end(step: float) -> float:
        outside = next((far for far in step * 2.0 ** np.arange(_FARTHEST) if excess(far) < 0), None)
        return (
            np.copysign(np.inf, step)
            if outside is None
            else scipy.optimize.bisect(excess, 0, outside, xtol=abs(step) * 1e-5)
        )

    return [end(side * float(np.linalg.norm(scores))) for side in (-1, 1)]


def wild_test(
    result: Result,
    first: FirstFit,
    clustered: Sandwich,
    restrictions: str | Iterable[str],
    reps: int,
    seed: int,
    level: float,
) -> pd.Series:
    """The test of some restrictions on the slopes, over the clusters of a one-way sandwich.

    A cluster's score under the null is its score at the estimate, plus its share of the information times the distance
    to the null. That is exact in a linear model, and it keeps the method's bias correction in any other.
    """
    names, [name], kept = result.problem.names, clustered.clusters, clustered.problem.kept
    known = reported_slopes(first.problem) | dict(zip(names, np.eye(len(names)), strict=True))
    combinations, ends = np.array(list(known.values())), interval_names(level)
    matrix, values = parse_restrictions(restrictions, list(known), combinations @ result.coef)
    matrix = matrix @ combinations
    if extras := [names[j] for j in np.flatnonzero(matrix.any(0)) if j >= len(names) - result.problem.model.n_extras]:
        raise TwowayError(f"`wild_test` tests the regressors' coefficients. For {listing(extras)}, use `wald_test`.")
    codes, distance = clustered.codes_of(name), matrix @ result.coef - values
    if (count := codes.max() + 1) <= len(matrix):
        raise TwowayError(f"The {count} clusters of {name} can test at most {count - 1} restrictions at once.")
    rows = result.influence().combined(matrix).rows()
    scores = np.column_stack([np.bincount(codes, clustered.weighted(one)) for one in rows])
    moves, weighted = zip(*partialled(first, matrix), strict=True)
    shares = np.array([[np.bincount(codes, (one * other).sum(0)[kept]) for one in moves] for other in weighted]).T
    effective = float((shares.sum(0) ** 2 / (shares**2).sum(0)).diagonal().min())
    shares = shares @ np.linalg.inv(shares.sum(0))
    scores -= shares @ scores.sum(0)  # a correction leaves them a sum, which is no noise
    at_null = scores + shares @ distance
    statistics = _statistics(at_null, reps, seed)(standardiser_of(at_null.T @ at_null, clustered.label))
    found: dict[str, Any] = {"statistic": float(statistics[0]), "df": len(matrix), "p-value": _p_value(statistics)}
    if len(matrix) == 1:  # of the left side, in which a lone term has the factor one
        reach = np.array(_interval(scores[:, 0], shares[:, 0, 0], reps, seed, level))
        found |= dict(zip(ends, matrix[0] @ result.coef + reach, strict=True))
    found |= {"covariance": clustered.label, "clusters": int(count), "effective clusters": effective}
    found["replications"] = min(len(statistics), reps)
    if effective < FEWEST_CLUSTERS_FOR_A_TEST:
        found["warning"] = (
            f"Too few clusters are treated, or carry the information, for any test to be reliable: in effect about "
            f"{effective:.0f} of the {count:,} clusters of {name}. This test then seldom rejects even a false null, "
            "and clustered standard errors reject a true one far too often."
        )
    elif (smallest := 1 / len(statistics)) > 1 - level:
        found["warning"] = f"With {count} clusters of {name}, the p-value cannot be below {smallest:.2g}."
    if "warning" in found:
        warn(found["warning"])
    return pd.Series(found, name="Wild bootstrap test")
