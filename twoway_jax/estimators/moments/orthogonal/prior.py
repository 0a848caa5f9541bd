"""The working prior α ~ N(c′w, Σ), fitted as correlated random effects, and the nodes that stand for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from twoway_jax.errors import ConvergenceError
from twoway_jax.estimators.moments.orthogonal import kernels
from twoway_jax.estimators.moments.orthogonal.cells import Nodes
from twoway_jax.estimators.moments.orthogonal.kernels import Integral
from twoway_jax.estimators.moments.orthogonal.sampling import Sampling
from twoway_jax.estimators.moments.orthogonal.spells import SpellBlock, Spells
from twoway_jax.estimators.moments.parameters import Sparse


class NodeRule(NamedTuple):
    """How far the nodes reach, and how fine they are."""

    reach: float  # in the prior's standard deviations
    spacing: float  # at most, in the smallest posterior standard deviation
    counts: tuple[int, ...]  # along an axis; few, so that similar panels share compiled code


# By the effect's dimension. The work grows with the square of the nodes, so the larger grids are coarser.
_RULES = {
    1: NodeRule(4.0, 1.2, (16, 20, 24, 32, 40, 48, 64, 96, 128)),
    2: NodeRule(3.75, 1.6, (8, 10, 12, 16, 20, 24)),
    3: NodeRule(3.5, 1.8, (6, 8, 10)),
    4: NodeRule(3.25, 1.8, (5, 6, 7)),
}
_SHRINKAGE = 1e-5  # of c and the effects. It settles redundant ones, and holds those that would run off
_NARROWEST = 0.25  # in one row's standard error. A narrower prior would guard against no other
_TOLERANCE = 1e-4  # in one spell's standard errors
_ROUNDS = (4, 40, 40)  # the most steps in each. The metric is taken anew between them


class Prior(NamedTuple):
    """A normal law for each spell's effect, with the unit's mean index counted in the effect."""

    theta: np.ndarray  # (P,) the random-effects estimate
    centres: np.ndarray  # (n, d) c′w
    root: np.ndarray  # (d, d) of Σ
    curvature: np.ndarray  # (d, d) that of the spell with the narrowest posterior
    n_along: int  # nodes along an axis
    spread: float = 1.0  # a wider prior on the same nodes

    @property
    def nodes(self) -> Nodes:
        """The grid and the masses that stand for this prior."""
        grid = _grid(len(self.root), self.n_along)
        mass = np.exp(-0.5 * (grid**2).sum(0) / self.spread**2)
        return Nodes(grid, mass / mass.sum(), self.root)  # type: ignore[arg-type]

    @property
    def coarseness(self) -> float:
        """The nodes' spacing over the widest that the rule allows."""
        rule = _RULES[len(self.root)]
        precision = 1 + np.linalg.eigvalsh(self.root.T @ self.curvature @ self.root)[-1]
        return float(2 * rule.reach / (self.n_along - 1) * np.sqrt(max(precision, 1.0)) / rule.spacing)

    def with_enough_nodes(self) -> "Prior":
        """This prior on the fewest nodes that are fine enough, or else the most allowed."""
        finer = [self._replace(n_along=count) for count in _RULES[len(self.root)].counts if count >= self.n_along]
        return next((prior for prior in finer if prior.coarseness <= 1), finer[-1])


@cache
def _grid(dim: int, count: int) -> np.ndarray:
    """(d, G) even nodes within a ball."""
    reach = _RULES[dim].reach
    grid = np.linspace(-reach, reach, count)[np.indices((count,) * dim).reshape(dim, -1)]
    return np.ascontiguousarray(grid[:, (grid**2).sum(0) <= 1.07 * reach**2])


