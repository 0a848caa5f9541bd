"""Which models the conditional likelihood is exact for, and about what it costs."""

from twoway_jax.estimators.moments import scope
from twoway_jax.problem.problem import Problem


def relative_cost(problem: Problem) -> float:
    """About how many times as long as method="analytical" a fit and its partial effects take."""
    return 2 + scope.columns_per_row(problem) / 20
