"""The conditional likelihood of a whole panel, and its maximum."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import jax
import numpy as np
import scipy

from twoway_jax.errors import ConvergenceError
from twoway_jax.estimators.moments.batches import BatchedDesign
from twoway_jax.estimators.moments.conditional import kernels
from twoway_jax.estimators.moments.exact import ExactEquations
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import in_float64

_BATCHES_IN_FLIGHT = 32  # later ones run while earlier ones are summed, and their results must fit in memory


def outcome_counts(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """(rows,) each sample row's trials and successes."""
    trials = np.broadcast_to(problem.model.trials(problem.sample.columns), problem.sample.y.shape)
    return trials, np.rint(problem.sample.y * trials)


@dataclass(frozen=True, eq=False)
class Scores:
    """The conditional likelihood's derivatives at one θ."""

    design: BatchedDesign
    theta: np.ndarray
    values: np.ndarray  # (P,) the gradient
    jacobian: np.ndarray  # (P, P) the information
    by_index: list[np.ndarray]  # for each part, the weighted score (T, n) in each row's index
    kernel_loglik: float  # without the binomial coefficients

    def parts_of(self, combination: np.ndarray) -> np.ndarray:
        """(rows,) each sample row's weighted part in a combination (P,) of the scores."""
        moves = self.design.moves(combination)
        return self.design.by_row(score * move for score, move in zip(self.by_index, moves, strict=True))

    @property
    def loglik(self) -> float:
        """The logarithm of the chance of the outcomes, given each unit's total."""
        rows = self.design.rows
        trials, successes = (values[rows] for values in outcome_counts(self.design.problem))
        if trials.max() == 1:
            return self.kernel_loglik
        gammaln = scipy.special.gammaln
        arrangements = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        return self.kernel_loglik + float(self.design.problem.sample.weights.values[rows] @ arrangements)


@dataclass(frozen=True, eq=False)
class ConditionalLikelihood(ExactEquations[Scores]):
    """The conditional likelihood of the units whose outcome varies."""

    tolerance = 1e-4

    def failure(self, point: Scores) -> ConvergenceError:
        return ConvergenceError(
            "The conditional likelihood has no maximum that could be reached.",
            "Look for a regressor or a set of fixed effects that all but predicts the outcome within units, and leave "
            "it out.",
        )

    @cached_property
    def _batches(self) -> list[tuple[kernels.ConditionalForm, kernels.Counts]]:
        trials, successes = outcome_counts(self.design.problem)
        is_binary, found = bool(trials.max() == 1), []
        for part in self.design.parts:
            batch = part.batch
            weight = self.design.problem.sample.weights.values[batch.rows[0]] * batch.is_used
            sizes = batch.present.astype(float) if is_binary else batch.table(trials)
            most_trials = len(sizes) if is_binary else 2 * kernels.MOST_FREQUENCIES
            form = kernels.ConditionalForm(min(most_trials // 2, kernels.MOST_FREQUENCIES), is_binary, part.blocks)
            found.append((form, kernels.Counts(sizes, batch.table(successes), weight)))  # type: ignore[arg-type]
        return found

    @in_float64
    def at(self, theta: np.ndarray) -> Scores:
        design = self.design
        pending = (
            kernels.likelihood(form, counts, eta, part.directions)
            for (form, counts), eta, part in zip(self._batches, design.indices(theta), design.parts, strict=True)
        )
        gradient, information, scores, loglik = np.zeros(design.size), np.zeros((design.size,) * 2), [], 0.0
        in_groups = iter(lambda: list(islice(pending, _BATCHES_IN_FLIGHT)), [])
        for part, found in zip(design.parts, chain.from_iterable(in_groups), strict=True):
            found = jax.device_get(found)
            gradient += design.gather(part, found.score)
            design.add_jacobian(information, part, found)
            scores.append(found.score)
            loglik += float(found.rest)
        information[: design.n_slopes] = information[:, : design.n_slopes].T
        return Scores(design, theta, gradient, information, scores, loglik)
