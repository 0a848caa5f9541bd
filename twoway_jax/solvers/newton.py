"""Maximum likelihood by Newton's method on the arrow factor, with a backtracking line search."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.derivatives import information, row_derivatives
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor import coupling
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, add, choose, dot
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs
from twoway_jax.solvers import floors

T = TypeVar("T")

SHRINKAGE = 0.4
SHORTEST = 1e-9
MAX_STEPS = 300
# On g' J⁻¹ g, the squared distance to the maximum in standard errors, which no unit of measure affects.
# It sums over all effects, so a large panel's may be larger: each standard error is then far smaller too.
_TOLERANCE, _TOLERANCE_PER_CELL = 1e-10, 3e-13
# A long panel's total hides one unit's overshoot from the line search, so each unit's own step is bounded.
_LONGEST_OWN_STEP = 2.0
# A scale or a dispersion means little until the effects and slopes have been fitted roughly.
_STEPS_BEFORE_EXTRAS = 2
# Where the corner is iterated on: a step needs few digits, and so does the factor while the maximum is still far.
_STEP_PRECISION, _FAR = 1e-3, 1.0


class Trial(NamedTuple, Generic[T]):
    """Where a line search stands."""

    point: T  # the last one tried
    length: Any  # of the next step, as a share of the whole
    accepted: Any
    count: Any  # of the points tried


def on_host(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` in plain Python, for a search whose trials are programs of their own."""
    while unfinished(state):
        state = advance(state)
    return state


def backtrack(
    attempt: Callable[[Any], tuple[T, Any]], like: T, shortest: float = SHORTEST, loop: Any = lax.while_loop
) -> Trial[T]:
    """Shorten a step until it is accepted, or shorter than `shortest`.

    `attempt(length)` gives the point so far along the step, and whether it will do. `like` is any such point.
    """

    def shorten(last: Trial[T]) -> Trial[T]:
        point, accepted = attempt(last.length)
        return Trial(point, SHRINKAGE * last.length, accepted, last.count + 1)

    def unfinished(last: Trial[T]) -> Any:
        return (last.accepted ^ True) & (last.length > shortest)

    return loop(unfinished, shorten, Trial(like, 1.0, False, 0))  # type: ignore[no-any-return]


class Maximum(NamedTuple):
    """Where Newton's method ended, with the factor of J there."""

    params: Params
    loglik: Array
    arrow: Arrow
    converged: Array
    concave: Array  # no row's log-likelihood curved upwards in its effect at any point on the way
    n_steps: Array
    first_profiled: Array  # `arrow.profiled` and
    first_diagonal: Array  # `arrow.common_diagonal` at the start, where only the design can make them singular
    first_variance: Array  # of each common parameter there
    first_rank: Array  # of the corner there
    first_loglik: Array
    last_step: Params | None = None  # it stays long while some parameters run off

    @property
    def padded_axes(self) -> dict[str, str]:
        """The axes of the bare arrays, as `core.buckets` names them."""
        return {"first_profiled": "pp", "first_diagonal": "p", "first_variance": "p"}


class _Search(NamedTuple):
    best: Maximum
    direction: Params
    length: Array
    decrement: Array
    n_trials: Array


_OF_THE_START = [name for name in Maximum._fields if name.startswith("first_")]


def _overshoot(panel: Panel, arrow: Arrow, params: Params, white: Array) -> Array:
    """(A,) each long group's own step, over the longest that is safe."""
    side, step = panel.layout.sides[0], blocks.apply(blocks.transpose(arrow.long_root), white)
    if side not in panel.layout.sloped:
        return jnp.abs(step).max(0) / _LONGEST_OWN_STEP
    # A nearly separated group's slope may have far to go, so it may double, while the rows that still have curvature
    # move no more than an intercept would.
    effects, curvature = params.effects[side], panel.layout.sum(side, arrow.curvature[0, 0])
    in_rows = blocks.inner(white, white) / jnp.where(curvature > 0, curvature, 1.0) / _LONGEST_OWN_STEP**2
    return jnp.sqrt(
        jnp.maximum(in_rows, blocks.inner(step, step) / (_LONGEST_OWN_STEP**2 + blocks.inner(effects, effects)))
    )


def _direction(model: Model, panel: Panel, arrow: Arrow, params: Params, gradient: Params) -> tuple[Params, Array]:
    pressed = floors.pressed(model, params, gradient)
    slope = floors.holding(pressed, arrow, arrows.whiten(arrow, panel.layout, floors.without(pressed, gradient)))
    white = arrows.refine(arrow, panel.layout, slope, _STEP_PRECISION)
    decrement = dot(slope, white)
    if model.outcome.unitless:
        white = white._replace(long=white.long / jnp.maximum(_overshoot(panel, arrow, params, white.long), 1.0))
    return floors.without(pressed, arrows.colour(arrow, panel.layout, white)), decrement


def _residual_scale(model: Model, panel: Panel, eta: Array, scale: Array) -> Array:
    """(1,) the best standard deviation of a linear model's errors. s² / h is a standardised residual, squared."""
    rows = row_derivatives(model, panel, panel.y, eta, scale)
    squares = panel.total(panel.weigh(rows.score[0] ** 2 / rows.curvature[0, 0]))
    return scale * jnp.sqrt(squares / panel.total(panel.weigh(jnp.ones(panel.y.shape))))


