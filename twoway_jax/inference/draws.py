"""What a posterior's draws give: their diagnostics, a second sampler's opinion, and arrays by name."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from twoway_jax.averages.partial_effects import partial_effects
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.errors import TwowayError, check_flag, warn
from twoway_jax.estimators.likelihood.posterior import PosteriorResult
from twoway_jax.estimators.method import Result, key_from
from twoway_jax.inference.tidy import two_sided_p
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.levels import Normalisation
from twoway_jax.samplers import mixing
from twoway_jax.samplers.running import Draws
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


class NamedDraws(NamedTuple):
    """One array of draws, with the labels of its last axis."""

    name: str
    dimension: str
    labels: list[Any]
    draws: np.ndarray  # (chains, draws, labels)


def _label(name: Any, *category: Any) -> Any:
    """A category goes first, as in the multinomial's coefficients."""
    if category:
        return f"{category[0]}~{name}"
    return name if isinstance(name, int) and abs(name) < 2**63 else str(name)


def _effects(result: PosteriorResult, stored: Draws) -> Iterator[NamedDraws]:
    """The effects that vary: an infinite or a pinned one would break ArviZ's statistics and plots."""
    normalisation = Normalisation.of(result.problem)
    estimated, index = normalisation.estimated, normalisation.index[normalisation.estimated]
    common, effects = np.empty_like(stored.common), np.empty((*stored.common.shape[:2], len(index)))
    for place, draw in enumerate(result.parameter_draws()):
        common[:, place], effects[:, place] = draw.common, normalisation.apply(draw)[:, estimated]
    if not np.allclose(common, stored.common):
        warn(
            "The effects were sampled anew, and their draws do not pair with the stored coefficients': the fit "
            "comes from another version or machine. A sampler with keep_effects=True stores them together."
        )
    for title in index.get_level_values("side").unique():
        side = title.replace("[", "_by_").removesuffix("]")  # ArviZ writes coordinates in brackets
        if (in_set := index.get_level_values("side") == title).any():
            yield NamedDraws(f"{side}_effect", side, [_label(*key[1:]) for key in index[in_set]], effects[..., in_set])


def _partial_effects(result: PosteriorResult) -> NamedDraws:
    if not (requests := list(partial_effects(result.problem))):
        raise TwowayError("The model has no partial effect to export: leave `ape` out.")
    # The draws' own spread adds the bias once more.
    draws = result.average_draws(requests) - 2 * result.delta_method.averages(requests, result.adjusting, "all").bias
    return NamedDraws("ape", "ape_term", [_label(*request.label) for request in requests], draws)


def labelled_draws(result: PosteriorResult, effects: bool, ape: bool) -> tuple[list[NamedDraws], dict[str, np.ndarray]]:
    """The variables, and the sampler's statistics."""
    check_flag("effects", effects)
    check_flag("ape", ape)
    draws = result.draws
    variables = [NamedDraws("coef", "term", result.problem.names, draws.common.copy())]
    variables += _effects(result, draws) if effects else []
    variables += [_partial_effects(result)] if ape else []
    return variables, draws.stats
