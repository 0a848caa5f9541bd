"""What sampling the units and periods adds to the covariance of averages."""

import numpy as np

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.sandwich import Term, multiway_terms
from twoway_jax.problem.problem import Problem


def population_covariance(problem: Problem, deviations: np.ndarray, with_units: bool = True) -> np.ndarray:
    """(q, q): the rows' weighted deviations (q, n) from the averages, clustered by every set of fixed effects.

    Without `with_units`, only what the other sets add, for an estimator whose own errors count the sampling of units.
    """
    sample, total, rows = problem.sample, problem.devices.total, problem.averaged
    require("population=True", Traits(problem))
    deviations, copies = deviations[:, rows], sample.weights.unit_copies[rows]
    if problem.n_unit_columns > len(sample.unit_labels):  # the table holds each copy, and the rows are the first's
        deviations = deviations * copies
    by_unit, found = [side == UNIT for side in sample.sides], np.zeros((len(deviations), len(deviations)))
    for place, term in enumerate(multiway_terms([problem.codes(side)[rows] for side in sample.sides], by_unit, copies)):
        sums = np.array([term.sums(one) for one in deviations])
        if place < len(by_unit) and not by_unit[place]:  # these groups have rows on every host
            sums = total(np.pad(sums, [(0, 0), (0, len(problem.labels(sample.sides[place])) - sums.shape[1])]))
            found += sums @ sums.T
        elif with_units or place >= len(by_unit):
            found += term.sign * total(sums @ sums.T)
    return np.asarray(found * np.outer(positive := np.diagonal(found) > 0, positive))


def unit_covariance(problem: Problem, deviations: np.ndarray) -> np.ndarray:
    """(q, q): the part that `with_units` stands for, which is the sum of squares over the units alone."""
    term = Term.of(problem.sample.unit, problem.sample.weights.unit_copies)
    return term.products(np.array([term.sums(one) for one in deviations]))
