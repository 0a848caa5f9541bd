"""Whether a posterior's chains can be trusted: their own diagnostics, and a second sampler's opinion."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.errors import warn
from twoway_jax.estimators.likelihood.posterior import PosteriorResult
from twoway_jax.estimators.method import Result, key_from
from twoway_jax.inference.tidy import two_sided_p
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.samplers import mixing
from twoway_jax.samplers.settings import MH, NUTS, Sampler, as_sampler

GEWEKE_BATCHES = 20
_STREAM = 1  # of the seed's, so that even the same sampler gives independent chains
_MOVES_OF_COMMON = ("accept_common", "accept_blocks", "acceptance_rate")  # each kernel reports one


def as_posterior(result: Result, purpose: str) -> PosteriorResult:
    """The result itself, once it is seen to have draws."""
    require(purpose, Traits(result.problem, result.traits))
    return cast(PosteriorResult, result.second_stage)


def geweke(draws: np.ndarray) -> np.ndarray:
    """p-values (batches, p) for the first tenth of the draws against each batch of their last half, chains pooled.

    A batch is too short to show its own autocorrelation, so every mean takes its variance from the last half.
    """
    n_chains, n_draws, size = draws.shape
    n_early, n_batch = n_draws // 10, n_draws // 2 // GEWEKE_BATCHES
    if not n_batch:
        return np.full((GEWEKE_BATCHES, size), np.nan)
    late = draws[:, -GEWEKE_BATCHES * n_batch :]
    means = late.reshape(n_chains, GEWEKE_BATCHES, n_batch, size).mean((0, 2))
    error = mixing.monte_carlo_error(late) * np.sqrt(late.shape[1] * (1 / n_early + 1 / n_batch))
    return two_sided_p((means - draws[:, :n_early].mean((0, 1))) / error)


def diagnostics(result: PosteriorResult) -> pd.DataFrame:
    """A line for each parameter. The columns after Geweke's describe the whole sampler, so their lines agree."""
    draws = result.draws
    common, stats = draws.common, draws.stats
    of_common, p_values = next(name for name in _MOVES_OF_COMMON if name in stats), geweke(common)
    columns = {
        "R-hat": mixing.r_hat(common),
        "Bulk ESS": mixing.effective_size(common),
        "Tail ESS": mixing.effective_size(common, "tail"),
        "MC error, raw": mixing.monte_carlo_error(common),
        "MC error": mixing.monte_carlo_error(draws.controlled),
        "Geweke average p": p_values.mean(0),
        "Geweke smallest p": p_values.min(0),
        "Acceptance": stats[of_common].mean(),
    }
    for name in sorted(stats, key=lambda name: ("period" in name, name)):
        if name.startswith("accept_") and name != of_common:
            columns[f"Acceptance, {name.removeprefix('accept_').replace('_', ' ')}"] = stats[name].mean()
    if "diverging" in stats:
        columns["Divergences"] = int(stats["diverging"].sum())
    return pd.DataFrame(columns, pd.Index(result.problem.names, name="term"))


def cross_check(result: PosteriorResult, sampler: str | Sampler | None, seed: int) -> pd.DataFrame:
    """Both samplers' posterior means with their Monte Carlo errors; "z" is the difference in units of its own error."""
    draws, ours = result.draws, result.method.sampler
    other = (MH() if isinstance(ours, NUTS) else NUTS()) if sampler is None else as_sampler(sampler)
    found = replace(result.method, sampler=other).sample(FirstFit(result.problem, result.mle), key_from(seed, _STREAM))
    if not found.converged:
        message = "The second sampler's chains have not converged, so its errors are rough: give it more `draws`."
        warn(message)
    mean, other_mean = result.coef, found.coef
    error, other_error = (mixing.monte_carlo_error(one.controlled) for one in (draws, found.draws))
    columns = {"Estimate": mean, "MC error": error, "Other estimate": other_mean, "Other MC error": other_error}
    columns |= {"Difference": mean - other_mean, "z": (mean - other_mean) / np.hypot(error, other_error)}
    table = pd.DataFrame(columns, pd.Index(result.problem.names, name="term"))
    table.attrs.update(sampler=repr(ours), other=repr(other))
    return table
