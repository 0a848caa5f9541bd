"""Which correction and which bandwidth suit a model."""

import numpy as np

from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.corrections import USES_CROSS_TIME
from twoway_jax.core.density import Target
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.errors import Caution, TwowayError
from twoway_jax.preparation import quasi
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import LONG_PANEL

_SYNONYMS = {"SML": "SE", "PML": "PE"}


def _autoregression(problem: Problem) -> Autoregression | None:
    """None unless the model is linear and normal, with plain lags alone, and no set but the units spans periods."""
    model, lags = problem.model, problem.outcome_lags
    if model.family.error_scale is None or not lags or len(lags) < len(problem.dynamic_columns):
        return None
    if problem.predetermined_columns or problem.sample.has_slopes:
        return None
    further = (side for side in problem.sample.sides if side not in (UNIT, PERIOD))
    if not all(problem.is_constant_within(side, problem.sample.period) for side in further):
        return None
    scale = problem.names.index(model.family.error_scale, len(problem.terms))
    return Autoregression(tuple(lags.items()), scale, int(np.asarray(problem.panel.layout.times).max()))


def default_bandwidth(problem: Problem) -> int:
    """L: 0 in a static model, else 1, or 2 in a long panel. A deeper lag has no bias within that, so L reaches it."""
    if not (problem.dynamic_columns or problem.predetermined_columns) or UNIT not in problem.sample.sides:
        return 0
    blueprint = problem.sample.design.blueprint
    lags = blueprint.earlier_outcomes(*blueprint.layout.factors(problem.terms[problem.dynamic_columns].tolist()))
    deepest = min(max(lags.values(), default=1), int(problem.median_length) - 1)
    return max(1 if problem.median_length < LONG_PANEL else 2, deepest)


def _automatic(problem: Problem, bandwidth: int) -> str:
    if _autoregression(problem):
        return "AR"
    if not problem.model.canonical:
        return "SE+AC" if problem.model.curved and not problem.model.family.quasi else "GE-1"
    if bandwidth == 0:
        return "SE"
    return "SE+AC" if problem.median_length < LONG_PANEL else "PE"


def _check_correction(options: Options, problem: Problem, correction: str) -> None:
    name = options.family.name
    if problem.is_quasi:
        quasi.check_correction(options, problem, correction)
    if correction in ("SE", "PE") and not problem.model.canonical:
        raise TwowayError(
            f"The correction {options.correction!r} does not suit the family {name!r}: it removes the bias only in "
            "one-parameter exponential families (logit, Poisson, multinomial logit). Use GE-1, GE-2 or SE+AC."
        )
    if correction == "AR" and problem.sample.has_slopes:
        raise TwowayError(
            "Use correction='auto'. The correction 'AR' is the exact bias from one intercept for each unit, and does "
            "not hold where the fixed effects have slopes."
        )
    if correction == "AR" and not _autoregression(problem):
        raise TwowayError(
            f"The correction 'AR' does not suit this {name!r} model: it needs a Gaussian family, with the outcome's "
            "past entering through plain lags such as lag(y) and in no other way, and no effects but the units' "
            "may span periods. Use correction='auto'."
        )
    if options.expected and correction in ("flat", "AR"):
        raise TwowayError(f"`expected` has no meaning for the correction {correction!r}, which takes no expectation.")
    check_expected(options, problem)


def check_expected(options: Options, problem: Problem) -> None:
    """Refuse expected=True for a family without a law."""
    if options.expected:
        quasi.refuse(options.family, "expected=True", "Leave it out")
    if options.expected and not problem.model.has_law:
        raise TwowayError(
            f"expected=True needs the outcome's law, which the family {options.family.name!r} does not give: "
            "add its `quadrature`, or for a discrete outcome make exp(loglik) sum to one."
        )


def checked_bandwidth(problem: Problem, bandwidth: int) -> int:
    """The bandwidth, once the panel is seen to have pairs of rows for it."""
    sample = problem.sample
    if not bandwidth:
        return 0
    if UNIT not in sample.sides:
        raise TwowayError("`bandwidth` has no meaning without unit effects: only they have cross-time terms.")
    if sample.repeats:
        raise TwowayError(
            f"A bandwidth pairs a unit's rows by their distance in time, but {sample.unit_name!r} has several rows in "
            "one period. Name with unit= and time= the columns that tell the rows apart, or leave `bandwidth` out."
        )
    if sample.calendar is None:
        raise TwowayError(f"A bandwidth needs the order of the periods. {sample.calendar_problem}")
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
    _check_correction(options, problem, correction)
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
