"""The moments of all spells as a function of θ, and its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy

from twoway_jax.estimators.moments.orthogonal import kernels
from twoway_jax.estimators.moments.orthogonal.lengths import LONGEST, n_drawn
from twoway_jax.estimators.moments.orthogonal.prior import Prior
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling, Subsample
from twoway_jax.estimators.moments.orthogonal.spells import SpellBlock, Spells
from twoway_jax.estimators.moments.parameters import Sparse, membership

_ENTRIES_AT_ONCE = 2**20
_FEWEST_OF_A_KIND = 4  # expected in the subsample. A kind that it missed would count for nothing


@cache
def _net(n_paths: int) -> np.ndarray:
    """(R, LONGEST + 1) the strata of Sobol's first R points, which are a group under exclusive or."""
    from scipy.stats.qmc import Sobol

    return np.asarray(Sobol(LONGEST + 1, scramble=False).random(n_paths) * n_paths, np.int32)


@dataclass(frozen=True, eq=False)
class SpellMoments:
    """The equations at one θ. Their Jacobian costs many passes, and is taken only when it is asked for."""

    equations: "OrthogonalEquations"
    theta: np.ndarray
    by_local: list[np.ndarray]  # for each block, (n, m)
    same_as: "SpellMoments | None" = None  # moments with the same local parameters, whose derivatives serve again

    @cached_property
    def by_spell(self) -> Sparse:
        """(n, P) each spell's moment."""
        return self.equations.spells.in_theta(self.by_local)

    @cached_property
    def values(self) -> np.ndarray:
        """(P,) their mean."""
        return self.equations.spells.mean(self.by_spell)

    @cached_property
    def derivatives(self) -> list[np.ndarray]:
        """For each block of the subsample, (n, m, m) of the spells' moments in their local parameters."""
        return self.equations.derivatives(self.theta) if self.same_as is None else self.same_as.derivatives

    @property
    def jacobian(self) -> np.ndarray:
        """(P, P) minus the mean's derivatives."""
        return -self.equations.jacobian(self.derivatives)

    def parts_of(self, combination: np.ndarray) -> np.ndarray:
        """(rows,) each sample row's weighted part in a combination (P,) of the equations."""
        return self.equations.spells.on_rows(self.by_spell @ combination * self.equations.spells.weight)


@dataclass(frozen=True, eq=False)
class OrthogonalEquations:
    """The orthogonal moments of some spells, under one working prior and one ridge."""

    spells: Spells
    prior: Prior
    ridge: float
    sampling: Sampling

    def with_drawn_paths(self, key: np.ndarray) -> "OrthogonalEquations":
        """Draw paths for the spells that have too many to list. They stay fixed as θ moves."""
        spells, nodes = self.spells, self.prior.nodes

        def drawn(block: SpellBlock) -> SpellBlock:
            length = block.form.chain.length
            if not (n_paths := n_drawn(spells.problem, length)):
                return block
            data, net = block.data._replace(drawn=None), _net(n_paths)[:, : length + 1]
            inputs = (data, block.locals_at(self.prior.theta, self.prior.centres), self.sampling.seeds[block.numbers])
            return replace(
                block, data=data._replace(drawn=spells.run(block, kernels.draws, inputs, nodes, 1, key, net))
            )

        return replace(self, spells=replace(spells, blocks=tuple(map(drawn, spells.blocks))))

    def on(self, subsample: Subsample | None) -> "OrthogonalEquations":
        """The equations of some of the spells, weighted to stand for all."""
        return self if subsample is None else replace(self, spells=self.spells.take(*subsample))

    @cached_property
    def on_subsample(self) -> "OrthogonalEquations":
        """What derivatives are taken on: these very equations, unless the panel is large."""
        return self.on(self.sampling.usual)

    def _by_block(self, program: Callable[..., Any], theta: np.ndarray, differentiates: bool) -> list[np.ndarray]:
        nodes, ridge = self.prior.nodes, np.float64(self.ridge)

        def of_block(block: SpellBlock) -> np.ndarray:
            at = block.locals_at(theta, self.prior.centres)
            passes = at.shape[1] if differentiates else 1
            return np.asarray(self.spells.run(block, program, (block.data, at), nodes, passes, ridge))

        return [of_block(block) for block in self.spells.blocks]

    def at(self, theta: np.ndarray) -> SpellMoments:
        """One pass over the spells."""
        return SpellMoments(self, theta, self._by_block(kernels.moments, theta, False))

    def derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """One differentiated pass over the subsample."""
        return self.on_subsample._by_block(kernels.jacobians, theta, True)

    def jacobian(self, derivatives: list[np.ndarray]) -> np.ndarray:
        """(P, P) of the mean moment, from the subsample's `derivatives`.

        In local parameters, spells with like outcomes have like derivatives. So every spell counts, with its own
        regressors and its kind's mean, and the subsample only corrects that, which has a fraction of its noise.
        """
        spells, sampled = self.spells, self.on_subsample.spells
        total = np.zeros((spells.layout.size,) * 2)
        for block, found, weights in zip(sampled.blocks, derivatives, sampled.by_block(sampled.weight), strict=True):
            if self.sampling.usual is not None:
                (whole,) = (one for one in spells.blocks if one.form == block.form)
                kinds = _kinds(whole, self.sampling.usual.chances[whole.numbers])
                of_sampled = kinds[block.numbers - whole.numbers[0]]
                shares = membership(of_sampled, kinds.max() + 1).T.multiply(weights * (of_sampled > 0)).tocsr()
                means = shares @ found.reshape(len(found), -1) / np.maximum(shares.sum(1), 1e-300)[:, None]
                means = means.reshape(-1, *found.shape[1:])
                total += _in_theta(whole, means, kinds, spells.weight[whole.numbers])
                found = found - means[of_sampled]
            total += _in_theta(block, found, np.arange(len(found)), weights)
        return spells.problem.devices.total(total)


def _kinds(block: SpellBlock, chances: np.ndarray) -> np.ndarray:
    """(n,) codes for a spell's length, whether its outcome changes and, if enough share it, its total. 0 is no kind."""
    y, present = block.data.y, block.data.present
    coarse = 2 * present.sum(1) + ((y != y[:, :1]) & present).any(1)
    kinds = coarse + 2 * (LONGEST + 1) * (1 + y.sum(1, int))
    for fallback in (coarse, 0):
        kinds = np.where(np.bincount(kinds, chances)[kinds] < _FEWEST_OF_A_KIND, fallback, kinds)
    return np.asarray(np.searchsorted(np.union1d(kinds, 0), kinds))


def _in_theta(block: SpellBlock, matrices: np.ndarray, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(P, P) the weighted sum over a block's spells of the `chosen` (n,) derivatives (m, m), by the chain rule."""
    size, n_local = max(_ENTRIES_AT_ONCE // matrices[0].size, 1), matrices.shape[-1]
    total = np.zeros((block.loadings.shape[1],) * 2)
    for first in range(0, len(chosen), size):
        parts = weights[first : first + size, None, None] * matrices[chosen[first : first + size]]
        steps, loadings = np.arange(len(parts) + 1), block.loadings[first * n_local : (first + len(parts)) * n_local]
        diagonal = scipy.sparse.bsr_array((parts, steps[:-1], steps)).tocsr()
        total += (loadings.T @ (diagonal @ loadings)).toarray()
    return total
