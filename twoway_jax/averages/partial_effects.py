"""The questions of average partial effects, and of average predictions at chosen values."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from twoway_jax.averages.movements import check_points, members, obstacle, requests_at
from twoway_jax.averages.question import Question
from twoway_jax.averages.responses import BOTH_ENDS, Response, rows_without_limit, unbounded_ends
from twoway_jax.core.averaging import Request
from twoway_jax.core.quantities import PartialEffect, Prediction
from twoway_jax.errors import TwowayError, check_choice, listing, warn
from twoway_jax.formula.matrix import spelled
from twoway_jax.problem.problem import Problem
from twoway_jax.sample.changes import Change, Move, is_zero_or_one, variable_label, variables_of
from twoway_jax.sample.set_values import At, discrete_move, points_of, variable_named

Variables = str | Iterable[str] | None

_TITLES = {
    "response": "Average partial effect",
    "semi-elasticity": "Average semi-elasticity",
    "elasticity": "Average elasticity",
    "index": "Average partial effect on the index",
}


def _all_changes(problem: Problem) -> list[Change]:
    """The formula's variables, then those of the family's columns that are not among them."""
    sample = problem.sample
    changes, blueprint = list(sample.design.changes()), sample.design.blueprint
    for name in problem.model.family.columns:
        if name not in {change.variable for change in changes}:
            ends = (np.zeros(1), np.ones(1)) if is_zero_or_one(sample.columns[name]) else None
            changes.append(Move(name, blueprint.columns[name], blueprint.columns[name], ends).on(blueprint))
    return changes


def _named(problem: Problem, name: str, changes: list[Change], change: Any) -> list[Change]:
    """The changes that one name stands for: a row of the full table, or all the rows of a variable."""
    blueprint = problem.sample.design.blueprint
    if change is None and (found := [one for one in changes if one.label == name]):
        return found
    variable = variable_named(blueprint, name, "variables")

    def moves_it(one: Change) -> bool:
        if one.move is None:  # a period of an event study
            return variable in variables_of(*blueprint.layout.factors(one.columns))
        return one.move.variable == variable

    if not (found := list(filter(moves_it, changes))):
        raise TwowayError(
            f"{name} has no partial effect, as it is no regressor. Set it in `margins`, with at={{{name!r}: ...}}."
        )
    if change is not None:
        return [discrete_move(blueprint, variable, change).on(blueprint)]
    if len(found) == 1 and found[0].move is not None and found[0].move.is_along_log:  # asked for in its own units
        return [Move(variable_label(variable), variable, variable).on(blueprint)]
    return found


def _chosen(problem: Problem, variables: Variables, change: Any) -> list[Change]:
    changes = _all_changes(problem)
    if variables is None:
        if change is not None:
            raise TwowayError(f"Name the variable that changes, as in ape('x', change={change!r:.60}).")
        return changes
    names: list[Any] = (
        list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str | dict) else [variables]
    )
    if not names:
        raise TwowayError("`variables` is empty. Name some, or leave it out to get all.")
    return list({one.label: one for name in names for one in _named(problem, name, changes, change)}.values())


def _quantity(problem: Problem, change: Change, common: PartialEffect) -> PartialEffect:
    """With what a variable does where it is one of the family's columns too."""
    if (column := change.variable) not in problem.model.family.columns or change.move is None:
        return common
    if change.label != column and change.slope is None and not is_zero_or_one(problem.sample.columns[column]):
        raise TwowayError(
            f"{column!r} is a factor in the formula but a number to the family, so it has no one partial effect."
        )
    per_log_unit = change.slope is not None and (change.move.proportional or change.move.moved != change.move.variable)
    return replace(common, column=column, per_log_unit=per_log_unit)


def _on_scale(problem: Problem, response: Response, scale: str) -> tuple[PartialEffect, Any]:
    """The quantity, and the rows (n,) where it has no finite limit."""
    if scale == "index" or (scale == "response" and response.is_the_index(problem)):
        return PartialEffect(scale="index"), False
    if scale == "response":
        return PartialEffect(outcome=response.mean), False
    if problem.devices.total(np.any(problem.sample.y < 0)) or response.is_the_index(problem):
        raise TwowayError(
            f"scale={scale!r} divides by the predicted mean, and {response.described(problem)} can be negative. "
            "Leave `scale` out, or model the outcome's log, whose partial effects are semi-elasticities."
        )
    ends = unbounded_ends(problem, response)
    return PartialEffect(scale="log", outcome=response.mean, unbounded=ends), rows_without_limit(problem, ends, scale)


def _title(problem: Problem, response: Response, scale: str, change: Any) -> str:
    title = _TITLES[scale]
    if response.described(problem) != problem.sample.outcome_name:
        title += f" on {response.described(problem)}"
    if change is None:
        return title
    if np.ndim(np.array(change, object)):
        return f"{title}, from {spelled(change[0])} to {spelled(change[1])}"
    return f"{title}, for {'one standard deviation more' if change == 'sd' else f'a change of {change:g}'}"


def _question(problem: Problem, variables: Variables, at: At, change: Any, scale: str, outcome: Any) -> Question:
    check_choice("scale", scale, _TITLES)
    if scale == "elasticity" and change is not None:
        raise TwowayError("An elasticity is a derivative. With `change`, write scale='semi-elasticity'.")
    blueprint, response = problem.sample.design.blueprint, Response.of(problem, outcome, "ape")
    changes, points = _chosen(problem, variables, change), points_of(blueprint, at)
    check_points(problem, points)
    (quantity, infinite), left_out, requests = _on_scale(problem, response, scale), [], list[Request]()
    for one in changes:
        problem.devices.check_same("which variables are 0/1", (one.label, one.slope is None))
        if reason := obstacle(problem, one):
            left_out.append((one.label, reason))
            continue
        if scale == "elasticity":
            if one.slope is None or one.move is None:
                left_out.append((one.label, "a 0/1 variable or a factor has no elasticity: use 'semi-elasticity'"))
                continue
            one = one.move.in_proportion().on(blueprint)
        member, for_it = members(problem, one, points[0], infinite), _quantity(problem, one, quantity)
        requests += requests_at(problem, for_it, one, points, response.categories, member)
    names = ["term", *points[0].names, *["outcome"] * problem.model.outcome.labelled]
    return Question(requests, names, _title(problem, response, scale, change), tuple(left_out))


def partial_effects(problem: Problem) -> Iterator[Request]:
    """One request for each identified variable or factor level, and each category of the outcome. There may be none."""
    yield from _question(problem, None, None, None, "response", None).requests


def chosen_effects(problem: Problem, variables: Variables, at: At, change: Any, scale: str, outcome: Any) -> Question:
    """The partial effects that `Fit.ape` is asked for. A question that has no answer is refused with the reasons."""
    question = _question(problem, variables, at, change, scale, outcome)
    reasons = listing((f"{label}, as {reason}" for label, reason in question.left_out), 3)
    if question.requests:
        if reasons and (variables is not None or scale == "elasticity"):
            warn(f"The table leaves out {reasons}.")
        return question
    advice = ""
    if problem.sample.design.adoption is not None:
        advice = " For the effect of the treatment in did(), call att()."
    elif any("moves the term" in reason for _, reason in question.left_out):
        advice = (
            " For a treatment that starts at different times, write did(first_treated) in the formula and call att()."
        )
    raise TwowayError(
        f"There is no partial effect of {reasons}.{advice}"
        if reasons
        else f"The formula has no regressor with a partial effect.{advice}"
    )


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
