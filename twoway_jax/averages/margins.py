"""Average predictions, with some variables set to chosen values."""

from typing import Any

from twoway_jax.averages.movements import check_points, members, requests_at
from twoway_jax.averages.question import Question
from twoway_jax.averages.responses import BOTH_ENDS, Response, rows_without_limit
from twoway_jax.core.quantities import Prediction
from twoway_jax.problem.problem import Problem
from twoway_jax.sample.set_values import At, points_of


def margins(problem: Problem, at: At = None, outcome: Any = None) -> Question:
    """One request for each combination of the values in `at`, and each category of an ordered or categorical model."""
    response, points = (
        Response.of(problem, outcome, "margins"),
        points_of(problem.sample.design.blueprint, at),
    )
    check_points(problem, points)
    infinite = response.is_the_index(problem) and rows_without_limit(problem, BOTH_ENDS, f"{response.mean} outcome")
    quantity, member = Prediction(response.mean), members(problem, None, points[0], infinite)
    requests = list(requests_at(problem, quantity, None, points, response.categories, member))
    names = points[0].names + ["outcome"] * problem.model.outcome.labelled
    kind = "probability" if problem.model.outcome.finite else "mean"
    return Question(requests, names, f"Average predicted {kind} of {response.described(problem)}")
