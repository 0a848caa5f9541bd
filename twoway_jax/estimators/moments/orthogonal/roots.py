"""Solve the moments: MINPACK's hybrid method until they are nearly zero, and one Newton step with the true Jacobian."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from twoway_jax.errors import ConvergenceError, listing
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations, SpellMoments
from twoway_jax.estimators.moments.orthogonal.prior import admits
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling
from twoway_jax.estimators.moments.orthogonal.spells import Sparse, Spells
from twoway_jax.estimators.moments.orthogonal.variation import Variation
from twoway_jax.problem.problem import Problem

# Distances are in one spell's standard errors, so with N spells a fit's standard error is 1/√N.
_NEAR = 1e-3  # the Jacobian there is the root's to about this share, and the last step leaves its square
_NEAR_IN_A_LARGE_PANEL = 0.2  # in the fit's standard errors. A subsample's Jacobian leaves a few percent of that
_FIRST_STEP = 0.5
_MOST_PASSES = 40
_MOST_SEARCHES = 4
_SMALL_SUBSAMPLE = 0.125  # a share of the spells whose Jacobian costs less than a pass over them all
_SINGULAR = 1e-7
_ADVICE = "Use method='analytical'"


@dataclass(frozen=True, eq=False)
class Root:
    """An estimate of θ, with what its standard errors need."""

    equations: OrthogonalEquations
    theta: np.ndarray
    moments: SpellMoments  # one Newton step before θ
    basis: np.ndarray  # (P, Q) the directions in which θ is estimated
    slope: np.ndarray  # (Q, Q) the mean moment's Jacobian along them
    derivatives: list[np.ndarray] | None = None  # that the slope was made from; a saved root has lost them

    @classmethod
    def one_step(
        cls, equations: OrthogonalEquations, moments: SpellMoments, basis: np.ndarray, slope: np.ndarray
    ) -> "Root":
        """One Newton step from where the moments were taken."""
        theta = moments.theta - basis @ np.linalg.solve(slope, moments.mean @ basis)
        return cls(equations, theta, moments, basis, slope)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.slope)

    def pulls(self, by_spell: Sparse, gradients: np.ndarray) -> np.ndarray:
        """(n, q) how far some moments (n, P) move each of `gradients` θ, per unit of their weight in the mean."""
        return np.asarray(by_spell @ (self.basis @ -(gradients @ self.basis @ self._inverse).T))

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """(n,) each spell's unweighted part in the error of gradient′θ."""
        return self.pulls(self.moments.by_spell, gradient) / self.equations.spells.count


