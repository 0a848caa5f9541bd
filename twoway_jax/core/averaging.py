"""The mean of a per-row quantity, with its bias terms and its gradient; and many such in few passes over the rows."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import blocks
from twoway_jax.core.bias import Pilot, expected_information
from twoway_jax.core.buckets import Bucket, bucketed
from twoway_jax.core.derivatives import differentiate
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.layout import UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.moved_slopes import with_moved_slopes
from twoway_jax.core.panel import Panel, Params, dot
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs, is_plain

LIMIT = 1e30  # stands for an infinite index, but times zero is zero
LARGEST_AVERAGE = 1e20  # past it, an average holds a share of such an index
_AT_ONCE = 8  # fewer than any padded axis has, since those are known by their lengths


class Quantity(Protocol):
    """A hashable per-row function. What varies between its uses comes in `data`, so that they share compiled code."""

    @property
    def vanishes_at_limit(self) -> bool: ...

    def __call__(self, model: Model, panel: Panel, eta: Array, common: Array, data: Any) -> Array: ...


class Averaging(NamedTuple):
    """What the program of an average is compiled for."""

    model: Model
    quantity: Quantity
    at_set_values: bool = False  # it is likely to run at many of them


class Request(NamedTuple):
    """One average to take."""

    label: tuple[Any, ...]
    spec: Averaging
    data: Any
    member: Any = None  # (S, C), to average over some of the rows
    after: Callable[[object], Any] | None = None  # its data had every earlier outcome been this one, if that matters


class Adjusting(NamedTuple):
    """Which bias terms a method takes from its averages."""

    model: Model
    bandwidth: int
    analytical: bool


class Adjustment(NamedTuple):
    """What the bias of any average needs, at one estimate."""

    variances: dict[str, Array]  # of the effects: Ĥ_g⁻¹, or a quasi-likelihood's sandwich
    past: Array | None = None  # (e, S, C) for the analytical estimator: see `Pilot.past_effect`
    step: dict[str, Array] | None = None  # likewise: (Ē J)⁻¹ U in the effects


class Average(NamedTuple):
    """One average at an estimate, with the parts of its correction and of its standard error."""

    value: Array  # Δ
    spread_bias: Array  # B
    drift_bias: Array  # what the analytical estimator subtracts besides
    kept_share: Array  # of the averaged rows, those that are in the fit
    gradient: Params
    variance: Array  # ∇Δ' J⁻¹ ∇Δ
    direction: Params  # J⁻¹ ∇Δ


@bucketed()
@compiled
def adjustment(spec: Adjusting, panel: Panel, params: Params) -> Adjustment:
    """The sampling variances of the fixed effects, and for the analytical estimator their bias."""
    pilot = Pilot.at(spec.model, panel, params, spec.bandwidth)
    if not spec.analytical:
        return Adjustment(pilot.variances)
    held = jnp.zeros(len(params.common), bool)
    arrow = arrows.factor(panel, expected_information(spec.model, panel, params), held)
    step = arrows.solve(arrow, panel.layout, pilot.score_bias())
    return Adjustment(pilot.variances, pilot.past_effect, step.effects)


def index_at_limit(model: Model, panel: Panel) -> Array:
    """The index (d, S, C) that makes each row's own outcome certain."""
    if model.outcome.vector_index:
        return jnp.where(panel.y == jnp.arange(1, model.support)[:, None, None], LIMIT, -LIMIT)
    return jnp.where(model.end_of(panel.y, panel.columns) < 0, -LIMIT, LIMIT)[None]


def kept_values(spec: Averaging, panel: Panel, eta: Array, common: Array, data: Any) -> Array:
    """The quantity (S, C) at the index `eta` in the rows that are in the fit, and zero elsewhere."""
    return jnp.where(panel.kept, spec.quantity(spec.model, panel, eta, common, data), 0.0)


