"""Which models the conditional likelihood is exact for, and about what it costs."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core.model import Model
from twoway_jax.errors import listing
from twoway_jax.estimators.moments import scope
from twoway_jax.families.outcomes import TRIALS
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled

_INDICES = np.array([0.0, -9.0, -1.3, 0.4, 2.1, 9.0])
_TRIALS = 3


@compiled
def _logliks(model: Model, eta: Array) -> Array:
    """(successes, indices)."""
    trials = _TRIALS if model.outcome.has_trials else 1
    shares, shape = jnp.arange(trials + 1)[:, None] / trials, (trials + 1, len(eta))
    columns = {TRIALS: jnp.full(shape, float(trials))} if model.outcome.has_trials else {}
    return model.loglik(shares, jnp.broadcast_to(eta, (1, *shape)), jnp.zeros(0), columns)


@lru_cache(maxsize=64)
def log_odds_shift(model: Model) -> float | None:
    """The log odds less the index, if the model is a logit or a binomial logit under any name. Found by trial."""
    is_binomial = model.outcome.has_trials or (model.outcome.finite and model.support == 2)
    if not is_binomial or model.family.quasi or model.n_extras or model.family.columns:
        return None
    with jax.enable_x64(True):
        steps = np.diff(np.asarray(_logliks(model, _INDICES)), axis=0) - _INDICES
    # One more success multiplies a binomial chance by the odds, times the failures over the successes.
    successes = np.arange(1, len(steps) + 1)[:, None]
    shifts = steps - np.log(successes[::-1] / successes)
    return float(shifts[0, 0]) if np.allclose(shifts, shifts[0, 0], rtol=0, atol=1e-8) else None


def obstacle(problem: Problem) -> str | None:
    """Why the conditional likelihood does not suit the model, as a clause; None if it does."""
    if log_odds_shift(problem.model) is None:
        return f"it is exact only for a logit or a binomial logit, and the family is {problem.model.family.name!r}"
    if dynamic := [problem.sample.terms[column] for column in problem.sample.dynamic_columns]:
        return f"it needs strictly exogenous regressors, and the outcome's past enters through {listing(dynamic)}"
    if predetermined := [problem.term_names[place] for place in problem.predetermined_columns]:
        return f"it needs strictly exogenous regressors, and {listing(predetermined)} may respond to earlier outcomes"
    if problem.sample.weights.vary_within_units:
        return "it takes one weight a unit, and the weights vary within units"
    return scope.obstacle(problem)


def relative_cost(problem: Problem) -> float:
    """About how many times as long as method="analytical" a fit and its partial effects take."""
    return 2 + scope.columns_per_row(problem) / 20
