"""The index and the mean at the reported estimate, for fitted rows or new ones, with their standard errors."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import sparse
from scipy.sparse.linalg import lsmr
from scipy.special import expit, logit

from twoway_jax.averages.responses import Response
from twoway_jax.core import blocks
from twoway_jax.core.averaging import LIMIT
from twoway_jax.core.derivatives import Information, row_derivatives
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Columns, Model
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.core.pruning import CLOSED
from twoway_jax.core.quantities import mean_or_limit
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import TwowayError, check_choice, listing, warn
from twoway_jax.estimators.likelihood.effects import EstimatedEffects, model_variances
from twoway_jax.estimators.method import Effects, Result
from twoway_jax.families.family import OBSERVED
from twoway_jax.inference.tidy import interval_names, tidy
from twoway_jax.problem.levels import (
    as_vector,
    limits,
    memberships,
    open_categories,
    open_in_rows,
    outcome_ends,
    perfectly_predicted,
    positions,
    shifts_among,
)
from twoway_jax.problem.placement import padded
from twoway_jax.problem.problem import EMPTY, SEPARATES, Problem
from twoway_jax.problem.redundancy import ROUNDING, Membership, design_of
from twoway_jax.runtime.compiled import compiled
from twoway_jax.sample.new_rows import NewRows
from twoway_jax.sample.sample import Sample

_STEP = 1e-7  # relative to J
Rows = Sample | NewRows


def gradients_in_theta(
    problem: Problem, x: np.ndarray, sides: dict[str, Membership], slopes: np.ndarray
) -> sparse.csr_array:
    """(m, θ), from the rows' design (K, m), groups, and slopes in the index and extras (m, d + extras)."""
    (places, common), dim = positions(problem), problem.model.index_dim
    by_index, design = slopes[:, :dim], x[problem.terms].T - problem.centre
    by_effects = (by_index * members.loadings.T for members in sides.values())
    values = [*by_effects, *(by_index[:, [entry]] * design for entry in range(dim)), slopes[:, dim:]]
    columns = [*(places[side][:, one.codes].T for side, one in sides.items()), np.tile(common, (len(slopes), 1))]
    entries = np.hstack(values)
    starts = entries.shape[1] * np.arange(len(slopes) + 1)
    size = len(common) + sum(one.size for one in places.values())
    return sparse.csr_array((entries.ravel(), np.hstack(columns).ravel(), starts), (len(slopes), size))


@compiled
def _profile(_: None, panel: Panel, arrow: Arrow) -> Params:
    """How θ moves with each common parameter when the fixed effects are fitted again, stacked."""
    size, origin = len(arrow.profiled), arrows.origin(arrow)
    unscaled = arrow._replace(common_root=jnp.eye(size))
    borders = jnp.eye(size, len(origin.border), len(origin.border) - size)
    return lax.map(lambda border: arrows.colour(unscaled, panel.layout, origin._replace(border=border)), borders)  # type: ignore[no-any-return]


@compiled
def _squared_scores(model: Model, panel: Panel, params: Params, copies_are_independent: Array) -> Array:
    """(d, d, S, C) weighted, and scaled up by the share of each row's noise that fitting its effects took."""
    rows = row_derivatives(model, panel, panel.y, panel.index(model, params), model.split(params.common)[1])
    layout, curvature = panel.layout, panel.weigh(rows.curvature)
    inverses = {side: blocks.inverse(layout.information(side, curvature), panel.free[side]) for side in layout.sides}
    leverage = blocks.trace_of_product(panel.index_variance(inverses), curvature) / model.index_dim
    squares = panel.weigh(rows.score[:, None] * rows.score / jnp.maximum(1 - leverage, 0.05))
    return jnp.where(copies_are_independent, squares, panel.weigh(squares))


@compiled
def _effects_factor(_: None, panel: Panel, curvature: Array) -> Arrow:
    """The factor of J's block for the fixed effects alone."""
    parts = Information(curvature, jnp.zeros((0, *curvature.shape[1:])), jnp.zeros((0, 0)))
    return arrows.factor(replace(panel, basis=None), parts, jnp.zeros(len(curvature) * len(panel.x), bool))


