"""Bind a family to a data set, and find out by trial on one row what it can do."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import blocks, law
from twoway_jax.core.derivatives import differentiate
from twoway_jax.core.model import Columns, Model
from twoway_jax.errors import TwowayError
from twoway_jax.families.family import Family
from twoway_jax.families.outcomes import OUTCOMES

_TRIAL_INDICES = (-0.7, 0.4)


def _shape_of(family: Family, role: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return jax.eval_shape(lambda *values: jax.tree.map(jnp.asarray, function(*values)), *arguments)
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
        raise TwowayError(
            f"The `{role}` of the family {family.name!r} fails on one row ({reason}). Write it with jax.numpy, use "
            "jnp.where for choices, and declare what it reads from `extra` under `extra=` or `columns=`."
        ) from error


@lru_cache(maxsize=256)
def _check_shapes(model: Model) -> None:
    family, number = model.family, jax.ShapeDtypeStruct((), float)
    eta = jax.ShapeDtypeStruct((model.dim,), float) if model.outcome.vector_index else number
    y = jax.ShapeDtypeStruct((), jnp.int32) if model.outcome.labelled else number
    extra = jax.eval_shape(model.named, np.zeros(model.n_extras)) | dict.fromkeys(family.columns, number)
    key = jax.ShapeDtypeStruct((2,), jnp.uint32)
    for role, leading in {"loglik": (y,), "mean": (), "sample": (key,)}.items():
        if (function := getattr(family, role)) is not None:
            shape = getattr(_shape_of(family, role, function, *leading, eta, extra), "shape", "of several values")
            if shape != ():
                raise TwowayError(
                    f"The `{role}` of the family {family.name!r} must return one number for a row, "
                    f"but its result has the shape {shape}."
                )
    if family.quadrature is not None:
        shapes = [
            part.shape for part in jax.tree.leaves(_shape_of(family, "quadrature", family.quadrature, eta, extra))
        ]
        if len(shapes) != 2 or len(shapes[0]) != 1 or shapes[0] != shapes[1]:
            raise TwowayError(
                f"The `quadrature` of the family {family.name!r} must return nodes and weights, "
                f"two vectors of one length, but its results have the shapes {shapes}."
            )


@partial(jax.jit, static_argnums=0)
def _trial(model: Model, y: Array, indices: Array, extras: Array, columns: Columns) -> tuple[Array, Array, Array]:
    """Whether the curvature is the same for different outcomes, whether it is positive, whether the law sums to 1."""
    shape = (len(y), len(indices))
    eta = jnp.broadcast_to(jnp.arange(1, model.dim + 1)[:, None, None] * indices, (model.dim, *shape))
    columns = {name: jnp.full(shape, value) for name, value in columns.items()}
    curvature = differentiate(lambda index: model.loglik(y[:, None], index, extras, columns), eta).curvature
    mass = law.total_probability(model, eta, extras, columns) if model.support else jnp.zeros(())
    return (
        jnp.allclose(curvature, curvature[:, :, :1], rtol=1e-8, atol=1e-12),
        ~jnp.any(blocks.diagonal(curvature) <= 0),
        jnp.allclose(mass, 1.0, atol=1e-3),
    )


def _trial_points(model: Model, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some outcomes, and some indices to try each at."""
    if model.outcome.discrete:
        return np.arange(min(model.support or 4, 8), dtype=float), np.array(_TRIAL_INDICES)
    outcomes = np.quantile(y, [0.0, 0.25, 0.5, 0.75, 1.0], method="nearest")
    return outcomes, np.asarray(model.outcome.start(outcomes[1:-1]))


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
    if kind.discrete and not kind.finite and None in (family.mean, family.sample, family.quadrature):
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
    model = Model(family, support, tuple(start.shape for start in starts.values()), float(first_cutoff))
    _check_shapes(model)
    if family.canonical or family.error_scale is not None:
        return replace(model, canonical=family.canonical, summable=support > 0)
    outcomes, indices = _trial_points(model, y)
    first_row = {name: row[0] for name, row in (columns or {}).items()}
    canonical, curved, summable = map(bool, _trial(model, outcomes, indices, model.start(y, 0), first_row))
    return replace(
        model, canonical=canonical and kind.discrete and not model.n_extras, summable=summable, curved=curved
    )
