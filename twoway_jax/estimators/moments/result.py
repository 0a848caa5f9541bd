"""What follows a fit, for any estimator that solves equations in θ which are free of the units' effects."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.core.averaging import Request
from twoway_jax.covariances.covariance import Influence
from twoway_jax.covariances.population import population_covariance
from twoway_jax.errors import Caution
from twoway_jax.estimators.method import Averages, Record, Result
from twoway_jax.estimators.moments import averages
from twoway_jax.estimators.moments.design import BatchedDesign
from twoway_jax.estimators.moments.roots import Inverse, Root
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import rows_needed_for_an_effect


@dataclass(frozen=True, eq=False)
class MomentResult(Result):
    """The root of such equations. Its `problem` has the units that the MLE drops too, since they enter averages."""

    root: Root

    is_likelihood: ClassVar[bool]  # the equations are a likelihood's scores, so the Jacobian is their covariance

    @property
    def design(self) -> BatchedDesign:
        """The design of the rows that enter the equations."""
        return self.root.equations.design

    @abstractmethod
    def means(self, requests: list[Request]) -> averages.Means:
        """The averages of the requests' quantities."""

    @cached_property
    def inverse(self) -> Inverse:
        """The inverse of the Jacobian at the estimate."""
        return Inverse(self.root.point.jacobian, self.root.free)

    def parts_along(self, gradient: np.ndarray) -> np.ndarray:
        """(rows,) each row's weighted part in the error of the function of θ that has this gradient (P,)."""
        return self.root.point.parts_of(self.inverse.times(gradient, transposed=True))

    def _rows(self, gradient: np.ndarray) -> np.ndarray:
        """As `parts_along`, for a gradient in θ and then in any extra parameters."""
        return self.parts_along(gradient)

    def _influence(self, gradients: np.ndarray, deviations: np.ndarray | None = None, noise: Any = 0.0) -> Influence:
        problem = self.problem

        def rows() -> Iterator[np.ndarray]:
            for place, gradient in enumerate(gradients):
                direct = 0.0 if deviations is None else averages.on_kept_rows(problem, deviations[place])
                yield (self._rows(gradient) + direct) / self.design.weights

        def model() -> np.ndarray:
            # The deviations are functions of the units' totals, which the scores are free of.
            found = self.inverse.times(gradients) @ gradients.T + noise
            return np.asarray(found + found.T) / 2

        population = (
            None if deviations is None else lambda: population_covariance(problem, deviations, with_units=False)
        )
        return Influence(rows, model if self.is_likelihood else None, population=population)

    def influence(self) -> Influence:
        n_slopes, size, n_extras = self.design.n_slopes, self.design.size, self.problem.model.n_extras
        places = np.append(np.arange(n_slopes), size + np.arange(n_extras))
        return self._influence(1.0 * (places[:, None] == np.arange(size + n_extras)))

    def score_influence(self, wider: Problem) -> Influence:
        n_slopes, added = self.design.n_slopes, np.arange(self.design.n_slopes, len(wider.terms))
        theta = np.insert(self.root.theta, n_slopes, np.zeros(len(added)))
        free = np.append(np.arange(len(wider.terms)), self.root.free[n_slopes:] + len(added))
        point, chosen = self.root.equations.of(wider).at(theta), 1.0 * (added[:, None] == np.arange(len(theta)))
        combinations = Inverse(point.jacobian, free).times(chosen, transposed=True)
        return Influence(lambda: (point.parts_of(one) / self.design.weights for one in combinations))

    def theta_influence(self) -> Influence:
        """The influence of the slopes and of the effects beside the units'."""
        return self._influence(np.eye(self.design.size, self.design.size + self.problem.model.n_extras))

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        values, deviations, gradients, noise = self.means(requests)
        if settings.population and self.is_likelihood:
            noise = averages.unit_covariance(self.problem, deviations)
        return Averages(values, self._influence(gradients, deviations, noise))

    def record(self) -> Record:
        return {"theta": self.root.theta, "free": self.root.free, "evaluated_at": self.root.point.theta}

    def notes(self) -> list[str]:
        n_rows, n_effects = len(self.design.rows), len(self.root.free) - self.design.n_slopes

        if n_rows >= rows_needed_for_an_effect(n_rows) * n_effects:
            return []
        text = (
            f"The fixed effects beside the units' rest on about {n_rows / n_effects:.0f} informative rows each, which "
            "can bias the estimates by about one part in that many: only the units' effects are removed exactly. "
            "Compare method='analytical', which corrects for every set."
        )
        return [Caution(text, "The fixed effects beside the units' rest on few rows each, which leaves a bias.")]
