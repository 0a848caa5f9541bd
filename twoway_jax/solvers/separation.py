"""Find the rows that regressors and effects together predict perfectly.

A row at an end of the outcome's range has a margin: its index, signed so that more fits better. A multinomial row has
one against each other category. Rows are separated if some direction in θ raises their margins, lowers none, and leaves
the index of every other row alone. The likelihood then rises for ever along it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.core.pruning import CLOSED
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.solvers.newton import Maximum
from twoway_jax.solvers.rank import LEAST_SHARE, in_index_alone, is_sound

# In the index. At a maximum the last step is under 1e-5 standard errors, and under separation each is 0.1 to 1.
LONG_STEP = 1e-3
_MOST_PASSES = 500
_EXACT, _CLEAR = 1e-9, 1e-5  # margins start at one


def _largest(values: Array) -> float:
    """Of the part that this host holds."""
    return max(np.abs(np.asarray(shard.data)).max() for shard in values.addressable_shards)


def _is_suspect(problem: Problem, found: Maximum) -> bool:
    """A short Newton step proves that a maximum exists, unless the factor has lost the direction that runs off."""
    model, step = problem.model, found.last_step
    assert step is not None
    if not is_sound(model, found) or np.asarray(found.arrow.corner.free).sum() < int(found.first_rank):
        return True
    # Pruning has seen to it that no one group runs off by itself, but for its choice set.
    sides = problem.panel.layout.sides[0 if model.outcome.vector_index else 1 :]
    moves = [_largest(step.effects[side]) for side in sides]
    slopes = np.asarray(step.common)[: model.index_dim * len(problem.terms)].reshape(model.index_dim, -1)
    moves.append((np.abs(slopes) @ np.ptp(problem.sample.x, axis=1)[problem.terms]).max())
    return bool(problem.devices.total(max(moves) > LONG_STEP))


def _normals(model: Model, panel: Panel) -> Array:
    """(M, d, S, C): the margins' gradients in the index. Zero where there is no margin."""
    if not model.outcome.vector_index:
        return (panel.kept * jnp.where(model.end_of(panel.y, panel.columns) < 0, -1.0, 1.0))[None, None]
    assert panel.closure is not None
    chosen = panel.y == jnp.arange(1, model.support)[:, None, None]
    normals = chosen - jnp.eye(model.support)[:, 1:, None, None]
    is_open = (normals * panel.closure).sum(1) < CLOSED / 2
    return normals * (is_open & panel.kept)[:, None]


def _candidates(model: Model, panel: Panel, found: Maximum, normals: Array) -> Array:
    """(M, S, C): the margins that may be infinite. A search that has converged has made theirs large."""
    if model.outcome.vector_index:
        margins = (normals * panel.index(model, found.params)).sum(1)
        return (normals != 0).any(1) & ~(found.converged & (margins < 3))
    curvature = found.arrow.curvature[0]
    at_an_end = model.end_of(panel.y, panel.columns) != 0
    telling = curvature > jnp.maximum(1e-2 * curvature.sum() / panel.kept.sum(), 1e-6)
    return panel.kept & at_an_end & ~(found.converged & telling)


class _Pass(NamedTuple):
    margins: Array
    wanted: Array
    held: Array  # the candidates that are pressed against zero
    finished: Array
    certain: Array
    number: Array


@compiled
def _rectify(model: Model, panel: Panel, found: Maximum) -> Array:
    """(S, C) separated rows: some, if there are any.

    The iterative rectifier of Correia, Guimarães and Zylkin: fit margins of one for the candidates and, with much more
    weight, of zero for the rest; cut the fit off at zero; repeat. Holding the negative ones at zero too speeds it up.
    A pass never lowers the inner product with a separating direction, so once all margins are under one there is none.
    """
    normals = _normals(model, panel)
    loose = _candidates(model, panel, found, normals)
    pull = jnp.maximum(1e-6, 1e-8 * panel.kept.sum())  # as small as the factor's ridge allows
    movable = jnp.ones(model.index_dim * len(panel.x), bool)

    def advance(last: _Pass) -> _Pass:
        firm = ~loose | last.held
        curvature = jnp.einsum("msc,masc,mbsc->absc", pull * loose + firm, normals, normals)
        force = pull * loose * (last.wanted - last.margins) - firm * last.margins
        arrow = arrows.factor(panel, in_index_alone(curvature), movable)
        step = arrows.solve(arrow, panel.layout, panel.gather((force[:, None] * normals).sum(0), jnp.zeros(0)))
        step = Params(jnp.append(step.common, jnp.zeros(model.n_extras)), step.effects)
        margins = last.margins + (normals * panel.linear_index(model, step)).sum(1)

        freed = last.held & (margins > 1e-3 * pull)
        settled, remains = ~freed.any(), margins.max() > 0.5
        certain = settled & remains & (jnp.where(loose, -margins, jnp.abs(margins)).max() < _EXACT)
        return _Pass(
            margins,
            wanted=jnp.where(settled, jnp.maximum(margins, 0.0), last.wanted),
            held=jnp.where(settled, last.held | (loose & (margins < 0)), last.held & ~freed),
            finished=certain | (settled & ~remains),
            certain=certain,
            number=last.number + 1,
        )

    no = jnp.array(False)
    first = _Pass(jnp.zeros(loose.shape), loose.astype(float), jnp.zeros_like(loose), no, no, jnp.array(0))
    last = lax.while_loop(lambda one: ~one.finished & (one.number < _MOST_PASSES), advance, first)
    return last.certain & (last.margins > _CLEAR).any(0)


def _short_of_a_category(problem: Problem, found: Maximum) -> np.ndarray | None:
    """The rows of a thin level in whose choice sets some category is closed, so that its slope there has no data."""
    model, size = problem.model, problem.model.index_dim * len(problem.terms)
    if model.index_dim == 1 or not size or problem.panel.basis or problem.devices.n_hosts > 1:
        return None
    scale = np.tile(
        np.asarray(found.first_diagonal)[:size].reshape(model.index_dim, -1).sum(0) ** -0.5, model.index_dim
    )
    values, vectors = np.linalg.eigh(np.asarray(found.first_profiled)[:size, :size] * scale * scale[:, None])
    free_slopes = (vectors.T[values < LEAST_SHARE] * scale).reshape(-1, len(problem.terms))
    if not len(free_slopes):
        return None
    index = free_slopes @ problem.sample.x[problem.terms]
    distance = np.abs(index - np.median(index[:, problem.kept], axis=1, keepdims=True)).max(0)
    rows = problem.kept & (distance > _CLEAR * distance.max())
    return rows if 0 < rows.sum() < problem.n_kept / 2 else None


def separated_rows(problem: Problem, found: Maximum) -> np.ndarray | None:
    """(n,), or None if there are none. `found` is where Newton's method stopped; after a clean stop this is free."""
    if problem.model.ends == (None, None) or not _is_suspect(problem, found):
        return None
    if (rows := _short_of_a_category(problem, found)) is not None:
        return rows
    rows = problem.placement.rows(_rectify(problem.model, problem.panel, found))
    return rows if problem.devices.total(rows.any()) else None
