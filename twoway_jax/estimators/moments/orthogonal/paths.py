"""The paths that a spell's outcomes could take, and their likelihoods as products of matrices.

A cell is an outcome of a row in a state of its lags, and a path visits one cell in each row. So from the table
(cells, G) of log probabilities at G values of the effect, ln f = (the paths' visits) @ (the table).
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.runtime.compiled import computed_once

_MOST_PATHS_IN_ONE_PIECE = 64


class Chain(NamedTuple):
    """How a spell's outcomes lead from cell to cell."""

    length: int  # T
    support: int  # J
    orders: tuple[int, ...] = ()  # of the lags
    classes: tuple[tuple[int, ...], ...] = ()  # for each order, by outcome: those that give the same regressors agree

    @property
    def sizes(self) -> tuple[int, ...]:
        """For each lag, how many of its values the regressors tell apart."""
        return tuple(max(classes) + 1 for classes in self.classes)

    @property
    def n_states(self) -> int:
        """The combinations of the lags' values."""
        return math.prod(self.sizes)

    @property
    def n_cells(self) -> int:
        """Outcomes by rows by states."""
        return self.support * self.length * self.n_states

    def earlier_outcomes(self, order: int) -> np.ndarray:
        """(states,) an outcome, so many periods back, that each state stands for."""
        place = self.orders.index(order)
        firsts = np.unique(self.classes[place], return_index=True)[1]
        return np.asarray(firsts[np.unravel_index(np.arange(self.n_states), self.sizes)[place]])

    def states(self, paths: Any) -> Any:
        """(..., T). A lag that reaches before the spell is the observed one in every state, so any will do there."""
        xp = jnp if isinstance(paths, Array) else np
        states = xp.zeros(paths.shape, np.int32)
        for order, classes, size in zip(self.orders, self.classes, self.sizes, strict=True):
            earlier = xp.roll(paths, order, -1)
            states = states * size + sum((earlier == y) * kind for y, kind in enumerate(classes) if kind)
        return states

    def visits(self, paths: Any, rows: Any = True) -> Any:
        """(..., cells): 1 where a path (..., T) visits the cell in one of the `rows` (T,), else 0."""
        outcome = (paths[..., None, :] == np.arange(self.support)[:, None]) & rows
        state = self.states(paths)[..., None] == np.arange(self.n_states)
        return (outcome[..., None] & state[..., None, :, :]).reshape(*paths.shape[:-1], -1).astype(float)


class Likelihoods(NamedTuple):
    """f_g(Y) for every path. If paths come in two halves, those that meet in one state combine in every way."""

    early: Array  # (meetings, A, G); or the whole paths', (R, G)
    late: Array | None  # (meetings, B, G)

    def mix(self, weights: Array) -> Array:
        """(R,) Σ_g weights_g f_g(Y). With halves, no table of paths by nodes is ever formed."""
        if self.late is None:
            return self.early @ weights
        return jnp.einsum("mag,mbg->mab", self.early, self.late * weights).ravel()

    def gram(self, weights: Array) -> Array:
        """(G, G) Σ_Y weights(Y) f(Y) f(Y)′, for positive weights (R,)."""
        whole = computed_once(jnp.moveaxis(self.early, -1, 0))
        if self.late is not None:  # the early half is the longer, so it makes the inner loop
            late = computed_once(jnp.moveaxis(self.late, -1, 0))
            weights = weights.reshape(*whole.shape[1:], -1).swapaxes(1, 2).ravel()
            whole = (whole[:, :, None] * late[..., None]).reshape(len(whole), -1)
        scaled = computed_once(whole * computed_once(jnp.sqrt(weights)))
        return scaled @ scaled.T


def _exp(values: Array) -> Array:
    """On one long axis: XLA does not vectorise a loop as short as the nodes."""
    return computed_once(jnp.exp(computed_once(values.ravel()))).reshape(values.shape)


class Paths(NamedTuple):
    """The paths that a spell's expectations are summed over."""

    early: Any  # the visits (..., cells) behind `Likelihoods`
    late: Any = None
    log_chance: Any = 0.0  # (R, 1) for drawn paths: ln of how often each is expected among the draws

    def likelihoods(self, table: Array) -> Likelihoods:
        """The paths' likelihoods, from the table (cells, G) of log probabilities."""
        late = None if self.late is None else _exp(self.late @ table)
        return Likelihoods(_exp(self.early @ table - self.log_chance), late)


@cache
def listed(chain: Chain) -> Paths:
    """Every path, in two halves where they are many."""
    length, support, memory = chain.length, chain.support, max(chain.orders, default=0)
    every = np.indices((support,) * length).reshape(length, -1).T
    n_early = (length + memory + 1) // 2
    if len(every) <= _MOST_PATHS_IN_ONE_PIECE or n_early >= length:
        return Paths(chain.visits(every))
    halves = every.reshape(support ** (n_early - memory), support**memory, -1, length)
    is_early = np.arange(length) < n_early
    return Paths(chain.visits(halves[:, :, 0].swapaxes(0, 1), is_early), chain.visits(halves[0], ~is_early))


def draw(chain: Chain, table: Array, mass: Array, y: Array, key: Array, net: Array) -> tuple[Array, Array]:
    """R stratified paths (R, T) from the mixture, of which the first is y, and the log of each one's chance (R, 1).

    Uniform numbers that would have drawn y are moved by each point of a digital `net` (R, T + 1). The net is a group,
    so any of the R paths could have been the observed one. That keeps the moment's mean at zero however few they are.
    """
    n_paths, log_mass = len(net), jnp.log(mass)
    noise = jax.random.uniform(key, (chain.length + 2,))
    chances = jnp.exp(table).reshape(chain.support, chain.length, chain.n_states, -1)
    below = jnp.cumsum(chances, 0) - chances

    def invert(chance: Array, uniform: Array) -> Array:
        return (jnp.cumsum(chance)[:-1] <= uniform[..., None]).sum(-1)

    its_node = invert(jax.nn.softmax(chain.visits(y) @ table + log_mass), noise[0])
    its_cells = (y, np.arange(chain.length), chain.states(y), its_node)
    starts = jnp.append((jnp.cumsum(mass) - mass)[its_node], below[its_cells])
    behind_y = n_paths * (starts + jnp.append(mass[its_node], chances[its_cells]) * noise[1:])
    stratum = jnp.minimum(behind_y.astype(jnp.int32), n_paths - 1)
    uniforms = ((stratum ^ net) + (behind_y - stratum)) / n_paths
    nodes = invert(mass, uniforms[:, 0])

    def draw_row(row: Array, paths: Array) -> Array:
        steps = below[1:, row][:, chain.states(paths)[:, row], nodes]
        return paths.at[:, row].set((steps <= uniforms[:, row + 1]).sum(0).astype(y.dtype))

    paths = jax.lax.fori_loop(0, chain.length, draw_row, jnp.zeros((n_paths, chain.length), y.dtype)).at[0].set(y)
    log_chance = jax.nn.logsumexp(chain.visits(paths) @ table + log_mass, -1, keepdims=True)
    return paths, log_chance + math.log(n_paths)
