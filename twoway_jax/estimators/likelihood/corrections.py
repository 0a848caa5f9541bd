"""Which correction and which bandwidth suit a model."""

import numpy as np

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.corrections import USES_CROSS_TIME
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.errors import Caution, TwowayError
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import LONG_PANEL

_SYNONYMS = {"SML": "SE", "PML": "PE"}


def _autoregression(problem: Problem) -> Autoregression:
    scale = problem.names.index(str(problem.model.family.error_scale), len(problem.terms))
    return Autoregression(tuple(problem.outcome_lags.items()), scale, int(np.asarray(problem.panel.layout.times).max()))


def default_bandwidth(problem: Problem) -> int:
    """L: 0 in a static model, else 1, or 2 in a long panel. A deeper lag has no bias within that, so L reaches it."""
    if not problem.responding_columns or UNIT not in problem.sample.sides:
        return 0
    blueprint = problem.sample.design.blueprint
    lags = blueprint.earlier_outcomes(*blueprint.layout.factors(problem.terms[problem.dynamic_columns].tolist()))
    deepest = min(max(lags.values(), default=1), int(problem.median_length) - 1)
    return max(1 if problem.median_length < LONG_PANEL else 2, deepest)


def _automatic(problem: Problem, bandwidth: int) -> str:
    if Traits(problem).is_autoregression:
        return "AR"
    if not problem.model.canonical:
        return "SE+AC" if problem.model.curved and not problem.model.family.quasi else "GE-1"
    if bandwidth == 0:
        return "SE"
    return "SE+AC" if problem.median_length < LONG_PANEL else "PE"


def checked_bandwidth(problem: Problem, bandwidth: int) -> int:
    """The bandwidth, once the panel is seen to have pairs of rows for it."""
    sample = problem.sample
    if not bandwidth:
        return 0
    require("bandwidth", Traits(problem))
    assert sample.calendar is not None
    if bandwidth > (span := int(sample.calendar[-1] - sample.calendar[0])):
        raise TwowayError(f"The bandwidth is {bandwidth}, but no two periods are more than {span} steps apart.")
    if sample.conventions.require_paired_rows and (unpaired := sample.pairing_problem(bandwidth)):
        raise TwowayError(unpaired)
    return bandwidth


def wanted_bandwidth(options: Options, problem: Problem) -> int:
    """The bandwidth that the options name, or else the default."""
    return default_bandwidth(problem) if options.bandwidth is None else int(options.bandwidth)


def penalised_target(options: Options, problem: Problem) -> Target:
    """Settle `auto` and the default bandwidth, and refuse what does not suit the model."""
    bandwidth, correction = wanted_bandwidth(options, problem), _SYNONYMS.get(options.correction, options.correction)
    correction = _automatic(problem, bandwidth) if correction == "auto" else correction
    require(f"correction={correction!r}", Traits(problem))
    if options.expected and correction in ("flat", "AR"):
        raise TwowayError(f"`expected` has no meaning for the correction {correction!r}, which takes no expectation.")
    if options.expected:
        require("expected=True", Traits(problem))
    if correction not in (*USES_CROSS_TIME, "SE+AC"):
        if options.bandwidth:
            raise TwowayError(
                f"`bandwidth` has no meaning for the correction {correction!r}, which has no cross-time term: "
                "leave it out, or use PE, SE+AC, GE-1 or GE-2."
            )
        bandwidth = 0
    # An exponential family's curvature is its own expectation, and SE reads nothing else.
    expected = bool(options.expected) and not (correction == "SE" and problem.model.canonical)
    autoregression = _autoregression(problem) if correction == "AR" else None
    bandwidth = checked_bandwidth(problem, bandwidth)
    return Target(problem.model, correction, bandwidth, expected, autoregression=autoregression)


def correction_notes(problem: Problem, target: Target) -> list[str]:
    """Notes on what a correction leaves out or approximates."""
    notes: list[str] = []
    if default_bandwidth(problem) and not target.bandwidth and target.autoregression is None:
        notes.append(Caution("The model is dynamic, but with no cross-time term its larger bias stays uncorrected."))
    if not problem.model.has_law and not problem.model.family.quasi:
        notes.append("The family gives no law for the outcome, so observed values stand in for expectations.")
    return notes
