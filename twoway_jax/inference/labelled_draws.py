"""A posterior's draws in ArviZ's container: an InferenceData before version 1, a DataTree since."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from twoway_jax.errors import TwowayError, TwowayWarning
from twoway_jax.estimators.fitting import Fitted
from twoway_jax.estimators.posterior import Draws
from twoway_jax.inference.averages import average_draws, averager_of, parameter_draws
from twoway_jax.inference.diagnostics import draws_of
from twoway_jax.inference.effects import partial_effects
from twoway_jax.inference.levels import Normalisation
from twoway_jax.samplers import mixing


class _Variable(NamedTuple):
    name: str
    dimension: str
    labels: list[Any]
    draws: np.ndarray  # (chains, draws, labels)


def _label(name: Any, *category: Any) -> Any:
    """A category goes first, as in the multinomial's coefficients."""
    if category:
        return f"{category[0]}~{name}"
    return name if isinstance(name, int) and abs(name) < 2**63 else str(name)


def _effects(fitted: Fitted, stored: Draws) -> Iterator[_Variable]:
    """The effects that vary: an infinite or a pinned one would break ArviZ's statistics and plots."""
    normalisation = Normalisation.of(fitted.problem)
    estimated, index = normalisation.estimated, normalisation.index[normalisation.estimated]
    common, effects = np.empty_like(stored.common), np.empty((*stored.common.shape[:2], len(index)))
    for place, draw in enumerate(parameter_draws(fitted)):
        common[:, place], effects[:, place] = draw.common, normalisation.apply(draw)[:, estimated]
    if not np.allclose(common, stored.common):
        warnings.warn(
            "The effects were sampled anew, and their draws do not pair with the stored coefficients': the fit "
            "comes from another version or machine. A sampler with keep_effects=True stores them together.",
            TwowayWarning,
            stacklevel=5,
        )
    for side in fitted.problem.sample.sides:
        if (own := index.get_level_values("side") == side).any():
            yield _Variable(f"{side}_effect", side, [_label(*key[1:]) for key in index[own]], effects[..., own])


def _partial_effects(fitted: Fitted) -> _Variable:
    requests, averager = list(partial_effects(fitted.problem)), averager_of(fitted)
    if not requests:
        raise TwowayError("The model has no partial effect to export: leave `ape` out.")
    biases = np.array([float(parts.value) - value for value, parts in map(averager.corrected, requests)])
    # The draws' own spread adds B once more.
    draws = average_draws(fitted, requests) - 2 * biases
    return _Variable("ape", "ape_term", [_label(*request.label) for request in requests], draws)


def to_arviz(fitted: Fitted, effects: bool, ape: bool) -> Any:
    """The groups "posterior" and "sample_stats"."""
    for name, value in (("effects", effects), ("ape", ape)):
        if not isinstance(value, bool | np.bool_):
            raise TwowayError(f"`{name}` must be True or False, not {value!r}.")
    draws = draws_of(fitted, "to_arviz")
    variables = [_Variable("coef", "term", fitted.problem.names, draws.common.copy())]
    variables += _effects(fitted, draws) if effects else []
    variables += [_partial_effects(fitted)] if ape else []
    groups = {
        "posterior": {variable.name: variable.draws for variable in variables},
        "sample_stats": {name: values.copy() for name, values in draws.stats.items()},
    }
    labels = {
        "coords": {variable.dimension: variable.labels for variable in variables},
        "dims": {variable.name: [variable.dimension] for variable in variables},
    }
    arviz = mixing.arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
