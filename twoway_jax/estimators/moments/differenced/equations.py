"""The quasi-differenced moments of a whole panel, their instruments, and how firmly those hold each slope.

The instruments and the weights use only what is known before the row's own outcome.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from twoway_jax.errors import ConvergenceError, listing
from twoway_jax.estimators.moments.batches import BatchedDesign, Derivatives
from twoway_jax.estimators.moments.differenced import kernels
from twoway_jax.estimators.moments.exact import ExactEquations
from twoway_jax.estimators.moments.roots import Inverse
from twoway_jax.runtime.compiled import in_float64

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


@dataclass(frozen=True, eq=False)
class DifferencedEquations(ExactEquations["DifferencedMoments"]):
    """Σ w z u = 0, with one instrument z for each entry of θ."""

    @property
    def exponential(self) -> bool:
        """Whether the mean is exp(index), and not the index itself."""
        return self.design.problem.link == "log"

    @cached_property
    def instruments(self) -> RowInstruments:
        """The slopes' instruments, and the moments' weights."""
        return instruments_of(self.design, self.design.problem.responding_columns, self.exponential)

    def failure(self, point: "DifferencedMoments") -> ConvergenceError:
        problem = self.design.problem
        instrumented = listing(problem.term_names[place] for place in problem.responding_columns)
        weak = f"the instruments for {instrumented} are weak, or " if instrumented else ""
        return ConvergenceError(
            "The differenced moments have no solution that could be reached.",
            f"Use method='analytical' or 'penalty'. This happens when {weak}a regressor or a fixed effect rests on few "
            "positive outcomes.",
        )

    @property
    def tolerance(self) -> float:
        """A linear model's index is in the outcome's units."""
        return 1e-5 * (1.0 if self.exponential else float(self.design.problem.sample.y.std()))

    @cached_property
    def outcomes(self) -> list[kernels.Outcomes]:
        """The tables of each of the design's parts."""
        design, found = self.design, []
        weight = design.problem.sample.weights.values * self.instruments.weight
        for part in design.parts:
            batch, instruments = part.batch, np.zeros(part.x.shape)
            instruments[: design.n_slopes] = batch.table(self.instruments.columns)
            n_later = batch.present.sum(0) - batch.present.cumsum(0)
            tables = batch.table(design.problem.sample.y), 1.0 * n_later, 1.0 * batch.present, batch.table(weight)
            found.append(kernels.Outcomes(*tables, instruments))  # type: ignore[arg-type]
        return found

    @in_float64
    def derivatives(self, place: int, eta: np.ndarray, directions: np.ndarray, **changes: Any) -> Derivatives:
        """Of one part's moments, with any `changes` to its tables."""
        form = kernels.DifferencedForm(self.exponential, self.design.parts[place].blocks)
        return jax.device_get(kernels.moments(form, self.outcomes[place]._replace(**changes), eta, directions))  # type: ignore[no-any-return]

    def at(self, theta: np.ndarray) -> "DifferencedMoments":
        design, n_slopes = self.design, self.design.n_slopes
        values, jacobian = np.zeros(design.size), np.zeros((design.size,) * 2)
        slope_values, slope_rows = np.zeros(n_slopes), np.zeros((n_slopes, design.size))
        scores, residuals = [], []
        with np.errstate(invalid="ignore", over="ignore"):  # a step that is too long is shortened
            for place, (part, eta) in enumerate(zip(design.parts, design.indices(theta), strict=True)):
                found, data = self.derivatives(place, eta, part.directions), self.outcomes[place]
                values += part.effects_sum(found.score, design.size)
                design.add_jacobian(jacobian, part, found)
                slope_values += np.einsum("ktn,tn->k", data.instruments[:n_slopes], data.weight * found.rest.residual)
                for row, by_index in zip(slope_rows, found.rest.by_index, strict=False):
                    row += design.gather(part, by_index)
                scores.append(found.score)
                residuals.append(found.rest.residual)
        values[:n_slopes], jacobian[:n_slopes] = slope_values, slope_rows
        return DifferencedMoments(self, theta, values, jacobian, scores, residuals)


@dataclass(frozen=True, eq=False)
class DifferencedMoments:
    """The equations at one θ."""

    equations: DifferencedEquations
    theta: np.ndarray
    values: np.ndarray  # (P,)
    jacobian: np.ndarray  # (P, P)
    scores: list[np.ndarray]  # for each part (T, n): the rows' parts in their effects' equations
    residuals: list[np.ndarray]  # likewise, u

    def _split(self, combination: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """A combination of the equations, as its weights on the slopes' and, row by row, on the effects'."""
        design = self.equations.design
        of_effects = np.where(np.arange(design.size) < design.n_slopes, 0.0, combination)
        return combination[: design.n_slopes], list(design.moves(of_effects))

    def parts_of(self, combination: np.ndarray) -> np.ndarray:
        """(rows,) each sample row's weighted part in a combination (P,) of the equations."""
        slopes, effects = self._split(combination)
        return self.equations.design.by_row(
            np.einsum("k,ktn->tn", slopes, data.instruments[: len(slopes)]) * data.weight * residual + score * move
            for data, residual, score, move in zip(
                self.equations.outcomes, self.residuals, self.scores, effects, strict=True
            )
        )

    def gradient_of(self, multipliers: np.ndarray) -> np.ndarray:
        """(P,) the gradient in θ of Σ multiplier u over the sample's rows."""
        design, gradient = self.equations.design, np.zeros(len(self.theta))
        for place, (part, eta) in enumerate(zip(design.parts, design.indices(self.theta), strict=True)):
            changes = {"weight": part.batch.table(multipliers), "instruments": np.ones(part.x.shape)}
            found = self.equations.derivatives(place, eta, part.directions, **changes)
            gradient -= design.gather(part, found.rest.by_index[0])
        return gradient

    def pull(self, inverse: Inverse, slope: int) -> np.ndarray:
        """(rows,) each row's weighted part in the response of a slope's equation to that slope, net of all others.

        In a linear model this is the product of the instrument and the differenced regressor, each partialled out.
        """
        design = self.equations.design
        chosen = 1.0 * (np.arange(design.size) == slope)
        slopes, effects = self._split(inverse.times(chosen, transposed=True))
        moves, tables = design.moves(inverse.times(chosen)), []
        for place, (eta, move, effect) in enumerate(zip(design.indices(self.theta), moves, effects, strict=True)):
            directions = np.zeros(design.parts[place].directions.shape)  # the shape whose program is at hand
            directions[0] = move
            found = self.equations.derivatives(place, eta, directions)
            by_index = np.einsum("k,ktn->tn", slopes, found.rest.by_index[: len(slopes)])
            tables.append(by_index * move + found.along[0] * effect)
        return design.by_row(tables)
