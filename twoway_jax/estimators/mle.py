"""Maximum likelihood, uncorrected. The other methods start from its estimate, and most from its record."""

from functools import partial

import numpy as np

from twoway_jax.core.density import Target
from twoway_jax.estimators import delta_method
from twoway_jax.estimators.method import Estimate, Failure, Fitted, Method, Recipe, Record
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.steps import conclude, factor_at
from twoway_jax.estimators.stored import pack_point, unpack_point
from twoway_jax.problem.problem import Problem


def _store(fitted: Fitted) -> Record:
    return {"estimate": pack_point(fitted.problem, fitted.estimate.params, fitted.estimate.fitted)}


def _restore(record: Record, recipe: Recipe, problem: Problem, options: Options) -> tuple[Recipe, Estimate]:
    found = unpack_point(problem, record["estimate"], partial(factor_at, recipe.target, problem.panel))
    return recipe, Estimate(found.params, found, np.array(Failure.NONE))


MLE = Method(
    name="mle",
    title="maximum likelihood",
    takes=("bias_rows",),
    plan=lambda method, options, problem: Recipe(method, Target(problem.model)),
    estimate=lambda recipe, task: conclude(recipe, task, task.mle.params, {}),
    influence=delta_method.influence,
    averager=delta_method.averager,
    store=_store,
    restore=_restore,
    corrects=False,
)
