"""The correction of Fernández-Val and Weidner (2016): one step from the MLE, along the score's bias."""

from dataclasses import replace

from twoway_jax.core.averaging import Adjusting
from twoway_jax.core.density import Target
from twoway_jax.estimators import delta_method
from twoway_jax.estimators.corrections import check_expected, checked_bandwidth, correction_notes, wanted_bandwidth
from twoway_jax.estimators.method import Averager, Estimate, Method, Recipe, Solved, Task
from twoway_jax.estimators.mle import MLE
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.steps import bias_step, conclude_refitted
from twoway_jax.problem.problem import Problem


def _plan(method: Method, options: Options, problem: Problem) -> Recipe:
    check_expected(options, problem)
    return Recipe(
        method, Target(problem.model, bandwidth=checked_bandwidth(problem, wanted_bandwidth(options, problem)))
    )


def _estimate(recipe: Recipe, task: Task) -> Estimate:
    return conclude_refitted(recipe, task, bias_step(recipe.target, task.panel, task.mle.params)[0], {})


def _averager(solved: Solved) -> Averager:
    target = solved.recipe.target
    return delta_method.averager(solved, Adjusting(target.model, target.bandwidth, analytical=True))


ANALYTICAL = replace(
    MLE,
    name="analytical",
    title="analytical correction",
    takes=("bandwidth", "expected", "bias_rows"),
    plan=_plan,
    estimate=_estimate,
    averager=_averager,
    rehearse=lambda recipe, task: bias_step(recipe.target, task.panel, task.mle.params),
    notes=lambda fitted: correction_notes(fitted.problem, fitted.recipe.target),
    corrects=True,
)
