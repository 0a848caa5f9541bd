"""Solve estimating equations in θ by Newton's method, and turn their root into influences."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import scipy

from twoway_jax.errors import ConvergenceError
from twoway_jax.solvers.newton import backtrack, on_host

_MOST_STEPS, _MOST_COSTLY_STEPS = 60, 10  # by a true Jacobian, where each pass gives one and where it does not
_SHORTEST_STEP = 1e-3  # as a share of Newton's
_MOST_GUESSED_STEPS = 12  # in a row
_MOST_GROWTH = 3.0  # from one guessed step to the next. A step that overshoots still mends the guess


class Evaluation(Protocol):
    """The equations at one θ. There is one for each of its entries."""

    @property
    def theta(self) -> np.ndarray:
        """(P,) where they were evaluated."""

    @property
    def values(self) -> np.ndarray:
        """(P,) the equations, which are zero at the root."""

    @property
    def jacobian(self) -> np.ndarray:
        """(P, P) minus their derivatives. A row is an equation."""

    def parts_of(self, combination: np.ndarray) -> np.ndarray:
        """(rows,) each sample row's weighted part in a combination (P,) of the equations."""


Evaluated = TypeVar("Evaluated", bound=Evaluation)


@dataclass(frozen=True, eq=False)
class Inverse:
    """A Jacobian's inverse along the directions in which θ is estimated. It moves in no other."""

    basis: Any  # (P, Q) those directions, dense or sparse
    square: np.ndarray  # (Q, Q) the Jacobian along them

    @classmethod
    def of(cls, point: Evaluation, basis: Any) -> "Inverse":
        """The inverse of a point's Jacobian."""
        return cls(basis, basis.T @ point.jacobian @ basis)

    @cached_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scale = 1 / np.sqrt(np.maximum(np.abs(self.square.diagonal()), np.finfo(float).tiny))
        factor, order, _ = scipy.linalg.lapack.dgetrf(self.square * scale * scale[:, None])
        return factor, order, scale

    def along(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """As `times`, in the coordinates (..., Q) of the basis."""
        if not (vectors := vectors @ self.basis).size:
            return vectors
        factor, order, scale = self._factored
        solved = scipy.linalg.lu_solve((factor, order), (vectors * scale).T, transposed, check_finite=False)
        return np.asarray(solved.T * scale)

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The inverse, or its transpose, times each of the vectors (..., P)."""
        return np.asarray(self.along(vectors, transposed) @ self.basis.T)

    def updated(self, step: np.ndarray, fall: np.ndarray) -> "Inverse":
        """Broyden's least change of the Jacobian under which a step (Q,) makes the equations fall so far (P,)."""
        miss = fall @ self.basis - self.square @ step
        return replace(self, square=self.square + np.outer(miss, step / (step @ step)))


@dataclass(frozen=True, eq=False)
class Root(Generic[Evaluated]):
    """An estimate of θ, with what its standard errors need."""

    theta: np.ndarray
    point: Evaluated  # at θ, or one Newton step before it
    inverse: Inverse

    @classmethod
    def one_step(cls, point: Evaluated, inverse: Inverse) -> "Root[Evaluated]":
        """One Newton step from a point."""
        return cls(point.theta + inverse.times(point.values), point, inverse)

    def parts_along(self, gradient: np.ndarray) -> np.ndarray:
        """(rows,) each row's weighted part in the error of the function of θ that has this gradient (P,)."""
        return self.point.parts_of(self.inverse.times(gradient, transposed=True))


class RootSearch(Protocol[Evaluated]):
    """What Newton's method asks of an estimator."""

    @property
    def tolerance(self) -> float:
        """The search ends with a step that is shorter than this. Newton's method leaves about its square."""

    def length(self, step: np.ndarray) -> float:
        """How long a step (Q,) along the basis is."""

    def at(self, theta: np.ndarray) -> Evaluated | None:
        """One pass over the rows; None where θ is not admitted."""

    def inverse_at(self, point: Evaluated) -> Inverse:
        """The inverse of the true Jacobian."""

    def failure(self, point: Evaluated) -> ConvergenceError:
        """What to raise when the search can get no further than this."""


def _next_length(search: RootSearch[Evaluated], inverse: Inverse, point: Evaluated | None) -> float:
    """Of the step from a point; infinite where there is none."""
    if point is None or not np.isfinite(point.values).all():
        return np.inf
    step = inverse.along(point.values)
    return search.length(step) if np.isfinite(step).all() else np.inf


def _by_guess(search: RootSearch[Evaluated], point: Evaluated, guess: Inverse) -> Evaluated:
    """As near to the root as whole steps lead, by a Jacobian that each of them updates."""
    best = point
    shortest = length = _next_length(search, guess, point)
    for _ in range(_MOST_GUESSED_STEPS):
        if not search.tolerance / 2 <= length < np.inf:  # half, so that one true Jacobian is mostly enough
            break
        step = guess.along(point.values)
        trial = search.at(point.theta + guess.basis @ step)
        if trial is None or not _next_length(search, guess, trial) < _MOST_GROWTH * length:
            break
        point, guess = trial, guess.updated(step, point.values - trial.values)
        if (length := _next_length(search, guess, point)) < shortest:
            best, shortest = point, length
    return best


def find_root(search: RootSearch[Evaluated], point: Evaluated, guess: Inverse | None = None) -> Root[Evaluated]:
    """The root nearest to a point.

    A step is shortened until the next one, by the same Jacobian, would be shorter (Deuflhard's test), which no scaling
    of the equations affects. An estimator whose Jacobian costs many passes gives a `guess` at it, and goes as far as
    it can by that guess, or by the last true Jacobian, before it takes another.
    """

    def attempt(share: float) -> tuple[Any, bool]:
        trial = search.at(point.theta + share * step)
        return trial, _next_length(search, inverse, trial) < (1 - share / 4) * length

    for _ in range(_MOST_STEPS if guess is None else _MOST_COSTLY_STEPS):
        point = point if guess is None else _by_guess(search, point, guess)
        inverse = search.inverse_at(point)
        if (length := _next_length(search, inverse, point)) < search.tolerance:
            return Root.one_step(point, inverse)
        step = inverse.times(point.values)
        if not np.isfinite(length) or not (found := backtrack(attempt, point, _SHORTEST_STEP, on_host)).accepted:
            break
        point, guess = found.point, None if guess is None else inverse
    raise search.failure(point)
