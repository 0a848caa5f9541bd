"""Which models the quasi-differenced moments hold in, and about what they cost."""

from twoway_jax.core.binding import link_of
from twoway_jax.errors import listing
from twoway_jax.estimators.moments import scope
from twoway_jax.problem.problem import SEPARATES, Problem


def link(problem: Problem) -> str | None:
    """ "log" for an exponential mean, "identity" for a linear one, and otherwise None."""
    return link_of(problem.model, problem.sample.y, problem.sample.columns)


def responding_columns(problem: Problem) -> list[int]:
    """The panel's columns that may depend on earlier outcomes, and so need an instrument."""
    return sorted({*problem.dynamic_columns, *problem.predetermined_columns})


def obstacle(problem: Problem) -> str | None:
    """Why the moments do not suit the model, as a clause; None if they do."""
    sample = problem.sample
    if link(problem) is None:
        return f"it needs an exponential or a linear mean, which the family {problem.model.family.name!r} does not have"
    if reason := scope.obstacle(problem):
        return reason
    dynamic = [sample.terms[column] for column in sample.dynamic_columns]
    if lost := [name for name in dynamic if problem.dropped_terms.get(name) == SEPARATES]:
        return f"{listing(lost)} and the fixed effects predict some outcomes perfectly"
    if responding_columns(problem) and (sample.repeats or sample.time_name is None or sample.calendar is None):
        cause = "a unit has several rows in one period" if sample.repeats else "the periods have no known order"
        return f"it must know which of a unit's rows come later, and {cause}"
    return None


def relative_cost(problem: Problem) -> float:
    """About how many times as long as method="analytical" a fit and its partial effects take."""
    return 2 + scope.columns_per_row(problem) / 5
