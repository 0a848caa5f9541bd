"""The note on the bias that a correction leaves, with advice only where it can be followed and would help."""

from twoway_jax.compatibility.refusals import obstacle
from twoway_jax.compatibility.traits import Traits
from twoway_jax.errors import Caution
from twoway_jax.estimators.auto.choice import candidates
from twoway_jax.estimators.bootstrap.replications import MOST_ITERATIONS
from twoway_jax.estimators.bootstrap.result import BootstrapResult
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.method import Result
from twoway_jax.preparation.options import Options


def _advice(result: Result, options: Options, by_auto: bool) -> str:
    best = None if by_auto else next(candidates(options.for_any_method(), result.problem)).method
    if best is not None and not issubclass(best, MaximumLikelihood):
        return f'Fit with method="auto", which takes the {best.name} estimator, made for short panels.'
    if isinstance(result, BootstrapResult):
        if (iterations := result.run.iterations) == MOST_ITERATIONS:
            return "The panel is too short for any method here to remove it."
        return f"To remove more of it, call .base.bootstrap(iterations={iterations + 1})."
    if result.method.samples:
        return 'Fit with method="auto".'
    if refusal := obstacle("bootstrap", Traits(result.problem, result.traits)):
        return f"A bootstrap cannot remove it: {refusal.reason}."
    return "To remove part of it, call .bootstrap(iterations=2)" + ("." if by_auto else ', or fit with method="auto".')


def remaining_bias_notes(result: Result, options: Options, by_auto: bool) -> list[str]:
    """A warning where the bias that remains in some coefficient is likely to exceed its standard error."""
    if not (in_errors := result.remaining_bias()).max(initial=0.0) > 1:
        return []
    fact = f"The bias that remains in {result.problem.names[in_errors.argmax()]} is likely to exceed its standard error"
    consequence = "judging by the size of the correction, so intervals will miss too often, for averages too"
    return [Caution(f"{fact}, {consequence}. {_advice(result, options, by_auto)}", f"{fact}.")]
