"""The table of methods."""

from twoway_jax.errors import Refusal, check_choice
from twoway_jax.estimators.auto.method import Auto
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.jackknife import Jackknife
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.likelihood.posterior import Posterior
from twoway_jax.estimators.method import Method
from twoway_jax.estimators.moments.conditional.method import Conditional
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.preparation.options import Options

_LISTED: list[type[Method]] = [
    MaximumLikelihood,
    Penalty,
    Posterior,
    Analytical,
    Jackknife,
    Orthogonal,
    Conditional,
    Differenced,
]
METHODS = {method.name: method for method in _LISTED}
CHOICES = METHODS | {Auto.name: Auto}


def check_takes(method: type[Method], option: str) -> None:
    """Refuse an option that only other methods have."""
    if option not in method.takes:
        others = " or ".join(other.name for other in METHODS.values() if option in other.takes)
        raise Refusal(
            f"`{option}` has no meaning for method={method.name!r}.", advice=f"Leave it out, or use {others}."
        )


def method_of(options: Options) -> type[Method]:
    """The method that the options name, once it is seen to take all of them."""
    check_choice("method", options.method, CHOICES)
    for option in options.given():
        check_takes(CHOICES[options.method], option)
    return CHOICES[options.method]