def limit_values(spec: Averaging, panel: Panel, common: Array, data: Any) -> Array:
    """The quantity (S, C) in the averaged rows whose index is infinite, and zero elsewhere."""
    if spec.quantity.vanishes_at_limit:
        return jnp.zeros(panel.y.shape)
    at_limit = panel.averaged & ~panel.kept
    eta = jnp.where(at_limit, index_at_limit(spec.model, panel), 0.0)
    return jnp.where(at_limit, spec.quantity(spec.model, panel, eta, common, data), 0.0)


def _rows_for(spec: Averaging, panel: Panel, data: Any) -> Panel:
    """The panel, with further lines in its index if the data move a variable that has a slope for each group."""
    return with_moved_slopes(spec.model, panel, getattr(data, "slope_moves", None))


def _values(spec: Averaging, panel: Panel, params: Params, data: Any) -> Array:
    kept = kept_values(spec, panel, panel.index(spec.model, params), params.common, data)
    return kept + limit_values(spec, panel, params.common, data)


def row_shares(model: Model, panel: Panel, member: Array | None) -> Array:
    """Each row's share (S, C) in the mean."""
    sizes = jnp.ones(panel.y.shape) * model.trials(panel.columns)
    weights = panel.weigh(sizes, panel.averaged if member is None else panel.averaged & member)
    return weights / weights.sum()


class RowMean(NamedTuple):
    """The mean of a quantity over the rows, with its gradient."""

    panel: Panel  # that it was taken on
    eta: Array
    shares: Array  # (S, C) each row's, in the mean
    kept: Array  # (S, C) the values in the rows that are in the fit,
    at_limit: Array  # and in the others
    gradient: Params
    by_index: Array  # (d, S, C) the part of the gradient that runs through the index,
    by_common: Array  # (p,) and the rest
    by_inputs: Any  # the gradient in whatever else the values were made from

    @property
    def value(self) -> Array:
        """Δ."""
        return jnp.sum(self.shares * (self.kept + self.at_limit))

    @property
    def deviations(self) -> Array:
        """(S, C) each row's weighted part in the mean of the values less Δ."""
        return self.shares * (self.kept + self.at_limit - self.value)


def row_mean(
    spec: Averaging,
    panel: Panel,
    params: Params,
    data: Any,
    member: Array | None,
    estimates: Callable[[Array, Array, Any], Array] | None = None,
    inputs: Any = None,
) -> RowMean:
    """The quantity's mean. A method without units' effects gives the kept rows' `estimates(eta, common, inputs)`."""
    panel = _rows_for(spec, panel, data)
    shares, eta = row_shares(spec.model, panel, member), panel.index(spec.model, params)
    estimates = estimates or (lambda index, at, _: kept_values(spec, panel, index, at, data))
    kept, pull_back = jax.vjp(estimates, eta, params.common, inputs)
    at_limit, pull_back_limit = jax.vjp(lambda at: limit_values(spec, panel, at, data), params.common)
    by_index, direct, by_inputs = pull_back(shares)
    by_index = jnp.where(panel.kept, by_index, 0.0)
    gradient = panel.gather(by_index, jnp.zeros(spec.model.n_extras))
    of_kept = gradient.common + direct
    # A function that has levelled off can have the derivative zero times infinity.
    of_limits = jnp.nan_to_num(pull_back_limit(shares)[0])
    gradient = gradient._replace(common=of_kept + of_limits)
    return RowMean(panel, eta, shares, kept, at_limit, gradient, by_index, direct + of_limits, by_inputs)


@bucketed()
@compiled
def plain_average(spec: Averaging, panel: Panel, params: Params, data: Any, member: Array | None) -> Array:
    """Δ(θ) alone, over the averaged rows that are a `member`."""
    panel = _rows_for(spec, panel, data)
    return jnp.sum(row_shares(spec.model, panel, member) * _values(spec, panel, params, data))


@bucketed()
@compiled
def weighted_deviations(spec: Averaging, panel: Panel, params: Params, data: Any, member: Array | None) -> Array:
    """Each row's part (S, C) in the mean of the rows' deviations from Δ(θ)."""
    panel = _rows_for(spec, panel, data)
    shares, values = row_shares(spec.model, panel, member), _values(spec, panel, params, data)
    return shares * (values - jnp.sum(shares * values))


