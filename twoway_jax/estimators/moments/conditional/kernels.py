"""The conditional likelihood of a batch of units, at a cost in proportion to its rows.

Whatever a unit's effect is, its conditional likelihood is its likelihood over the chance of its total. So take the
effect under which that total is the expected one. The chance is then of order 1 / s.d., however large the indices, and
it is the mean of the total's characteristic function over L even frequencies. That is exact when L is at least the
unit's number of trials. Beyond 33 trials, L grows with the total's s.d. and only the 16 lowest frequencies are summed:
Bennett's inequality and the function's decay put the error below 1e-11.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core.model import over_rows
from twoway_jax.estimators.moments.batches import Blocks, Derivatives
from twoway_jax.families.special import log_sigmoid
from twoway_jax.runtime.compiled import compiled_for_long_runs, computed_once

Pair = tuple[Array, Array]

MOST_FREQUENCIES = 16
_MOST_TO_UNROLL = 32
_MOST_STEPS = 200
PRECISE = 1e-9
_ROUGH = 0.1  # in the total's s.d.: the likelihood is exact at any effect, and well scaled near the fitted one


class ConditionalForm(NamedTuple):
    """What is fixed in a batch's program."""

    n_frequencies: int
    binary: bool  # every row is one trial
    blocks: Blocks


class Counts(NamedTuple):
    """A batch's outcomes. Empty cells have no trials."""

    trials: Array  # (T, n)
    successes: Array  # (T, n); or (1, n), the totals, where nothing else of them is read
    weight: Array  # (n,)


def by_unit(table: Array) -> Array:
    """Sum (..., T, n) over each unit's rows. On a CPU a product with ones is far faster than a reduction."""
    return jnp.einsum("...t,...tn->...n", jnp.ones(table.shape[:-1]), table)


def effect_for(total: Array, eta: Array, trials: Array, tolerance: float) -> Array:
    """(n,) the effect under which each unit expects the given total, by Newton's method within a bracket."""
    size = by_unit(trials)
    is_inside = (total > 0) & (total < size)
    log_odds = jnp.where(is_inside, jnp.log(total / (size - total)), 0.0)
    reach = jnp.abs(eta).max(0)

    def expected(effect: Array) -> Array:
        return by_unit(trials * jax.nn.sigmoid(eta + effect))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        effect, low, high, _, n_steps = state
        mean, variance = jax.jvp(expected, (effect,), (jnp.ones_like(effect),))
        excess = mean - total
        low, high = jnp.where(excess < 0, effect, low), jnp.where(excess > 0, effect, high)
        newton = effect - excess / variance
        is_far = is_inside & (jnp.abs(excess) > tolerance * jnp.sqrt(variance + 0.1))
        is_safe = (jnp.abs(newton - effect) <= (high - low) / 2) & (newton >= low) & (newton <= high)
        moved = jnp.where(is_safe, newton, jnp.where(is_far, (low + high) / 2, effect))
        return moved, low, high, is_far.any(), n_steps + 1

    centre = log_odds - by_unit(trials * eta) / jnp.maximum(size, 1)
    start: tuple[Array, ...] = (centre, log_odds - reach, log_odds + reach, jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda state: state[3] & (state[4] < _MOST_STEPS), advance, start)[0]


@compiled_for_long_runs
def fitted_effects(_: None, counts: Counts, eta: Array) -> Pair:
    """The units' maximum likelihood effects (n,) given the rest of the index, and the rows' variances there."""
    effects = effect_for(by_unit(counts.successes), eta, counts.trials, PRECISE)
    success, failure = _chances(eta + effects)
    return effects, counts.trials * success * failure


def _log_factor(chances: Pair, trials: Array, cos: Array, sin: Array) -> Pair:
    """The log modulus and the angle (T, n) of each row's characteristic function."""
    success, failure = chances
    half_sin_squared = sin**2 / (2 * (1 + cos))  # keeps its digits at the tiny frequencies of a huge total
    modulus = 0.5 * jnp.log1p(-4 * success * failure * half_sin_squared)
    return trials * modulus, trials * jnp.arctan2(success * sin, failure + success * cos)


def _characteristic(form: ConditionalForm, chances: Pair, counts: Counts, angles: Array) -> Pair:
    """The real and imaginary parts (J, n) of the characteristic function of a unit's total less the observed one."""
    cos, sin = computed_once(jnp.cos(angles)), computed_once(jnp.sin(angles))
    if not form.binary:
        modulus, angle = map(by_unit, _log_factor(chances, counts.trials, cos[:, None], sin[:, None]))
        angle -= angles * by_unit(counts.successes)
        return jnp.exp(modulus) * jnp.cos(angle), jnp.exp(modulus) * jnp.sin(angle)

    def multiply(product: Pair, row: Pair) -> tuple[Pair, None]:
        other_chance, turn = row
        real, imaginary = 1 - other_chance * (1 - cos), other_chance * turn * sin
        return (product[0] * real - product[1] * imaginary, product[0] * imaginary + product[1] * real), None

    # A product of single trials needs no logarithm and no arctangent, which would be most of the cost.
    other_chance = counts.trials * jnp.where(counts.successes > 0, chances[1], chances[0])
    one = jnp.ones((form.n_frequencies, len(counts.weight)))
    return lax.scan(multiply, (one, jnp.zeros_like(one)), (other_chance, 1 - 2 * counts.successes))[0]