@bucketed(movable="p", added="pp")
@compiled_for_long_runs
def newton(model: Model, panel: Panel, start: Params, movable: Array, added: Array, max_steps: Array) -> Maximum:
    """Climb from `start`. With no steps allowed, this is the log-likelihood and the factor of J + `added` there."""
    tolerance = _TOLERANCE_PER_CELL * panel.y.size if panel.is_large else _TOLERANCE
    is_familys = jnp.arange(len(movable)) >= len(movable) - model.n_extras + model.n_cutoffs
    steps_before_extras = 1 if model.is_least_squares else _STEPS_BEFORE_EXTRAS

    def attempt(params: Params, n_steps: Array, carry: Array, far: Array) -> tuple[Maximum, Params, Array]:
        eta, extras = panel.index(model, params), model.split(params.common)[1]
        waiting = is_familys & movable & (n_steps < steps_before_extras) & (max_steps > 0)
        if model.is_least_squares:  # one step has fitted the index, whatever the scale
            is_due = movable[-1] & (n_steps > 0)
            extras = lax.cond(is_due, lambda: _residual_scale(model, panel, eta, extras), lambda: extras)
            params = params._replace(common=params.common.at[-1:].set(extras))
        rows, by_extras, parts = information(model, panel, panel.y, eta, extras)
        far &= panel.layout.iterative
        head = arrows.HeadStart(carry, jnp.where(far, _STEP_PRECISION, arrows.PRECISION))
        arrow = arrows.factor(panel, parts, movable & ~waiting, added, head)
        direction, decrement = _direction(model, panel, arrow, params, panel.gather(rows.score, by_extras))
        loglik = jnp.where(model.admits(params.common), panel.total(rows.value), -jnp.inf)
        diagonal = blocks.diagonal(arrow.curvature)
        concave = ~(diagonal.min() < -1e-7 * diagonal.max())
        converged = (decrement < tolerance) & ~waiting.any() & ~far
        found = Maximum(
            params,
            loglik,
            arrow,
            converged,
            concave,
            n_steps,
            first_profiled=arrow.profiled,
            first_diagonal=arrow.common_diagonal,
            first_variance=(arrow.common_root**2).sum(1),
            first_rank=arrow.corner.free.sum(),
            first_loglik=loglik,
        )
        return found, direction, decrement

    def advance(search: _Search) -> _Search:
        best, first = search.best, search.n_trials == 0
        reached = floors.lifted(model, add(best.params, search.direction, search.length))
        trial, direction, decrement = attempt(
            reached, best.n_steps + 1, best.arrow.short_carry, search.decrement > _FAR
        )
        # With huge counts, rounding can hide the last gain.
        no_worse = trial.loglik >= best.loglik - jnp.where(trial.converged, 1e-8, 1e-12) * (1 + jnp.abs(best.loglik))
        accepted = first | (no_worse & (jnp.isfinite(dot(direction, direction)) | ~trial.concave))
        trial = trial._replace(**{one: choose(first, getattr(trial, one), getattr(best, one)) for one in _OF_THE_START})
        # The factor is large, and a search ends on a rejected point only when it has failed: keep the latest.
        best = choose(accepted, trial._replace(arrow=None), best._replace(arrow=None))._replace(arrow=trial.arrow)  # type: ignore[arg-type]
        length = jnp.where(accepted, 1.0, SHRINKAGE * search.length)
        return _Search(best, choose(accepted, direction, search.direction), length, decrement, search.n_trials + 1)

    def unfinished(search: _Search) -> Array:
        best = search.best
        healthy = best.concave & jnp.isfinite(best.loglik) & (search.length > 1e-12)
        return (search.n_trials == 0) | (healthy & ~best.converged & (search.n_trials <= max_steps))

    # One traced copy of `attempt` serves the start too, which halves the compilation.
    attempt, no_carry = jax.jit(attempt), jnp.zeros((len(movable), model.index_dim * coupling.n_levels(panel.layout)))
    shapes = jax.eval_shape(attempt, start, jnp.array(0, int), no_carry, jnp.array(False))
    blank, still, zero = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    opening = _Search(
        blank._replace(params=start, n_steps=jnp.array(-1, int)), still, jnp.ones(()), zero, jnp.array(0, int)
    )
    best, direction, *_ = lax.while_loop(unfinished, advance, opening)
    # The last step is known already, and it squares the remaining error.
    params = choose(best.converged & (max_steps > 0), floors.lifted(model, add(best.params, direction)), best.params)
    return best._replace(params=params, last_step=direction)


def _no_addition(params: Params) -> np.ndarray:
    return np.zeros(2 * params.common.shape)


def maximise(model: Model, panel: Panel, start: Params, movable: np.ndarray | bool = True) -> Maximum:
    """The MLE, with the common parameters that are not `movable` held at their starting values."""
    mask = np.broadcast_to(movable, start.common.shape)
    return newton(model, panel, start, mask, _no_addition(start), np.int64(MAX_STEPS))


@compiled
def _released(_: None, arrow: Arrow) -> tuple[Array, Array]:
    released = arrows.with_all_movable(arrow)
    return released.common_root, released.smallest_eigenvalue


def refit_effects(model: Model, panel: Panel, start: Params) -> Maximum:
    """The effects that fit best beside the common parameters of `start`, and there the factor of all of J."""
    found = maximise(model, panel, start, movable=False)
    if panel.is_large and panel.basis is None:  # its last step moves J by less than a pass over the rows is worth
        root, smallest = _released(None, found.arrow)
        return found._replace(arrow=found.arrow._replace(common_root=root, smallest_eigenvalue=smallest))
    at_end = evaluate(model, panel, found.params)
    return at_end._replace(converged=found.converged, first_loglik=found.first_loglik)


def evaluate(
    model: Model, panel: Panel, params: Params, movable: np.ndarray | bool = True, added: Array | None = None
) -> Maximum:
    """The log-likelihood and the factor of J at a point, from the program that `maximise` compiled."""
    mask = np.broadcast_to(movable, params.common.shape)
    return newton(model, panel, params, mask, _no_addition(params) if added is None else added, np.int64(0))
