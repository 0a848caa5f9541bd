"""The estimators that suit a panel, best first, each with the reason. Shapes decide, never a clock."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from twoway_jax.covariances.choice import vcov_obstacle
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.method import Method
from twoway_jax.estimators.moments.conditional.method import Conditional
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    ENOUGH_ROWS_FOR_AN_EFFECT,
    FEWEST_STATIC_UNITS,
    FEWEST_UNITS,
    MOST_COST,
    UNITS_PER_PERIOD_TO_DIFFERENCE,
    VERY_SHORT_PANEL,
    rows_needed_for_an_effect,
)


class Verdict(NamedTuple):
    """Whether an estimator is taken, and why or why not, as a clause. An obvious misfit needs no reason."""

    is_taken: bool
    reason: str = ""


def _by_size(name: str, problem: Problem, fewest_units: float) -> Verdict:
    """With fewer units, the estimator's noise costs more than the bias that a first-order correction leaves."""
    n_units = problem.n_units
    size = f"with {n_units:,} informative units over about {problem.median_length:g} periods"
    if n_units < fewest_units:
        return Verdict(False, f"{size} the {name} estimator gains nothing: it needs {fewest_units:,.0f}")
    return Verdict(True, f"{size}, the other corrections would leave more bias")


def _thin_effects(name: str, problem: Problem, fewest_rows: float) -> Verdict | None:
    """These estimators do not correct for the fixed effects beside the units', so each must rest on many rows."""
    count = problem.n_further_effects // problem.model.index_dim
    if not count or (rows := problem.n_kept / count) >= fewest_rows:
        return None
    return Verdict(False, f"the other fixed effects rest on {rows:.0f} rows each, too few for the {name} estimator")


def _conditional(options: Options, problem: Problem) -> Verdict:
    if options.bandwidth or Conditional.obstacle(problem):
        return Verdict(False)

    fewest_rows = rows_needed_for_an_effect(problem.n_kept)
    taken = Verdict(True, "in a static logit it removes the units' effects exactly")
    return _thin_effects(Conditional.name, problem, fewest_rows) or taken


def _orthogonal(options: Options, problem: Problem) -> Verdict:
    if not problem.model.outcome.finite or problem.model.family.quasi:
        return Verdict(False)
    if options.bandwidth or options.predetermined:
        return Verdict(False, "the orthogonal estimator does not allow predetermined regressors")
    if refusal := Orthogonal.obstacle(problem):
        return Verdict(False, f"the orthogonal estimator does not apply, since {refusal.reason}")
    length = problem.median_length
    fewest = max(FEWEST_UNITS, length**2) if problem.dynamic_columns else max(FEWEST_STATIC_UNITS, length**3 / 2)
    if not (verdict := _by_size(Orthogonal.name, problem, fewest)).is_taken:
        return verdict
    return _thin_effects(Orthogonal.name, problem, ENOUGH_ROWS_FOR_AN_EFFECT) or verdict


def _differenced(options: Options, problem: Problem) -> Verdict:
    if options.bandwidth or not problem.responding_columns or (link := problem.link) is None:
        return Verdict(False)
    if link == "identity" and not options.predetermined:  # a penalty removes the bias of a linear model's lags
        return Verdict(False)
    if refusal := Differenced.obstacle(problem):
        return Verdict(False, f"the differenced estimator does not apply, since {refusal.reason}")
    return _by_size(
        Differenced.name, problem, max(FEWEST_UNITS, UNITS_PER_PERIOD_TO_DIFFERENCE * problem.median_length)
    )


_VERDICTS: dict[type[Method], Callable[[Options, Problem], Verdict]] = {
    Conditional: _conditional,
    Orthogonal: _orthogonal,
    Differenced: _differenced,
}
FOR_SHORT_PANELS: tuple[type[Method], ...] = tuple(_VERDICTS)  # best first


def verdict_on(method: type[Method], options: Options, problem: Problem) -> Verdict:
    """Whether an estimator for short panels suits the model, the panel's size, the standard errors and the budget."""
    if not (verdict := _VERDICTS[method](options, problem)).is_taken:
        return verdict
    named = f'method="{method.name}"'
    if vcov_obstacle(options.vcov, method.plan(options, problem).traits, problem):
        return Verdict(False, f"{named} takes a unit's rows together, which vcov={options.vcov!r} does not")
    if (cost := method.relative_cost(problem)) > MOST_COST:
        return Verdict(False, f"{named} would leave less bias, but would take about {cost:,.0f} times as long")
    return verdict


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
    for method in FOR_SHORT_PANELS:
        is_taken, reason = verdict_on(method, options, problem)
        if is_taken:
            yield Candidate(method, reason)
        else:
            objection = objection or reason
    for method, merit in _first_order(options, problem):
        yield Candidate(method, "; ".join(filter(None, [merit, objection])))
