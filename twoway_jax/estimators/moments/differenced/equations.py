"""The quasi-differenced moments of a whole panel, and how firmly their instruments hold each slope."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from twoway_jax.errors import ConvergenceError, listing
from twoway_jax.estimators.moments.design import Derivatives
from twoway_jax.estimators.moments.differenced import kernels
from twoway_jax.estimators.moments.differenced.instruments import RowInstruments, instruments_of
from twoway_jax.estimators.moments.exact import ExactEquations
from twoway_jax.estimators.moments.roots import Inverse
from twoway_jax.runtime.compiled import in_float64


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
