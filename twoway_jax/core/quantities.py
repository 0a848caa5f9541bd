"""The per-row quantities that are averaged: predictions, partial and treatment effects, and users' own functions."""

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
from twoway_jax.core.moved_slopes import SlopeMoves
from twoway_jax.core.panel import Panel
from twoway_jax.families.family import OBSERVED

_COLUMNS_AT_ONCE = 3
FAR = 30.0  # an index at which the slope of a log mean has reached its limit, if it has one


class Movement(NamedTuple):
    """How c design columns move with one variable, and the values that rows are set to.

    `high`, `low` and `at` have a table for each column. Tables are (..., S, C), or (..., 1, 1) where all rows agree.
    """

    columns: Array  # (c,)
    high: Array | None  # their derivatives; or their centred values after a discrete change; None for a prediction
    low: Array | None  # their centred values before a discrete change
    category: Array  # whose probability, for an ordered or categorical outcome
    at: Array | None = None  # their centred values, at which a derivative or a prediction is taken
    is_set: Array | None = None  # (c,) 1 for the columns that take the values in `at`, 0 for those that keep their own
    offset: Array | None = None  # (1, S, C) what the set values add to the offset
    family_columns: dict[str, Array] | None = None  # (1, S, C) each: those that the set values change
    ends: Array | None = None  # (2, S, C) a family's column before and after a discrete change, if not 0 and 1
    slope_moves: SlopeMoves | None = None  # where groups have slopes on what moves: the index then has their lines

    def padded_to(self, bucket: Bucket) -> "Movement":
        """The added columns move by nothing, or from zero to zero."""
        n_added = -len(self.columns) % _COLUMNS_AT_ONCE

        def padded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.zeros((n_added, *values.shape[1:]))]) if n_added else values

        tables = jax.tree.map(lambda leaf: bucket.table(leaf) if np.ndim(leaf) == 3 else leaf, self)
        by_column = {name: jax.tree.map(padded, getattr(tables, name)) for name in ("high", "low", "at", "is_set")}
        return tables._replace(columns=np.append(self.columns, np.full(n_added, bucket.added_term)), **by_column)

    def in_index(self, slopes: Array, design: Array, eta: Array) -> Array:
        """What tables (c, S, C) of these columns add to the index, in its shape."""
        moved = (slopes[:, column, None, None] * part for column, part in zip(self.columns, design, strict=True))
        return sum(moved, jnp.zeros_like(eta))

    def from_observed(self, panel: Panel, design: Array) -> Array:
        """How far tables of these columns are from the rows' own values."""
        return design - panel.x[self.columns] if len(self.columns) else design

    def applied(self, panel: Panel, slopes: Array, eta: Array) -> tuple[Array, Columns]:
        """The index and the family's columns at the set values."""
        if self.at is not None and self.is_set is not None:
            eta = eta + self.in_index(slopes, self.is_set[:, None, None] * self.from_observed(panel, self.at), eta)
        changed = {name: jnp.broadcast_to(one[0], eta.shape[1:]) for name, one in (self.family_columns or {}).items()}
        return eta if self.offset is None else eta + self.offset, panel.columns | changed


def _is_infinite(eta: Array) -> Array:
    return (jnp.abs(eta) > 0.1 * LIMIT).any(0)


def mean_or_limit(
    model: Model, eta: Array, extras: Array, columns: Columns, category: Array | int, outcome: str = OBSERVED
) -> Array:
    """The outcome's mean (S, C), or a category's probability, also where the index is infinite."""
    if model.outcome.vector_index or not model.outcome.discrete or outcome != OBSERVED:
        return law.mean(model, eta, extras, columns, category, outcome)
    # A likelihood need not survive an infinite index, and the outcome's ends are known anyway.
    (lowest, highest), infinite = model.ends, _is_infinite(eta)
    end = jnp.where(eta[0] < 0, float(lowest or 0), jnp.inf if highest is None else float(highest))
    inside = law.mean(model, jnp.where(infinite, 0.0, eta), extras, columns, category)
    return jnp.where(infinite, end == category if model.outcome.labelled else end, inside)


@dataclass(frozen=True)
class Prediction:
    """The outcome's mean at the values that a `Movement` sets."""

    outcome: str = OBSERVED  # or one of the family's further means
    vanishes_at_limit: bool = False

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Movement) -> Array:
        slopes, extras = model.split(common)
        eta, columns = data.applied(panel, slopes, eta)
        return mean_or_limit(model, eta, extras, columns, data.category, self.outcome)


