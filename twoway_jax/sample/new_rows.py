"""New data, coded as the fitted rows were, for prediction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, warn
from twoway_jax.formula.effect_sets import Key
from twoway_jax.formula.expressions import column_named
from twoway_jax.formula.names import matches
from twoway_jax.formula.trees import Added, Node, Variable, variables_in
from twoway_jax.formula.variables import (
    Values,
    complete_rows,
    levels_of,
    named_columns,
    plain,
    read_labels,
    read_numbers,
    take,
)
from twoway_jax.reading.files import as_frame
from twoway_jax.sample.adoption import without_cells
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.complete import missing_values
from twoway_jax.sample.ids import Ids
from twoway_jax.sample.index import PanelIndex, UnclearTime, describe_repeat
from twoway_jax.sample.outcomes import as_events
from twoway_jax.sample.roles import PERIOD, UNIT
from twoway_jax.sample.row_options import expressions_among, option_values, read_row_option


@dataclass(frozen=True)
class NewRows:
    """All m rows of new data, in their order, coded as the fitted rows were."""

    x: np.ndarray  # (K, m); NaN throughout an incomplete row, as in `offset` and `columns`
    offset: np.ndarray | None  # (m,)
    columns: dict[str, np.ndarray]  # (m,) each
    unit: np.ndarray  # (m,) int32 positions in the sample's `unit_labels`; -1 where unseen or missing
    period: np.ndarray  # (m,) likewise in `period_labels`; all -1 without a time column
    effects: dict[str, np.ndarray]  # likewise in the labels of each of the sample's `effects`
    slopes: dict[str, np.ndarray]  # for each side with slopes, its variables (slopes, m)
    missing: pd.Series  # why each incomplete row is so, indexed by position


def rows_of(blueprint: Blueprint, data: Any, offset: Any, labels: dict[str, pd.Index]) -> NewRows:
    """New data, coded by a fit's blueprint. `labels` has the fitted groups of each side."""
    formula, layout, roles = blueprint.formula, blueprint.layout, blueprint.roles
    frame = _spelled_as_fitted(data, [*roles.columns, *blueprint.table])
    names, size = list(frame.columns), len(frame)
    if offset is not None:
        offset = read_row_option("offset", offset, data, size, names, blueprint.evaluator.functions)
    elif isinstance(blueprint.offset, np.ndarray):
        raise TwowayError("The fit's offset was an array, so new rows need their own: give offset=.")
    else:
        offset = blueprint.offset

    ids = Ids(frame, blueprint.ids.conventions)
    keys = {UNIT: roles.fitted_unit} | ({PERIOD: Key((roles.time,))} if roles.time else {}) | roles.sides
    for key in (roles.unit, *keys.values()):
        for name in key.columns:
            column_named(name, names)
    codes = {side: ids.among(key, blueprint.ids, labels[side]) for side, key in keys.items()}
    further = blueprint.mean_columns
    nodes = [*formula.factors, *formula.slope_variables, *expressions_among(offset), *further.values()]
    whole = _variables(blueprint, ids, variables_in(*without_cells(nodes, formula)))
    if blueprint.adoption is not None:
        whole[blueprint.adoption.term] = blueprint.adoption.of_new_rows(ids, blueprint.ids)

    if added := [factor for factor in layout.factors() if isinstance(factor, Added)]:
        whole |= _as_in_fitted_rows(blueprint, added, keys, codes, labels)

    rows, missing = complete_rows(size, missing_values(whole, offset=offset))
    known: dict[Node, Values] = {variable: values[rows] for variable, values in whole.items()}
    evaluator = replace(blueprint.evaluator, known=known, rows=rows)

    def in_every_row(values: np.ndarray | None, *shape: int) -> np.ndarray:
        spread = np.full((*shape, size), np.nan)
        if len(rows):
            spread[..., rows] = values
        return spread

    values = {factor: evaluator.value(factor) for factor in (*formula.factors, *added)} if len(rows) else None
    return NewRows(
        x=in_every_row(None if values is None else layout.matrix(values, len(rows)), len(layout.columns)),
        offset=None if offset is None else in_every_row(option_values(offset, evaluator)),
        columns={name: in_every_row(evaluator.numbers(node)) for name, node in further.items()},
        unit=codes[UNIT],
        period=codes.get(PERIOD, np.full(size, -1, dtype=np.int32)),
        effects={side: codes[side] for side in roles.sides},
        slopes={
            side: np.array([in_every_row(evaluator.numbers(node)) for node in roles.slopes[key].variables])
            for side, key in roles.sides.items()
            if key in roles.slopes
        },
        missing=missing,
    )


def _as_in_fitted_rows(
    blueprint: Blueprint,
    added: list[Added],
    keys: dict[str, Key],
    codes: dict[str, np.ndarray],
    labels: dict[str, pd.Index],
) -> dict[Variable, Values]:
    """Each new row's added columns, from the fitted row of its unit and period: a changed regressor leaves them."""
    ids, rows, names = blueprint.ids, blueprint.evaluator.rows, listing(one.name for one in added)
    fitted = pd.MultiIndex.from_arrays([ids.among(key, ids, labels[side])[rows] for side, key in keys.items()])
    if not fitted.is_unique:
        raise TwowayError(
            f"Use `margins`, or `predict` without new rows. A new row takes {names} from the fitted row of its unit "
            "and period, and here these do not tell the rows apart. If a column of periods would, name it in time=."
        )
    source = fitted.get_indexer(pd.MultiIndex.from_arrays([codes[side] for side in keys]))
    if (lacking := source < 0).any():
        warn(
            f"{lacking.sum():,} of the {len(source):,} rows get NaN, the first of them row {lacking.argmax() + 1}: a "
            f"new row takes {names} from the fitted row of its unit and period, and they have none."
        )
    return {one: take(blueprint.evaluator.numbers(one), source) for one in added}


