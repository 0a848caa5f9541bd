"""The table of methods, and a sample laid out for one of them."""

from collections.abc import Mapping

import jax

from twoway_jax.errors import Refusal, check_choice
from twoway_jax.estimators.auto import Auto
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.jackknife import Jackknife
from twoway_jax.estimators.likelihood.mle import MaximumLikelihood
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.likelihood.posterior import Posterior
from twoway_jax.estimators.method import Method
from twoway_jax.estimators.moments.conditional.method import Conditional
from twoway_jax.estimators.moments.differenced.method import Differenced
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import set_up, with_weights_type
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiling_ahead
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.sample.sample import Sample
from twoway_jax.solvers.newton import maximise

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
_precompiled: set[int] = set()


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


def problem_for(
    options: Options, sample: Sample, dropped_terms: Mapping[str, str] | None = None, devices: Devices = ONE_DEVICE
) -> Problem:
    """The sample, laid out for the method that the options name."""
    sample = with_weights_type(options, sample, devices)
    return set_up(
        options, sample, dropped_terms, devices, method_of(options).samples and sample.weights.can_be_laid_out
    )


def compile_ahead(method: Method, problem: Problem) -> None:
    """Compile a fit's programs side by side. This changes no result: one that it leaves out is compiled when called."""
    leaves, structure = jax.tree.flatten(problem.panel)
    signature = hash((method, problem.model, structure, *(leaf.shape for leaf in leaves)))
    # Sharded programs depend on how XLA has placed the results of the one before.
    if signature in _precompiled or problem.devices.mesh is not None:
        return
    _precompiled.add(signature)
    with compiling_ahead():
        method.precompile(FirstFit(problem, maximise(problem.model, problem.panel, problem.start)))
