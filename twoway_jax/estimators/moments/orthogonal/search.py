"""The search for the orthogonal moments' root: its directions, its measure of distance, and what to say if it fails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twoway_jax.errors import ConvergenceError, listing
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations, SpellMoments
from twoway_jax.estimators.moments.orthogonal.prior import admits
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling
from twoway_jax.estimators.moments.orthogonal.spells import Spells
from twoway_jax.estimators.moments.parameters import Sparse, identified_effects, within_products
from twoway_jax.estimators.moments.roots import Inverse, Root, RootSearch, find_root
from twoway_jax.problem.problem import SEPARATES, Problem

# Distances are in one spell's standard errors, so with N spells a fit's standard error is 1/√N.
_NEAR = 2e-3  # the Jacobian there is the root's to about this share, and the last step leaves its square
_NEAR_IN_A_LARGE_PANEL = 0.4  # in the fit's standard errors. A subsample's Jacobian leaves a few percent of that
_SMALL_SUBSAMPLE = 0.125  # a share of the spells whose Jacobian costs less than a pass over them all
_SINGULAR = 1e-7
_ADVICE = "Use method='analytical'"


def check_lags(problem: Problem) -> None:
    """A lag that the MLE had to drop would leave the paths without their dynamics."""
    for term in (problem.sample.terms[column] for column in problem.sample.dynamic_columns):
        if problem.dropped_terms.get(term) == SEPARATES:
            raise ConvergenceError(
                f"The orthogonal moments cannot identify {term!r}: with the unit effects it predicts some outcomes "
                "perfectly, as a lag always does in spells of two rows.",
                "It needs spells of three or more.",
            )


def _directions(spells: Spells) -> np.ndarray:
    """(P, Q): the common parameters, and the contrasts of the further effects that the units' do not absorb."""
    problem, n_terms = spells.problem, len(spells.problem.terms)
    within, squares = within_products(problem, *spells.columns())
    free = n_terms + identified_effects(within[n_terms:, n_terms:], squares[n_terms:])
    explained = within[:n_terms, free] @ np.linalg.solve(within[np.ix_(free, free)], within[free, :n_terms])
    scale = np.sqrt(squares[:n_terms])
    left, combinations = np.linalg.eigh((within[:n_terms, :n_terms] - explained) / np.outer(scale, scale))
    if (lost := (combinations[:, left < 1e-11] ** 2).sum(1) > 0.01).any():
        terms = listing(map(repr, np.array(problem.term_names)[lost].tolist()))
        raise ConvergenceError(
            f"The orthogonal estimator cannot estimate {terms}.",
            "Leave it out, or use method='analytical'. Beside the other terms and the fixed effects, it does not "
            "change within any run of a unit's consecutive rows.",
        )
    # Contrasts, and not the free levels alone: what differs only between a unit's spells must not move with them.
    contrasts, layout = np.linalg.qr(within[n_terms:, free])[0], spells.layout
    by_category = np.zeros((problem.model.index_dim, layout.size, len(free)))
    for part, places in zip(by_category, layout.places, strict=True):
        part[places[n_terms:]] = contrasts
    return np.hstack([np.eye(layout.size, layout.n_common), *by_category])