def _spelled_as_fitted(data: Any, fitted: list[str]) -> pd.DataFrame:
    """The new rows, where a column whose name differs only in letter case gets the fitted one's."""
    frame = named_columns(as_frame(data, wanted=fitted))
    others = [name for name in frame.columns if name not in fitted]
    found = {name: matches(name, others) for name in fitted if name not in frame.columns}
    renamed = {alike[0]: name for name, alike in found.items() if len(alike) == 1}
    return frame.rename(columns=renamed) if renamed else frame


def _read_like(column: pd.Series, blueprint: Blueprint) -> Values:
    """Read a column as the fitted one was read, though its own few values might suggest another type."""
    fitted = blueprint.table.get(column.name)
    if blueprint.binary_levels is not None and blueprint.formula.outcome == Variable(column.name):
        return as_events(column, blueprint.binary_levels)
    if not isinstance(fitted, pd.Categorical):
        return read_numbers(column, "The fit needs numbers", column.name in blueprint.formula.columns_of_levels)
    labels, levels = read_labels(column), levels_of(fitted)
    codes = {str(level): code for code, level in enumerate(levels)}
    unseen = [label for label in levels_of(labels) if str(label) not in codes]
    codes |= {str(label): len(levels) + place for place, label in enumerate(unseen)}
    recode = np.array([*(codes[str(label)] for label in levels_of(labels)), -1])
    values = pd.Categorical.from_codes(recode[labels.codes], pd.Index([*levels, *unseen], dtype=object), fitted.ordered)
    if fitted.ordered and (values.codes >= len(levels)).any():  # a comparison could not place it
        row = (values.codes >= len(levels)).argmax()
        raise TwowayError(f"{column.name!r} has a level that the fit has not seen: {plain(values[row])!r}.")
    return values


def _variables(blueprint: Blueprint, ids: Ids, variables: list[Variable]) -> dict[Variable, Values]:
    frame, unit, time = ids.frame, blueprint.roles.unit, blueprint.roles.time
    for variable in variables:
        if not variable.lag:
            column_named(variable.column, list(frame.columns))
    names = dict.fromkeys(variable.column for variable in variables if variable.column in frame.columns)
    table = {name: _read_like(frame[name], blueprint) for name in names}
    if not any(variable.lag for variable in variables):
        return {variable: table[variable.column] for variable in variables}

    fitted = blueprint.history.index
    if time is None or fitted.calendar is None:
        raise fitted.lacks_order("lag()")
    index = _index_on_calendar(ids, unit, time, fitted)
    fitted_unit = ids.among(unit, blueprint.ids, fitted.unit_labels)
    whole = {}
    for variable in variables:
        if not variable.lag:
            whole[variable] = table[variable.column]
            continue
        values = None
        if variable.column in table:
            values = take(table[variable.column], _earlier_among(index, variable.lag, ids, unit, time))
        if variable.column in blueprint.table:
            before = fitted.find_earlier(variable.lag, fitted_unit, index)
            values = _filled(values, take(blueprint.table[variable.column], before))
        if values is None:
            raise TwowayError(f"The data have no column {variable.column!r}.")
        whole[variable] = values
    return whole


def _index_on_calendar(ids: Ids, unit: Key, time: str, fitted: PanelIndex) -> PanelIndex:
    assert fitted.calendar is not None
    period, labels = ids.periods(time)
    try:
        times, place = np.unique(fitted.calendar.times(labels) if len(labels) else [], return_inverse=True)
    except UnclearTime as problem:
        raise TwowayError(f"The new rows need lags, on the fitted calendar. {problem}") from None
    return PanelIndex(*ids.of(unit), np.append(place, -1)[period], pd.Index(times), times)


def _earlier_among(index: PanelIndex, lag: int, ids: Ids, unit: Key, time: str) -> np.ndarray:
    """New rows may repeat a unit and period, as scenarios do, unless a later row takes its lag from them."""
    if not index.has_repeats:
        return index.earlier(lag)
    cells = pd.DataFrame({"unit": index.unit, "period": index.period})
    distinct = np.flatnonzero(~cells.duplicated())
    once = PanelIndex(index.unit[distinct], index.unit_labels, index.period[distinct], index.period_labels, index.times)
    sources = np.append(distinct, -1)[once.find_earlier(lag, index.unit, index)]
    unclear = sources[np.append(cells.duplicated(keep=False), False)[sources]]
    if len(unclear):
        rows = np.flatnonzero((cells == cells.iloc[unclear[0]]).all(axis=1))
        raise TwowayError(f"{describe_repeat(ids, unit, time, rows)} A later row takes its lag from there: keep one.")
    return sources


def _filled(values: Values | None, fallback: Values) -> Values:
    if values is None:
        return fallback
    if isinstance(values, pd.Categorical) and isinstance(fallback, pd.Categorical):  # the fitted levels come first
        return pd.Categorical.from_codes(np.where(values.codes < 0, fallback.codes, values.codes), dtype=values.dtype)
    return np.where(np.isnan(values), fallback, values)
