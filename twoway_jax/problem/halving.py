"""Which columns a jackknife must halve, and with what weights, to double each set's bias exactly once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.errors import Refusal, listing
from twoway_jax.problem.problem import Problem

# The share of a set's groups that both halves have: at most this is "none", and at least that is "all".
_KEPT_WHOLE, _HALVED = 0.05, 0.75


class Axis(NamedTuple):
    """One direction along which a panel can be halved."""

    name: str
    codes: np.ndarray  # (n,)
    in_order: bool  # the periods are halved in their order, and anything else at random
    weight: float = 1.0


def _candidates(problem: Problem) -> list[Axis]:
    sample = problem.sample
    columns = dict.fromkeys(column for effects in sample.effects.values() for column in effects.columns)
    axes = [Axis(name, pd.factorize(sample.codes_of(name))[0], False) for name in columns if name != sample.time_name]
    return axes if sample.calendar is None else [Axis(str(sample.time_name), sample.period, True), *axes]


def _share_in_both(problem: Problem, axis: Axis, side: str) -> float:
    n_levels, codes, size = axis.codes.max() + 1, problem.codes(side), len(problem.labels(side))
    ranks = np.arange(n_levels) if axis.in_order else np.random.default_rng(0).permutation(n_levels)
    in_first = np.bincount(codes, ranks[axis.codes] < n_levels / 2, size) / np.bincount(codes, minlength=size)
    return float(np.mean((in_first > 0) & (in_first < 1)))


def halving_axes(problem: Problem) -> list[Axis]:
    """Halving a column doubles the bias from each set whose groups it halves, and leaves the others' as it was."""
    sample = problem.sample
    if set(sample.sides) <= {UNIT, PERIOD}:
        axes = {
            UNIT: Axis(sample.time_name or "rows", sample.period, True),
            PERIOD: Axis(sample.unit_name, sample.unit, False),
        }
        return [axes[side] for side in sample.sides]
    candidates = _candidates(problem)
    shares = np.array([[_share_in_both(problem, axis, side) for axis in candidates] for side in sample.sides])
    doubles = (shares >= _HALVED) & ((shares <= _KEPT_WHOLE) | (shares >= _HALVED)).all(0)
    weights = np.linalg.lstsq(doubles.astype(float), np.ones(len(doubles)))[0].round(12)
    if not np.allclose(doubles @ weights, 1.0):
        raise Refusal(
            "The jackknife cannot split this panel",
            f"no halving of {listing(axis.name for axis in candidates)} halves the groups of some sets and leaves the "
            "others whole",
            "Pass `time=` if there is a time column, or use method='analytical'.",
        )
    return [axis._replace(weight=float(weight)) for axis, weight in zip(candidates, weights, strict=True) if weight]
