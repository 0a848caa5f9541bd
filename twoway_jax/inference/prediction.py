"""The index and the mean at the reported estimate, for the fitted rows or for new ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import sparse
from scipy.sparse.linalg import lsmr

from twoway_jax.averages.responses import Response
from twoway_jax.core.averaging import LIMIT
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Columns, Model
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.core.pruning import CLOSED
from twoway_jax.core.quantities import mean_or_limit
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import TwowayError, check_choice, listing, warn
from twoway_jax.estimators.method import Result
from twoway_jax.families.family import OBSERVED
from twoway_jax.inference.prediction_errors import bounded_table, gradients_in_theta, prediction_variances
from twoway_jax.problem.levels import (
    limits,
    memberships,
    open_categories,
    open_in_rows,
    outcome_ends,
    perfectly_predicted,
    shifts_among,
)
from twoway_jax.problem.placement import padded
from twoway_jax.problem.problem import EMPTY, SEPARATES, Problem
from twoway_jax.problem.redundancy import ROUNDING, design_of
from twoway_jax.runtime.compiled import compiled
from twoway_jax.sample.new_rows import NewRows
from twoway_jax.sample.sample import Sample

Rows = Sample | NewRows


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


class Errors(NamedTuple):
    """What the standard errors and intervals of predictions are taken under."""

    covariance: Covariance
    of_coef: np.ndarray  # the coefficients' covariance matrix
    level: float


def _standard_errors(result: Result, rows: Rows, slopes: np.ndarray, finite: np.ndarray, errors: Errors) -> np.ndarray:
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
    result: Result, new: Any, type: str, outcome: Any = None, errors: Errors | None = None, offset: Any = None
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
