"""What the moment estimators share as methods, and how their results turn a root into influences."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np
import scipy

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.traits import MethodTraits
from twoway_jax.core.averaging import Request
from twoway_jax.covariances.covariance import Influence
from twoway_jax.covariances.population import population_covariance, unit_covariance
from twoway_jax.estimators.method import Averages, Method, Result
from twoway_jax.estimators.moments.parameters import Sparse, ThetaLayout
from twoway_jax.estimators.moments.roots import Evaluated, Root
from twoway_jax.problem.problem import Problem


class Means(NamedTuple):
    """Some averages, with what their standard errors need."""

    values: np.ndarray  # (q,)
    gradients: Callable[[], np.ndarray]  # (q, P + any extra parameters beside θ); they may take a further pass
    own_parts: Callable[[int], np.ndarray]  # for each, (rows,) the rows' weighted parts in its error at a known θ
    deviations: np.ndarray | None  # (q, rows) as `population_covariance` takes them
    noise: np.ndarray | None = None  # (q, q) their covariance under the model, for these very units and a known θ


@dataclass(frozen=True, eq=False)
class MomentResult(Result, Generic[Evaluated]):
    """The root of some moments. Its `problem` has the units that the MLE drops too, since they enter averages."""

    root: Root[Evaluated]

    is_likelihood: ClassVar[bool] = False  # the equations are a likelihood's scores, whose covariance is the Jacobian

    @property
    @abstractmethod
    def layout(self) -> ThetaLayout:
        """The layout of θ."""

    @abstractmethod
    def means(self, requests: list[Request], population: bool) -> Means:
        """The averages of the requests' quantities. Only for a `population` need they have their deviations."""

    @abstractmethod
    def step_with_terms(self, wider: Problem, embedding: Sparse, basis: Sparse) -> Root[Evaluated]:
        """One Newton step along `basis` for a problem with further terms, from this root with zeros for those."""

    @property
    def coef(self) -> np.ndarray:
        return np.array(self.root.theta[: self.layout.n_common])

    def parts_along(self, gradient: np.ndarray) -> np.ndarray:
        """As the root's, for a gradient in θ and then in any extra parameters beside it."""
        return self.root.parts_along(gradient)

    def _influence(self, gradients: Callable[[], np.ndarray], means: Means | None = None) -> Influence:
        def rows() -> Iterator[np.ndarray]:
            for place, gradient in enumerate(gradients()):
                own = 0.0 if means is None else means.own_parts(place)
                yield (self.parts_along(gradient) + own) / self.problem.sample.weights.values

        def model() -> np.ndarray:
            # An average's own parts are functions of the units' totals, which the scores are free of.
            noise: Any = 0.0 if means is None else means.noise
            found = self.root.inverse.times(gradients()) @ gradients().T + noise
            return np.asarray(found + found.T) / 2

        def population() -> np.ndarray:
            assert deviations is not None
            return population_covariance(self.problem, deviations, with_units=False)  # the rows count the units

        deviations = None if means is None else means.deviations
        return Influence(
            rows, model if self.is_likelihood else None, population=None if deviations is None else population
        )

    def influence_of(self, gradients: np.ndarray) -> Influence:
        """The influence of the functions of θ that have these gradients (q, P)."""
        return self._influence(lambda: gradients)

    def influence(self) -> Influence:
        n_common, size = self.layout.n_common, self.layout.size
        beside = size + np.arange(len(self.problem.names) - n_common)
        places = np.append(np.arange(n_common), beside)
        return self.influence_of(1.0 * (places[:, None] == np.arange(size + len(beside))))

    def score_influence(self, wider: Problem) -> Influence:
        embedding, added = self.layout.embedded_in(wider)
        basis = scipy.sparse.hstack([embedding @ scipy.sparse.csr_array(self.root.inverse.basis), added], "csr")
        root, weights = self.step_with_terms(wider, embedding, basis), self.problem.sample.weights.values
        return Influence(lambda: (root.parts_along(one) / weights for one in added.T.toarray()))

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        means = self.means(requests, settings.population)
        if settings.population and self.is_likelihood and means.deviations is not None:
            means = means._replace(noise=unit_covariance(self.problem, means.deviations))
        return Averages(means.values, self._influence(means.gradients, means))


@dataclass(frozen=True)
class MomentMethod(Method):
    """A unit's rows enter the moments together, so their errors are a sandwich over whole units."""

    model_covariance: ClassVar[str | None] = None  # what it is called, if the moments have one

    @property
    def traits(self) -> MethodTraits:
        return super().traits._replace(model=self.model_covariance, dependent_rows=True, whole_units=True)
