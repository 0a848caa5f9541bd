"""What any estimator needs that removes the units' effects, and about what it costs."""

from twoway_jax.problem.problem import Problem


def columns_per_row(problem: Problem) -> float:
    """How many of the Jacobian's columns a row adds to, which the cost of a pass grows with."""
    return len(problem.terms) + min(problem.median_length, problem.n_further_effects)
