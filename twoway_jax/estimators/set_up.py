"""From the options and the data to a pruned problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twoway_jax.core.binding import bind
from twoway_jax.errors import TwowayError
from twoway_jax.estimators import failures
from twoway_jax.estimators.method import Method
from twoway_jax.estimators.methods import method_of
from twoway_jax.estimators.options import Options
from twoway_jax.panel.prepare import prepare
from twoway_jax.panel.sample import Sample
from twoway_jax.problem.placement import check_shares, unit_weights
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.devices import ONE_DEVICE, Devices

_MOST_COPIED_ROWS = 20_000_000


def read_sample(options: Options, data: Any) -> Sample:
    family = options.family
    return prepare(
        options.formula,
        data,
        outcome=family.outcome,
        effects=options.effects,
        offset=options.offset,
        weights=options.weights,
        columns=tuple(family.columns),
        time_step=options.time_step,
        base=options.base,
        functions=options.functions,
        unit=options.unit,
        time=options.time,
        repeats=options.repeats,
        legacy=options.legacy,
    )


def _check_weights(method: Method, sample: Sample, devices: Devices) -> None:
    if sample.weights is None or not method.corrects:
        return
    weights = unit_weights(sample)
    if weights is None:
        raise TwowayError(
            "The weights vary within a unit. A bias correction counts a unit's rows as that many observations of "
            "its effect, so it takes only weights that repeat whole units. Use one weight a unit, or method='mle'."
        )
    if (total := devices.total(weights.sum())) < 2:
        raise TwowayError(
            f"The units' weights sum to {total:.3g}, which a bias correction takes for their number: "
            "scale them to a mean of one."
        )
    if method.samples and (np.any(weights % 1) or sample.weights.sum() > _MOST_COPIED_ROWS):
        raise TwowayError(
            "A posterior repeats each unit as often as its weight says, so the weights must be whole numbers that "
            f"sum to at most {_MOST_COPIED_ROWS:,} over the rows. Use method='penalty', which takes any."
        )


def set_up(
    options: Options, sample: Sample, dropped_terms: Mapping[str, str] | None = None, devices: Devices = ONE_DEVICE
) -> Problem:
    method = method_of(options)
    check_shares(sample, devices)
    _check_weights(method, sample, devices)
    model = bind(options.family, sample.y, len(sample.categories or ()), sample.columns, options.first_cutoff or 0.0)
    model = replace(model, support=int(devices.from_each_host(model.support).max()))
    problem = Problem.of(sample, model, dropped_terms or {}, method.samples, devices)
    failures.check_rows(problem)
    if len(set(problem.names)) < len(problem.names):
        repeated = next(name for name in problem.names if problem.names.count(name) > 1)
        raise TwowayError(f"The term {repeated!r} has the name of another parameter: rename the column.")
    return problem
