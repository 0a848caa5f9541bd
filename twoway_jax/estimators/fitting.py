"""From a sample to a method's result."""

from collections.abc import Mapping

import jax

from twoway_jax.estimators.method import Method
from twoway_jax.estimators.methods import method_of
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import set_up
from twoway_jax.preparation.weights import with_weights_type
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiling_ahead
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.sample.sample import Sample
from twoway_jax.solvers.newton import maximise

_precompiled: set[int] = set()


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
