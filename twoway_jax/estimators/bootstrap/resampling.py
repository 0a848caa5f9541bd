"""Draw a panel's outcomes anew from a fitted model, in time order, rebuilding the lags on the way.

Predetermined regressors move too. With g(y) a few features of the outcome,
x_t = Φ x_{t−1} + K g(y_{t−1}) + what the past does not touch. A simulation keeps that rest, so
x*_t − x_t = Φ (x*_{t−1} − x_{t−1}) + K (g(y*_{t−1}) − g(y_{t−1})).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from twoway_jax.core import law
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled

_LARGEST_ROOT = 0.98  # of Φ; weak instruments can give an explosive one


class Responses(NamedTuple):
    """The linear feedback into r predetermined columns, over the M cells of the flattened table."""

    previous: np.ndarray  # (M,) the cell of the unit's row one period earlier, or -1
    to_itself: np.ndarray  # Φ (r, r)
    to_outcome: np.ndarray  # K (r, features)

    def shifts(self, model: Model, cells: Array, earlier_shifts: Array, y: Array, observed_y: Array) -> Array:
        """(r, cells): x* − x, from the earlier cells' shifts (r, M) and their simulated and observed outcomes (M,)."""
        previous = jnp.asarray(self.previous)[cells]
        surprise = outcome_features(model, y[previous]) - outcome_features(model, observed_y[previous])
        return jnp.where(previous >= 0, self.to_itself @ earlier_shifts[:, previous] + self.to_outcome @ surprise, 0.0)


def outcome_features(model: Model, y: Array) -> Array:
    """(features, ...): an indicator of each category but the first, the log of one plus a count, or else y."""
    if model.outcome.labelled:
        return jnp.stack([y == category for category in range(1, model.support)]).astype(float)
    return (jnp.log1p(y) if model.outcome.discrete and not model.outcome.finite else y.astype(float))[None]