def _given_coefficients(effects: EstimatedEffects, matrix: sparse.csr_array, is_robust: bool) -> np.ndarray:
    """The variances that the fixed effects would leave if the common parameters were known."""
    problem, arrow = effects.problem, effects.arrow
    if not is_robust:
        return model_variances(problem, arrow._replace(common_root=np.zeros_like(arrow.common_root)), matrix)  # type: ignore[arg-type]
    # With M the sum of squared scores, the sandwich J⁻¹ M J⁻¹ is the rate at which (J + t M)⁻¹ falls in t.
    scores = _squared_scores(
        problem.model, problem.panel, effects.params, np.bool_(problem.sample.weights.count_copies)
    )
    curvature, squares = np.asarray(arrow.curvature), np.asarray(scores)
    step = _STEP * np.trace(curvature).sum() / np.trace(squares).sum()

    def at(t: float) -> np.ndarray:
        found = _effects_factor(None, problem.panel, curvature + t * squares)
        no_common = {
            name: np.zeros_like(getattr(arrow, name)) for name in ("common_root", "long_common", "short_carry")
        }
        return model_variances(problem, found._replace(**no_common), matrix)

    return (at(0.0) - at(step)) / step


def prediction_variances(
    problem: Problem, effects: Effects, matrix: sparse.csr_array, covariance: Covariance, of_coef: np.ndarray
) -> np.ndarray:
    """Of the linear functions `matrix` θ: the fixed effects' own sampling error, and what the coefficients' adds.

    A group's scores sum to zero, so clusters would hide its effect's error. Any robust covariance takes it by row.
    """
    common = positions(problem)[1]
    if covariance.uses_draws:
        return effects.variances(matrix, covariance)[0]
    if not isinstance(effects, EstimatedEffects):
        on_effects = matrix @ sparse.diags_array((np.arange(matrix.shape[1]) < matrix.shape[1] - len(common)) * 1.0)
        of_effects, slopes = effects.variances(on_effects, covariance)[0], matrix[:, common].toarray()
    else:
        of_effects = _given_coefficients(effects, matrix, covariance.is_robust)
        slopes = (
            matrix @ as_vector(_profile(None, problem.panel, effects.arrow), problem.panel.layout).T
            if len(common)
            else matrix[:, :0].toarray()
        )
    return np.asarray(np.maximum(of_effects, 0.0) + np.sum(slopes @ of_coef * slopes, axis=1))


def bounded_table(values: np.ndarray, errors: np.ndarray, bounds: int, index: pd.Index, level: float) -> pd.DataFrame:
    """Predictions in `tidy`'s columns. A mean with 1 or 2 `bounds` gets its interval from its log or its log odds."""
    table = tidy(values, errors, index, level)
    if bounds:
        link, inverse = (logit, expit) if bounds == 2 else (np.log, np.exp)
        with np.errstate(all="ignore"):
            margin = NormalDist().inv_cdf((1 + level) / 2) * errors / (values * (1 - values) if bounds == 2 else values)
            ends = inverse(link(values) + np.multiply.outer([-1, 1], margin))
        names = list(interval_names(level))
        table[names] = np.where(np.isfinite(ends), ends, table[names].T).T
    return table


def _finite_index(problem: Problem, params: Params, rows: Rows) -> np.ndarray:
    """(d, m), as if every effect were finite and known."""
    slopes = problem.model.split(np.asarray(params.common))[0]  # type: ignore[arg-type]
    eta = slopes @ (rows.x[problem.terms] - problem.centre[:, None])
    for side, members in memberships(problem, rows).items():
        eta = eta + members.in_index(np.asarray(params.effects[side]))
    return np.asarray(eta if rows.offset is None else eta + rows.offset)


def _sample_rows(sample: Sample, rows: Rows) -> np.ndarray:
    """(m,) the fitted row with the same unit, period and values of the slopes' variables, or -1."""
    if isinstance(rows, Sample):
        return np.arange(len(sample.y))
    if sample.repeats:
        return np.full(len(rows.unit), -1)
    fitted, new = (one.unit.astype(np.int64) * len(sample.period_labels) + one.period for one in (sample, rows))
    found = np.where((rows.unit >= 0) & (rows.period >= 0), pd.Index(fitted).get_indexer(new), -1)
    for side, values in rows.slopes.items():
        found[(sample.effects[side].slope_values[:, found] != values).any(0)] = -1
    return found


def _needing_lost_terms(problem: Problem, rows: Rows) -> np.ndarray:
    """(m,) where a term that separated is not what the other terms and the effects make of it in the kept rows."""
    sample, needing = problem.sample, np.zeros(len(rows.unit), bool)

    def design(some: Rows) -> sparse.csr_array:
        terms = (some.x[problem.terms].T - problem.centre) / sample.x[problem.terms].std(1)
        return sparse.hstack([terms, design_of(memberships(problem, some).values())], "csr")

    for column in (sample.terms.index(name) for name, reason in problem.dropped_terms.items() if reason == SEPARATES):
        weights = lsmr(design(sample)[problem.kept], sample.x[column, problem.kept], atol=1e-12, btol=1e-12)[0]
        needing |= np.abs(rows.x[column] - design(rows) @ weights) > 1e-4 * np.ptp(sample.x[column])
    return needing


