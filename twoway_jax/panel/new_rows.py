"""New data, coded as the fitted rows were, for prediction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.expressions import Node, Variable, column_named, variables_in
from twoway_jax.formula.variables import (
    Values,
    complete_rows,
    is_missing,
    levels_of,
    named_columns,
    plain,
    read_labels,
    read_numbers,
    take,
)
from twoway_jax.panel.blueprint import Blueprint
from twoway_jax.panel.calendars import UnclearTime
from twoway_jax.panel.index import PanelIndex, encode_ids, encode_periods, repeated_error
from twoway_jax.panel.row_options import expressions_among, option_values, read_row_option
from twoway_jax.reading.files import as_frame


@dataclass(frozen=True)
class NewRows:
    """All m rows of new data, in their order, coded as the fitted rows were."""

    x: np.ndarray  # (K, m); NaN throughout an incomplete row, as in `offset` and `columns`
    offset: np.ndarray | None  # (m,)
    columns: dict[str, np.ndarray]  # (m,) each
    unit: np.ndarray  # (m,) int32 positions in the sample's `unit_labels`; -1 where unseen or missing
    period: np.ndarray  # (m,) likewise in `period_labels`; all -1 for "| id" alone
    missing: pd.Series  # why each incomplete row is so, indexed by position


def rows_of(blueprint: Blueprint, data: Any, offset: Any, unit_labels: pd.Index, period_labels: pd.Index) -> NewRows:
    formula, layout = blueprint.formula, blueprint.layout
    frame = named_columns(as_frame(data))
    names, size = list(frame.columns), len(frame)
    if offset is not None:
        offset = read_row_option("offset", offset, data, size, names, blueprint.evaluator.functions)
    elif isinstance(blueprint.offset, np.ndarray):
        raise TwowayError("The fit's offset was an array, so new rows need their own: give offset=.")
    else:
        offset = blueprint.offset

    units = frame[column_named(formula.unit, names).column]
    periods = frame[column_named(formula.time, names).column] if formula.time else None
    nodes = [*formula.factors, *expressions_among(offset), *blueprint.columns.values()]
    whole = _variables(blueprint, frame, variables_in(*nodes), units, periods)

    def faults() -> Iterator[tuple[str, np.ndarray]]:
        yield from ((f"missing {variable.name}", is_missing(values)) for variable, values in whole.items())
        if isinstance(offset, np.ndarray):
            yield "missing offset", np.isnan(offset)

    rows, missing = complete_rows(size, faults())
    known: dict[Node, Values] = {variable: values[rows] for variable, values in whole.items()}
    evaluator = replace(blueprint.evaluator, known=known, rows=rows)

    def in_every_row(values: np.ndarray | None, *shape: int) -> np.ndarray:
        spread = np.full((*shape, size), np.nan)
        if len(rows):
            spread[..., rows] = values
        return spread

    values = {factor: evaluator.value(factor) for factor in formula.factors} if len(rows) else None
    return NewRows(
        x=in_every_row(None if values is None else layout.matrix(values, len(rows)), len(layout.columns)),
        offset=None if offset is None else in_every_row(option_values(offset, evaluator)),
        columns={name: in_every_row(evaluator.numbers(node)) for name, node in blueprint.columns.items()},
        unit=_positions(units, unit_labels),
        period=np.full(size, -1, dtype=np.int32) if periods is None else _positions(periods, period_labels),
        missing=missing,
    )


def _positions(ids: pd.Series, fitted: pd.Index) -> np.ndarray:
    codes, labels = encode_ids(ids)
    places = fitted.get_indexer(labels)
    if (places < 0).all() and labels.inferred_type != fitted.inferred_type:
        # A file and a frame may hold the same ids as text and as numbers or dates.
        spelled = fitted.astype(str)
        places = spelled.get_indexer(labels.astype(str)) if spelled.is_unique else places
    return np.append(places, -1).astype(np.int32)[codes]


def _read_like(column: pd.Series, fitted: Values | None) -> Values:
    """Read a column as the fitted one was read, though its own few values might suggest another type."""
    if not isinstance(fitted, pd.Categorical):
        return read_numbers(column, "The fit needs numbers")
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


def _variables(
    blueprint: Blueprint, frame: pd.DataFrame, variables: list[Variable], units: pd.Series, periods: pd.Series | None
) -> dict[Variable, Values]:
    for variable in variables:
        if not variable.lag:
            column_named(variable.column, list(frame.columns))
    names = dict.fromkeys(variable.column for variable in variables if variable.column in frame.columns)
    table = {name: _read_like(frame[name], blueprint.table.get(name)) for name in names}
    if not any(variable.lag for variable in variables):
        return {variable: table[variable.column] for variable in variables}

    fitted = blueprint.history.index
    if periods is None or fitted.calendar is None:
        raise TwowayError(f"lag() needs the order of the periods. {fitted.problem}")
    own = _index_on_calendar(units, periods, fitted)
    assert own.times is not None
    fitted_unit = _positions(units, fitted.unit_labels)
    whole = {}
    for variable in variables:
        if not variable.lag:
            whole[variable] = table[variable.column]
            continue
        values = None
        if variable.column in table:
            values = take(table[variable.column], _own_earlier(own, variable.lag, units, periods))
        if variable.column in blueprint.table:
            before = fitted.find(fitted_unit, fitted.periods_at(own.times - variable.lag)[own.period])
            values = _filled(values, take(blueprint.table[variable.column], before))
        if values is None:
            raise TwowayError(f"The data have no column {variable.column!r}.")
        whole[variable] = values
    return whole


def _index_on_calendar(units: pd.Series, periods: pd.Series, fitted: PanelIndex) -> PanelIndex:
    assert fitted.calendar is not None
    period, labels = encode_periods(periods)
    try:
        times, place = np.unique(fitted.calendar.times(labels) if len(labels) else [], return_inverse=True)
    except UnclearTime as problem:
        raise TwowayError(f"The new rows need lags, on the fitted calendar. {problem}") from None
    return PanelIndex(*encode_ids(units), np.append(place, -1)[period], pd.Index(times), times)


def _own_earlier(own: PanelIndex, lag: int, units: pd.Series, periods: pd.Series) -> np.ndarray:
    """New rows may repeat a unit and period, as scenarios do, unless a later row takes its lag from them."""
    if not len(own.repeated_rows()):
        return own.earlier(lag)
    assert own.times is not None
    cells = pd.DataFrame({"unit": own.unit, "period": own.period})
    distinct = np.flatnonzero(~cells.duplicated())
    once = PanelIndex(own.unit[distinct], own.unit_labels, own.period[distinct], own.period_labels, own.times)
    found = once.find(own.unit, own.periods_at(own.times - lag)[own.period])
    sources = np.append(distinct, -1)[found]
    unclear = sources[np.append(cells.duplicated(keep=False), False)[sources]]
    if len(unclear):
        raise repeated_error(units, periods, np.flatnonzero((cells == cells.iloc[unclear[0]]).all(axis=1)))
    return sources


def _filled(values: Values | None, fallback: Values) -> Values:
    if values is None:
        return fallback
    if isinstance(values, pd.Categorical) and isinstance(fallback, pd.Categorical):  # the fitted levels come first
        return pd.Categorical.from_codes(np.where(values.codes < 0, fallback.codes, values.codes), dtype=values.dtype)
    return np.where(np.isnan(values), fallback, values)
