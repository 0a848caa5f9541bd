"""From a formula and a frame to a Sample."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.conventions import USUAL, Conventions
from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.families.outcomes import OUTCOMES, TRIALS
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import column_named
from twoway_jax.formula.matrix import DesignColumns, lay_out
from twoway_jax.formula.names import Names, words_in
from twoway_jax.formula.parsing import Formula, parse_formula
from twoway_jax.formula.trees import Functions, Node, Variable, behind, variables_in, walk
from twoway_jax.formula.variables import Values, complete_rows, named_columns, plain, read_values, take
from twoway_jax.reading.files import as_frame
from twoway_jax.sample import advice
from twoway_jax.sample.adoption import adopt, without_cells
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.complete import check_index, check_rows, faults, where_defined
from twoway_jax.sample.design import Design
from twoway_jax.sample.dynamics import History, recognise_lags
from twoway_jax.sample.ids import Groups, Ids, occurring
from twoway_jax.sample.index import PanelIndex, TimeStep, check_time_step, index_panel
from twoway_jax.sample.outcomes import code_outcome, read_outcome, two_levels
from twoway_jax.sample.roles import PERIOD, UNIT, Roles, absorbs, assign_roles, sets_within, without_redundant_sets
from twoway_jax.sample.row_options import expressions_among, option_values, read_row_option
from twoway_jax.sample.sample import EffectSet, Sample
from twoway_jax.sample.search import with_lag_columns
from twoway_jax.sample.weights import Weights

_LOG_MEANS = ("count", "nonnegative", "positive count", "positive")  # the outcomes whose offset is a log exposure


def prepare(
    formula: str,
    data: Any,
    *,
    outcome: str,
    effects: str | None = None,
    offset: Any = None,
    weights: Any = None,
    trials: str | None = None,
    columns: Sequence[str] = (),
    time_step: TimeStep = None,
    base: object = None,
    functions: Functions | None = None,
    unit: str | None = None,
    time: str | None = None,
    repeats: bool = False,
    conventions: Conventions = USUAL,
) -> Sample:
    """Build the complete rows of `data` under `formula`, which reads "y ~ terms | unit + time".

    `outcome` is the outcome's kind. `offset` and `weights` are a column, an expression or an array with one value a
    row. `trials` is a column or an expression. `columns` names further numeric columns. `functions` are those that
    the formula may call beside the known ones.
    """
    _check_options(outcome, base, functions)
    functions = dict(functions or {})
    columns = [columns] if isinstance(columns, str) else columns
    frame = as_frame(data, wanted=words_in(formula, offset, weights, trials, unit, time, *columns))
    notes = list(frame.attrs.pop("notes", ()))
    ids = Ids(named_columns(frame), conventions)
    names = Names(ids.frame.columns)
    parsed = parse_formula(formula, names, functions)
    roles = assign_roles(parsed.sets, parsed.slopes, ids, names, unit=unit, time=time, effects=effects, repeats=repeats)
    offset = read_row_option("offset", offset, data, len(frame), names, functions, conventions.refuse_tilde)
    weights = read_row_option("weights", weights, data, len(frame), names, functions, conventions.refuse_tilde)
    further: dict[str, Node] = {name: column_named(name, names) for name in columns}
    if isinstance(counted := read_row_option("trials", trials, data, len(frame), names, functions), Node):
        further[TRIALS] = counted

    index = index_panel(ids, roles.unit, roles.time, check_time_step(time_step))
    nodes = [parsed.outcome, *parsed.factors, *expressions_among(offset, weights), *further.values()]
    nodes += [*parsed.slope_variables, *parsed.instrument_factors]
    nodes = without_cells(nodes, parsed)
    shifts = [variable for variable in variables_in(*nodes) if variable.lag]
    check_index(roles, ids, index, shifts)
    table = _read_table(ids, nodes, parsed, outcome, base)
    whole = {v: take(table[v.column], index.earlier(v.lag)) if v.lag else table[v.column] for v in variables_in(*nodes)}
    reasons = faults(roles, ids, index, whole, offset=offset, weights=weights, trials=counted, functions=functions)
    rows, missing = complete_rows(len(frame), reasons)
    check_rows(rows, missing, index, roles, bool(shifts))
    adoption, rows, missing = adopt(parsed, ids, roles, index, rows, missing)
    if adoption is not None:
        table, notes = adoption.columns(ids.frame) | table, [*notes, *adoption.notes]
        whole[adoption.term] = table[adoption.term.column]
    kept = slice(None) if missing.empty else rows
    notes += [*names.notes(), *ids.notes]

    evaluator = Evaluator({variable: values[kept] for variable, values in whole.items()}, rows, functions)
    y, categories = code_outcome(
        parsed.outcome.text, evaluator.column(parsed.outcome), outcome, base, rows, conventions
    )
    layout, x, evaluator = _build_matrix(
        parsed, evaluator, lambda v: conventions.references_in_products and absorbs(roles, ids, rows, v)
    )

    history = History(where_defined(parsed.outcome, whole, functions, len(frame)), index)
    levels = two_levels(ids.frame[parsed.outcome.column], outcome) if isinstance(parsed.outcome, Variable) else None
    if levels is not None:
        notes.append(f"The event is {parsed.outcome.text} = {plain(levels[1])!r}, the second of its two levels.")
    blueprint = Blueprint(
        formula=parsed,
        roles=roles,
        ids=ids,
        layout=layout,
        evaluator=evaluator,
        table=table,
        history=history,
        recognised={},
        categories=categories,
        binary_levels=levels,
        offset=offset,
        weights=weights,
        columns=further,
        has_trials=trials is not None,
        adoption=adoption,
    )
    blueprint, on_lags = with_lag_columns(blueprint, is_settled=bool(shifts) or time_step is not None)
    if shifts or blueprint.recognised:
        on_lags += advice.on_time(blueprint.history.index, blueprint.roles)
    _check_slopes(blueprint)
    fitted_roles, on_sets = without_redundant_sets(blueprint.roles, ids, kept)
    on_terms = (advice.on_never_treated, advice.on_references, advice.on_look_alike_levels)
    return _sample(
        replace(blueprint, roles=fitted_roles),
        frame=frame,
        index=data.index if isinstance(data, pd.DataFrame) else frame.index,
        missing=missing,
        y=y,
        x=x,
        notes=[*notes, *on_sets, *on_lags, *(note for notes_on in on_terms for note in notes_on(blueprint))],
        has_log_mean=outcome in _LOG_MEANS,
    )


def _sample(
    blueprint: Blueprint,
    *,
    frame: pd.DataFrame,
    index: pd.Index,
    missing: pd.Series,
    y: np.ndarray,
    x: np.ndarray,
    notes: list[str],
    has_log_mean: bool,
) -> Sample:
    roles, evaluator, panel = blueprint.roles, blueprint.evaluator, blueprint.history.index
    groups, calendar = _groups(roles, blueprint.ids, panel, slice(None) if missing.empty else evaluator.rows)
    units, periods = groups[UNIT], groups[PERIOD]
    offset = option_values(blueprint.offset, evaluator)
    if has_log_mean and offset is not None:
        name = blueprint.offset.text if isinstance(blueprint.offset, Node) else "exposure"
        notes = [*notes, *advice.on_offset(name, offset, y, units.codes)]
    effects = _effect_sets(roles, groups, evaluator)
    return Sample(
        frame=frame,
        index=index,
        rows=evaluator.rows,
        missing=missing,
        outcome_name=blueprint.formula.outcome.text,
        y=y,
        categories=blueprint.categories,
        terms=blueprint.layout.names,
        x=x,
        outcome_lags=blueprint.outcome_lags(),
        dynamic_columns=blueprint.dynamic_columns(),
        effects=effects,
        repeats=roles.may_repeat and PanelIndex(*units, *periods).has_repeats,
        unit_name=roles.fitted_unit.name,
        unit=units.codes,
        unit_labels=units.labels,
        time_name=roles.time,
        period=periods.codes,
        period_labels=periods.labels,
        calendar=calendar,
        calendar_problem=panel.problem,
        offset=offset,
        weights=Weights.of(option_values(blueprint.weights, evaluator), units.codes),
        columns={name: evaluator.numbers(node) for name, node in blueprint.columns.items()},
        notes=(*notes, *_slope_notes(effects)),
        design=Design(blueprint, {side: found.labels for side, found in groups.items()}),
    )


def _check_options(outcome: str, base: object, functions: Functions | None) -> None:
    check_choice("kind of outcome", outcome, OUTCOMES)
    if base is not None and outcome != "categorical":
        raise TwowayError(f"base= chooses a category of a multinomial outcome, but this family's outcome is {outcome}.")
    if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise TwowayError("functions must be a dict from names to functions, such as {'cube': lambda x: x**3}.")
    if reserved := {"lag", "C", "I"}.intersection(functions or ()):
        raise TwowayError(f"{listing(sorted(reserved))} cannot be replaced: give your function another name.")


def _read_table(ids: Ids, nodes: list[Node], formula: Formula, kind: str, base: object) -> dict[str, Values]:
    factors = {
        v.column for node in nodes for part in walk(node) if isinstance(v := behind(part), Variable) and v != part
    }
    outcome, coded = formula.outcome, formula.columns_of_levels
    frame, table = ids.frame, {}
    if isinstance(outcome, Variable):
        table[outcome.column] = read_outcome(frame[outcome.column], kind, base, ids.conventions)
    for name in (variable.column for variable in variables_in(*nodes)):
        if name not in table:
            table[name] = read_values(frame[name], is_factor=name in factors, may_be_infinite=name in coded)
    return table


def _groups(
    roles: Roles, ids: Ids, index: PanelIndex, kept: slice | np.ndarray
) -> tuple[dict[str, Groups], np.ndarray | None]:
    """The units, the periods and each further side in the complete rows, and the periods' times."""
    keys = {UNIT: roles.fitted_unit} | roles.sides
    groups = {side: ids.of(key).in_rows(kept) for side, key in keys.items() if side != PERIOD}
    if roles.time is None and index.times is None:
        unit = groups[UNIT].codes
        rank = pd.Series(unit).groupby(unit, sort=False).cumcount().to_numpy(dtype=np.int32)
        return groups | {PERIOD: Groups(rank, pd.RangeIndex(rank.max() + 1))}, None
    if isinstance(kept, slice):
        return groups | {PERIOD: Groups(index.period, index.period_labels)}, index.times
    period, used = occurring(index.period[kept], pd.RangeIndex(len(index.period_labels)))
    times = None if index.times is None else index.times[used]
    return groups | {PERIOD: Groups(period, index.period_labels[used])}, times