def _choice_sets(problem: Problem, rows: Rows) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(d + 1, m) the categories that each row's effects leave possible; and the rows that have none, by reason."""
    sample = problem.sample
    unknown: dict[str, Any] = {}
    sides = memberships(problem, rows)
    in_rows = {side: open_in_rows(problem, side, members) for side, members in sides.items()}
    is_open = np.all(list(in_rows.values()), axis=0)
    for side, members in sides.items():
        unknown[f"an unseen {problem.title(side)}"] = members.codes < 0
        what = "slope" if side in problem.bases else "effect"
        unknown[f"a {problem.title(side)} whose {what} was not estimated"] = ~in_rows[side].any(0)
    unknown["infinite effects that conflict"] = ~is_open.any(0)
    if len(sides) > 1 and rows is not sample:
        apart, levels = np.zeros_like(is_open), design_of(sides.values())
        by_side = {side: open_categories(problem, side) for side in sides if side not in problem.bases}
        for category in range(len(is_open)) if problem.model.outcome.vector_index else [slice(None)]:
            shifts = shifts_among(problem, {side: np.atleast_2d(one[category]).min(0) for side, one in by_side.items()})
            changes = abs(levels @ shifts.moves).sum(1) if shifts.unlisted is None else abs(levels @ shifts.unlisted)
            apart[category] = changes > ROUNDING
        joined = "a unit and a period" if set(sides) == {UNIT, PERIOD} else "effects"
        unknown[f"{joined} from unconnected parts"] = (apart & is_open).any(0) & (is_open.sum(0) > 1)
    separated = problem.status == Status.SEPARATED
    unknown["a term that has no finite estimate"] = separated if rows is sample else _needing_lost_terms(problem, rows)
    empty = [sample.terms.index(name) for name, reason in problem.dropped_terms.items() if reason == EMPTY]
    unknown["a cell of an interaction that had no rows"] = (np.nan_to_num(rows.x[empty]) != 0).any(0)
    is_open &= ~np.any(list(unknown.values()), axis=0)

    # Where two infinite effects conflict in a fitted row, its outcome shows which prevails.
    source = _sample_rows(sample, rows)
    infinite = (problem.status > Status.SEPARATED) & problem.averaged
    at_limit = (source >= 0) & (infinite | perfectly_predicted(problem))[source]
    certain = np.arange(len(is_open))[:, None] == outcome_ends(problem)[source]
    return np.where(at_limit, certain, is_open), unknown


def _warn(unknown: dict[str, np.ndarray], lost: np.ndarray) -> None:
    reasons = pd.Series(np.select(list(unknown.values()), list(unknown), "")[lost]).value_counts()
    warn(
        f"{lost.sum():,} of the {len(lost):,} rows get NaN, the first of them row {lost.argmax() + 1}: "
        f"{listing((f'{count:,} with {reason}' for reason, count in reasons.items()), len(unknown))}."
    )


class _Predicted(NamedTuple):
    """What a program of predictions is compiled for."""

    model: Model
    mean: str | None  # the name of one of the family's means; None for the index
    with_slopes: bool


@compiled
def _predicted(spec: _Predicted, _: Panel, eta: Array, extras: Array, columns: Columns, categories: Array) -> Array:
    """(categories, m, 1) values, followed on request by their slopes in each entry of the index and in the extras."""
    model, dim = spec.model, len(eta)

    def values(moves: Array) -> Array:
        index, at = eta + moves[:dim, None, None], extras + moves[dim:]
        if (mean := spec.mean) is None:
            return (index + model.family.shift(model.named(at) | columns))[categories, 0]
        return lax.map(lambda category: mean_or_limit(model, index, at, columns, category, mean)[0], categories)  # type: ignore[no-any-return]

    origin = jnp.zeros(dim + len(extras))
    return jnp.concatenate([values(origin)[..., None], *([jax.jacfwd(values)(origin)] if spec.with_slopes else [])], -1)


