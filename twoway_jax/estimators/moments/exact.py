"""What the two estimators share that remove the units' effects exactly, by conditioning or by differencing."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import Caution
from twoway_jax.estimators.method import Effects, Mismatch, Record
from twoway_jax.estimators.moments.batches import BatchedDesign
from twoway_jax.estimators.moments.method import Means, MomentMethod, MomentResult
from twoway_jax.estimators.moments.parameters import Sparse, identified_effects, membership, within_products
from twoway_jax.estimators.moments.roots import Evaluated, Inverse, Root, RootSearch, find_root
from twoway_jax.estimators.moments.scope import columns_per_row, with_stayers
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import rows_needed_for_an_effect

_MOST_ROWS_FOR_A_LAST_PASS = 2**17  # it changes only the standard errors, in their fifth digit
_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class ExactEquations(RootSearch[Evaluated]):
    """Each pass gives the true Jacobian too, and a step is as long as it moves any row's index."""

    design: BatchedDesign

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The equations of a problem's kept rows."""
        return cls(BatchedDesign(problem))

    @abstractmethod
    def at(self, theta: np.ndarray) -> Evaluated:
        """Every θ is admitted."""

    @cached_property
    def basis(self) -> Sparse:
        """(P, Q) picks the slopes, and as many effects as the changes within units identify."""
        design, problem, free = self.design, self.design.problem, np.arange(self.design.n_slopes)
        if design.spans:
            products = within_products(problem, design.incidence(design.rows), problem.sample.unit[design.rows])
            free = np.append(free, len(free) + identified_effects(*products))
        return membership(free, design.size).T

    def length(self, step: np.ndarray) -> float:
        return self.design.reach(self.basis @ step)

    def inverse_at(self, point: Evaluated) -> Inverse:
        return Inverse.of(point, self.basis)


@dataclass(frozen=True, eq=False)
class ExactResult(MomentResult[Evaluated]):
    """The root of such equations."""

    equations: ExactEquations[Evaluated]

    @property
    def layout(self) -> BatchedDesign:
        """With the design of the rows that enter the equations."""
        return self.equations.design

    def means_of_rows(
        self, values: np.ndarray, deviations: np.ndarray, gradients: np.ndarray, noise: np.ndarray | None = None
    ) -> Means:
        """Averages of the rows' own estimates, which have these weighted deviations (q, rows)."""

        def own_parts(place: int) -> np.ndarray:
            """Each unit's all go to its first kept row, since a sandwich reads the kept rows only."""
            unit, kept = self.problem.sample.unit, np.flatnonzero(self.problem.kept)
            (units, firsts), moved = np.unique(unit[kept], return_index=True), np.zeros(len(unit))
            moved[kept[firsts]] = np.bincount(unit, deviations[place])[units]
            return moved

        return Means(values, lambda: gradients, own_parts, deviations, noise)

    def step_with_terms(self, wider: Problem, embedding: Sparse, basis: Sparse) -> Root[Evaluated]:
        point = self.equations.of(wider).at(embedding @ self.root.theta)
        return Root.one_step(point, Inverse.of(point, basis))

    def record(self) -> Record:
        free = np.sort(self.root.inverse.basis.nonzero()[0]).astype(int)
        return {"theta": self.root.theta, "free": free, "evaluated_at": self.root.point.theta}

    def notes(self) -> list[str]:
        n_rows, n_effects = len(self.layout.rows), len(self.root.inverse.square) - self.layout.n_slopes
        if n_rows >= rows_needed_for_an_effect(n_rows) * n_effects:
            return []
        text = (
            f"The fixed effects beside the units' rest on about {n_rows / n_effects:.0f} informative rows each, which "
            "can bias the estimates by about one part in that many: only the units' effects are removed exactly. "
            "Compare method='analytical', which corrects for every set."
        )
        return [Caution(text, "The fixed effects beside the units' rest on few rows each, which leaves a bias.")]


@dataclass(frozen=True, eq=False)
class MatchedEffects(Effects):
    """Each unit's effect makes its fitted outcomes sum to its observed ones. The other sets' are part of θ."""

    result: ExactResult[Any]
    response: np.ndarray  # (rows,) the derivative of each row's mean in its index
    noise: np.ndarray  # (rows,) each row's part in the variance of its unit's total
    unit_effects = (
        "fitted to each unit's own rows given the coefficients, so they are noisy and biased in a short panel"
    )

    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        """A unit's effect has its own rows' noise, and falls as θ raises its mean index."""
        design, problem, rows = self.result.layout, self.result.layout.problem, self.result.layout.rows
        unit, n_units = problem.sample.unit[rows], len(problem.labels(UNIT))
        on_units, on_theta = design.split(matrix)
        totals = np.bincount(unit, self.response[rows], n_units)
        totals[totals <= 0] = np.nan
        shares = membership(unit, n_units).multiply((self.response[rows] / totals[unit])[:, None]).T.tocsr()
        means = [scipy.sparse.csr_array(shares @ design.regressors(rows)), shares @ design.incidence(rows)]
        carried = on_theta - on_units @ scipy.sparse.hstack(means, "csr")
        of_theta = covariance(self.result.influence_of(np.eye(design.size)))
        step = max(1, _ENTRIES_AT_ONCE // max(design.size, 1))
        pieces = (carried[first : first + step].toarray() for first in range(0, carried.shape[0], step))
        variances = np.concatenate([((piece @ of_theta) * piece).sum(1) for piece in pieces])
        variances += on_units.power(2) @ (np.bincount(unit, self.noise[rows], n_units) / totals**2)
        return variances, f"{covariance.label}; a unit's effect has the noise of its own rows too"


@dataclass(frozen=True)
class ExactMethod(MomentMethod):
    """Such a method says what its equations and its result are. Solving and restoring are the same for both."""

    equations: ClassVar[type[ExactEquations[Any]]]
    result: ClassVar[type[ExactResult[Any]]]
    columns_for_a_fit: ClassVar[int]  # so many columns of the Jacobian cost about as much as method="analytical"

    @classmethod
    def relative_cost(cls, problem: Problem) -> float:
        return 2 + columns_per_row(problem) / cls.columns_for_a_fit

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> Self:
        return cls()

    def start(self, first: FirstFit, mle: np.ndarray) -> np.ndarray:
        """Where the search for θ starts, given the MLE's."""
        return mle

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> ExactResult[Any]:
        equations = self.equations.of(first.problem)
        root = find_root(equations, equations.at(self.start(first, equations.design.theta_of(first.mle.params))))
        if len(equations.design.rows) <= _MOST_ROWS_FOR_A_LAST_PASS:
            point = equations.at(root.theta)
            root = Root(root.theta, point, equations.inverse_at(point))
        return self.result(self, with_stayers(first.problem), root, equations)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> ExactResult[Any]:
        """The equations are evaluated again where they last were, and must still lead to the saved estimate."""
        theta, equations = record["theta"], cls.equations.of(first.problem)
        if len(theta) != equations.design.size:
            raise Mismatch(f"it had {len(theta):,} parameters, and now has {equations.design.size:,}")
        point = equations.at(record["evaluated_at"])
        inverse = Inverse.of(point, membership(record["free"], len(theta)).T)
        if not equations.design.reach(Root.one_step(point, inverse).theta - theta) < equations.tolerance:
            raise Mismatch("the saved estimate no longer solves its equations")
        return cls.result(cls(), with_stayers(first.problem), Root(theta, point, inverse), equations)
