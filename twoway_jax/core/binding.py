"""Bind a family to a data set, and find out by trial on one row what it can do."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import law
from twoway_jax.core.derivatives import RowDerivatives, differentiate
from twoway_jax.core.model import Columns, Model
from twoway_jax.errors import TwowayError
from twoway_jax.families.family import OBSERVED, Family
from twoway_jax.families.outcomes import OUTCOMES, TRIALS
from twoway_jax.runtime import keys
from twoway_jax.runtime.compiled import compiled, in_float64

_TRIAL_INDICES = (-0.7, 0.4)
_TRIAL_ROWS = 8
_LOG_ODDS, _N_TRIALS = np.array([0.0, -9.0, -1.3, 0.4, 2.1, 9.0]), 3  # at which a family is tried for a binomial logit
_ENOUGH_OUTCOMES = 10_000
_SCALE_STEP = 256.0  # a power of two, so that dividing by it rounds nothing


def _shape_of(family: Family, role: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return jax.eval_shape(lambda *values: jax.tree.map(jnp.asarray, function(*values)), *arguments)
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
        raise TwowayError(
            f"The `{role}` of the family {family.name!r} fails on one row ({reason}). Write it with jax.numpy, use "
            "jnp.where for choices, and declare what it reads from `extra` under `extra=` or `columns=`."
        ) from error


def _one_row(model: Model) -> dict[str, tuple[Any, ...]]:
    """Each function that the family has, by its role, followed by the shapes of its arguments."""
    family, number = model.family, jax.ShapeDtypeStruct((), float)
    eta = jax.ShapeDtypeStruct((model.index_dim,), float) if model.outcome.vector_index else number
    y = jax.ShapeDtypeStruct((), jnp.int32) if model.outcome.labelled else number
    extra = jax.eval_shape(model.named, np.zeros(model.n_extras)) | dict.fromkeys(family.row_values, number)
    leading = {"loglik": (y,), "mean": (), "sample": (jax.ShapeDtypeStruct((2,), jnp.uint32),), "quadrature": ()}
    calls = {role: (getattr(family, role), *first, eta, extra) for role, first in leading.items()}
    calls |= {f"means[{name!r}]": (function, eta, extra) for name, function in family.means.items()}
    return {role: call for role, call in calls.items() if call[0] is not None}


@lru_cache(maxsize=256)
def _check_shapes(model: Model) -> None:
    family = model.family
    for role, call in _one_row(model).items():
        result = _shape_of(family, role, *call)
        if role == "quadrature":
            shapes = [part.shape for part in jax.tree.leaves(result)]
            if len(shapes) != 2 or len(shapes[0]) != 1 or shapes[0] != shapes[1]:
                raise TwowayError(
                    f"The `quadrature` of the family {family.name!r} must return nodes and weights, "
                    f"two vectors of one length, but its results have the shapes {shapes}."
                )
        elif (shape := getattr(result, "shape", "of several values")) != ():
            raise TwowayError(
                f"The `{role}` of the family {family.name!r} must return one number for a row, "
                f"but its result has the shape {shape}."
            )


def _checked(model: Model) -> Model:
    """A user's functions may read other values than at the last fit, and must then be compiled anew."""
    if keys.is_own(model.family):
        return model
    _check_shapes(model)
    digests = [keys.behaviour(*call) for call in _one_row(model).values()]
    return replace(model, behaviour=keys.digest(digests))


class _Findings(NamedTuple):
    curvature: Array  # (d, d, outcomes, indices)
    score_slope: Array  # ∂s/∂y, for a quasi-likelihood
    mass: Array  # of a discrete law


@compiled
def _trial(model: Model, y: Array, indices: Array, extras: Array, columns: Columns) -> _Findings:
    shape = (len(y), len(indices))
    eta = jnp.broadcast_to(jnp.arange(1, model.index_dim + 1)[:, None, None] * indices, (model.index_dim, *shape))
    columns = {name: jnp.full(shape, value) for name, value in columns.items()}

    def rows(outcomes: Array) -> RowDerivatives:
        return differentiate(lambda index: model.loglik(outcomes[:, None], index, extras, columns), eta)

    score_slope = jax.jvp(rows, (y,), (jnp.ones_like(y),))[1].score if model.family.quasi else jnp.zeros(())
    mass = law.total_probability(model, eta, extras, columns) if model.support else jnp.zeros(())
    return _Findings(rows(y).curvature, score_slope, mass)


