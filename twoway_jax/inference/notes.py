"""What a reader of the results should know."""

from twoway_jax.estimators.method import Fitted
from twoway_jax.problem.problem import Problem


def _weights_note(problem: Problem) -> str:
    advice = "Scale survey or population weights to a mean of one, and cluster by unit."
    if problem.has_fractional_weights:
        return (
            f"The model's standard errors and the correction depend on the weights' scale; sandwiches do not. {advice}"
        )
    return f"The weights are whole numbers, so they count independent copies, in every standard error too. {advice}"


def cautions(fitted: Fitted) -> list[str]:
    """What a reader of the results should know about the estimator."""
    notes = fitted.recipe.method.notes(fitted)
    return notes if fitted.problem.sample.weights is None else [*notes, _weights_note(fitted.problem)]
