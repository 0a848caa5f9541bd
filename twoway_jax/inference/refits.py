"""The coefficients without each cluster, for the jackknife."""

import warnings
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from twoway_jax.core.panel import Status
from twoway_jax.covariances.covariance import Fitted
from twoway_jax.errors import TwowayError, TwowayWarning
from twoway_jax.estimators.instruments.result import ControlledResult
from twoway_jax.estimators.method import Result, key_from
from twoway_jax.preparation.first_fit import FirstFit, quiet_mle
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import set_up
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.progress import bar, wants_progress

# Each call with `vcov` builds its covariance anew, and should not fit everything again.
_known: WeakKeyDictionary[Result, dict[bytes, np.ndarray]] = WeakKeyDictionary()


def _problem_without(options: Options, problem: Problem, result: Result, rows: np.ndarray) -> Problem:
    """With any first stage fitted again too. Its residuals are the design's last columns."""
    if isinstance(result, ControlledResult):
        stages = result.stage.regressions.values()
        again = [replace(one, first=quiet_mle(one.options, one.first.problem.without(rows))) for one in stages]
        x = np.vstack([problem.sample.x[: -len(again)], *(one.residuals for one in again)])
        rows = rows | (problem.status == Status.SEPARATED)
        problem = set_up(options, replace(problem.sample, x=x), problem.dropped_terms, problem.devices)
    return problem.without(rows)


def _coef_without(options: Options, first: FirstFit, result: Result, rows: np.ndarray) -> np.ndarray:
    """(p,) by the result's method; NaN for a term that the other rows do not identify."""
    rest, method = quiet_mle(options, _problem_without(options, first.problem, result, rows)), result.method
    if rest.problem.names != first.problem.names:  # a method's settings may name terms by their places
        method = method.plan(options, rest.problem)
    found = method.fit(rest, key_from(options.seed))
    by_name = dict(zip(found.problem.names, found.coef, strict=True))
    return np.array([by_name.get(name, np.nan) for name in result.problem.names])


def _moves(options: Options, first: FirstFit, result: Result, clusters: np.ndarray) -> np.ndarray:
    """(p, G). A bootstrap's refinement is taken to be the same shift without any one cluster."""
    plain = result.unrefined
    known, count = _known.setdefault(plain, {}), clusters.max() + 1
    if (key := clusters.tobytes()) not in known:
        found = np.empty((len(result.coef), count))
        with bar("Jackknife", "fits", count, wants_progress(None)) as shown, warnings.catch_warnings():
            warnings.simplefilter("ignore", TwowayWarning)
            for cluster in range(count):
                try:
                    found[:, cluster] = _coef_without(options, first, result, clusters == cluster)
                except TwowayError as error:
                    row = first.problem.sample.rows[np.argmax(clusters == cluster)] + 1
                    raise TwowayError(
                        f'Write "CRV1" for "CRV3": the fit fails without the cluster of row {row}. {error}'
                    ) from None
                shown.update(1)
        known[key] = found - plain.coef[:, None]
    return known[key]


def fitted_of(options: Options, first: FirstFit, result: Result) -> Fitted:
    """What a covariance may ask of a result."""
    return Fitted(result.influence(), partial(_moves, options, first, result), result.coef)
