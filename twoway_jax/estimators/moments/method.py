"""What the methods share that solve equations in θ which are free of the units' effects."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from twoway_jax.errors import ConvergenceError
from twoway_jax.estimators.method import Method, Mismatch, Record
from twoway_jax.estimators.moments.result import MomentResult
from twoway_jax.estimators.moments.roots import EstimatingEquations, Inverse, Root, find_root
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem


@dataclass(frozen=True)
class MomentMethod(Method):
    """Such a method says what its equations are. Solving and restoring are the same for all."""

    equations: ClassVar[type[EstimatingEquations]]

    @abstractmethod
    def conclude(self, root: Root) -> MomentResult:
        """The result at a root of the equations."""

    @abstractmethod
    def failure(self, problem: Problem) -> str:
        """What to say when no root is found."""

    def start(self, first: FirstFit, mle: np.ndarray) -> np.ndarray:
        """Where the search for θ starts, given the MLE's."""
        return mle

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> "MomentMethod":
        return cls()

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> MomentResult:
        equations = self.equations.of(first.problem)
        if (root := find_root(equations, self.start(first, equations.design.theta_of(first.mle.params)))) is None:
            raise ConvergenceError(self.failure(first.problem))
        return self.conclude(root)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> MomentResult:
        """The equations are evaluated again where they last were, and must still lead to the saved estimate."""
        method, theta, free = cls(), record["theta"], record["free"]
        equations = cls.equations.of(first.problem)
        if len(theta) != equations.design.size:
            raise Mismatch(f"it had {len(theta):,} parameters, and now has {equations.design.size:,}")
        point = equations.at(record["evaluated_at"])
        reached = point.theta + Inverse(point.jacobian, free).times(point.values)
        if not equations.design.reach(reached - theta) < equations.tolerance:
            raise Mismatch("the saved estimate no longer solves its equations")
        return method.conclude(Root(equations, theta, free, point))
