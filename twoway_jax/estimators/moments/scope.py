"""What any estimator needs that removes the units' effects, and about what it costs."""

from twoway_jax.core.layout import UNIT
from twoway_jax.problem.problem import Problem

MOST_FURTHER_EFFECTS = 3_000  # their equations make a dense square


def obstacle(problem: Problem) -> str | None:
    """Why the units' effects cannot be removed from this model, whatever its family, as a clause; None if they can."""
    if UNIT not in problem.sample.sides:
        return "the model has no unit effects to remove"
    if problem.sample.has_slopes:
        return "it takes no fixed effects with slopes"
    if problem.devices.n_hosts > 1:
        return "it needs all the units in one process"
    if (count := problem.n_further_effects) > MOST_FURTHER_EFFECTS:
        return f"it takes up to {MOST_FURTHER_EFFECTS:,} fixed effects beside the units', and the model has {count:,}"
    return None


def columns_per_row(problem: Problem) -> float:
    """How many of the Jacobian's columns a row adds to, which the cost of a pass grows with."""
    return len(problem.terms) + min(problem.median_length, problem.n_further_effects)