def _covariates(spells: Spells) -> np.ndarray:
    """w (n, W): 1, then the unit's means of the exogenous columns and the spell's first lags, standardised."""
    problem, sample = spells.problem, spells.problem.sample
    columns = [*sample.x[problem.terms], *sample.columns.values(), *([] if sample.offset is None else [sample.offset])]
    units = sample.unit[problem.kept]
    w = np.empty((len(spells.length), len(columns)))
    for place, column in enumerate(columns):
        if place in problem.dynamic_columns:
            w[:, place] = column[spells.first_row]
        else:
            w[:, place] = np.bincount(units, column[problem.kept])[spells.unit] / np.bincount(units)[spells.unit]
    # Against the column's own size: one that is centred within units has means of mere rounding.
    squares = problem.devices.total(np.array([column[problem.kept] @ column[problem.kept] for column in columns]))
    size = np.sqrt(squares / problem.n_kept)
    w -= spells.mean(w)
    spread = np.sqrt(spells.mean(w**2))
    varies = spread > 1e-9 * size
    return np.column_stack([np.ones(len(w)), w[:, varies] / spread[varies]])


def integrate(spells: Spells, theta: np.ndarray, centres: np.ndarray, nodes: Nodes) -> list[Integral]:
    """The random-effects likelihood of each block's spells."""

    def of_block(block: SpellBlock) -> Integral:
        inputs = block.data._replace(drawn=None), block.locals_at(theta, centres)
        return Integral(*spells.run(block, kernels.integrals, inputs, nodes, 0.1))

    return [of_block(block) for block in spells.blocks]


class _Height(NamedTuple):
    at: np.ndarray
    value: float  # minus infinity where the parameters are not admitted
    gradient: np.ndarray
    scores: Sparse  # (n, parameters)
    curvature: np.ndarray  # (n, d, d)


