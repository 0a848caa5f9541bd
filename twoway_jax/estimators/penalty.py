"""The penalised likelihood: its local maximum nearest the MLE, and then any add-on."""

from dataclasses import replace

import numpy as np

from twoway_jax.core.averaging import Adjusting
from twoway_jax.core.panel import Params
from twoway_jax.estimators import delta_method
from twoway_jax.estimators.corrections import correction_notes, penalised_target
from twoway_jax.estimators.method import Averager, Estimate, Failure, Fitted, Method, Recipe, Solved, Task
from twoway_jax.estimators.mle import MLE
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.steps import Checks, bias_step, conclude, penalised_mode
from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.lbfgs import penalty_gains


def _plan(method: Method, options: Options, problem: Problem) -> Recipe:
    target = penalised_target(options, problem)
    return Recipe(method, target, by_unit=target.autoregression is not None)


def add_on(recipe: Recipe, task: Task, params: Params) -> tuple[Params, Checks]:
    if recipe.target.correction != "SE+AC":
        return params, {}
    moved, admitted = bias_step(recipe.target, task.panel, params)
    return moved, {Failure.CONSTRAINT: admitted}


def _estimate(recipe: Recipe, task: Task) -> Estimate:
    mode, reached, _ = penalised_mode(recipe.target, task.panel, task.mle)
    gains = None if np.asarray(reached).any() else penalty_gains(recipe.target, task.panel, task.mle.params, mode)
    params, checks = add_on(recipe, task, mode)
    return conclude(recipe, task, params, {Failure.PENALTY: reached, **checks}, culprit=gains)


def _averager(solved: Solved) -> Averager:
    target = solved.recipe.target
    return delta_method.averager(solved, None if target.correction == "flat" else Adjusting(target.model, 0, False))


def _rehearse(recipe: Recipe, task: Task) -> None:
    penalised_mode(recipe.target, task.panel, task.mle)
    add_on(recipe, task, task.mle.params)


def _notes(fitted: Fitted) -> list[str]:
    if fitted.recipe.target.correction == "flat":
        return ["The flat correction leaves the coefficients and the averages uncorrected."]
    return correction_notes(fitted.problem, fitted.recipe.target)


PENALTY = replace(
    MLE,
    name="penalty",
    title="penalised likelihood",
    takes=("correction", "bandwidth", "expected", "bias_rows"),
    plan=_plan,
    estimate=_estimate,
    averager=_averager,
    rehearse=_rehearse,
    notes=_notes,
    corrects=True,
)
