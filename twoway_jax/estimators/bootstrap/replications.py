"""The parametric bootstrap: an estimator's errors on panels drawn from its own fit, and what follows from them.

Iterating draws one further panel from each panel's own fit. With e_j the error at depth j, the bias is estimated by
the mean of e_1, then of 2 e_1 − e_2, then of 3 e_1 − 3 e_2 + e_3: each depth measures how the last one misjudged it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import jax
import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.core.averaging import Request, plain_average
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.density import Density, Target
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, add
from twoway_jax.core.pruning import prune, unpruned
from twoway_jax.covariances.covariance import Influence
from twoway_jax.errors import ConvergenceError, TwowayError, check_count
from twoway_jax.estimators.bootstrap.resampling import redraw, redrawing_of
from twoway_jax.estimators.failure_causes import Failure, cause_of
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.method import key_from
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled, many_fits
from twoway_jax.runtime.memory import check_fits
from twoway_jax.runtime.progress import bar
from twoway_jax.solvers.newton import maximise
from twoway_jax.solvers.rank import is_sound

MOST_ITERATIONS = 3
_NUDGE = 1e-6  # of a difference quotient
_BYTES_PER_ERROR = 40  # each is held in a list, in an array, and in the copies that summarise it


def check_sizes(reps: int, iterations: int, name: str = "reps", n_estimates: int = 1) -> None:
    """Refuse numbers of replications or iterations that are out of range, or would not fit in memory."""
    check_count(name, reps, 2)
    check_count("iterations", iterations, 1)
    if iterations > MOST_ITERATIONS:
        raise TwowayError(f"`iterations` is at most {MOST_ITERATIONS}: each one multiplies the bootstrap's own noise.")
    check_fits(f"`{name}={reps:,}`", int(reps) * int(iterations) * (n_estimates + 1) * _BYTES_PER_ERROR)


class Run(NamedTuple):
    """A bootstrap's settings. The same ones give the same simulated panels."""

    reps: int
    seed: int
    iterations: int
    for_bias_alone: bool = False  # too few replications to measure a spread, so the unrefined standard errors stay

    def __str__(self) -> str:
        iterated = f", {self.iterations} iterations" if self.iterations > 1 else ""
        return f"parametric bootstrap, {self.reps} replications{iterated}"


class Errors(NamedTuple):
    """Estimates less the truth of the panel that they were made from."""

    values: np.ndarray  # (reps, iterations, the common parameters and then the requests)
    failure: np.ndarray  # (reps, iterations)

    def columns(self, chosen: slice) -> "Errors":
        return self._replace(values=self.values[..., chosen])

    @property
    def first_failure(self) -> np.ndarray:
        """(reps)"""
        return np.take_along_axis(self.failure, np.argmax(self.failure > 0, -1)[..., None], -1)[..., 0]


def _truth(result: LikelihoodResult) -> Params:
    """What is simulated from: the reported common parameters, with the effects that fit best beside them."""
    if result.method.correction is None:
        return result.params
    return maximise(result.problem.model, result.problem.panel, result.params, movable=False).params


def _refit(base: LikelihoodResult, problem: Problem, start: Params, key: np.ndarray) -> LikelihoodResult:
    """Prune a panel whose outcomes are new, and fit it as `base` was."""
    panel, start = prune(problem.model, replace(problem.panel, status=unpruned(problem.panel)), start.common)  # type: ignore[arg-type]
    if not is_sound(problem.model, mle := maximise(problem.model, panel, start)):
        raise Failure.MLE.error("A simulated panel has no MLE.")
    # A replication needs no standard errors.
    return replace(base.method, refits=False).fit(FirstFit(replace(problem, panel=panel), mle), key)


@bucketed()
@compiled
def _first_order_error(model: Model, drawn: Panel, truth: Params, arrow: Arrow) -> Params:
    """J⁻¹ times a drawn panel's score at its true parameters."""
    return arrows.solve(arrow, drawn.layout, Density.of(Target(model), drawn, truth).with_gradient(truth)[1])


def _control(parent: LikelihoodResult, truth: Params, drawn: Panel, requests: list[Request]) -> np.ndarray:
    """A control variate for the errors on a panel drawn from `parent`: it has mean zero, and most of their noise."""
    step = jax.device_get(_first_order_error(parent.problem.model, drawn, truth, parent.information.arrow))
    points = (jax.device_get(truth), add(jax.device_get(truth), step, _NUDGE))
    before, after = (_plain_averages(requests, parent.problem.panel, point) for point in points)
    return np.append(step.common, (after - before) / _NUDGE)