def _build_matrix(
    formula: Formula, evaluator: Evaluator, is_absorbed: Callable[[list[Any]], bool]
) -> tuple[DesignColumns, np.ndarray, Evaluator]:
    values = {factor: evaluator.value(factor) for factor in formula.factors}
    layout = lay_out(formula.terms, values, lambda factors: is_absorbed([values[factor] for factor in factors]))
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


def _check_slopes(blueprint: Blueprint) -> None:
    """Refuse a slope by group on anything but one column of numbers that does not come from earlier outcomes."""
    history, numeric = blueprint.history, blueprint.categories is None
    for key, slopes in blueprint.formula.slopes.items():
        for node in slopes.variables:
            where, values = f"In {slopes.spelled(key)}, {node.text}", blueprint.evaluator.value(node)
            if isinstance(values, pd.Categorical):
                raise TwowayError(
                    f"{where} holds labels, and a slope needs numbers. For an effect for each combination, write "
                    f"{key.name}^{variables_in(node)[0].column}."
                )
            if not isinstance(values, np.ndarray):
                raise TwowayError(f"{where} gives several columns. List each, as in {key.name}[x, I(x**2)].")
            columns = blueprint.columns_behind(node)
            is_lag = not history.index.repeats_in_time and recognise_lags(history, columns, columns, numeric)
            if is_lag or blueprint.earlier_outcomes(node):
                raise TwowayError(
                    f"{where} comes from an earlier outcome. Put it among the regressors, with one coefficient: the "
                    "corrections here take a variable with a slope for each group as strictly exogenous."
                )


