"""From the options and the data to a pruned problem, with a note on how its weights were taken."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.binding import bind
from twoway_jax.errors import Caution, TwowayError, listing, warn
from twoway_jax.families import Family
from twoway_jax.families.alternatives import columns_of, pairing_notes, with_alternatives
from twoway_jax.families.outcomes import TRIALS, read_limits
from twoway_jax.formula.trees import Variable
from twoway_jax.preparation.options import Options
from twoway_jax.problem.patterns import hazard_note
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


def check_rows(problem: Problem) -> None:
    """Refuse a panel that pruning has left without information on some parameter."""
    sample, model = problem.sample, problem.model
    if not problem.n_kept:
        raise TwowayError(
            f"No row carries information: each is alone in a group of the effects, or {sample.outcome_name!r} never "
            "varies there.",
            hazard_note(problem) or "Check the names after the | in the formula.",
        )
    if model.outcome.labelled:
        counts = problem.devices.total(np.bincount(sample.y[problem.kept].astype(int), minlength=model.support))
        if absent := [repr(label) for label, count in zip(sample.categories or (), counts, strict=True) if not count]:
            raise TwowayError(
                f"The category {listing(absent)} of {sample.outcome_name!r} occurs only in rows that carry no "
                "information, so its parameters cannot be estimated.",
                "Merge it with another, or leave its rows out.",
            )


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
    require("a set with slopes", Traits.before_layout(sample, devices, model))
    problem = Problem.of(sample, model, dropped_terms or {}, as_copies, devices)
    check_rows(problem)
    if len(set(problem.names)) < len(problem.names):
        repeated = next(name for name in problem.names if problem.names.count(name) > 1)
        raise TwowayError(f"The term {repeated!r} has the name of another parameter: rename the column.")
    return problem


def with_weights_type(options: Options, sample: Sample, devices: Devices) -> Sample:
    """The sample with relative sizes scaled to a mean of one, or with copies seen to be whole numbers."""
    weights = sample.weights.declared(options.weights_type, devices)
    if options.weights_type == "fweights" and (is_part := weights.values % 1 > 0).any():
        raise TwowayError(
            f'weights_type="fweights" counts copies, but the weight in row {sample.rows[is_part.argmax()] + 1} is '
            f"{float(weights.values[is_part.argmax()])!r}. For populations or survey weights, pass "
            'weights_type="aweights".'
        )
    return replace(sample, weights=weights)


def weights_note(problem: Problem, corrects: bool, is_robust: bool) -> str | None:
    """How the weights were taken. It warns where they count copies and the user has not said that they do."""
    weights, unit = problem.sample.weights, problem.sample.unit_name
    if not weights.are_given or not problem.devices.total(np.any(weights.values != 1)):
        return None
    if weights.kind == "fweights":
        copied = "row" if weights.vary_within_units else unit
        return f"Each weight counts independent copies of its {copied}."
    advice = 'For populations or survey weights, pass weights_type="aweights"'
    if corrects and weights.vary_within_units:
        text = (
            f"The weights vary within {unit}, so the correction takes them as sampling or precision weights, whose "
            "scale does not matter, and the standard errors are a sandwich."
        )
        if weights.kind is not None or not weights.count_copies:
            return text
        return Caution(
            f"{text} But as whole numbers they count copies of rows in the standard errors of levels, and wherever "
            f"those are not clustered. {advice}. If they count identical rows, repeat those in the data.",
            "The weights are whole numbers: some standard errors count them as copies.",
        )
    if weights.kind == "aweights":
        trust = f' These standard errors take them as precisions; for survey weights, write vcov={{"CRV1": "{unit}"}}.'
        return "The weights are scaled to a mean of one." + trust * (not is_robust)
    if not weights.count_copies:
        text = "The correction and the model's standard errors depend on the weights' scale; robust ones do not."
        mean = problem.devices.total(weights.values.sum()) / problem.devices.total(len(weights.values))
        matters = (corrects or not is_robust) and not 0.9 < mean < 1.1
        return (Caution if matters else str)(f"{text} {advice}, which scales them to a mean of one.")
    text = (
        "The weights are whole numbers, so they count independent copies, which can make the standard errors far too "
        f'small. {advice}. If they do count copies, pass weights_type="fweights".'
    )
    return Caution(text, "The weights count independent copies: standard errors may be far too small.")


def warn_of_weights(problem: Problem, corrects: bool, is_robust: bool) -> None:
    """Warn where the results depend on what the weights stand for, and `weights_type` does not say."""
    if isinstance(note := weights_note(problem, corrects, is_robust), Caution):
        warn(note)
