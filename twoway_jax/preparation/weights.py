"""What the weights stand for: copies ("fweights"), or relative sizes ("aweights")."""

from dataclasses import replace

import numpy as np

from twoway_jax.errors import Caution, TwowayError, warn
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.devices import Devices
from twoway_jax.sample.sample import Sample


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