def _trial_points(model: Model, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Some outcomes, and some indices to try each at."""
    if model.outcome.discrete and not model.family.quasi:
        return model.outcome.positive + np.arange(min(model.support or 4, 8), dtype=float), np.array(_TRIAL_INDICES)
    inside = y[above] if (above := model.end_of(y, columns) >= 0).any() else y
    typical = np.quantile(inside[:: 1 + len(inside) // _ENOUGH_OUTCOMES], [0.25, 0.5, 0.75], method="nearest")
    return np.array([y.min(), *typical, y.max()]), np.asarray(model.outcome.start(cast(Array, typical)))


def _scale(curvature: Array) -> float:
    """About a typical row's curvature, rounded so that similar data share compiled code."""
    typical = np.median(np.abs(curvature))
    return float(_SCALE_STEP ** np.round(np.log(typical) / np.log(_SCALE_STEP))) if 0 < typical < np.inf else 1.0


def _tried(model: Model, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> Model:
    outcomes, indices = _trial_points(model, y, columns)
    first_row = {name: values[0] for name, values in columns.items()}
    curvature, score_slope, mass = jax.device_get(_trial(model, outcomes, indices, model.start(y, 0), first_row))
    model = replace(model, curved=not np.any(np.diagonal(curvature) <= 0))
    if model.family.quasi:
        linear = np.allclose(score_slope, score_slope[:, :1], rtol=1e-8, atol=0) and np.all(score_slope != 0)
        return replace(model, linear_score=bool(linear), scale=_scale(curvature))
    same = np.allclose(curvature, curvature[:, :, :1], rtol=1e-8, atol=1e-12)
    canonical = same and model.outcome.discrete and not model.n_extras
    return replace(model, canonical=canonical, summable=np.allclose(mass, 1.0, atol=1e-3))


def bind(
    family: Family,
    y: np.ndarray,
    n_categories: int = 0,
    columns: Mapping[str, np.ndarray] | None = None,
    first_cutoff: float = 0.0,
) -> Model:
    """The model for the outcomes `y`. A family that breaks the interface is refused here, with the reason."""
    kind = OUTCOMES[family.outcome]
    support = n_categories if kind.finite else 0
    summed = not family.quasi and None in (family.mean, family.sample, family.quadrature)
    if kind.discrete and not kind.finite and summed:
        # Far past the largest count, and rounded so that similar data share compiled code.
        support = 2 ** int(np.ceil(np.log2(4 * np.max(y) + 40)))
    starts = {name: extra.start_for(y) for name, extra in family.extras.items()}
    for name, start in starts.items():
        lower, upper = family.extras[name].bounds
        unordered = family.extras[name].constraint == "increasing" and np.any(np.diff(start.ravel()) <= 0)
        if start.ndim > 1 or unordered or not np.all((lower < start) & (start < upper)):
            raise TwowayError(
                f"The extra parameter {name!r} starts at {start.tolist()}: "
                f"it must be a number or a vector that meets its constraint, {family.extras[name].constraint!r}."
            )
    model = _checked(Model(family, support, tuple(start.shape for start in starts.values()), float(first_cutoff)))
    if (family.canonical and not family.quasi) or family.error_scale is not None:
        return replace(model, canonical=family.canonical, summable=support > 0)
    return _tried(model, y, columns or {})


@compiled
def _trial_means(spec: tuple[Model, str], eta: Array, extras: Array, columns: Columns) -> Array:
    return law.mean(spec[0], eta, extras, columns, outcome=spec[1])


@in_float64
def link_of(
    model: Model, y: np.ndarray, columns: Mapping[str, np.ndarray], outcome: str = OBSERVED
) -> Literal["log", "identity"] | None:
    """Whether the mean that `outcome` names is exp(index) or the index itself, by trial on the sample's rows."""
    if model.outcome.finite or (outcome == OBSERVED and not model.has_mean):
        return None
    rows = np.linspace(0, len(y) - 1, _TRIAL_ROWS).astype(int)
    # A sum over counts reaches only so far. Any other mean is tried far out too, where censoring would show.
    reach = 1e6 * (1 + np.abs(y).max()) if not model.outcome.unitless else 1.0 if model.support else 30.0
    eta = np.append(np.linspace(-1, 0.5, _TRIAL_ROWS - 2), [-reach, reach])[None]
    extras = model.start(y, 0) * 1.001 + 1e-3  # a start of zero could hide a parameter's part in the mean
    tables = {name: values[None, rows] for name, values in columns.items()}
    means = np.asarray(_trial_means((model, outcome), eta[None], extras, tables))
    if np.allclose(means, eta, rtol=1e-9, atol=0):
        return "identity"
    with np.errstate(over="ignore"):
        return "log" if np.allclose(means, np.exp(eta), rtol=1e-7, atol=0) else None


@compiled
def _binomial_logliks(model: Model, eta: Array) -> Array:
    """(successes, indices)."""
    trials = _N_TRIALS if model.outcome.has_trials else 1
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
        steps = np.diff(np.asarray(_binomial_logliks(model, _LOG_ODDS)), axis=0) - _LOG_ODDS
    # One more success multiplies a binomial chance by the odds, times the failures over the successes.
    successes = np.arange(1, len(steps) + 1)[:, None]
    shifts = steps - np.log(successes[::-1] / successes)
    return float(shifts[0, 0]) if np.allclose(shifts, shifts[0, 0], rtol=0, atol=1e-8) else None
