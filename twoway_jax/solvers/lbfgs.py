"""The penalised estimate: Optax's L-BFGS from the MLE, in coordinates whitened by the arrow factor there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.density import Density, Target, blamed_side
from twoway_jax.core.derivatives import information
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow, White
from twoway_jax.core.panel import Panel, Params, add, choose, dot
from twoway_jax.runtime.compiled import compiled
from twoway_jax.solvers import floors
from twoway_jax.solvers.newton import Trial, backtrack

MAX_EVALUATIONS = 1000
# On the largest entry of the whitened gradient: a distance in standard errors, whatever the data's units.
# A large panel's errors are a hundred times smaller, so there the estimates have as many digits.
_TOLERANCE, _LARGE_PANELS_TOLERANCE = 1e-6, 1e-4
# So near the maximum of a large panel, a last step along the gradient gains a digit and needs no pass to confirm it.
_NEAR_ENOUGH_FOR_A_LAST_STEP = 2e-3
# Of many groups with slopes, a few converge slowly. Each has too small a say in the coefficients to be waited for.
_SLOWEST_GROUPS_SLACK = 50
_MEMORY = 6
_LONGEST_STEP = 1.5  # of one group: in standard errors, and with slopes in the index too
_FIRST_ROUND, _LONGEST_ROUND = 3, 60  # evaluations
_LEAST_CURVATURE_NEARBY = 0.02


class Mode(NamedTuple):
    """Where the search for the penalised maximum ended."""

    params: Params
    converged: Array
    n_evaluations: Array


class _Point(NamedTuple):
    position: White
    value: Array
    gradient: White
    pressed: Array | None  # see `floors.pressed`


def _distance(panel: Panel, gradient: White) -> Array:
    """How far the maximum still is, as the tolerance counts it."""
    long = jnp.abs(gradient.long).max()
    if panel.is_large and panel.layout.sides[0] in panel.layout.sloped:
        long /= _SLOWEST_GROUPS_SLACK
    return jnp.maximum(long, jnp.abs(gradient.border).max(initial=0.0))


def _with_short_group_steps(arrow: Arrow, step: White, gradient: White) -> White:
    """The loss sums over many groups, and hides that one with little curvature overshoots: so bound each one's step."""
    in_effects = blocks.apply(blocks.transpose(arrow.long_root), step.long)
    excess = jnp.sqrt(blocks.inner(in_effects, in_effects)) / _LONGEST_STEP
    bounded = step._replace(long=step.long / jnp.maximum(excess, 1.0))
    return choose(dot(bounded, gradient) > 0.1 * dot(step, gradient), bounded, step)  # type: ignore[no-any-return]


