"""From the options and the data to a pruned problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twoway_jax.core.binding import bind
from twoway_jax.errors import TwowayError
from twoway_jax.families import Family
from twoway_jax.families.alternatives import columns_of, pairing_notes, with_alternatives
from twoway_jax.families.outcomes import TRIALS, read_limits
from twoway_jax.formula.trees import Variable
from twoway_jax.preparation import failures
from twoway_jax.preparation.options import Options
from twoway_jax.problem.placement import check_shares
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.sample.amendments import with_predetermined
from twoway_jax.sample.outcomes import as_shares, limits_note, listed_order, within_limits
from twoway_jax.sample.prepare import prepare
from twoway_jax.sample.sample import Sample


def read_sample(options: Options, data: Any) -> Sample:
    """The complete rows of the data, as the formula and the family need them."""
    family = _censored(options)
    varying = [] if options.alternatives is None else columns_of(options.alternatives)
    sample = prepare(
        options.formula,
        data,
        outcome=family.outcome,
        effects=options.effects,
        offset=options.offset,
        weights=options.weights,
        trials=options.trials if isinstance(options.trials, str) else None,
        columns=tuple(dict.fromkeys([*family.data_columns, *varying])),
        time_step=options.time_step,
        base=options.base,
        functions=options.functions,
        unit=options.unit,
        time=options.time,
        repeats=options.repeats,
        conventions=options.conventions,
    )
    if options.predetermined is not None:
        sample = with_predetermined(sample, options.predetermined)
    if options.trials is not None:
        trials = np.full(len(sample.y), sample.columns.get(TRIALS, options.trials), float)
        shares = as_shares(sample.outcome_name, sample.y, trials, sample.rows)
        sample = replace(sample, y=shares, columns=sample.columns | {TRIALS: np.round(trials)})
    if family.takes_limits:
        y = within_limits(sample.outcome_name, sample.y, family.censored_at, sample.columns, sample.rows)
        note = limits_note(sample.outcome_name, y, family.censored_at, sample.columns)
        sample = replace(sample, y=y, notes=(*sample.notes, note))
    return replace(sample, notes=(*sample.notes, *pairing_notes(_family(options, sample), sample.categories or ())))


def _censored(options: Options) -> Family:
    if options.censored is None:
        return options.family
    return options.family.with_limits(read_limits("censored", options.censored))


def _family(options: Options, sample: Sample) -> Family:
    if options.alternatives is None:
        return _censored(options)
    categories, outcome = sample.categories or (), sample.design.blueprint.formula.outcome
    column = sample.frame.get(outcome.column) if isinstance(outcome, Variable) else None
    return with_alternatives(options.family, options.alternatives, listed_order(column, categories), categories)


def set_up(
    options: Options,
    sample: Sample,
    dropped_terms: Mapping[str, str] | None = None,
    devices: Devices = ONE_DEVICE,
    as_copies: bool = False,
) -> Problem:
    """The sample laid out and pruned. With `as_copies`, a unit of weight 3 becomes three units."""
    check_shares(sample, devices)
    family = _family(options, sample)
    model = bind(family, sample.y, len(sample.categories or ()), sample.columns, options.first_cutoff or 0.0)
    support, scale, curved = devices.from_each_host(np.array([model.support, model.scale, model.curved])).T
    model = replace(model, support=int(support.max()), scale=float(scale.max()), curved=bool(curved.all()))
    problem = Problem.of(sample, model, dropped_terms or {}, as_copies, devices)
    failures.check_rows(problem)
    if len(set(problem.names)) < len(problem.names):
        repeated = next(name for name in problem.names if problem.names.count(name) > 1)
        raise TwowayError(f"The term {repeated!r} has the name of another parameter: rename the column.")
    return problem
