"""How predetermined regressors respond to the past, so that a simulated panel can move them with its own outcomes.

With g(y) a few features of the outcome, x_t = Φ x_{t−1} + K g(y_{t−1}) + what the past does not touch. A simulation
keeps that rest, so x*_t − x_t = Φ (x*_{t−1} − x_{t−1}) + K (g(y*_{t−1}) − g(y_{t−1})).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core.model import Model
from twoway_jax.problem.problem import Problem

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
