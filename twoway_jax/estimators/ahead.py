"""Compile a fit's programs side by side, and not each when its turn comes."""

import jax
import numpy as np

from twoway_jax.core.compiled import rehearsal
from twoway_jax.estimators import posterior
from twoway_jax.estimators.analytical import bias_step
from twoway_jax.estimators.estimate import Recipe, key_from, penalised_mode
from twoway_jax.estimators.newton import maximise
from twoway_jax.estimators.posterior import ChainSetup
from twoway_jax.estimators.problem import Problem

_rehearsed: set[int] = set()


def compile_ahead(recipe: Recipe, problem: Problem) -> None:
    """This changes no result: a program that it leaves out is compiled when it is called."""
    panel, target = problem.panel, recipe.target
    leaves, structure = jax.tree.flatten(panel)
    signature = hash((recipe, structure, *(leaf.shape for leaf in leaves)))
    # Sharded programs depend on how XLA has placed the results of the one before.
    if signature in _rehearsed or problem.devices.mesh is not None:
        return
    _rehearsed.add(signature)
    with rehearsal():
        mle = maximise(target.model, panel, problem.start)
        penalised_mode(target, panel, mle)
        if recipe.sampler is not None:
            posterior.rehearse(
                ChainSetup(target, recipe.sampler, panel, mle.params, mle.arrow, mle.params, key_from(0))
            )
        if recipe.method == "analytical" or target.correction == "SE+AC":
            bias_step(target, panel, mle.params, np.ones(mle.params.common.shape, bool))