@dataclass(frozen=True)
class PartialEffect:
    """The derivative along a `Movement`, or the discrete change, of the mean, of its log or of the index."""

    column: str | None = None  # one of the family's own columns, if it holds the same variable
    per_log_unit: bool = False
    scale: str = "response"  # or "log" or "index"
    outcome: str = OBSERVED  # or one of the family's further means
    unbounded: tuple[int, ...] = ()  # the ends of the index, -1 and 1, towards which the effect grows without bound

    @property
    def vanishes_at_limit(self) -> bool:
        """Whether the effect is zero in a row whose index is infinite."""
        return self.scale == "response"

    def response(self, model: Model, eta: Array, extras: Array, columns: Columns, category: Array) -> Array:
        """What the effect is on, (S, C)."""
        if self.scale == "index":
            return eta[category - 1] * (category > 0) if model.outcome.vector_index else eta[0]
        if self.scale == "log" and model.outcome.labelled:
            return model.loglik(category, eta, extras, columns)
        mean = law.mean(model, eta, extras, columns, category, self.outcome)
        return jnp.log(mean) if self.scale == "log" else mean

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Movement) -> Array:
        if self.vanishes_at_limit:
            return self._effect(model, panel, eta, common, data)
        infinite = _is_infinite(eta)
        has_no_limit = infinite & jnp.isin(jnp.sign(eta[0]), jnp.array(self.unbounded))
        eta = jnp.where(infinite, jnp.where(has_no_limit, 0.0, jnp.sign(eta) * FAR), eta)
        return jnp.where(has_no_limit, LIMIT, self._effect(model, panel, eta, common, data))

    def _effect(self, model: Model, panel: Panel, eta: Array, common: Array, data: Movement) -> Array:
        assert data.high is not None
        slopes, extras = model.split(common)
        eta, last_line = (eta, None) if data.slope_moves is None else (eta[:1], eta[-1:])
        eta, columns = data.applied(panel, slopes, eta)

        def response(index: Array, moved: Columns) -> Array:
            return self.response(model, index, extras, columns | moved, data.category)

        moved = {} if self.column is None else {self.column: columns[self.column]}
        if data.low is None:
            direction = moved if self.per_log_unit else jax.tree.map(jnp.ones_like, moved)
            tangent = data.in_index(slopes, data.high, eta)
            tangent = tangent if last_line is None else tangent + last_line
            return jax.jvp(response, (eta, moved), (tangent, direction))[1]

        def at_end(start: Array, design: Array, end: Array | float) -> Array:
            index = start + data.in_index(slopes, data.from_observed(panel, design), eta)
            return response(index, {name: jnp.broadcast_to(end, values.shape) for name, values in moved.items()})

        before, after = (0.0, 1.0) if data.ends is None else data.ends
        moved_eta = eta if last_line is None else data.applied(panel, slopes, last_line)[0]
        return at_end(moved_eta, data.high, after) - at_end(eta, data.low, before)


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
    return mean_or_limit(model, eta, extras, columns, category)[0, 0]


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


class Treatment(NamedTuple):
    """The c design columns that are zero without the treatment."""

    columns: np.ndarray  # (c,)
    centre: np.ndarray  # (c,) what was subtracted from each
    category: Any  # whose probability, for an ordered or categorical outcome

    def padded_to(self, bucket: Bucket) -> "Treatment":
        """With as many columns as the bucket has; the added ones are zero."""
        added = (0, bucket.added_term + 1 - len(self.columns))
        columns = np.pad(self.columns, added, constant_values=bucket.added_term)
        return self._replace(columns=columns, centre=np.pad(self.centre, added))


@dataclass(frozen=True)
class TreatmentEffect:
    """G(η) − G(η − τ), where G is the outcome's mean and τ is what the treatment's columns add to the index."""

    outcome: str = OBSERVED  # or one of the family's further means
    vanishes_at_limit: bool = True

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Treatment) -> Array:
        slopes, extras = model.split(common)
        # Zeros for the other slopes spare a copy of the columns, which are most of the design.
        in_treatment = jnp.zeros(len(panel.x)).at[data.columns].set(1.0)
        tau = jnp.tensordot(slopes * in_treatment, panel.x, 1) + (slopes[:, data.columns] @ data.centre)[:, None, None]

        def mean(index: Array) -> Array:
            return law.mean(model, index, extras, panel.columns, data.category, self.outcome)

        return mean(eta) - mean(eta - tau)