@bucketed()
@compiled
def average(
    spec: Averaging,
    panel: Panel,
    params: Params,
    data: Any,
    member: Array | None,
    arrow: Arrow,
    adjusted: Adjustment | None,
) -> Average:
    """Δ(θ) with everything that its correction and its standard error need."""
    mean = row_mean(spec, panel, params, data, member)
    panel, eta, shares, gradient = mean.panel, mean.eta, mean.shares, mean.gradient
    spread_bias = drift_bias = jnp.zeros(())
    if adjusted is not None:
        concavity = differentiate(lambda index: kept_values(spec, panel, index, params.common, data), eta).curvature
        by_row = blocks.trace_of_product(panel.index_variance(adjusted.variances), concavity)
        spread_bias = -0.5 * jnp.sum(jnp.where(panel.kept, shares * by_row, 0.0))
        if adjusted.past is not None:
            from_past = jnp.sum(mean.by_index * panel.in_index(UNIT, adjusted.past))
            drift_bias = from_past - dot(gradient.effects, adjusted.step)
    white = arrows.whiten(arrow, panel.layout, gradient)
    solved = arrows.refine(arrow, panel.layout, white)
    value, kept_share = mean.value, jnp.sum(shares * panel.kept)
    direction = arrows.colour(arrow, panel.layout, solved)
    return Average(value, spread_bias, drift_bias, kept_share, gradient, dot(white, solved), direction)


class _Batch(NamedTuple):
    """The data and the member of each of a few requests whose arrays have the same shapes."""

    parts: list[tuple[Any, Any]]

    def padded_to(self, bucket: Bucket) -> "_Batch":
        return _Batch([(bucket.pad(data), bucket.pad(member)) for data, member in self.parts])


@compiled_for_long_runs
def _side_by_side(
    spec: Averaging, panel: Panel, params: Params, parts: tuple[Any, Any], arrow: Arrow, adjusted: Adjustment | None
) -> Average:
    return jax.vmap(lambda data, member: average(spec, panel, params, data, member, arrow, adjusted))(*parts)


@bucketed()
def _one_pass(
    spec: Averaging, panel: Panel, params: Params, batch: _Batch, arrow: Arrow, adjusted: Adjustment | None
) -> Average | None:
    """Stacked, with the last request repeated to fill the batch. None where a pass for each is as quick.

    In a list of rows, a sum by group costs about as much for one average as for several. In a grid it does not.
    """
    if panel.layout.unit is None:
        return None
    parts = [*batch.parts, *batch.parts[-1:] * (_AT_ONCE - len(batch.parts))]
    return _side_by_side(spec, panel, params, jax.tree.map(lambda *leaves: np.stack(leaves), *parts), arrow, adjusted)


def _form(request: Request) -> Any:
    leaves, structure = jax.tree.flatten((request.data, request.member))
    return request.spec, structure, [np.shape(leaf) for leaf in leaves]


def averages(
    requests: list[Request], panel: Panel, params: Params, arrow: Arrow, adjusted: Adjustment | None
) -> Iterator[Average]:
    """Each request's `average`. Only those at set values, which come by the dozen, repay a program for a batch."""
    for (spec, *_), group in groupby(requests, _form):
        parts = [(request.data, request.member) for request in group]
        may_batch = spec.at_set_values and not panel.is_large and is_plain(panel)
        for batch in (_Batch(parts[first : first + _AT_ONCE]) for first in range(0, len(parts), _AT_ONCE)):
            if may_batch and (stack := _one_pass(spec, panel, params, batch, arrow, adjusted)) is not None:
                leaves, structure = jax.tree.flatten(jax.device_get(stack))
                yield from (
                    jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in range(len(batch.parts))
                )
            else:
                yield from (average(spec, panel, params, *part, arrow, adjusted) for part in batch.parts)
