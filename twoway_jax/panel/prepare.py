"""From a formula and a frame to a Sample."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.formula import limits
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import Call, Functions, Node, Variable, column_named, variables_in, walk
from twoway_jax.formula.matrix import DesignColumns, lay_out
from twoway_jax.formula.parsing import Formula, parse_formula
from twoway_jax.formula.variables import Values, complete_rows, is_missing, named_columns, plain, read_values, take
from twoway_jax.panel.blueprint import Blueprint
from twoway_jax.panel.calendars import TimeStep, check_time_step
from twoway_jax.panel.design import Design
from twoway_jax.panel.dynamics import History, recognise_lags
from twoway_jax.panel.index import PanelIndex, index_panel, occurring
from twoway_jax.panel.outcomes import KINDS, code_outcome, read_outcome
from twoway_jax.panel.row_options import RowOption, expressions_among, option_values, read_row_option
from twoway_jax.panel.sample import EffectSet, Sample
from twoway_jax.reading.files import as_frame

_SIDES = {"both": ("unit", "period"), "unit": ("unit",), "time": ("period",)}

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
    sides = _sides(parsed, effects)
    offset = read_row_option("offset", offset, data, len(frame), names, functions)
    weights = read_row_option("weights", weights, data, len(frame), names, functions)
    columns = [columns] if isinstance(columns, str) else columns
    further: dict[str, Node] = {name: column_named(name, names) for name in columns}

    index = index_panel(named[parsed.unit], named[parsed.time] if parsed.time else None, check_time_step(time_step))
    nodes = [parsed.outcome, *parsed.factors, *expressions_among(offset, weights), *further.values()]
    table = _read_table(named, nodes, parsed.outcome, outcome, base)
    whole = {v: take(table[v.column], index.earlier(v.lag)) if v.lag else table[v.column] for v in variables_in(*nodes)}
    rows, missing = complete_rows(len(frame), _faults(parsed, index, whole, offset, weights, functions))
    if not len(rows):
        raise _no_complete_row(missing, index)
    kept = slice(None) if missing.empty else rows
    units, unit_labels, period, period_labels, calendar = _ids(index, kept, parsed.time is not None)
    _check_shorter_side(parsed, sides, len(unit_labels), len(period_labels))

    evaluator = Evaluator({variable: values[kept] for variable, values in whole.items()}, rows, functions)
    y, categories = code_outcome(parsed.outcome.text, evaluator.column(parsed.outcome), outcome, base, rows)
    layout, x, evaluator = _build_matrix(parsed, evaluator)

    history = History(_where_defined(parsed.outcome, whole, functions, len(frame)), index)
    sources = {variable.column for variable in variables_in(parsed.outcome)}
    candidates = dict.fromkeys(v.column for v in variables_in(*parsed.factors) if v.column not in sources)
    recognised = recognise_lags(history, table, candidates, numeric=categories is None)
    blueprint = Blueprint(parsed, layout, evaluator, table, history, recognised, categories, offset, weights, further)
    notes = [found.note(name, parsed.outcome.text) for name, found in recognised.items()]
    if index.calendar and (recognised or any(variable.lag for variable in whole)):
        notes += index.calendar.notes()
        if len(index.period_labels) > _SWAPPED * len(index.unit_labels):
            sizes = f"{len(index.unit_labels):,} units and {len(index.period_labels):,} periods"
            notes.append(f"The lags run over {parsed.time}, with {sizes}. After the |, the unit comes first.")

    sets = {
        "unit": EffectSet(parsed.unit, units, unit_labels),
        "period": EffectSet(str(parsed.time), period, period_labels),
    }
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
        effects={side: sets[side] for side in sides},
        repeats=False,
        unit_name=parsed.unit,
        unit=units,
        unit_labels=unit_labels,
        time_name=parsed.time,
        period=period,
        period_labels=period_labels,
        calendar=calendar,
        calendar_problem=index.problem,
        offset=option_values(offset, evaluator),
        weights=option_values(weights, evaluator),
        columns={name: evaluator.numbers(node) for name, node in further.items()},
        notes=tuple(notes),
        design=Design(blueprint, unit_labels, period_labels),
    )


def _check_options(outcome: str, base: object, functions: Functions | None) -> None:
    check_choice("kind of outcome", outcome, KINDS)
    if base is not None and outcome != "categorical":
        raise TwowayError(f"base= chooses a category of a multinomial outcome, but this family's outcome is {outcome}.")
    if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise TwowayError("functions must be a dict from names to functions, such as {'cube': lambda x: x**3}.")
    if reserved := {"lag", "C", "I"}.intersection(functions or ()):
        raise TwowayError(f"{listing(sorted(reserved))} cannot be replaced: give your function another name.")


def _sides(formula: Formula, effects: str | None) -> tuple[str, ...]:
    if effects is None:
        return _SIDES["both" if formula.time else "unit"]
    check_choice("effects", effects, _SIDES)
    if formula.time is None and effects != "unit":
        raise TwowayError(f'effects="{effects}" needs the time column in the formula: "| {formula.unit} + year".')
    return _SIDES[effects]


def _read_table(frame: pd.DataFrame, nodes: list[Node], outcome: Node, kind: str, base: object) -> dict[str, Values]:
    marked = [part.args[0] for node in nodes for part in walk(node) if isinstance(part, Call) and part.function == "C"]
    factors = {node.column for node in marked if isinstance(node, Variable)}
    table = {outcome.column: read_outcome(frame[outcome.column], kind, base)} if isinstance(outcome, Variable) else {}
    for name in (variable.column for variable in variables_in(*nodes)):
        if name not in table:
            table[name] = read_values(frame[name], is_factor=name in factors)
    return table


def _faults(
    formula: Formula,
    index: PanelIndex,
    whole: dict[Variable, Values],
    offset: RowOption,
    weights: RowOption,
    functions: Functions,
) -> Iterator[tuple[str, np.ndarray]]:
    yield f"missing {formula.unit}", index.unit < 0
    yield f"missing {formula.time}", index.period < 0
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


def _ids(
    index: PanelIndex, kept: slice | np.ndarray, has_time: bool
) -> tuple[np.ndarray, pd.Index, np.ndarray, pd.Index, np.ndarray | None]:
    """Units, their labels, periods, their labels and their times, in the complete rows."""
    unit, unit_labels, period, period_labels = index.unit, index.unit_labels, index.period, index.period_labels
    times = index.times
    if not isinstance(kept, slice):
        unit, unit_labels = occurring(unit[kept], unit_labels)
        period, used = occurring(period[kept], pd.RangeIndex(len(period_labels)))
        period_labels, times = period_labels[used], None if times is None else times[used]
    if not has_time:
        period = pd.Series(unit).groupby(unit, sort=False).cumcount().to_numpy(dtype=np.int32)
        period_labels = pd.RangeIndex(period.max() + 1)
    return unit, unit_labels, period, period_labels, times


def _check_shorter_side(formula: Formula, sides: Iterable[str], units: int, periods: int) -> None:
    if set(sides) == {"unit", "period"} and min(units, periods) > limits.MAX_SHORTER_SIDE:
        raise TwowayError(
            f"{formula.unit!r} has {units:,} levels and {formula.time!r} has {periods:,}; the limit for the shorter "
            f'side is {limits.MAX_SHORTER_SIDE:,}. Use coarser periods, or effects="unit".'
        )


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
