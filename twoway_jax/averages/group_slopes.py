"""Averages that move a variable on which each group has a slope of its own."""

from dataclasses import replace

import numpy as np

from twoway_jax.core.model import Model
from twoway_jax.core.moved_slopes import SlopeMoves, with_moved_slopes
from twoway_jax.core.panel import Panel
from twoway_jax.formula.evaluation import Evaluator, slope
from twoway_jax.formula.trees import Node, walk
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.changes import Move, held_evaluator
from twoway_jax.solvers.rank import is_plainly_absorbed


def sides_moved_by(problem: Problem, *moved: Node) -> dict[str, tuple[Node, ...]]:
    """The sides with a slope that one of these variables or expressions enters, each with all of its slopes."""
    roles = problem.sample.design.blueprint.roles
    slopes = {side: roles.effects_of(key).variables for side, key in roles.sides.items()}
    return {side: nodes for side, nodes in slopes.items() if any(one in walk(node) for one in moved for node in nodes)}


def _derivative(node: Node, move: Move, evaluator: Evaluator) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = slope(node, move.moved, evaluator)
    evaluator.check_finite(found, node, f"The slope of {node.text}, which its partial effect needs,")
    scale = evaluator.numbers(move.moved) if move.proportional else 1.0
    return found * scale if isinstance(found, np.ndarray) else np.zeros(1)


def _lines(problem: Problem, blueprint: Blueprint, move: Move | None) -> dict[str, np.ndarray]:
    """(lines, e, n) for each side that moves: see `SlopeMoves`."""
    if not (sides := sides_moved_by(problem, *blueprint.held, *([move.moved] if move else []))):
        return {}
    evaluator, lines = held_evaluator(blueprint), {}
    is_discrete = move is not None and (move.ends is not None or move.step is not None)
    ends = (
        [evaluator.holding({move.moved: end}) for end in move.before_and_after(blueprint)]
        if move and is_discrete
        else []
    )
    for side, nodes in sides.items():
        effects = problem.sample.effects[side]
        changes = [[at.numbers(node) - effects.slopes[node.text] for node in nodes] for at in ends or [evaluator]]
        if move is not None and not is_discrete:
            changes.append([np.broadcast_to(_derivative(node, move, evaluator), effects.codes.shape) for node in nodes])
        moves = [problem.bases[side].moves(np.array(change), effects.codes) for change in changes]
        lines[side] = np.pad(moves, ((0, 0), (int(effects.has_intercept), 0), (0, 0)))
    return lines


def slope_moves(problem: Problem, blueprint: Blueprint, move: Move | None, has_limits: bool) -> SlopeMoves | None:
    """How a move, at the values that the blueprint holds, changes the loadings; None if it does not.

    `has_limits`: the quantity to average levels off where the index is infinite.
    """
    if not (lines := _lines(problem, blueprint, move)):
        return None
    tables = {side: problem.devices.put(problem.placement.table(values)) for side, values in lines.items()}
    return SlopeMoves(tables, move is not None and move.ends is None and move.step is None, not has_limits)


@compiled
def _known_rows(model: Model, panel: Panel, moves: SlopeMoves) -> np.ndarray:
    return with_moved_slopes(model, panel, moves).kept  # type: ignore[return-value]


def identified_members(problem: Problem, moves: SlopeMoves | None, member: np.ndarray | None) -> np.ndarray | None:
    """(S, C) those of the rows to average over whose group's slope says what these moves would do."""
    if moves is None:
        return member
    known = _known_rows(problem.model, problem.panel, moves)
    return known if member is None else known & member


def slopes_obstacle(problem: Problem, move: Move) -> str | None:
    """Why the groups' slopes do not identify a move's effect; None if they do."""
    from twoway_jax.problem.levels import memberships, shifts_among  # SciPy is slow to import
    from twoway_jax.problem.redundancy import ROUNDING, design_of

    blueprint, absorbed = problem.sample.design.blueprint, "the other fixed effects absorb it"
    if is_plainly_absorbed(problem, blueprint.evaluator.numbers(move.variable)):
        return absorbed
    moves = slope_moves(problem, replace(blueprint, held={}), move, has_limits=True)
    assert moves is not None
    known = problem.kept & problem.placement.rows(_known_rows(problem.model, problem.panel, moves))
    if not problem.devices.total(known.any()):
        return "no group's rows identify its slope"
    # A shift between the sets leaves the fit as it is, and must leave the effect of the move so too.
    changes = {side: np.diff(problem.placement.rows(lines), axis=0)[0] for side, lines in moves.by_side.items()}
    if moves.is_derivative:
        changes = {side: problem.placement.rows(lines)[1] for side, lines in moves.by_side.items()}
    sides = memberships(problem, problem.sample)
    design = design_of(one._replace(loadings=changes.get(side, 0 * one.loadings)) for side, one in sides.items())[known]
    shifts = shifts_among(problem)
    drawn = shifts.moves @ np.random.default_rng(0).normal(size=len(shifts.pinned))
    shifted = np.abs(design @ (drawn if shifts.unlisted is None else shifts.unlisted))
    return absorbed if problem.devices.total(np.any(shifted > 100 * ROUNDING * abs(design).sum(1))) else None
