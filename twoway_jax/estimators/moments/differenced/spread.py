"""The family's extra parameters, such as a dispersion or sigma, which the moments of the mean leave open.

A variance that is a quadratic in the mean m gives one more moment that is free of the unit's effect. With ŷ = y − u,
the mean at the level of the unit's later rows, y ŷ has the expectation m² and y u has the variance's. In a linear model
u² serves better than y u, which changes with the outcome's origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import law
from twoway_jax.core.density import Target
from twoway_jax.core.model import Model
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.moments.differenced.equations import DifferencedMoments
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled, in_float64
from twoway_jax.solvers.newton import maximise

_MEANS = np.array([0.5, 1.0, 2.0, 1.5])  # three fix the quadratic, and the last checks it
_MOST_STEPS = 200


class Spread(NamedTuple):
    """The extra parameters (m,), and how they err."""

    values: np.ndarray
    parts: np.ndarray  # (m, rows) each row's weighted part in their error, at a known θ
    gradient: np.ndarray  # (m, P) how they move with θ
    by_moments: bool  # otherwise they are the MLE's


@compiled
def _variances(spec: tuple[Model, bool], extras: Array) -> tuple[Array, Array]:
    """The law's variances at `_MEANS`, and their derivatives in the one extra parameter."""
    model, exponential = spec
    eta = jnp.asarray(np.log(_MEANS) if exponential else _MEANS)[None, None]

    def variances(at: Array) -> Array:
        if model.family.quadrature is not None:
            nodes, chances = model.lift(model.family.quadrature, eta, at, {})
        else:
            nodes = jnp.arange(model.support, dtype=float)[:, None, None]
            chances = jax.vmap(lambda y: law.probability(model, y, eta, at, {}))(nodes)
        return jnp.sum(chances * (nodes - _MEANS) ** 2, (0, 1))

    return jax.jvp(variances, (extras,), (jnp.ones(1),))


def _quadratic(model: Model, exponential: bool, extra: float) -> np.ndarray | None:
    """(2, 3): the variance's coefficients on 1, m and m², and their derivatives. None if it has no such form."""
    variances, powers = np.array(_variances((model, exponential), np.array([extra]))), np.vander(_MEANS, 3, True)
    terms = np.linalg.solve(powers[:3], variances[:, :3].T).T if exponential else variances[:, :1] * [1, 0, 0]
    return terms if np.allclose(powers @ terms[0], variances[0], rtol=1e-4, atol=0) else None


def _by_moments(moments: DifferencedMoments) -> Spread | None:
    design, instruments = moments.equations.design, moments.equations.instruments
    model, y, exponential = design.problem.model, design.problem.sample.y, moments.equations.exponential
    if model.n_extras != 1 or model.family.columns or not (model.family.quadrature or model.summable):
        return None
    residual = design.by_row(moments.residuals)
    weight = design.problem.sample.weights.values * instruments.weight / instruments.level
    squares = y * residual if exponential else instruments.weight * residual**2
    powers = np.stack([np.ones(len(y)), y, y * (y - residual)])
    sums, [extra] = powers @ weight, model.family.extras.values()
    (lower, upper), value = extra.bounds, float(model.start(y, 0)[0])
    for _ in range(_MOST_STEPS):
        if (terms := _quadratic(model, exponential, value)) is None or not (slope := terms[1] @ sums):
            return None
        # Newton's step, but at most nine tenths of the way to a bound, and never past a floor.
        moved = value + (squares @ weight - terms[0] @ sums) / slope
        moved = np.clip(moved, 0.1 * value + 0.9 * lower, 0.1 * value + 0.9 * upper)
        value, before = float(moved if extra.floor is None else max(moved, extra.floor)), value
        if abs(value - before) <= 1e-9 * abs(value):
            break
    else:
        return None
    parts = weight * (squares - terms[0] @ powers)
    parts -= weight * parts.sum() / weight.sum()  # they sum to zero already, but on a floor
    by_residual = y * (1 + terms[0, 2]) if exponential else 2 * instruments.weight * residual
    return Spread(np.array([value]), parts[None] / slope, moments.gradient_of(weight * by_residual)[None] / slope, True)


def _from_mle(problem: Problem, size: int) -> Spread:
    first = FirstFit(problem, maximise(problem.model, problem.panel, problem.start))
    mle, n_slopes = MaximumLikelihood(Target(problem.model)).conclude(first, first.mle.params), len(problem.terms)
    weights = problem.sample.weights.values
    parts = np.array(list(mle.influence().rows())[n_slopes:]) * weights
    return Spread(mle.coef[n_slopes:], parts, np.zeros((len(parts), size)), False)


@in_float64
def spread_at(moments: DifferencedMoments) -> Spread:
    """From the variance's moment where the family has one; otherwise the uncorrected MLE's."""
    design = moments.equations.design
    if not design.problem.model.n_extras:
        return Spread(np.zeros(0), np.zeros((0, len(design.problem.kept))), np.zeros((0, design.size)), True)
    return _by_moments(moments) or _from_mle(design.problem, design.size)