@dataclass(frozen=True, eq=False)
class _RandomEffects:
    """The integrated likelihood as a function of θ, then c (W, d), then the lower triangle of Σ's root.

    The further effects enter in levels here, as the regressors' means do through c, so that the centres take them in.
    """

    spells: Spells  # all of them
    fitted_on: Spells
    w: np.ndarray
    advance: Callable[[], None]

    @property
    def dim(self) -> int:
        return self.spells.problem.model.index_dim

    @cached_property
    def is_effect(self) -> np.ndarray:
        return np.arange(self.spells.layout.size) >= self.spells.layout.n_common

    @cached_property
    def start(self) -> np.ndarray:
        zeros = np.zeros(self.is_effect.sum() + self.w.shape[1] * self.dim)
        return np.concatenate([self.spells.problem.start.common, zeros, np.eye(self.dim)[np.tril_indices(self.dim)]])

    @cached_property
    def shrinkage(self) -> np.ndarray:
        intercept = np.zeros(self.dim)  # not shrunk, so that no centring of the regressors matters
        rest = np.ones(len(self.start) - len(self.is_effect) - self.dim)
        return _SHRINKAGE * np.concatenate([self.is_effect, intercept, rest])

    def unpack(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ, the centres and the root."""
        spells, problem, lower = self.spells, self.spells.problem, np.tril_indices(self.dim)
        theta, slopes, entries = np.split(at, [spells.layout.size, len(at) - len(lower[0])])
        root = np.zeros((self.dim, self.dim))
        root[lower] = entries
        level = 0.0 if problem.sample.offset is None else -spells.mean(problem.sample.offset[spells.first_row])
        centres = self.w @ slopes.reshape(-1, self.dim) + spells.mean_index(theta * self.is_effect)[spells.unit]
        return theta, centres + level + problem.model.first_cutoff, root

    def height(self, at: np.ndarray, prior: Prior) -> _Height:
        """On the prior's nodes."""
        spells, (theta, centres, root) = self.fitted_on, self.unpack(at)
        parts = integrate(spells, theta, centres, prior._replace(root=root).nodes)
        self.advance()
        by_centre = np.concatenate([part.by_local[:, -self.dim :] for part in parts])
        by_theta = spells.in_theta([np.asarray(part.by_local) for part in parts])
        for means, slope in zip(spells.unit_means, by_centre.T, strict=True):
            by_theta += means[spells.unit].multiply(slope[:, None]).multiply(self.is_effect)
        by_slopes = (self.w[spells.numbers, :, None] * by_centre[:, None]).reshape(len(by_centre), -1)
        by_root = np.concatenate([part.by_root for part in parts])[:, *np.tril_indices(self.dim)]
        scores = scipy.sparse.hstack([by_theta, scipy.sparse.csr_array(np.hstack([by_slopes, by_root]))], "csr")
        value = float(spells.mean(np.concatenate([part.loglik for part in parts]))) - 0.5 * self.shrinkage @ at**2
        gradient = spells.mean(scores) - self.shrinkage * at
        if not (np.isfinite(gradient.sum() + value) and admits(spells, theta)):
            value, gradient = -np.inf, np.zeros(len(at))
        return _Height(at, value, gradient, scores, np.concatenate([part.curvature for part in parts]))

    def climb(self, at: np.ndarray, prior: Prior) -> _Height:
        """Any prior will do for the estimator, so a search that stalls just ends."""
        top = self.height(at, prior)
        if not np.isfinite(top.value):
            raise ConvergenceError("The orthogonal estimator cannot start from this offset.", "Rescale it.")
        for n_steps in _ROUNDS:
            top, has_ended = self._round(top, prior, n_steps)
            if has_ended:
                break
        return top

    def _round(self, start: _Height, prior: Prior, n_steps: int) -> tuple[_Height, bool]:
        """BFGS, in coordinates in which the scores' mean square is the identity: its first step is then BHHH's."""
        square, top = self.fitted_on.mean_square(start.scores), start
        root = np.linalg.cholesky(square + np.diag(self.shrinkage + 1e-9 * np.diagonal(square) + 1e-300))

        def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal top
            step = scipy.linalg.solve_triangular(root, white, trans="T", lower=True)
            here = self.height(start.at + step, prior) if step.any() else start
            top = here if here.value > top.value else top
            return -here.value, -scipy.linalg.solve_triangular(root, here.gradient, lower=True)

        options = {"gtol": _TOLERANCE, "norm": 2, "maxiter": n_steps}
        with np.errstate(invalid="ignore"):  # the line search meets infinite losses
            found = scipy.optimize.minimize(loss, np.zeros(len(root)), jac=True, method="BFGS", options=options)
        return top, found.success or top is start


def _widened(spells: Spells, root: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root, no narrower than the floor, and the curvature that leaves the narrowest posterior."""
    devices = spells.problem.devices
    by_row = devices.from_each_host((np.linalg.eigvalsh(curvature)[:, -1] / spells.length).max()).max()
    variances, axes = np.linalg.eigh(root @ root.T)
    root = np.linalg.cholesky(axes * np.maximum(variances, _NARROWEST**2 / by_row) @ axes.T)

    def sharpest(candidates: np.ndarray) -> np.ndarray:
        return np.asarray(candidates[np.linalg.eigvalsh(root.T @ candidates @ root)[:, -1].argmax()])

    return root, sharpest(devices.from_each_host(sharpest(curvature)))


def fit_prior(sampling: Sampling, advance: Callable[[], None]) -> Prior:
    """Maximise the integrated likelihood, on more nodes whenever the estimate asks for them."""
    spells = sampling.spells
    fitted_on = spells if sampling.usual is None else spells.take(*sampling.usual)
    model = _RandomEffects(spells, fitted_on, _covariates(spells), advance)
    at = model.start
    prior = Prior(*model.unpack(at), curvature=np.zeros((model.dim, model.dim)), n_along=_RULES[model.dim].counts[0])
    while True:
        top = model.climb(at, prior)
        at, (theta, centres, root) = top.at, model.unpack(top.at)
        fitted = Prior(theta, centres, *_widened(fitted_on, root, top.curvature), prior.n_along)
        prior = fitted.with_enough_nodes()
        if prior.n_along == fitted.n_along or fitted.coarseness < 1.25:
            return prior


def admits(spells: Spells, theta: np.ndarray) -> bool:
    """Whether the cutoffs and the family's own parameters meet their constraints."""
    problem = spells.problem
    return not problem.model.n_extras or bool(kernels.admits(problem.model, theta[: len(problem.names)]))


def other_priors(spells: Spells, prior: Prior) -> dict[str, Prior]:
    """Working priors under which the estimates should be much the same."""
    mean = spells.mean(prior.centres)
    explained = spells.problem.devices.total((prior.centres - mean).T * spells.weight @ (prior.centres - mean))
    root = np.linalg.cholesky(prior.root @ prior.root.T + explained)
    return {
        "wider prior": prior._replace(spread=1.5),
        "prior without covariates": prior._replace(centres=0 * prior.centres + mean, root=root).with_enough_nodes(),
    }
