"""A change of one variable at set values of others: whether the data identify it, and its tables for the programs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from twoway_jax.core.averaging import Averaging, Quantity, Request
from twoway_jax.core.model import Model
from twoway_jax.core.moved_slopes import SlopeMoves, with_moved_slopes
from twoway_jax.core.panel import Panel, Status
from twoway_jax.core.quantities import Movement, Prediction
from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.evaluation import Evaluator, slope
from twoway_jax.formula.trees import Call, Node, walk
from twoway_jax.formula.variables import as_factor
from twoway_jax.problem.patterns import emptied_cells
from twoway_jax.problem.problem import ABSORBED, SEPARATES, SPANNED, Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.changes import Change, Move, columns_with, held_evaluator, stacked, variable_label
from twoway_jax.sample.feedback import after_outcome
from twoway_jax.sample.set_values import AS_OBSERVED, Point, RowsAt, rows_at
from twoway_jax.solvers.rank import is_absorbed, is_plainly_absorbed

_ABSORBED = "the fixed effects absorb it"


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


def _reason(problem: Problem, column: int) -> str | None:
    """Why a design column was dropped."""
    return problem.dropped_terms.get(problem.sample.terms[column])


def _lost_term(problem: Problem, name: str, moved: Iterable[int]) -> str | None:
    """The first of these design columns that the data say nothing of, in words."""
    for column in moved:
        if (reason := _reason(problem, column)) not in (None, SPANNED):
            if (term := problem.sample.terms[column]) == name and reason == ABSORBED:
                return _ABSORBED
            return f"it moves the term {term}, which has no estimate ({reason})"
    return None


def _lost_variable(problem: Problem, columns: Iterable[int], observed: np.ndarray | None) -> str | None:
    """Why the fit says nothing of a variable with these values (n,) and design columns; None if it does."""
    estimated = [column for column in columns if _reason(problem, column) is None]
    if not estimated:
        return "its terms are spanned by other terms and the fixed effects"
    if observed is None:
        return None
    differs = problem.devices.total([not np.array_equal(problem.sample.x[column], observed) for column in estimated])
    return _ABSORBED if differs.all() and is_absorbed(problem, observed) else None


def obstacle(problem: Problem, change: Change) -> str | None:
    """Why the data do not identify a change's effect; None if they do."""
    if change.move is not None and sides_moved_by(problem, change.move.moved):  # the slopes hold any absorbed term
        lost = (column for column in change.columns if _reason(problem, column) != ABSORBED)
        return _lost_term(problem, change.label, lost) or slopes_obstacle(problem, change.move)
    if not change.columns:
        return None
    if not problem.sample.conventions.identify_by_movement:
        absorbed = (column for column in change.columns if _reason(problem, column) != SEPARATES)
        return _lost_term(problem, change.label, absorbed) or _lost_variable(problem, change.columns, None)
    differences = change.high - change.low if change.slope is None else change.slope  # type: ignore[operator]
    moving = problem.devices.total([np.any((one != 0) & problem.kept) for one in differences]) > 0
    moved = [column for column, moves in zip(change.columns, moving, strict=True) if moves]
    return _lost_term(problem, change.label, moved) or _lost_variable(problem, moved, change.observed)


def _refusal(problem: Problem, name: str, reason: str) -> TwowayError:
    advice = "Leave it out of `at`"
    if name in problem.sample.frame:
        advice = f"Write by={name!r}, which averages over the rows that have each value"
    return TwowayError(
        f"{name} cannot be set in `at`: {reason}, so the fit does not say what the outcome would be at another value. "
        f"{advice}."
    )


def check_points(problem: Problem, points: list[Point]) -> None:
    """Refuse to set a variable whose effect the data do not identify."""
    sample, blueprint = problem.sample, problem.sample.design.blueprint
    for variable in points[0].values:
        if sides_moved_by(problem, variable):
            ends = blueprint.evaluator.column(variable), points[0].values[variable]
            if reason := obstacle(problem, Move(variable_label(variable), variable, variable, ends).on(blueprint)):
                raise _refusal(problem, variable_label(variable), reason)
            continue
        if not (columns := columns_with(blueprint.layout, variable)):
            continue
        name, observed = variable_label(variable), blueprint.evaluator.column(variable)
        lost = [column for column in columns if _reason(problem, column) not in (None, SPANNED)]
        for point in points if lost else ():
            design = rows_at(replace(blueprint, held=point.values), [variable]).design
            moves = problem.devices.total([np.any((design[j] != sample.x[j]) & problem.kept) for j in lost]) > 0
            if reason := _lost_term(problem, name, np.array(lost)[moves]):
                raise _refusal(problem, name, reason)
        if not isinstance(observed, np.ndarray):
            observed = as_factor(observed).codes.astype(float)
        if reason := _lost_variable(problem, columns, observed):
            raise _refusal(problem, name, reason)


def members(problem: Problem, change: Change | None = None, point: Point = AS_OBSERVED, without: Any = False) -> Any:
    """(S, C) the rows to average over, or None for all: neither those in `without` (n,), nor any of unknown limit.

    A separated multinomial row may have lost just one category. And a row of a separating level is certain only while
    it stays at that level.
    """
    layout = problem.sample.design.blueprint.layout
    unknown = without | (problem.status == Status.SEPARATED) & problem.model.outcome.vector_index
    moved = [column for variable in point.values for column in columns_with(layout, variable)]
    for column in [*moved, *(change.columns if change is not None and change.slope is None else ())]:
        if _reason(problem, column) == SEPARATES:
            unknown |= emptied_cells(problem, problem.sample.terms[column])[1]
    return problem.devices.put(~unknown[problem.placement.source]) if problem.devices.total(unknown.any()) else None