def contract(left: Array, right: Array) -> Array:
    """(m, a, n) and (m, b, n) to (a, b, n): a small matrix product for each unit, with the units side by side."""

    def add(total: Array, pair: Pair) -> tuple[Array, None]:
        return total + pair[0][:, None] * pair[1], None

    zero = jnp.zeros((left.shape[1], *right.shape[1:]))
    return computed_once(
        lax.scan(add, zero, computed_once((left, right)), unroll=len(left) if len(left) <= _MOST_TO_UNROLL else 4)[0]
    )


def _outer(form: ConditionalForm, left: Array, right: Array) -> Array:
    """Σ_m left right' for tables (T, m, n), as the form's blocks."""
    if form.blocks == "summed":
        return jnp.einsum("tmn,smn->mts", left, right).sum(0)[..., None]
    return contract(left.swapaxes(0, 1), right.swapaxes(0, 1))


def _term(shift: Array, real: Array, imaginary: Array) -> Array:
    """A frequency's part in the total's chance, when its log modulus and its angle shift."""
    return 2 * jnp.exp(shift[0]) * (real * jnp.cos(shift[1]) - imaginary * jnp.sin(shift[1]))


def _chances(eta: Array) -> Pair:
    return jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)


def _n_points(form: ConditionalForm, chances: Pair, trials: Array) -> Array:
    """L, which is odd: one for all units, or (n,)."""
    exact = jnp.full(1, 2.0 * form.n_frequencies + 1)
    if form.n_frequencies < MOST_FREQUENCIES:
        return exact
    return jnp.maximum(exact, 2 * jnp.ceil(3.75 * jnp.sqrt(by_unit(trials * chances[0] * chances[1]))) + 9)


@compiled_for_long_runs
def likelihood(form: ConditionalForm, counts: Counts, eta: Array, directions: Array) -> Derivatives:
    """The derivatives of the weighted conditional log-likelihood, with its value less the binomial coefficients.

    Each frequency's term depends on the index through two sums over the unit's rows, so autodiff is applied to the rows
    and to the terms apart. The Hessian is then a few outer products and a diagonal. Its rows sum to zero, since the
    unit's effect drops out, and that gives the diagonal.
    """
    trials, successes, weight = counts
    eta = computed_once(eta + effect_for(by_unit(successes), eta, trials, _ROUGH))
    one = jnp.ones_like(eta)
    chances, chance_slopes = computed_once(jax.jvp(_chances, (eta,), (one,)))
    n_points = _n_points(form, chances, trials)
    angles = 2 * jnp.pi * jnp.arange(1, form.n_frequencies + 1)[:, None] / n_points
    cos, sin = computed_once((jnp.cos(angles), jnp.sin(angles)))
    real, imaginary = _characteristic(form, chances, counts, angles)
    mass = computed_once(1 + 2 * by_unit(real))

    def at_each_term(derivative: Callable[..., Array]) -> Array:
        return over_rows(partial(derivative, jnp.zeros(2)))(real / mass, imaginary / mass)  # type: ignore[no-any-return]

    pull, bend = computed_once((at_each_term(jax.grad(_term)), weight * at_each_term(jax.hessian(_term))))

    def bent(sums: Array) -> Array:
        """The terms' Hessians times changes (m, 2 J, n) in their log moduli and angles."""
        changes = sums.reshape(len(sums), 2, *real.shape)
        return computed_once(changes[:, :1] * bend[0] + changes[:, 1:] * bend[1]).reshape(sums.shape)

    def factors(at: Pair) -> Pair:
        return _log_factor((at[0][:, None], at[1][:, None]), trials[:, None], cos, sin)

    slopes = computed_once(jnp.concatenate(jax.jvp(factors, (chances,), (chance_slopes,))[1], 1))  # (T, 2 J, n)
    moves = jnp.concatenate([one[None], directions])
    pulls = jnp.concatenate([pull.reshape(1, -1, len(mass)), bent(contract(moves.swapaxes(0, 1), slopes))])
    by_row = contract(pulls.swapaxes(0, 1), slopes.swapaxes(0, 1))
    mass_slope = computed_once(by_row[0])
    products = by_row[1:] - weight * mass_slope * computed_once(by_unit(moves * mass_slope))[:, None]
    diagonal, blocks = -products[0], jnp.zeros(())
    if form.blocks != "none":
        blocks = _outer(form, bent(slopes), slopes) - _outer(form, (weight * mass_slope)[:, None], mass_slope[:, None])
        blocks += jnp.eye(len(eta))[..., None] * (diagonal.sum(-1)[:, None] if form.blocks == "summed" else diagonal)
    rows, row_slope = jax.jvp(lambda index: trials * log_sigmoid(-index) + successes * index, (eta,), (one,))
    loglik = weight @ (by_unit(rows) - jnp.log(mass / n_points))
    return Derivatives(weight * (row_slope - mass_slope), products[1:] + diagonal * directions, blocks, loglik)
