"""From a formula and a frame to a Sample."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import Call, Functions, Node, Variable, column_named, variables_in, walk
from twoway_jax.formula.matrix import DesignColumns, lay_out
from twoway_jax.formula.parsing import Formula, parse_formula
from twoway_jax.formula.variables import Values, complete_rows, is_missing, named_columns, plain, read_values, take
from twoway_jax.panel.blueprint import Blueprint
from twoway_jax.panel.calendars import TimeStep, check_time_step
from twoway_jax.panel.design import Design
from twoway_jax.panel.dynamics import History, recognise_lags
from twoway_jax.panel.ids import Groups, Ids, occurring
from twoway_jax.panel.index import PanelIndex, describe_repeat, index_panel
from twoway_jax.panel.outcomes import KINDS, code_outcome, read_outcome
from twoway_jax.panel.roles import PERIOD, UNIT, Roles, assign_roles, without_redundant_sets
from twoway_jax.panel.row_options import RowOption, expressions_among, option_values, read_row_option
from twoway_jax.panel.sample import EffectSet, Sample
from twoway_jax.reading.files import as_frame

_SWAPPED = 10  # so many periods for each unit suggest that the two names are in the wrong order


def prepare(
    formula: str,
    data: Any,
    *,
    outcome: str,
    effects: str | None = None,
    offset: Any = None,
    weights: Any = None,
    columns: Sequence[str] = (),
    time_step: TimeStep = None,
    base: object = None,
    functions: Functions | None = None,
    unit: str | None = None,
    time: str | None = None,
    repeats: bool = False,
    legacy: bool = False,
) -> Sample:
    """Build the complete rows of `data` under `formula`, which reads "y ~ terms | unit + time".

    `outcome` is the outcome's kind. `offset` and `weights` are a column, an expression or an array with one value a
    row. `columns` names further numeric columns. `functions` are those that the formula may call beside the known ones.
    """
    _check_options(outcome, base, functions)
    functions = dict(functions or {})
    frame = as_frame(data)
    named = named_columns(frame)
    names = dict.fromkeys(named.columns)
    parsed = parse_formula(formula, names, functions)
    ids = Ids(named)
    roles = assign_roles(parsed.sets, ids, names, unit=unit, time=time, effects=effects, repeats=repeats)
    offset = read_row_option("offset", offset, data, len(frame), names, functions)
    weights = read_row_option("weights", weights, data, len(frame), names, functions)
    columns = [columns] if isinstance(columns, str) else columns
    further: dict[str, Node] = {name: column_named(name, names) for name in columns}

    index = index_panel(ids, roles.unit, roles.time, check_time_step(time_step))
    nodes = [parsed.outcome, *parsed.factors, *expressions_among(offset, weights), *further.values()]
    has_repeats = _check_repeats(roles, ids, index, variables_in(*nodes))
    table = _read_table(named, nodes, parsed.outcome, outcome, base)
    whole = {v: take(table[v.column], index.earlier(v.lag)) if v.lag else table[v.column] for v in variables_in(*nodes)}
    rows, missing = complete_rows(len(frame), _faults(roles, ids, index, whole, offset, weights, functions))
    if not len(rows):
        raise _no_complete_row(missing, index)
    kept = slice(None) if missing.empty else rows
    roles, notes = without_redundant_sets(roles, ids, kept)
    groups, calendar = _groups(roles, ids, index, kept)
    (units, unit_labels), (period, period_labels) = groups[UNIT], groups[PERIOD]

    evaluator = Evaluator({variable: values[kept] for variable, values in whole.items()}, rows, functions)
    y, categories = code_outcome(parsed.outcome.text, evaluator.column(parsed.outcome), outcome, base, rows)
    layout, x, evaluator = _build_matrix(parsed, evaluator)

    history = History(_where_defined(parsed.outcome, whole, functions, len(frame)), index)
    sources = {variable.column for variable in variables_in(parsed.outcome)}
    candidates = dict.fromkeys(v.column for v in variables_in(*parsed.factors) if v.column not in sources)
    recognised = {} if has_repeats else recognise_lags(history, table, candidates, numeric=categories is None)
    blueprint = Blueprint(
        parsed, roles, ids, layout, evaluator, table, history, recognised, categories, offset, weights, further
    )
    notes += [found.note(name, parsed.outcome.text) for name, found in recognised.items()]
    if index.calendar and (recognised or any(variable.lag for variable in whole)):
        notes += index.calendar.notes()
        if len(index.period_labels) > _SWAPPED * len(index.unit_labels):
            sizes = f"{len(index.unit_labels):,} units and {len(index.period_labels):,} periods"
            notes.append(f"The lags run over {roles.time}, with {sizes}. After the |, the unit comes first.")

    return Sample(
        frame=frame,
        index=data.index if isinstance(data, pd.DataFrame) else frame.index,
        rows=rows,
        missing=missing,
        outcome_name=parsed.outcome.text,
        y=y,
        categories=categories,
        terms=layout.names,
        x=x,
        outcome_lags=blueprint.outcome_lags(),
        dynamic_columns=blueprint.dynamic_columns(),
        effects={
            side: EffectSet(key.name, groups[side].codes, groups[side].labels, key.columns)
            for side, key in roles.sides.items()
        },
        repeats=has_repeats and len(PanelIndex(units, unit_labels, period, period_labels).repeated_rows()) > 0,
        unit_name=roles.fitted_unit.name,
        unit=units,
        unit_labels=unit_labels,
        time_name=roles.time,
        period=period,
        period_labels=period_labels,
        calendar=calendar,
        calendar_problem=index.problem,
        offset=option_values(offset, evaluator),
        weights=option_values(weights, evaluator),
        columns={name: evaluator.numbers(node) for name, node in further.items()},
        notes=tuple(notes),
        design=Design(blueprint, {side: own.labels for side, own in groups.items()}),
    )


def _check_options(outcome: str, base: object, functions: Functions | None) -> None:
    check_choice("kind of outcome", outcome, KINDS)
    if base is not None and outcome != "categorical":
        raise TwowayError(f"base= chooses a category of a multinomial outcome, but this family's outcome is {outcome}.")
    if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise TwowayError("functions must be a dict from names to functions, such as {'cube': lambda x: x**3}.")
    if reserved := {"lag", "C", "I"}.intersection(functions or ()):
        raise TwowayError(f"{listing(sorted(reserved))} cannot be replaced: give your function another name.")


def _check_repeats(roles: Roles, ids: Ids, index: PanelIndex, variables: list[Variable]) -> bool:
    """Whether a unit has several rows in a period, where that is allowed."""
    if roles.time is None or not len(rows := index.repeated_rows()):
        return False
    repeat = describe_repeat(ids, roles.unit, roles.time, rows)
    if lagged := [variable.name for variable in variables if variable.lag]:
        raise TwowayError(
            f"{repeat} So {lagged[0]} has no single value. Remove or combine the repeats, or name with unit= and "
            'time= the columns that tell the rows apart, as in unit="origin^destination", time="year".'
        )
    if not roles.may_repeat:
        raise TwowayError(
            f"{repeat} A panel has one row for each unit and period: remove or combine the repeats, or check the "
            "columns after '|'. If several rows are intended, as for workers within firms, pass repeats=True."
        )
    return True


def _read_table(frame: pd.DataFrame, nodes: list[Node], outcome: Node, kind: str, base: object) -> dict[str, Values]:
    marked = [part.args[0] for node in nodes for part in walk(node) if isinstance(part, Call) and part.function == "C"]
    factors = {node.column for node in marked if isinstance(node, Variable)}
    table = {outcome.column: read_outcome(frame[outcome.column], kind, base)} if isinstance(outcome, Variable) else {}
    for name in (variable.column for variable in variables_in(*nodes)):
        if name not in table:
            table[name] = read_values(frame[name], is_factor=name in factors)
    return table


def _faults(
    roles: Roles,
    ids: Ids,
    index: PanelIndex,
    whole: dict[Variable, Values],
    offset: RowOption,
    weights: RowOption,
    functions: Functions,
) -> Iterator[tuple[str, np.ndarray]]:
    for name in roles.columns:
        yield f"missing {name}", (index.period if name == roles.time else ids.column(name).codes) < 0
    for variable, values in whole.items():
        yield f"missing {variable.name}", is_missing(values)
    for name, option in (("offset", offset), ("weight", weights)):
        if isinstance(option, np.ndarray):
            yield f"missing {name}", np.isnan(option)
    if weights is not None:
        size = len(index.unit)
        numbers = weights if isinstance(weights, np.ndarray) else _where_defined(weights, whole, functions, size)
        if isinstance(numbers, pd.Categorical):
            raise TwowayError(f"weights must be numbers, not labels such as {listing(numbers.categories)}.")
        if (negative := numbers < 0).any():
            row = negative.argmax()
            raise TwowayError(f"weights cannot be negative, but row {row + 1} has {plain(numbers[row])}.")
        yield "zero weight", numbers == 0


def _where_defined(node: Node, whole: dict[Variable, Values], functions: Functions, size: int) -> Values:
    """An expression in every row of the frame: missing where its variables are, or where it is not finite."""
    if isinstance(node, Variable):
        return whole[node]
    variables = variables_in(node)
    rows, _ = complete_rows(size, ((v.name, is_missing(whole[v])) for v in variables))
    values = Evaluator({v: whole[v][rows] for v in variables}, rows, functions, strict=False).column(node)
    place = np.full(size, -1)
    place[rows] = np.arange(len(rows))
    return take(np.where(np.isinf(values), np.nan, values) if isinstance(values, np.ndarray) else values, place)


def _no_complete_row(missing: pd.Series, index: PanelIndex) -> TwowayError:
    counts = missing.value_counts()
    message = f"No row is complete: {listing(f'{reason} in {count:,}' for reason, count in counts.items())}."
    if index.calendar and any(reason.startswith("missing lag(") for reason in counts.index):
        message = " ".join([message, *index.calendar.notes()])
    return TwowayError(message)


def _groups(
    roles: Roles, ids: Ids, index: PanelIndex, kept: slice | np.ndarray
) -> tuple[dict[str, Groups], np.ndarray | None]:
    """The units, the periods and each further side in the complete rows, and the periods' times."""
    keys = {UNIT: roles.fitted_unit} | roles.sides
    groups = {side: ids.of(key).in_rows(kept) for side, key in keys.items() if side != PERIOD}
    if roles.time is None:
        unit = groups[UNIT].codes
        rank = pd.Series(unit).groupby(unit, sort=False).cumcount().to_numpy(dtype=np.int32)
        return groups | {PERIOD: Groups(rank, pd.RangeIndex(rank.max() + 1))}, None
    if isinstance(kept, slice):
        return groups | {PERIOD: Groups(index.period, index.period_labels)}, index.times
    period, used = occurring(index.period[kept], pd.RangeIndex(len(index.period_labels)))
    times = None if index.times is None else index.times[used]
    return groups | {PERIOD: Groups(period, index.period_labels[used])}, times


def _build_matrix(formula: Formula, evaluator: Evaluator) -> tuple[DesignColumns, np.ndarray, Evaluator]:
    values = {factor: evaluator.value(factor) for factor in formula.factors}
    layout = lay_out(formula.terms, values)
    x = layout.matrix(values, len(evaluator.rows))
    for j, column in enumerate(layout.columns):
        if len(column) > 1 and not np.isfinite(x[j]).all():
            raise TwowayError(f"{layout.names[j]} is infinite in row {evaluator.rows[np.isfinite(x[j]).argmin()] + 1}.")
    # A variable that is a design column need not be kept twice.
    shared: dict[Node, Values] = {
        piece.factor: x[j]
        for j, (piece, *others) in enumerate(layout.columns)
        if isinstance(piece.factor, Variable) and piece.by_level is None and not others
    }
    return layout, x, evaluator.holding(shared)
