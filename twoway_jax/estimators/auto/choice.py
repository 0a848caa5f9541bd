"""The estimators that suit a panel, best first, each with the reason."""

from collections.abc import Iterator
from typing import NamedTuple

from twoway_jax.estimators.auto.short_panels import RULES, verdict_on
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.method import Method
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import VERY_SHORT_PANEL


class Candidate(NamedTuple):
    """A method that suits the panel, and why, as a clause."""

    method: type[Method]
    reason: str


def _first_order(options: Options, problem: Problem) -> list[Candidate]:
    model, has_feedback = problem.model, bool(options.bandwidth or options.predetermined)
    is_static = not problem.dynamic_columns and not has_feedback
    if problem.is_quasi:
        return [Candidate(Analytical, "it does not need the outcome's distribution")]
    if model.family.error_scale is not None and not has_feedback:
        reason = "a penalty removes a linear model's bias"
    elif is_static and problem.sample.has_slopes:
        reason = "under fixed effects with slopes a penalty leaves the least bias"
    elif is_static and model.canonical and model.support != 2:
        reason = "a penalty leaves little bias in a static model of this family"
    elif model.outcome.finite and problem.median_length <= VERY_SHORT_PANEL * problem.sample.effects_per_unit:
        reason = "in so short a panel the analytical correction can overshoot, and a penalty does not"
    else:
        return [
            Candidate(Analytical, "of the corrections that apply, it leaves the least bias"),
            Candidate(Penalty, ""),
        ]
    return [Candidate(Penalty, reason), Candidate(Analytical, "")]


def candidates(options: Options, problem: Problem) -> Iterator[Candidate]:
    """Best first. The reason for a first-order correction says why the estimators for short panels were passed over."""
    objection = ""
    for method in RULES:
        is_taken, reason = verdict_on(method, options, problem)
        if is_taken:
            yield Candidate(method, reason)
        else:
            objection = objection or reason
    for method, merit in _first_order(options, problem):
        yield Candidate(method, "; ".join(filter(None, [merit, objection])))