def _plain_averages(requests: list[Request], panel: Panel, params: Params) -> np.ndarray:
    return np.array([plain_average(one.spec, panel, params, one.data, one.member) for one in requests])


def bootstrap_errors(
    base: LikelihoodResult, requests: list[Request], bias_rows: str, run: Run, progress: bool
) -> Errors:
    """The errors of `base`'s method, in the coefficients and the requests, on panels drawn from its estimate."""
    (spec, lags), settings, first_truth = redrawing_of(base.problem), AverageSettings(bias_rows=bias_rows), _truth(base)

    def by_depth(number: int) -> Iterator[np.ndarray]:
        result = base
        for depth in range(run.iterations):
            truth, panel = _truth(result) if depth else first_truth, result.problem.panel
            y, x = redraw(spec, panel, truth, lags, key_from(run.seed, number, depth, 0))
            panel = replace(panel, y=y, x=x)
            expected = np.append(truth.common, _plain_averages(requests, panel, truth))
            expected += _control(result, truth, panel, requests) if run.for_bias_alone else 0.0
            result = _refit(base, replace(base.problem, panel=panel), truth, key_from(run.seed, number, depth, 1))
            found = np.append(result.coef, result.average(requests, settings).values if requests else [])
            if not np.isfinite(error := found - expected).all():
                raise Failure.MLE.error("A simulated panel's estimates are not finite.")
            yield error

    values = np.full((run.reps, run.iterations, len(base.coef) + len(requests)), np.nan)
    failure = np.zeros(values.shape[:2], int)
    with bar("Bootstrap", "panels", run.reps, progress) as shown, many_fits(run.reps * run.iterations):
        for number in range(run.reps):
            try:
                values[number] = list(by_depth(number))
            except ConvergenceError as error:
                failure[number] = cause_of(error)
            shown.update(1)
    return Errors(values, failure)


def enough_succeeded(errors: Errors) -> bool:
    """The successes stand for all the replications, which is no longer credible once most have failed."""
    return int(np.sum(errors.first_failure == Failure.NONE)) >= max(2, len(errors.failure) / 2)


def _depth_weights(iterations: int) -> np.ndarray:
    return np.array([(-1) ** depth * comb(iterations, depth + 1) for depth in range(iterations)])


def noise_factor(iterations: int) -> float:
    """The variance of one replication's estimate of the bias, in multiples of the estimator's own."""
    return float(np.sum(_depth_weights(iterations) ** 2))


@dataclass(frozen=True, eq=False)
class Refinement:
    """The bias and the spread of an estimator, from the replications that succeeded."""

    bias: np.ndarray  # (q,)
    deviations: np.ndarray  # (successes, q), centred
    noise: np.ndarray  # (q, q) the covariance of `bias` from run to run

    @classmethod
    def of(cls, errors: Errors) -> "Refinement":
        values, iterations = errors.values[errors.first_failure == Failure.NONE], errors.values.shape[1]
        biases = _depth_weights(iterations) @ values
        centred, count = biases - biases.mean(0), len(values)
        return cls(biases.mean(0), values[:, 0] - values[:, 0].mean(0), centred.T @ centred / (count * (count - 1)))

    @property
    def covariance(self) -> np.ndarray:
        """Of the refined estimates: the deviations', widened to hold the noise in the estimated bias."""
        plain = self.deviations.T @ self.deviations / (len(self.deviations) - 1)
        variances = np.diagonal(plain)
        scale = np.sqrt((variances + np.diagonal(self.noise)) / np.where(variances > 0, variances, np.inf))
        return np.asarray(plain * np.outer(scale, scale))

    def refined(self, unrefined: Influence, run: Run) -> Influence:
        """The bootstrap takes the model's place. A sandwich stays the unrefined fit's, and gains the noise."""
        if run.for_bias_alone:
            return replace(unrefined, simulation_noise=self.noise)
        return replace(
            unrefined,
            model=lambda: self.covariance - self.noise,
            simulation_noise=self.noise,
            deviations=self.deviations,
        )