def _whitened_basis(equations: OrthogonalEquations, moments: SpellMoments, directions: np.ndarray) -> np.ndarray:
    """The basis in which the moments' mean square is the identity, which is about minus their Jacobian."""
    square = directions.T @ equations.spells.mean_square(moments.by_spell) @ directions
    if not np.isfinite(square).all():
        raise ConvergenceError(f"The orthogonal estimator's moments are not finite. {_ADVICE}, or a larger `ridge`.")
    scale = np.maximum(np.diagonal(square), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(square * np.outer(scale, scale))
    return np.asarray(directions * scale @ vectors / np.sqrt(np.maximum(values, 1e-6)))


class _Arrived(Exception):
    """Ends MINPACK's search, whose own test is relative to the distance travelled."""


@dataclass(frozen=True, eq=False)
class _Search:
    """The equations along a whitened basis."""

    equations: OrthogonalEquations
    basis: np.ndarray
    advance: Callable[[], None]

    def blamed(self, direction: np.ndarray) -> str:
        """The parameters that a whitened direction moves most, each in its own standard errors."""
        names, basis = self.equations.spells.problem.names, self.basis
        shares = np.abs(basis @ direction)[: len(names)] / np.linalg.norm(basis[: len(names)], axis=1)
        if shares.max(initial=0.0) < 0.3 * np.linalg.norm(direction):
            return "the fixed effects beside the units'"
        return listing(repr(name) for name, share in zip(names, shares, strict=True) if share >= 0.5 * shares.max())

    def slope(self, derivatives: list[np.ndarray]) -> np.ndarray:
        """The mean moment's Jacobian along the basis, which must not be singular."""
        slope = self.basis.T @ self.equations.jacobian(derivatives) @ self.basis
        self.advance()
        _, values, vectors = np.linalg.svd(np.nan_to_num(slope))
        if len(values) and not values[-1] > _SINGULAR * max(values[0], 1.0):
            raise ConvergenceError(
                f"The orthogonal estimator cannot estimate {self.blamed(vectors[-1])}. {_ADVICE}: too few units have "
                "enough consecutive rows, and change their outcome in them."
            )
        return np.asarray(slope)

    def approach(self, start: SpellMoments, slope: np.ndarray, near: float) -> tuple[SpellMoments, bool]:
        """The best point reached from an approximate slope, and whether it is near the root."""
        equations, basis, best, has_moved = self.equations, self.basis, start, False
        inverse = np.linalg.inv(slope)

        def residual(white: np.ndarray) -> np.ndarray:
            nonlocal best, has_moved
            here = start
            if white.any():
                theta, has_moved = start.theta + basis @ white, True
                if not admits(equations.spells, theta) or not np.isfinite((here := equations.at(theta)).mean).all():
                    return np.asarray(2 * best.mean @ basis)  # which shortens the next step
                self.advance()
            if np.linalg.norm(inverse @ (here.mean @ basis)) < near:
                best = here
                raise _Arrived
            best = min(best, here, key=lambda moments: np.linalg.norm(moments.mean @ basis))
            return np.asarray(here.mean @ basis)

        def jacobian(white: np.ndarray) -> np.ndarray:
            """It is asked for at the start, and again when the method's own updates have failed twice."""
            return self.slope(equations.derivatives(start.theta + basis @ white)) if has_moved else slope

        options = {"factor": _FIRST_STEP, "diag": np.ones(len(slope)), "maxfev": _MOST_PASSES}
        with suppress(_Arrived):
            scipy.optimize.root(residual, np.zeros(len(slope)), jac=jacobian, method="hybr", options=options)
            return best, False
        return best, True


def solve(equations: OrthogonalEquations, advance: Callable[[], None]) -> Root:
    """The root nearest the random-effects estimate."""
    directions, here = Variation.of(equations.spells).directions(), equations.at(equations.prior.theta)
    basis, total = _whitened_basis(equations, here, directions), equations.spells.problem.devices.total
    search, slope = _Search(equations, basis, advance), -np.eye(basis.shape[1])
    n_spells, n_sampled = (total(len(one.spells.length)) for one in (equations, equations.on_subsample))
    near = _NEAR if n_sampled == n_spells else _NEAR_IN_A_LARGE_PANEL * np.sqrt(basis.shape[1] / n_spells)
    if n_sampled < _SMALL_SUBSAMPLE * n_spells:
        slope = search.slope(equations.derivatives(here.theta))
    for _ in range(_MOST_SEARCHES):
        here, has_arrived = search.approach(here, slope, near)
        if not has_arrived:
            break
        slope = search.slope(derivatives := equations.derivatives(here.theta))
        root, left = Root.one_step(equations, here, basis, slope), np.linalg.solve(slope, here.mean @ basis)
        if np.linalg.norm(left) < 2 * near and admits(equations.spells, root.theta):
            return replace(root, derivatives=derivatives)
    moved = np.linalg.lstsq(basis, here.theta - equations.prior.theta)[0]
    raise ConvergenceError(
        f"The orthogonal estimator found no solution for {search.blamed(moved if moved.any() else here.mean @ basis)}. "
        f"{_ADVICE}, or a larger `ridge`. This happens with few units that change their outcome, or with two or three "
        "periods."
    )


def step_with_terms(root: Root, wider: Problem, key: np.ndarray) -> Root:
    """One Newton step for a problem with the same rows and further terms, from the root with zeros for those.

    Exogenous terms leave the spells' local parameters as they were, so their moments and derivatives serve again.
    """
    fitted, spells = root.equations, Spells.of(wider)
    places = [wider.names.index(name) for name in fitted.spells.problem.names]
    embedding = np.eye(spells.n_parameters)[:, [*places, *range(len(wider.names), spells.n_parameters)]]
    theta, centres = embedding @ root.moments.theta, fitted.prior.centres[fitted.spells.of_row[spells.first_row]]
    prior = fitted.prior._replace(theta=embedding @ fitted.prior.theta, centres=centres)
    if len(wider.dynamic_columns) == len(fitted.spells.problem.dynamic_columns):
        equations = replace(fitted, spells=spells, prior=prior)
        moments = SpellMoments.of(spells, theta, root.moments.by_local)
        derivatives = root.derivatives or fitted.derivatives(root.moments.theta)
    else:
        equations = OrthogonalEquations(spells, prior, fitted.ridge, Sampling(spells)).with_drawn_paths(key)
        moments, derivatives = equations.at(theta), equations.derivatives(theta)
    added = np.eye(spells.n_parameters)[:, ~embedding.any(1)]
    basis = _whitened_basis(equations, moments, np.hstack([embedding @ root.basis, added]))
    return Root.one_step(equations, moments, basis, _Search(equations, basis, lambda: None).slope(derivatives))