def _table(problem: Problem, values: np.ndarray) -> Any:
    """(c, n) to (c, S, C), and (c, 1) to (c, 1, 1)."""
    if values.shape[1] == 1:
        return (
            values[:, :, None]
            if problem.devices.mesh is None
            else problem.devices.put(values[:, :, None], by_unit=False)
        )
    return problem.devices.put(problem.placement.table(values))


def _movement(problem: Problem, change: Change | None, point: Point, after: object = None) -> Movement:
    """The tables for a change at set values, or without a change for a prediction there.

    With `after`, they are evaluated as if every earlier outcome that is not set had been that.
    """
    blueprint = problem.sample.design.blueprint
    held = ({} if after is None else after_outcome(blueprint, after).held) | point.values
    blueprint = replace(blueprint, held=held)
    try:
        rows = rows_at(blueprint, point.values) if point.values else RowsAt({}, None, {})
    except TwowayError as error:  # whose advice is about the data
        raise TwowayError(f"Give `at` other values: with {listing(point.labels)}, {error.cause}.") from None
    moved = () if change is None else change.columns
    if held and change is not None and change.move is not None:
        change = change.move.on(blueprint)
    columns = [column for column in dict.fromkeys([*moved, *rows.design]) if _reason(problem, column) is None]
    places = np.searchsorted(problem.terms, np.array(columns, int))

    def table(by_column: dict[int, np.ndarray], centred: bool = True) -> Any:
        centres = problem.centre[places] * centred
        values = (
            by_column[j] - centre if j in by_column else np.zeros(1) for j, centre in zip(columns, centres, strict=True)
        )
        return _table(problem, stacked(values))

    def of_change(values: np.ndarray | None) -> dict[int, np.ndarray]:
        assert change is not None and values is not None
        return dict(zip(change.columns, values, strict=True))

    fields: dict[str, Any] = {"columns": places, "high": None, "low": None, "category": np.int32(0)}
    if rows.offset is not None:
        fields["offset"] = _table(problem, rows.offset[None])
    if rows.family_columns:
        fields["family_columns"] = {name: _table(problem, one[None]) for name, one in rows.family_columns.items()}
    if change is not None and change.slope is None:
        ends = {"high": table(rows.design | of_change(change.high)), "low": table(rows.design | of_change(change.low))}
        if change.move is not None and change.variable in problem.model.family.columns:
            fields["ends"] = _table(problem, stacked(change.move.before_and_after(blueprint)))
        return Movement(**fields | ends)
    if change is not None:
        fields["high"] = table(of_change(change.slope), centred=False)
    if rows.design:
        fields |= {"at": table(rows.design), "is_set": np.isin(columns, list(rows.design)).astype(float)}
    return Movement(**fields)


def _outside(node: Node, fixed: set[Node]) -> Iterator[Node]:
    """The variables and constants of an expression that are not inside a fixed part of it."""
    if node not in fixed:
        for child in node.children if isinstance(node, Call) else ():
            yield from _outside(child, fixed)
        yield from () if isinstance(node, Call) else (node,)


def _follows_outcomes(problem: Problem, change: Change | None, point: Point) -> bool:
    """Whether a movement's tables depend on earlier outcomes, as the direction of x in lag(y):x does."""
    blueprint, move = problem.sample.design.blueprint, change.move if change else None
    if not problem.dynamic_columns:
        return False

    def factors(columns: Iterable[int]) -> list[Node]:
        return blueprint.layout.factors([column for column in columns if _reason(problem, column) is None])

    read = factors(column for variable in point.values for column in columns_with(blueprint.layout, variable))
    if change is not None and move is not None:
        is_linear = change.slope is not None and not move.proportional
        read += [factor for factor in factors(change.columns) if not (is_linear and factor == move.moved)]
    fixed = {*point.values, *([move.moved] if move and move.ends else [])}
    return bool(blueprint.earlier_outcomes(*(part for factor in read for part in _outside(factor, fixed))))


def requests_at(
    problem: Problem,
    quantity: Quantity,
    change: Change | None,
    points: list[Point],
    categories: Sequence[int],
    member: Any,
) -> Iterator[Request]:
    """A quantity's average for a change at each set of values, and for each of an outcome's categories."""
    spec = Averaging(problem.model, quantity, bool(points[0].values))
    has_limits = quantity.vanishes_at_limit or isinstance(quantity, Prediction)
    follows = _follows_outcomes(problem, change, points[0])  # every point sets the same variables

    def after(point: Point, fields: dict[str, Any], outcome: object) -> Movement:
        return _movement(problem, change, point, outcome)._replace(**fields)

    for point in points:
        blueprint = replace(problem.sample.design.blueprint, held=point.values)
        movement = _movement(problem, change, point)
        moves = slope_moves(problem, blueprint, change.move if change else None, has_limits)
        label, known = (*([change.label] if change else []), *point.labels), identified_members(problem, moves, member)
        for code in map(np.int32, categories):
            category = [(problem.sample.categories or ())[code]] if problem.model.outcome.labelled else []
            fields: dict[str, Any] = {"category": code, "slope_moves": moves}
            rebuilt = partial(after, point, fields) if follows else None
            yield Request((*label, *category), spec, movement._replace(**fields), known, rebuilt)
