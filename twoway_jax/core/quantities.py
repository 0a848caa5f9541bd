"""The per-row quantities that are averaged: partial effects, and functions that users write."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import law
from twoway_jax.core.averaging import LIMIT
from twoway_jax.core.buckets import Bucket
from twoway_jax.core.model import Columns, Model, over_rows
from twoway_jax.core.panel import Panel

_COLUMNS_AT_ONCE = 3


class Movement(NamedTuple):
    """How c design columns move with one variable. Tables are (c, S, C), or (c, 1, 1) where all rows agree."""

    columns: Array  # (c,)
    high: Array  # their derivatives; or, for a discrete change, their centred values after it
    low: Array | None  # their centred values before a discrete change
    category: Array  # whose probability, for an ordered or categorical outcome

    def padded_to(self, bucket: Bucket) -> "Movement":
        """The added columns move by nothing, or from zero to zero."""
        n_added = -len(self.columns) % _COLUMNS_AT_ONCE

        def padded(values: Array) -> np.ndarray:
            return np.pad(bucket.table(values), ((0, n_added), (0, 0), (0, 0)))

        columns = np.append(self.columns, np.full(n_added, bucket.added_term))
        return self._replace(columns=columns, **jax.tree.map(padded, {"high": self.high, "low": self.low}))  # type: ignore[arg-type]


@dataclass(frozen=True)
class PartialEffect:
    """The mean's derivative along a `Movement`, or its discrete change."""

    column: str | None = None  # one of the family's own columns, if it holds the same variable
    per_log_unit: bool = False
    vanishes_at_limit: bool = True

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Movement) -> Array:
        slopes, extras = model.split(common)

        def in_index(design: Array) -> Array:
            moved = (slopes[:, column, None, None] * part for column, part in zip(data.columns, design, strict=True))
            return sum(moved, jnp.zeros_like(eta))

        def mean(index: Array, own: Columns) -> Array:
            return law.mean(model, index, extras, panel.columns | own, data.category)

        own = {} if self.column is None else {self.column: panel.columns[self.column]}
        if data.low is None:
            own_slope = own if self.per_log_unit else jax.tree.map(jnp.ones_like, own)
            return jax.jvp(mean, (eta, own), (in_index(data.high), own_slope))[1]
        observed = panel.x[data.columns] if len(data.columns) else data.low
        after = mean(eta + in_index(data.high - observed), jax.tree.map(jnp.ones_like, own))
        return after - mean(eta + in_index(data.low - observed), jax.tree.map(jnp.zeros_like, own))


@dataclass(frozen=True)
class Row:
    """One row at the estimate, as `Fit.average` hands it to a function.

    y: the outcome; for ordered and categorical ones, the category's position.
    eta: the index. Where an effect is infinite it is ±1e30, so that the function gives its limit.
    x: the design columns by term. coef: the common parameters by name. extra: what the family's functions get.
    mean: a function from an index (and a category's position, for ordered and categorical outcomes) to the mean.
    """

    y: Array
    eta: Array
    x: dict[str, Array]
    coef: dict[str, Array]
    extra: dict[str, Array]
    mean: Callable[..., Array]


def _mean_of_one(model: Model, eta: Array, extras: Array, columns: Columns, category: Array | int) -> Array:
    eta, columns = jnp.reshape(eta, (-1, 1, 1)), {name: value[None, None] for name, value in columns.items()}
    if model.outcome.vector_index or not model.outcome.discrete:
        return law.mean(model, eta, extras, columns, category)[0, 0]
    # A likelihood need not survive an infinite index, and the outcome's ends are known anyway.
    lowest, highest = model.ends
    infinite = jnp.abs(eta) > 0.1 * LIMIT
    end = jnp.where(eta < 0, lowest or 0, jnp.inf if highest is None else highest)
    inside = law.mean(model, jnp.where(infinite, 0.0, eta), extras, columns, category)
    return jnp.where(infinite, end == category if model.outcome.labelled else end, inside)[0, 0, 0]


@dataclass(frozen=True)
class RowFunction:
    """A function of a `Row`. Its data are the design columns' centres (K,)."""

    function: Callable[[Row], Any]
    terms: tuple[str, ...]
    names: tuple[str, ...]
    vanishes_at_limit: bool = False
    behaviour: str = ""  # a digest of what a user's function computed when it was given

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Array) -> Array:
        extras, coef = model.split(common)[1], dict(zip(self.names, common, strict=True))

        def one_row(y: Array, index: Array, x: Array, columns: Columns) -> Array:
            def mean(at: Array, category: Array | int = 0) -> Array:
                return _mean_of_one(model, at, extras, columns, category)

            design = dict(zip(self.terms, x + data, strict=True))
            return jnp.asarray(self.function(Row(y, index, design, coef, model.named(extras) | columns, mean)), float)

        return over_rows(one_row)(panel.y, eta if model.outcome.vector_index else eta[0], panel.x, panel.columns)