def responses_of(problem: Problem) -> Responses:
    """Estimated in first differences, with the levels two periods back as instruments (Anderson and Hsiao 1981)."""
    sample, columns, previous = problem.sample, problem.predetermined_columns, problem.sample.earlier_rows()
    now = np.flatnonzero((previous >= 0) & (previous[previous] >= 0))
    before, earlier, x = previous[now], previous[previous[now]], sample.x[problem.terms]
    past = np.vstack([x[columns], np.asarray(outcome_features(problem.model, jnp.asarray(sample.y)))])
    exogenous = np.delete(x, [*columns, *problem.dynamic_columns], axis=0)

    def within_periods(*parts: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(np.vstack(parts).T)
        return np.asarray(frame - frame.groupby(sample.period[now]).transform("mean"))

    controls = within_periods(exogenous[:, now] - exogenous[:, before], exogenous[:, before] - exogenous[:, earlier])
    instruments = within_periods(past[:, earlier])
    if controls.size:
        instruments = instruments - controls @ np.linalg.lstsq(controls, instruments)[0]
    regressors, changes = past[:, before] - past[:, earlier], x[columns][:, now] - x[columns][:, before]
    found = np.linalg.lstsq((regressors @ instruments).T, (changes @ instruments).T)[0].T
    to_itself, cell = found[:, : len(columns)], problem.placement.cell
    to_itself = to_itself / max(1.0, np.abs(np.linalg.eigvals(to_itself)).max() / _LARGEST_ROOT)
    previous_cell = np.full(problem.placement.source.size, -1, np.int32)
    previous_cell[cell] = np.append(cell, -1)[previous]
    return Responses(previous_cell, to_itself, found[:, len(columns) :])


class Redrawing(NamedTuple):
    """What `redraw` is compiled for."""

    model: Model
    columns: tuple[int, ...]  # the panel's c dynamic columns
    responding: tuple[int, ...] = ()  # and its r predetermined ones


class Lags(NamedTuple):
    """The sample's `Feedback`, over the M cells of the flattened table."""

    waves: np.ndarray  # (W, width) cells that need only earlier waves' outcomes; M where there is none
    source: np.ndarray  # (c, M) the cell of the earlier outcome; -1 keeps the observed value
    multiplier: np.ndarray  # (c, M)
    centre: np.ndarray  # (c,)
    knots: np.ndarray  # (k,)
    table: np.ndarray  # (c, k)
    responses: Responses | None = None  # of the predetermined columns


def _waves(cell: np.ndarray, depth: np.ndarray, n_cells: int) -> np.ndarray:
    """Lines of one depth each. Long waves take several lines, so the padding is never more than the rows."""
    sizes = np.bincount(depth)
    width = -(-len(cell) // len(sizes))
    n_lines, order = -(-sizes // width), np.argsort(depth, kind="stable")
    padding_before = np.cumsum(n_lines * width - sizes) - (n_lines * width - sizes)
    waves = np.full(n_lines.sum() * width, n_cells, np.int32)
    waves[np.arange(len(cell)) + padding_before[depth[order]]] = cell[order]
    return waves.reshape(-1, width)


def redrawing_of(problem: Problem) -> tuple[Redrawing, Lags]:
    """What `redraw` needs to simulate this problem; a TwowayError if its lags cannot be rebuilt."""
    sample, placement, feedback = problem.sample, problem.placement, problem.sample.design.feedback()
    used = np.flatnonzero(np.isin(feedback.columns, problem.terms))
    columns = np.searchsorted(problem.terms, np.array(feedback.columns, int)[used])
    n_cells, depth = placement.source.size, np.zeros(len(sample.y), int)
    if len(used) or problem.predetermined_columns:
        order, lengths = np.lexsort((sample.period, feedback.unit)), np.bincount(feedback.unit)
        depth[order] = np.arange(len(order)) - (np.cumsum(lengths) - lengths)[feedback.unit[order]]
    source = np.full((len(used), n_cells), -1, np.int32)
    source[:, placement.cell] = np.append(placement.cell, -1)[feedback.source[used]]
    multiplier = placement.table(feedback.multiplier[used]).reshape(source.shape)
    waves = _waves(placement.cell, depth, n_cells)
    lags = Lags(waves, source, multiplier, problem.centre[columns], feedback.knots, feedback.table[used])
    spec = Redrawing(problem.model, tuple(columns.tolist()), tuple(problem.predetermined_columns))
    return spec, lags._replace(responses=responses_of(problem)) if spec.responding else lags


@compiled
def redraw(spec: Redrawing, panel: Panel, params: Params, lags: Lags, key: np.ndarray) -> tuple[Array, Array]:
    """New y and x. Rows out of the fit keep their outcome: an infinite effect makes it certain."""
    model, shape, columns = spec.model, panel.y.shape, np.array(spec.columns, int)
    slopes, extras = model.split(params.common)

    def flat(table: Array) -> Array:
        return table.reshape(*table.shape[:-2], panel.y.size)

    index, observed, kept = flat(panel.index(model, params)), flat(panel.x[columns]), flat(panel.kept)

    def dynamic_columns(y: Array, cells: Array | slice) -> Array:
        source = lags.source[:, cells]
        earlier = y[source] * model.trials({name: flat(values)[source] for name, values in panel.columns.items()})
        earlier = jax.vmap(jnp.interp, (0, None, 0))(earlier, lags.knots, lags.table)
        return jnp.where(source >= 0, lags.multiplier[:, cells] * earlier - lags.centre[:, None], observed[:, cells])

    def draw_wave(state: tuple[Array, Array], wave: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (y, shifts), (cells, wave_key) = state, wave
        eta = index[:, cells] + slopes[:, columns] @ (dynamic_columns(y, cells) - observed[:, cells])
        if lags.responses is not None:
            moves = lags.responses.shifts(model, cells, shifts, y, flat(panel.y))
            eta, shifts = eta + slopes[:, responding] @ moves, shifts.at[:, cells].set(moves, mode="drop")
        wave_columns = {name: flat(values)[None, cells] for name, values in panel.columns.items()}
        drawn = law.draw(model, wave_key, jnp.where(kept[cells], eta, 0.0)[:, None], extras, wave_columns)[0]
        return (y.at[cells].set(jnp.where(kept[cells], drawn.astype(y.dtype), y[cells]), mode="drop"), shifts), None

    responding, waves = np.array(spec.responding, int), jnp.asarray(lags.waves)
    start = flat(panel.y), jnp.zeros((len(responding), panel.y.size))
    (y, shifts), _ = lax.scan(draw_wave, start, (waves, jax.random.split(key, len(waves))))
    x = panel.x.at[columns].set(dynamic_columns(y, slice(None)).reshape(len(columns), *shape))
    return y.reshape(shape), x.at[responding].add(shifts.reshape(len(responding), *shape))
