"""Staggered adoption: `did(first_treated)` as a factor with a level for each treated cohort in each period.

Every other row has the factor's reference level, and serves as a control (Wooldridge 2023).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.errors import Caution, TwowayError, counted, listing
from twoway_jax.formula.effect_sets import Key
from twoway_jax.formula.matrix import spelled
from twoway_jax.formula.parsing import Formula
from twoway_jax.formula.trees import CohortCells, Node, Variable, variables_in
from twoway_jax.formula.variables import Values, as_factor, plain
from twoway_jax.reading.cells import FOLDED_MISSING_MARKS
from twoway_jax.sample.ids import Ids, constant_within
from twoway_jax.sample.index import Calendar, PanelIndex
from twoway_jax.sample.roles import Roles

_NEVER = {"", "0", "0.0", "inf", "never", *FOLDED_MISSING_MARKS}
_CONTROL = "control"


class Timing(NamedTuple):
    """Periods and first treatments on one clock, so that their difference is the time since treatment."""

    periods: np.ndarray  # (T,) increasing
    starts: np.ndarray  # of each row's treatment: +inf for never, or after the last period
    is_plain: bool  # the clock shows the time column's own numbers


@dataclass(frozen=True)
class Adoption:
    """The cells of a `did` term, and what was left out for want of a comparison."""

    term: CohortCells
    time: str
    index: PanelIndex
    starts: np.ndarray  # of each row of the frame
    cells: pd.DataFrame  # by coefficient, in the factor's order: cohort, period, event, start, place (of the period)
    references: tuple[int, ...]  # the times since treatment that stand at zero, where earlier ones have cells
    notes: tuple[str, ...]

    @property
    def controls(self) -> str:
        """Who the controls are, in words."""
        return "the never treated" if self.term.control == "never" else "the never treated and the not yet treated"

    def _factor(self, starts: np.ndarray, period: np.ndarray) -> pd.Categorical:
        """Each row's cell: missing for a treated row that has none."""
        cohorts, periods = pd.Index(self.cells["start"].unique()), _clock(self.index)[0]
        codes = np.zeros((len(cohorts) + 1, len(periods) + 1), int)  # the spare ones are for the position -1
        codes[cohorts.get_indexer(self.cells["start"]), self.cells["place"]] = 1 + np.arange(len(self.cells))
        found = codes[cohorts.get_indexer(starts), period]
        may_be_treated = np.isfinite(starts) & (np.append(periods, np.inf)[period] >= starts)
        return pd.Categorical.from_codes(
            np.where(may_be_treated & (found == 0), -1, found), [_CONTROL, *self.cells.index]
        )

    def columns(self, frame: pd.DataFrame) -> dict[str, Values]:
        """The factor in each row of the fitted frame, and the column that it is made from."""
        first = self.term.first
        return {self.term.column: self._factor(self.starts, self.index.period), first: as_factor(frame[first])}

    def of_new_rows(self, ids: Ids, fitted: Ids) -> pd.Categorical:
        """The factor in each row of new data."""
        if self.term.first not in ids.frame:
            raise TwowayError(f"The data have no column {self.term.first!r}.")
        period = ids.among(Key((self.time,)), fitted, self.index.period_labels)
        return self._factor(_timing(ids.frame[self.term.first], self.index).starts, period)


def without_cells(nodes: Sequence[Node], formula: Formula) -> list[Node]:
    """The expressions that are read from the frame: a `did` term is made once the complete rows are known."""
    for node in nodes:
        if isinstance(node, CohortCells) and nodes.count(node) > formula.factors.count(node):
            raise TwowayError(f"{node.text} can only stand among the regressors.")
    return [node for node in nodes if not isinstance(node, CohortCells)]