@dataclass(frozen=True, eq=False)
class _WhitenedSearch(RootSearch[SpellMoments]):
    """The search along the basis in which the moments' mean square, which is about their Jacobian, is I."""

    equations: OrthogonalEquations
    basis: np.ndarray
    advance: Callable[[], None]

    @classmethod
    def of(cls, start: SpellMoments, directions: np.ndarray, advance: Callable[[], None]) -> "_WhitenedSearch":
        square = directions.T @ start.equations.spells.mean_square(start.by_spell) @ directions
        if not np.isfinite(square).all():
            raise ConvergenceError(
                "The orthogonal estimator's moments are not finite.", f"{_ADVICE}, or a larger `ridge`."
            )
        scale = np.maximum(np.diagonal(square), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(square * np.outer(scale, scale))
        return cls(start.equations, directions * scale @ vectors / np.sqrt(np.maximum(values, 1e-6)), advance)

    @cached_property
    def counts(self) -> np.ndarray:
        """The numbers of all hosts' spells, and of those in the subsample."""
        lengths = [len(one.spells.length) for one in (self.equations, self.equations.on_subsample)]
        return self.equations.spells.problem.devices.total(lengths)

    @property
    def tolerance(self) -> float:
        n_spells, n_sampled = self.counts
        return _NEAR if n_sampled == n_spells else _NEAR_IN_A_LARGE_PANEL * (self.basis.shape[1] / n_spells) ** 0.5

    def length(self, step: np.ndarray) -> float:
        return float(np.linalg.norm(step))

    def at(self, theta: np.ndarray) -> SpellMoments | None:
        self.advance()
        return self.equations.at(theta) if admits(self.equations.spells, theta) else None

    def _blamed(self, direction: np.ndarray) -> str:
        """The parameters that a whitened direction moves most, each in its own standard errors."""
        names, basis = self.equations.spells.problem.names, self.basis
        shares = np.abs(basis @ direction)[: len(names)] / np.linalg.norm(basis[: len(names)], axis=1)
        if shares.max(initial=0.0) < 0.3 * np.linalg.norm(direction):
            return "the fixed effects beside the units'"
        return listing(repr(name) for name, share in zip(names, shares, strict=True) if share >= 0.5 * shares.max())

    def inverse_at(self, point: SpellMoments) -> Inverse:
        inverse = Inverse.of(point, self.basis)
        self.advance()
        _, values, vectors = np.linalg.svd(np.nan_to_num(inverse.square))
        if len(values) and not values[-1] > _SINGULAR * max(values[0], 1.0):
            raise ConvergenceError(
                f"The orthogonal estimator cannot estimate {self._blamed(vectors[-1])}.",
                f"{_ADVICE}: too few units have enough consecutive rows, and change their outcome in them.",
            )
        return inverse

    def failure(self, point: SpellMoments) -> ConvergenceError:
        moved = np.linalg.lstsq(self.basis, point.theta - self.equations.prior.theta)[0]
        blamed = self._blamed(moved if moved.any() else point.values @ self.basis)
        return ConvergenceError(
            f"The orthogonal estimator found no solution for {blamed}.",
            f"{_ADVICE}, or a larger `ridge`. This happens with few units that change their outcome, or with two or "
            "three periods.",
        )


def solve(equations: OrthogonalEquations, advance: Callable[[], None]) -> Root[SpellMoments]:
    """The root nearest the random-effects estimate."""
    directions, start = _directions(equations.spells), equations.at(equations.prior.theta)
    search = _WhitenedSearch.of(start, directions, advance)
    n_spells, n_sampled = search.counts
    is_cheap = n_sampled < _SMALL_SUBSAMPLE * n_spells
    guess = search.inverse_at(start) if is_cheap else Inverse(search.basis, np.eye(search.basis.shape[1]))
    root = find_root(search, start, guess)
    if not admits(equations.spells, root.theta):
        raise search.failure(root.point)
    return root


def step_with_terms(
    point: SpellMoments, spells: Spells, embedding: Sparse, directions: np.ndarray, key: np.ndarray
) -> Root[SpellMoments]:
    """One Newton step for the spells of a problem with further terms, from a point with zeros for those.

    Exogenous terms leave the spells' local parameters as they were, so their moments and derivatives serve again.
    """
    fitted, theta = point.equations, embedding @ point.theta
    centres = fitted.prior.centres[fitted.spells.of_row[spells.first_row]]
    prior = fitted.prior._replace(theta=embedding @ fitted.prior.theta, centres=centres)
    if len(spells.problem.dynamic_columns) == len(fitted.spells.problem.dynamic_columns):
        start = SpellMoments(replace(fitted, spells=spells, prior=prior), theta, point.by_local, same_as=point)
    else:
        start = OrthogonalEquations(spells, prior, fitted.ridge, Sampling(spells)).with_drawn_paths(key).at(theta)
    return Root.one_step(start, _WhitenedSearch.of(start, directions, lambda: None).inverse_at(start))