def _effect_sets(roles: Roles, groups: dict[str, Groups], evaluator: Evaluator) -> dict[str, EffectSet]:
    """By side, from each side's `groups` in the complete rows."""
    side_of = {key: side for side, key in roles.sides.items()}
    with_intercepts = {key: groups[side] for key, side in side_of.items() if roles.effects_of(key).has_intercept}
    sets = {}
    for key, side in side_of.items():
        effects = roles.effects_of(key)
        holder = key if effects.has_intercept else next(sets_within(with_intercepts, groups[side], but=key), None)
        sets[side] = EffectSet(
            name=key.name,
            codes=groups[side].codes,
            labels=groups[side].labels,
            columns=key.columns,
            term=effects.spelled(key),
            slopes={node.text: evaluator.numbers(node) for node in effects.variables},
            has_intercept=effects.has_intercept,
            intercept_side=None if holder is None else side_of[holder],
        )
    return sets


def _slope_notes(sets: dict[str, EffectSet]) -> Iterator[str]:
    """What a reader should know of slopes that have no intercepts beside them."""
    if not any(effects.has_intercept for effects in sets.values()):
        yield "The model has no intercept, since each set after the | has slopes alone. Single brackets give it one."
    for effects in (effects for effects in sets.values() if effects.intercept_side is None):
        names = ", ".join(effects.slopes)
        yield (
            f"The groups of {effects.term} have slopes and no intercepts, so the fit depends on where {names} is zero. "
            f"Write {effects.name}[{names}] if that point has no meaning."
        )