def _evaluated(spec: _Predicted, result: Result, rows: Rows, is_open: np.ndarray, categories: np.ndarray) -> np.ndarray:
    """As `_predicted`, and averaged over the unit's posterior where its effect was integrated out."""
    problem, effects, model = result.problem, result.effects(), spec.model
    eta, size = _finite_index(problem, effects.params, rows), len(rows.unit)
    extras = model.split(np.asarray(effects.params.common))[1]  # type: ignore[arg-type]

    def table(values: np.ndarray) -> np.ndarray:
        return np.take(values, np.arange(padded(size)), axis=-1, mode="clip")[..., None, :]

    def at(index: np.ndarray) -> np.ndarray:
        columns = {name: table(values) for name, values in rows.columns.items()}
        return np.array(_predicted(spec, problem.panel, table(index), extras, columns, categories))[:, :size]

    if spec.mean is None:
        found = at(eta)
        found[..., 0] += limits(is_open)
        return found
    eta = eta + (CLOSED if model.outcome.vector_index else LIMIT) * (is_open[1:].astype(float) - is_open[0])
    found = np.asarray(sum(chance * at(eta + shift).transpose(2, 0, 1) for shift, chance in effects.around(rows.unit)))
    found = np.where(np.abs(found) > 0.1 * LIMIT, np.copysign(np.inf, found), found).transpose(1, 2, 0)
    return found * is_open[categories, :, None] if model.outcome.vector_index else found


class Uncertainty(NamedTuple):
    """What the standard errors and intervals of predictions are taken under."""

    covariance: Covariance
    of_coef: np.ndarray  # the coefficients' covariance matrix
    level: float


def _standard_errors(
    result: Result, rows: Rows, slopes: np.ndarray, finite: np.ndarray, errors: Uncertainty
) -> np.ndarray:
    """(categories, m), from the predictions' slopes; NaN but where they are `finite`."""
    problem, (category, row), found = result.problem, np.nonzero(finite), np.full(finite.shape, np.nan)
    if len(row):
        sides = {side: members.of_rows(row) for side, members in memberships(problem, rows).items()}
        matrix = gradients_in_theta(problem, rows.x[:, row], sides, slopes[category, row])
        found[finite] = np.sqrt(prediction_variances(problem, result.effects(), matrix, *errors[:2]))
    return found


def _bounds(model: Model, mean: str | None) -> int:
    """2 for a probability or a share, 1 for a mean that is positive, and otherwise 0."""
    if mean != OBSERVED:
        return 0
    return 2 if model.outcome.finite or model.ends == (0, 1) else int(model.outcome.unitless or model.ends == (0, None))


def predict(
    result: Result, new: Any, type: str, outcome: Any = None, errors: Uncertainty | None = None, offset: Any = None
) -> pd.Series | pd.DataFrame:
    """One value for each row of the fitted data or of `new`, and each category; with `errors`, a row of `tidy`."""
    check_choice("type", type, ("response", "link"))
    problem, sample, model = result.problem, result.problem.sample, result.problem.model
    if type == "link" and outcome is not None:
        raise TwowayError("`outcome` chooses among means and probabilities: leave it out with type='link'.")
    mean, chosen = (
        (None, range(model.index_dim)) if type == "link" else Response.of(problem, outcome, "predict(type='response')")
    )
    if new is None and offset is not None:
        raise TwowayError("`offset` is for new rows: the fitted ones keep their own.")
    rows: Rows = sample if new is None else sample.design.rows_of(new, offset)
    (is_open, unknown), complete = _choice_sets(problem, rows), np.ones(len(rows.unit), bool)
    if new is not None:
        complete[rows.missing.index] = False
        if (lost := complete & ~is_open.any(0)).any():
            _warn(unknown, lost)
    found = _evaluated(_Predicted(model, mean, errors is not None), result, rows, is_open, np.array(chosen))
    values = np.where(complete & is_open.any(0), found[..., 0], np.nan)

    def by_row(values: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame(values.T, new.index if isinstance(new, pd.DataFrame) else None)
        return (
            table if new is not None else table.set_axis(sample.rows).reindex(sample.frame.index).set_axis(sample.index)
        )

    table, by_category = by_row(values), model.outcome.vector_index or (model.outcome.labelled and type == "response")
    if by_category:
        labels = (sample.categories or ())[type == "link" :]
        table.columns = pd.Index([labels[code] for code in chosen], name=sample.outcome_name)
    if errors is not None:
        is_estimated = is_open.sum(0) > 1
        if model.outcome.vector_index and type == "response":
            is_estimated = is_estimated & is_open[list(chosen)]
        spread = by_row(_standard_errors(result, rows, found[..., 1:], np.isfinite(values) & is_estimated, errors))
        index = table.stack(future_stack=True).index if by_category else table.index
        table = bounded_table(
            table.to_numpy().ravel(), spread.to_numpy().ravel(), _bounds(model, mean), index, errors.level
        )
    table.attrs.update(result.effects().attrs)
    return table if by_category or errors is not None else table[0].rename(type)
