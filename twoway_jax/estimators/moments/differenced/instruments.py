"""The instruments and the weights of the moments. Each uses only what is known before the row's own outcome."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twoway_jax.estimators.moments.design import BatchedDesign

_ROWS_FOR_A_PREDICTOR = 10  # thinner periods share a regression with the next
_ROUNDING = 1e-10
_LEAST_EIGENVALUE = 1e-10  # of the predictors' correlations
_LEAST_RESIDUAL_SHARE = 0.1  # a row that all but fixes its own prediction is not left out in full


class RowInstruments(NamedTuple):
    """By sample row. All are zero in a unit's last row."""

    columns: np.ndarray  # (K, rows), one for each slope
    weight: np.ndarray  # (rows,), without the user's weights
    level: np.ndarray  # (rows,) about the size of the outcome's mean; 1 in a linear model


class _History(NamedTuple):
    """Of some columns (c, rows)."""

    difference: np.ndarray  # the value less its mean over the unit's later rows
    earlier_sum: np.ndarray
    n_earlier: np.ndarray  # (rows,)
    n_later: np.ndarray


def _history(design: BatchedDesign, columns: np.ndarray) -> _History:
    found = _History(*(np.zeros(shape) for shape in [columns.shape] * 2 + [columns.shape[1]] * 2))
    for batch in (part.batch for part in design.parts):
        table, n_so_far = batch.table(columns), batch.present.cumsum(0)
        so_far, n_later = table.cumsum(1), n_so_far[-1] - n_so_far
        difference = (table - (so_far[:, -1:] - so_far) / np.maximum(n_later, 1)) * (n_later > 0)
        for values, target in zip((difference, so_far - table, n_so_far - 1, n_later), found, strict=True):
            batch.write(values, target)
    return found


def _by_period(rows: np.ndarray, period: np.ndarray, copies: np.ndarray, least: int) -> Iterator[np.ndarray]:
    """The rows in runs of whole periods, each with at least so many if there are as many in all."""
    rows, start = rows[np.argsort(period[rows], kind="stable")], 0
    counts = np.append(0, np.cumsum(copies[rows]))
    for end in np.cumsum(np.bincount(period[rows])):
        if min(counts[end] - counts[start], counts[-1] - counts[end]) >= least:
            yield rows[start:end]
            start = end
    yield rows[start:]


def _predicted(predictors: np.ndarray, targets: np.ndarray, weights: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Least-squares predictions (c, m), each from the other rows, so that no row's own shock is in its instrument."""
    shares = weights / weights.sum()
    centred = predictors - predictors[:, :1]
    centred -= (centred @ shares)[:, None]
    spread = np.sqrt(centred**2 @ shares)
    varies = spread > _ROUNDING * np.abs(predictors).max(1)
    centred = centred[varies] / spread[varies, None]
    values, vectors = np.linalg.eigh(centred * shares @ centred.T)
    used = values > _LEAST_EIGENVALUE
    basis = np.vstack([np.ones(len(shares)), (vectors[:, used] / np.sqrt(values[used])).T @ centred])
    fitted = (targets * shares @ basis.T) @ basis
    leverage = np.minimum((basis**2).sum(0) * shares / copies, 1 - _LEAST_RESIDUAL_SHARE)
    return np.asarray((fitted - leverage * targets) / (1 - leverage))


def _log_size(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """ln(y + c), where c is half a typical positive outcome, so that the outcome's unit of measure does not matter."""
    is_positive = y > 0
    typical = np.exp(np.average(np.log(y[is_positive]), weights=weights[is_positive]))
    return np.asarray(np.log(y + typical / 2))


def instruments_of(design: BatchedDesign, responding: list[int], exponential: bool) -> RowInstruments:
    """A strictly exogenous column's instrument is its value less its mean over the unit's later rows.

    For the `responding` columns, which may depend on earlier outcomes, that difference is predicted period by period
    from their values and means so far, the earlier outcomes' mean, and the exogenous columns. So is the level of an
    exponential mean, which the weights divide by: large units would otherwise be most of the noise.
    """
    problem, sample = design.problem, design.problem.sample
    weights, copies = sample.weights.values, sample.weights.copies
    x = sample.x[problem.terms] - problem.centre[:, None]
    size = _log_size(sample.y, weights) if exponential else sample.y
    offset = [] if sample.offset is None else [sample.offset]
    given = np.vstack([x, *offset, size - np.average(size, weights=weights)])
    history, exogenous = _history(design, given), np.setdiff1d(np.arange(len(given) - 1), responding)
    so_far = (history.earlier_sum[responding] + x[responding]) / (history.n_earlier + 1)
    earlier_size = history.earlier_sum[-1] / np.maximum(history.n_earlier, 1)
    predictors = np.vstack([given[:-1], so_far, earlier_size, history.difference[exogenous]])
    # A difference that is zero throughout a period would otherwise enter by its rounding errors.
    predictors *= np.abs(predictors) > _ROUNDING * np.abs(predictors).max(1, keepdims=True)
    columns, level, n_later = history.difference[: len(x)], np.ones(len(size)), history.n_later
    for rows in _by_period(np.flatnonzero(n_later), sample.period, copies, _ROWS_FOR_A_PREDICTOR * len(predictors)):
        cells = np.ix_(np.array(responding, int), rows)
        found = _predicted(predictors[:, rows], np.vstack([columns[cells], size[rows]]), weights[rows], copies[rows])
        columns[cells] = found[:-1]
        level[rows] = np.exp(np.clip(found[-1], size.min(), size.max())) if exponential else 1.0
    return RowInstruments(columns, n_later / (n_later + 1) / level, level)