def adopt(
    formula: Formula, ids: Ids, roles: Roles, index: PanelIndex, rows: np.ndarray, missing: pd.Series
) -> tuple[Adoption | None, np.ndarray, pd.Series]:
    """The formula's `did` term, if it has one, and `rows` and `missing` once rows without a comparison are out."""
    terms = [factor for factor in formula.factors if isinstance(factor, CohortCells)]
    if not terms:
        return None, rows, missing
    term = terms[0]
    if len(terms) > 1:
        raise TwowayError(f"A formula takes one did() term, not {listing(one.text for one in terms)}.")
    if (term,) not in formula.terms:
        raise TwowayError(f"{term.text} must also be a term of its own: write {term.text} + {term.text}:x.")
    if roles.time is None or index.calendar is None:
        raise index.lacks_order(term.text)
    timing = _timing(ids.frame[term.first], index)
    _check_one_start(term, roles, index, timing.starts)

    left_out, notes = [missing], []
    for reason, lacking, note in _without_comparison(term, ids, roles, index, timing, rows):
        left_out.append(pd.Series(reason, index=lacking, dtype=object))
        notes.append(note)
    if notes:
        missing = pd.concat(left_out).sort_index()
        rows = np.setdiff1d(rows, missing.index, assume_unique=True)
    cells, references = _cells(term, roles.time, index, timing, rows)
    if not (cells["event"] >= 0).any():
        raise TwowayError(" ".join([_no_treated_rows(term, ids.frame[term.first], roles.time, index), *notes]))
    notes += _on_coding(term, formula, ids, roles, index, timing, rows)
    return Adoption(term, roles.time, index, timing.starts, cells, references, tuple(notes)), rows, missing


def _clock(index: PanelIndex) -> tuple[np.ndarray, bool]:
    """Whole numbers such as years count as they are, and other periods in the calendar's steps."""
    calendar = index.calendar
    assert calendar is not None and index.times is not None
    is_plain = calendar.step is not None and index.period_labels.dtype.kind in "iu" and not calendar.scale.unit
    return (calendar.ticks if is_plain else index.times.astype(float)), is_plain


def _ticks(labels: pd.Index, calendar: Calendar, periods: pd.Index) -> np.ndarray:
    if isinstance(labels, pd.DatetimeIndex) and isinstance(periods, pd.DatetimeIndex) and labels.tz == periods.tz:
        # A law's date need not be one that the periods' scale can read.
        later = np.append(calendar.ticks, np.inf)[periods.searchsorted(labels)]
        return np.where(labels < periods[0], -np.inf, later)
    return calendar.scale.read(labels) if len(labels) else np.zeros(0)


def _timing(column: pd.Series, index: PanelIndex) -> Timing:
    calendar = index.calendar
    assert calendar is not None
    codes, labels = pd.factorize(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    is_given = ~labels.astype(str).str.strip().str.lower().isin(_NEVER)
    given = labels[is_given].infer_objects()
    ticks = _ticks(given, calendar, index.period_labels)
    if np.isnan(ticks).any():
        raise TwowayError(
            f"{column.name!r} must hold the period of each unit's first treatment, written as in {calendar.name!r} "
            f"({spelled(index.period_labels[0])}), or 0, inf or nothing for a unit that is never treated. It holds "
            f"{listing(repr(plain(label)) for label in given[np.isnan(ticks)])}."
        )
    periods, is_plain = _clock(index)
    # A start between two periods takes effect in the later one.
    at = np.ceil(ticks) if is_plain else np.append(periods, np.inf)[np.searchsorted(calendar.ticks, ticks - 1e-9)]
    starts = np.full(len(labels) + 1, np.inf)
    starts[np.flatnonzero(is_given)] = np.where(at > periods[-1], np.inf, at)
    return Timing(periods, starts[codes], is_plain)


def _check_one_start(term: CohortCells, roles: Roles, index: PanelIndex, starts: np.ndarray) -> None:
    seen = index.unit >= 0
    if index.has_repeats or constant_within(starts[seen], index.unit[seen]):
        return
    varies = pd.Series(starts[seen]).groupby(index.unit[seen]).nunique() > 1
    unit = roles.unit.name
    raise TwowayError(
        f"{term.first!r} varies within {unit} {plain(index.unit_labels[varies.idxmax()])}. did() takes the period of "
        f"a unit's first treatment, the same in all its rows, and the unit comes first after the |. From a 0/1 "
        f"column D, make it with data[{roles.time!r}].where(data['D'] == 1).groupby(data[{unit!r}]).transform('min')."
    )


def _without_comparison(
    term: CohortCells, ids: Ids, roles: Roles, index: PanelIndex, timing: Timing, rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray, str]]:
    """The rows whose fixed effects no control row measures, by cause: its name, the rows, and a note."""
    starts = timing.starts[rows]
    is_untreated, is_left = timing.periods[index.period[rows]] < starts, np.ones(len(rows), bool)
    is_control = np.isinf(starts) if term.control == "never" else is_untreated
    if term.control == "never" and not is_control.any():
        raise TwowayError(
            f"{term.text} needs units that are never treated, with 0, inf or nothing in {term.first!r}, and there are "
            f"none. Write did({term.first}) to compare with the not yet treated."
        )
    time = Key((str(roles.time),))
    # Periods come first, since a unit's only untreated row may lie in one that goes.
    for key in dict.fromkeys([time, *sorted(roles.sets, key=lambda key: roles.time not in key.columns), None]):
        in_time = key is not None and roles.time in key.columns
        if key is None:
            codes, labels = pd.factorize(starts)
        else:
            codes, labels = (index.period, index.period_labels) if key == time else ids.of(key)
            codes = codes[rows]
        comparable = is_left & (is_control if in_time else is_untreated)
        lacking = is_left & (np.bincount(codes[comparable], minlength=len(labels)) == 0)[codes]
        if not lacking.any():
            continue
        is_left &= ~lacking
        groups, size = np.unique(codes[lacking]), counted(int(lacking.sum()), "row")
        names = listing(spelled(plain(label)) for label in labels[groups])
        if key is None:
            yield "always treated", rows[lacking], f"Left out {size} of cohorts that are never seen untreated."
        elif in_time:
            note = f"Left out {size} in {key.name} {names}, where no unit is a control, so no effect can be measured."
            yield f"no control in its {key.name}", rows[lacking], note
        else:
            which = f"{counted(len(groups), 'unit' if key == roles.unit else 'group')} ({key.name} {names}; {size})"
            yield "always treated", rows[lacking], f"Left out {which} always treated in the rows at hand."


