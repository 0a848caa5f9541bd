"""When an estimator that removes the units' effects beats a first-order correction. Shapes decide, never a clock."""

from collections.abc import Callable
from typing import NamedTuple

from twoway_jax.covariances.choice import check_vcov
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.method import Method
from twoway_jax.estimators.moments.conditional import scope as conditional
from twoway_jax.estimators.moments.conditional.method import Conditional
from twoway_jax.estimators.moments.differenced import scope as differenced
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.estimators.moments.orthogonal import scope as orthogonal
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    ENOUGH_ROWS_FOR_AN_EFFECT,
    FEWEST_STATIC_UNITS,
    FEWEST_UNITS,
    MOST_COST,
    UNITS_PER_PERIOD_TO_DIFFERENCE,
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
    if options.bandwidth or conditional.obstacle(problem):
        return Verdict(False)

    fewest_rows = rows_needed_for_an_effect(problem.n_kept)
    taken = Verdict(True, "in a static logit it removes the units' effects exactly")
    return _thin_effects(Conditional.name, problem, fewest_rows) or taken


def _orthogonal(options: Options, problem: Problem) -> Verdict:
    if not problem.model.outcome.finite or problem.model.family.quasi:
        return Verdict(False)
    if options.bandwidth or options.predetermined:
        return Verdict(False, "the orthogonal estimator does not allow predetermined regressors")
    if obstacle := orthogonal.obstacle(problem):
        return Verdict(False, f"the orthogonal estimator does not apply, since {obstacle}")
    length = problem.median_length
    fewest = max(FEWEST_UNITS, length**2) if problem.dynamic_columns else max(FEWEST_STATIC_UNITS, length**3 / 2)
    if not (verdict := _by_size(Orthogonal.name, problem, fewest)).is_taken:
        return verdict
    return _thin_effects(Orthogonal.name, problem, ENOUGH_ROWS_FOR_AN_EFFECT) or verdict


def _differenced(options: Options, problem: Problem) -> Verdict:
    if options.bandwidth or not differenced.responding_columns(problem) or (link := differenced.link(problem)) is None:
        return Verdict(False)
    if link == "identity" and not options.predetermined:  # a penalty removes the bias of a linear model's lags
        return Verdict(False)
    if obstacle := differenced.obstacle(problem):
        return Verdict(False, f"the differenced estimator does not apply, since {obstacle}")
    return _by_size(
        Differenced.name, problem, max(FEWEST_UNITS, UNITS_PER_PERIOD_TO_DIFFERENCE * problem.median_length)
    )


class _Rule(NamedTuple):
    verdict: Callable[[Options, Problem], Verdict]
    relative_cost: Callable[[Problem], float]


RULES: dict[type[Method], _Rule] = {  # best first
    Conditional: _Rule(_conditional, conditional.relative_cost),
    Orthogonal: _Rule(_orthogonal, orthogonal.relative_cost),
    Differenced: _Rule(_differenced, differenced.relative_cost),
}


def verdict_on(method: type[Method], options: Options, problem: Problem) -> Verdict:
    """Whether an estimator in `RULES` suits the model, the panel's size, the standard errors and the budget."""
    if not (verdict := RULES[method].verdict(options, problem)).is_taken:
        return verdict
    planned, named = method.plan(options, problem), f'method="{method.name}"'
    try:
        check_vcov(options.vcov, planned.error_rules, problem)
    except TwowayError:
        return Verdict(False, f"{named} takes a unit's rows together, which vcov={options.vcov!r} does not")
    if (cost := RULES[method].relative_cost(problem)) > MOST_COST:
        return Verdict(False, f"{named} would leave less bias, but would take about {cost:,.0f} times as long")
    return verdict
