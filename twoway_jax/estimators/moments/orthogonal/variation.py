"""The design's variation within spells: the directions in which θ can be estimated, and which spells inform them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from twoway_jax.errors import ConvergenceError, listing
from twoway_jax.estimators.moments.orthogonal.spells import Sparse, Spells, design_of, membership

_COLUMNS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Variation:
    """The regressors and the further sets' indicators, against their means in each spell."""

    spells: Spells
    design: Sparse  # (rows in spells, K + levels)
    in_spell: Sparse  # (n, those rows)

    @classmethod
    def of(cls, spells: Spells) -> "Variation":
        """The variation in these spells' rows."""
        rows = np.flatnonzero(spells.of_row >= 0)
        return cls(spells, design_of(spells.problem)[rows], membership(spells.of_row[rows], len(spells.length)).T)

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' cross products within spells, and each one's plain square."""
        total, sums = self.spells.problem.devices.total, self.in_spell @ self.design
        plain = total((self.design.T @ self.design).toarray())
        return plain - total((sums.T @ sums.multiply(1 / self.spells.length[:, None])).toarray()), np.diagonal(plain)

    def directions(self) -> np.ndarray:
        """(P, Q): the common parameters, and the contrasts of the further effects that the units' do not absorb."""
        problem, (within, squares) = self.spells.problem, self._products
        n_terms = len(problem.terms)
        values, vectors = np.linalg.eigh(within[n_terms:, n_terms:])
        varies = values > 1e-9 * squares[n_terms:].max(initial=0.0)
        explained = within[:n_terms, n_terms:] @ vectors[:, varies] / np.sqrt(values[varies])
        scale = np.sqrt(squares[:n_terms])
        rest = (within[:n_terms, :n_terms] - explained @ explained.T) / np.outer(scale, scale)
        left, combinations = np.linalg.eigh(rest)
        if (lost := (combinations[:, left < 1e-11] ** 2).sum(1) > 0.01).any():
            terms = listing(map(repr, np.array(problem.term_names)[lost].tolist()))
            raise ConvergenceError(
                f"The orthogonal estimator cannot estimate {terms}: leave it out, or use method='analytical'. Beside "
                "the other terms and the fixed effects, it does not change within any run of a unit's consecutive rows."
            )
        dim, sizes = problem.model.index_dim, [len(problem.labels(side)) for side in problem.further_sides]
        by_set = [np.kron(np.eye(dim), part) for part in np.split(vectors[:, varies], np.cumsum(sizes)[:-1])]
        return np.asarray(scipy.linalg.block_diag(np.eye(len(problem.names)), np.vstack(by_set)))

    def leverages(self) -> np.ndarray:
        """(n,) each spell's share in the variation, summed over its independent directions."""
        within, squares = self._products
        scale = np.where(squares > 0, squares, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(within * np.outer(scale, scale))
        whitening = scale[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
        found = np.zeros(len(self.spells.length))
        for first in range(0, whitening.shape[1], _COLUMNS_AT_ONCE):
            by_row = self.design @ whitening[:, first : first + _COLUMNS_AT_ONCE]
            found += self.in_spell @ (by_row**2).sum(1) - ((self.in_spell @ by_row) ** 2).sum(1) / self.spells.length
        return np.maximum(found, 0.0)