def _cells(
    term: CohortCells, time: str, index: PanelIndex, timing: Timing, rows: np.ndarray
) -> tuple[pd.DataFrame, tuple[int, ...]]:
    rows = rows[np.isfinite(timing.starts[rows])]
    cells = pd.DataFrame({"start": timing.starts[rows], "place": index.period[rows]}).drop_duplicates()
    cells = cells.sort_values(["start", "place"])
    cells["event"] = (timing.periods[cells["place"]] - cells["start"]).astype(int)
    last_before = cells["event"].where(cells["event"] < 0).groupby(cells["start"]).transform("max")
    has_leads = term.control == "never"
    cells = cells[cells["event"] != last_before if has_leads else cells["event"] >= 0]
    start, labels = cells["start"].to_numpy(), index.period_labels
    cohort = start.astype(int) if timing.is_plain else labels[np.searchsorted(timing.periods, start)]
    cells = cells.assign(cohort=cohort, period=labels[cells["place"]])
    names = [f"{term.first}::{spelled(g)}:{time}::{spelled(t)}" for g, t in zip(cohort, cells["period"], strict=True)]
    references = sorted(set(last_before.dropna().astype(int))) if has_leads else []
    return cells.set_axis(names), tuple(references)


def _no_treated_rows(term: CohortCells, column: pd.Series, time: str, index: PanelIndex) -> str:
    first, last = (spelled(label) for label in index.period_labels[[0, -1]])
    return (
        f"{term.text} finds no treated row that has a comparison. {term.first!r} must hold the period of each unit's "
        f"first treatment: it holds {listing(spelled(plain(one)) for one in column.drop_duplicates())}, and {time} "
        f"runs from {first} to {last}."
    )


def _on_coding(
    term: CohortCells, formula: Formula, ids: Ids, roles: Roles, index: PanelIndex, timing: Timing, rows: np.ndarray
) -> Iterator[str]:
    if timing.is_plain and timing.periods[0] <= 0 <= timing.periods[-1] and (ids.frame[term.first] == 0).any():
        yield (
            f"{term.first} = 0 was read as never treated, though {roles.time} passes through 0. If those units are "
            "first treated then, add one number to both columns so that every period is positive."
        )
    regressors = variables_in(*formula.factors)
    for name, values in ((term.first, timing.starts), (str(roles.time), index.period)):
        absorbed = any(constant_within(values[rows], ids.of(key).codes[rows]) for key in roles.sets)
        if not absorbed and Variable(name) not in regressors:
            add = "the unit" if name == term.first else name
            yield Caution(
                f"Put {add} after the |. No fixed effects take up the differences by {name}, so {term.text} counts "
                "them as effects of the treatment.",
                f"No fixed effects for {name}, so this is no difference in differences.",
            )
