"""Small simulated panels for the tests.

Each new shape, family or number of terms costs seconds of compilation, so tests keep to these sizes and formulas.
"""

from functools import cache

import numpy as np
import pandas as pd

import twoway_jax as tw
from twoway_jax.families.outcomes import OUTCOMES

TRIALS = 5
FORMULA = "y ~ lag_y + x | id + year"
FAMILIES = ("logit", "probit", "ologit", "oprobit", "mlogit", "poisson", "negbin", "gaussian")


def _draw(family, eta, rng):
    if family == "mlogit":
        return np.argmax(np.stack([0 * eta, eta, -0.5 * eta]) + rng.gumbel(size=(3, *eta.shape)), axis=0)
    if family in ("poisson", "negbin"):
        return rng.poisson(np.exp(0.5 + 0.5 * eta) * (rng.gamma(2, 0.5, eta.shape) if family == "negbin" else 1))
    latent = eta + (rng.logistic if family.endswith("logit") else rng.normal)(size=eta.shape)
    if family == "gaussian":
        return latent
    return np.digitize(latent, [-0.5, 1.0] if family.startswith("o") else [0.0])


def outcome_of_kind(family, eta, rng):
    """Values of the kind that a family takes. They need not follow its law."""
    kind = OUTCOMES[family.outcome]
    latent, amount = eta + rng.logistic(size=eta.shape), np.exp(1 + eta) * rng.gamma(2, 0.5, eta.shape)
    if kind.finite:
        return np.digitize(latent, [-0.7, 0.7] if kind.labelled else [0.0])
    if kind.discrete:
        return kind.ends[0] + rng.poisson(amount)
    if kind.has_trials:
        return rng.binomial(TRIALS, 1 / (1 + np.exp(-eta)))
    if kind.ends == (0, 1):
        return 1 / (1 + np.exp(-latent))
    if family.outcome != "real":
        return amount
    return pd.Series(1 + latent).clip(*family.censored_at)


def simulated(family="logit", n_units=60, n_periods=10, seed=0):
    """Columns id, year, y, x, lag_y and group. lag_y is the lag for a binary or Gaussian y, else whether it is > 0."""
    rng = np.random.default_rng(seed)
    alpha, gamma = rng.normal(0, 0.7, n_units), rng.normal(0, 0.3, n_periods)
    lag, periods = rng.integers(0, 2, n_units).astype(float), []
    for t in range(n_periods):
        x = 0.3 * alpha + rng.normal(0, 0.8, n_units)
        y = _draw(family, 0.5 * lag + 0.8 * x + alpha + gamma[t], rng)
        ids = np.arange(1, n_units + 1)
        periods.append(pd.DataFrame({"id": ids, "year": 2001 + t, "y": y, "x": x, "lag_y": lag, "group": ids % 3}))
        lag = y if family == "gaussian" else (y > 0).astype(float)
    return pd.concat(periods).sort_values(["id", "year"], ignore_index=True)


@cache
def fitted(family="logit", method="penalty", **options):
    """A fit of FORMULA to the family's standard panel, shared by the tests of one process."""
    return tw.fit(FORMULA, simulated(family), family=family, method=method, **options)