def _climb(density: Density, centre: Params, arrow: Arrow, most: Array | int) -> Mode:
    """L-BFGS from `centre` for about `most` evaluations at most, in the coordinates that `arrow` whitens."""
    import optax  # only a program that is not yet on disk needs it

    model, layout = density.target.model, density.panel.layout
    tolerance = _LARGE_PANELS_TOLERANCE if density.panel.is_large else _TOLERANCE
    # Only where J at the start stays near the curvature: an iterated corner's is rough, and the AR penalty is large.
    if ends_on_a_step := density.panel.is_large and not (
        layout.sloped or layout.iterative or density.target.autoregression
    ):
        tolerance = _NEAR_ENOUGH_FOR_A_LAST_STEP
    optimiser = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)

    def settle(position: White) -> tuple[White, Params]:
        """Under a floor the loss is flat, and a search that went there would not find its way back."""
        position, on_floor = floors.kept_above(model, centre, arrow, position)
        return position, floors.placed(model, add(centre, arrows.colour(arrow, layout, position)), on_floor)

    def line_search(point: _Point, direction: White) -> Trial[_Point]:
        """Backtrack until the loss falls. Near the end, where rounding hides that, the slope decides."""
        slope = dot(point.gradient, direction)

        def attempt(length: Array) -> tuple[_Point, Array]:
            position, params = settle(add(point.position, direction, length))
            value, gradient, _ = density.with_gradient(params)
            pressed = floors.pressed(model, params, gradient)
            uphill = floors.holding(pressed, arrow, arrows.whiten(arrow, layout, floors.without(pressed, gradient)))
            trial = _Point(position, -value, jax.tree.map(jnp.negative, uphill), pressed)
            new_slope = dot(trial.gradient, direction)
            fell = trial.value <= point.value + 1e-4 * length * slope
            level = (trial.value <= point.value + 1e-11 * jnp.abs(point.value)) & (new_slope <= -0.8 * slope)
            return trial, (fell | level) & jnp.isfinite(trial.value + new_slope)

        return backtrack(attempt, point)

    def advance(state: tuple[_Point, optax.OptState, Array, Array]) -> tuple[_Point, optax.OptState, Array, Array]:
        point, memory, _, spent = state
        uphill, memory = optimiser.update(point.gradient, memory, point.position)
        # Where the loss is not convex, the remembered curvature can point the wrong way: forget it.
        sound = dot(uphill, point.gradient) > 0
        memory = memory._replace(weights_memory=jnp.where(sound, jnp.maximum(memory.weights_memory, 0.0), 0.0))
        uphill = floors.holding(point.pressed, arrow, choose(sound, uphill, point.gradient))
        if layout.sides[0] in layout.sloped and model.outcome.unitless:
            uphill = _with_short_group_steps(arrow, uphill, point.gradient)
        # Some penalties are unbounded far away, and short steps stay in the maximum's own basin.
        longest = jnp.abs(uphill.long).max()
        trial = line_search(point, jax.tree.map(lambda part: -part / jnp.maximum(longest / _LONGEST_STEP, 1.0), uphill))
        return choose(trial.accepted, trial.point, point), memory, trial.accepted, spent + trial.count

    def unfinished(state: tuple[_Point, optax.OptState, Array, Array]) -> Array:
        point, _, found, spent = state
        return (spent == 0) | (found & (_distance(density.panel, point.gradient) > tolerance) & (spent < most))

    # The first pass has no direction and an infinite loss to beat, so it evaluates the start.
    origin = arrows.origin(arrow)
    start = _Point(origin, jnp.array(jnp.inf, float), origin, floors.pressed(model, centre, centre))
    opening = (start, optimiser.init(origin), jnp.array(True), jnp.array(0))
    point, _, _, spent = lax.while_loop(unfinished, advance, opening)
    converged = jnp.isfinite(point.value) & (_distance(density.panel, point.gradient) <= tolerance)
    position = (
        choose(converged, add(point.position, point.gradient, -1.0), point.position)
        if ends_on_a_step
        else point.position
    )
    return Mode(settle(position)[1], converged, spent)


def _climb_in_rounds(density: Density, start: Params) -> Mode:
    """With J factored anew for each round: a penalty moves slopes so far that J at the MLE is a poor guide."""
    model, panel = density.target.model, density.panel

    def climb_on(last: Mode) -> Mode:
        eta, extras = panel.index(model, last.params), model.split(last.params.common)[1]
        arrow = arrows.factor(panel, information(model, panel, panel.y, eta, extras)[2], movable)
        least = jnp.where(last.n_evaluations == 0, arrows.LEAST_CURVATURE, _LEAST_CURVATURE_NEARBY)
        most = jnp.clip(3 * last.n_evaluations, _FIRST_ROUND, _LONGEST_ROUND)
        found = _climb(density, last.params, arrows.with_least_curvature(arrow, panel, model, least), most)
        # A round that ends early without converging is stuck, and so would the next one be.
        spent = jnp.where(found.converged | (found.n_evaluations >= most), found.n_evaluations, MAX_EVALUATIONS)
        return found._replace(n_evaluations=last.n_evaluations + spent)

    movable, first = jnp.ones(len(start.common), bool), Mode(start, jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda last: ~last.converged & (last.n_evaluations < MAX_EVALUATIONS), climb_on, first)


@bucketed()
@compiled
def penalise(target: Target, panel: Panel, mle: Params, arrow: Arrow) -> Mode:
    """The local maximum of the penalised likelihood that is reached from the MLE, whose factor `arrow` is."""
    density = Density.of(target, panel, mle, arrows.n_free_effects(arrow, panel))
    if panel.layout.sides[0] in panel.layout.sloped and target.model.outcome.unitless:
        return _climb_in_rounds(density, arrows.without_steep_slopes(arrow, panel, mle))
    return _climb(density, mle, arrows.with_least_curvature(arrow, panel, target.model), MAX_EVALUATIONS)


@compiled
def penalty_gains(target: Target, panel: Panel, mle: Params, reached: Params) -> Array:
    """(G,) what each unit's term has gained since the MLE, or NaN where it is undefined: who is behind a failure."""
    density, side = Density.of(target, panel, mle), blamed_side(panel)
    return density.group_terms(density.rows_at(reached), side) - density.group_terms(density.rows_at(mle), side)
