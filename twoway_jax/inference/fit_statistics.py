"""How well a model fits, for the foot of a table: each statistic only where it has meaning."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
import scipy
from jax import Array

from twoway_jax.core.model import Columns, Model
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.method import Result
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled, in_float64

_FEWEST_ROWS = 1_024  # the rows are padded to a power of two, so that fits share one program


def _mean(result: Result) -> float | None:
    problem = result.problem
    if problem.model.outcome.labelled:
        return None
    weights = problem.kept_weights * problem.model.trials(problem.sample.columns)
    return float(problem.devices.total(weights @ problem.sample.y) / problem.devices.total(weights.sum()))


def _loglik(result: Result) -> float | None:
    """Not a quasi-likelihood, whose scale is arbitrary, nor one without the units' effects, which is not comparable."""

    return (
        result.loglik
        if isinstance(result.estimated, LikelihoodResult) and not result.problem.model.family.quasi
        else None
    )


@compiled
def _mean_loss(
    model: Model, point: Array, y: Array, offset: Array, columns: Columns, shares: Array
) -> tuple[Array, Array]:
    """Minus the mean log-likelihood of a constant index and the extra parameters, with its gradient."""

    def loss(at: Array) -> Array:
        return -(shares * model.loglik(y, (at[0] + offset)[None], at[1:], columns)).sum()

    return jax.value_and_grad(loss)(point)  # type: ignore[no-any-return]


def _null_loglik(problem: Problem) -> float | None:
    """The maximum with only a constant and any offset. None if it cannot be found."""
    sample, model, kept = problem.sample, problem.model, problem.kept
    weights = problem.kept_weights[kept]
    if sample.categories is not None and sample.offset is None and not sample.columns:
        counts = problem.devices.total(np.bincount(sample.y[kept].astype(int), weights, model.support))
        return float(scipy.special.xlogy(counts, counts / counts.sum()).sum())
    if model.outcome.labelled or problem.devices.n_hosts > 1:
        return None
    size = max(_FEWEST_ROWS, 2 ** (len(weights) - 1).bit_length())

    def table(values: np.ndarray) -> np.ndarray:
        return np.resize(values[kept], (1, size))

    offset = np.zeros((1, size)) if sample.offset is None else table(sample.offset - sample.offset[kept].mean())
    shares = np.pad(weights / weights.sum(), (0, size - len(weights)))[None]
    rows = (table(sample.y), offset, {name: table(values) for name, values in sample.columns.items()}, shares)
    margin = 1e-8  # a likelihood need not be finite on a bound
    bounds = [
        (extra.bounds[0] + margin, extra.bounds[1] - margin)
        for extra, shape in zip(model.family.extras.values(), model.extra_shapes, strict=True)
        for _ in range(shape[0] if shape else 1)
    ]
    level = 0.0 if model.outcome.finite else np.log(np.sum(shares * rows[0]) / np.sum(shares * np.exp(offset)))
    found = scipy.optimize.minimize(
        lambda point: jax.tree.map(np.asarray, _mean_loss(model, point, *rows)),
        np.append(level, model.start(sample.y, 0)),
        jac=True,
        bounds=[(-np.inf, np.inf), *bounds],
    )
    return -float(found.fun) * weights.sum() * model.scale if found.success and np.isfinite(found.fun) else None


def _pseudo_r2(result: Result) -> float | None:
    """McFadden's, which needs probabilities: a density's logarithm has no natural zero."""
    outcome = result.problem.model.outcome
    if (loglik := _loglik(result)) is None or loglik >= 0 or not (outcome.discrete or outcome.has_trials):
        return None
    null = _null_loglik(result.problem)
    return 1 - loglik / null if null else None


_STATISTICS: dict[str, Callable[[Result], float | None]] = {"mean": _mean, "loglik": _loglik, "pseudo_r2": _pseudo_r2}


@in_float64
def fit_statistics(result: Result, names: Iterable[str]) -> dict[str, float]:
    """Those of "mean", "loglik" and "pseudo_r2" that are asked for and have meaning, over the rows used."""
    return {name: value for name in names if (value := _STATISTICS[name](result)) is not None}
