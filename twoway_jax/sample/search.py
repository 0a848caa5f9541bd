"""Finding the unit and the time that a column of lags goes by, where they are not those that the model assumes.

Each guess is tried on a few whole units first, so that a static model pays little for it.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.effect_sets import Key
from twoway_jax.formula.trees import variables_in
from twoway_jax.formula.variables import Values
from twoway_jax.sample.advice import on_possible_lags
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.built_columns import MOST_OTHER_COLUMNS, recognise_built
from twoway_jax.sample.dynamics import History, Recognised, as_numbers, is_evident, recognise_lags, thinned
from twoway_jax.sample.ids import Ids
from twoway_jax.sample.index import PanelIndex, index_panel
from twoway_jax.sample.roles import Roles

_TRIAL_ROWS = 600
_LONGEST_UNIT = 2_000  # rows, on average
_TIME_WORDS = re.compile(r"year|yr|date|time|period|wave|round|quarter|qtr|month|week|day|^t$", re.IGNORECASE)


class Guess(NamedTuple):
    """A unit, a time and a step that a column of lags might go by."""

    unit: Key
    time: str | None  # None for the order of the rows
    step: str | None = None  # "wave"; or "row": each of a unit's rows follows its previous one

    def panel(self, ids: Ids) -> PanelIndex | None:
        """The frame's index under this guess; None if it gives none."""
        try:
            index = index_panel(ids, self.unit, self.time, "wave" if self.step and self.time else None)
        except TwowayError:
            return None
        if self.time and (index.times is None or index.has_repeats):
            return None
        return index.by_rank() if self.step == "row" else index


class FoundIndex(NamedTuple):
    """A guess under which some columns hold earlier outcomes."""

    guess: Guess
    history: History
    recognised: dict[str, Recognised]

    def roles(self, assumed: Roles) -> Roles:
        """The assumed roles, with the guess's unit and time."""
        unit, time, step = self.guess
        columns = tuple(dict.fromkeys([*assumed.columns, *([time] if time else [])]))
        return replace(assumed, unit=unit, time=None if step == "row" else time, columns=columns)

    def note(self, assumed: Roles, outcome: str, is_taken: bool) -> str:
        """A sentence on what was found, and on whether the fit took it."""
        unit, time, step = self.guess
        column = next(iter(self.recognised))
        if step == "row":
            order = f"in the order of {time}" if time else "in the order of the data"
            found = f"{column} comes from {outcome} in the previous row of its {unit.name}, {order}"
            if is_taken:
                return f"{found}, so each such row counts as one period earlier."
            return (
                f"{found}, also where that row is not one step earlier, and the correction does not pair those rows. "
                f"Write lag({outcome}), or number each unit's rows in a column and pass it as time=."
            )
        changed = {"unit": unit != assumed.unit and unit.name, "time": time != assumed.time and time, "time_step": step}
        options = ", ".join(f'{name}="{value}"' for name, value in changed.items() if value)
        found = f"{column} comes from an earlier {outcome} under {options}"
        return f"{found}, so that was taken." if is_taken else f"{found}, which the correction misses: pass that."


@dataclass(frozen=True)
class Search:
    """The search for an index under which some regressors are lags of the outcome."""

    roles: Roles
    ids: Ids
    history: History  # under the roles
    columns: Mapping[str, Values]  # the regressors' columns, in every row
    rows: np.ndarray  # the complete ones
    numeric: bool

    def run(self, recognised: Mapping[str, Recognised]) -> FoundIndex | None:
        """`recognised`: what is found under the roles."""
        if not (names := self._plausible()):
            return None
        for unit, guesses in self._guesses(bool(recognised)):
            some = self._some_units(unit)
            ids = Ids(self.ids.frame.iloc[some])
            for guess in sorted(guesses, key=lambda guess: not self.may_take(guess)) if len(some) else ():
                if (left := self._tried(guess, ids, some, names)) and (finding := self._confirmed(guess, left)):
                    return finding
        return None

    def may_take(self, guess: Guess) -> bool:
        """Not against what the user named; and a sound calendar is not given up for a few lags across gaps."""
        roles = self.roles
        if guess.step == "row" and guess.unit == roles.unit and self._is_sound:
            return False
        if roles.is_unit_named and guess.unit != roles.unit:
            return False
        return not roles.is_time_named or guess.time == roles.time

    @property
    def _is_sound(self) -> bool:
        return not self.history.index.repeats_in_time and self.history.index.is_linked

    def _plausible(self) -> list[str]:
        """A function of the outcome takes no more values than it does."""
        some = thinned(self.rows, _TRIAL_ROWS)
        most = 2 * len(pd.unique(self.history.outcome[some])) + 2
        return [name for name, column in self.columns.items() if len(pd.unique(column[some])) <= most]

    def _guesses(self, is_dynamic: bool) -> Iterator[tuple[Key, Iterable[Guess]]]:
        roles, index = self.roles, self.history.index
        others = [key for key in dict.fromkeys(roles.sets) if key != roles.unit]
        if not self._is_sound:
            yield from ((unit, self._orders(unit, self._possible_times())) for unit in (roles.unit, *others))
            return
        assert index.times is not None
        if (np.diff(index.times) > 1).any():
            yield roles.unit, [Guess(roles.unit, roles.time, "wave")]
        if is_dynamic:
            if len(index.unit) < len(index.unit_labels) * len(index.period_labels):
                yield roles.unit, [Guess(roles.unit, roles.time, "row")]
            return
        for unit in (key for key in others if 5 * len(self.ids.of(key).labels) > len(index.unit_labels)):
            yield unit, self._orders(unit, list(roles.columns))

    def _possible_times(self) -> list[str]:
        """The model's own columns come first, since a saved fit keeps only those and must find the same."""
        others = sorted(self.ids.frame.columns, key=lambda name: not _TIME_WORDS.search(name))[:MOST_OTHER_COLUMNS]
        timelike = [name for name in others if _TIME_WORDS.search(name)]
        in_data = [name for name in self.columns if name in self.ids.frame]  # a did() term is not
        return list(dict.fromkeys([*self.roles.columns, *timelike, *in_data, *others]))

    def _orders(self, unit: Key, names: list[str]) -> Iterator[Guess]:
        times = [name for name in names if name not in unit.columns]
        yield from (Guess(unit, time, step) for time in times for step in (None, "wave"))
        dated = (time for time in times if time == self.roles.time or self.ids.frame[time].dtype.kind == "M")
        yield from (Guess(unit, time, "row") for time in (*dated, None))

    def _some_units(self, unit: Key) -> np.ndarray:
        codes, labels = self.ids.of(unit)
        if len(codes) > _LONGEST_UNIT * len(labels):
            return np.empty(0, dtype=int)
        chosen = np.zeros(len(labels) + 1, dtype=bool)
        chosen[: len(labels) : max(len(codes) // _TRIAL_ROWS, 1)] = True
        return np.flatnonzero(chosen[codes])

    def _tried(self, guess: Guess, ids: Ids, some: np.ndarray, names: list[str]) -> list[str]:
        """The columns that a few units do not rule out."""
        if guess.time and not _may_be_time(ids, guess):
            return []
        if (index := guess.panel(ids)) is None or not index.is_linked:
            return []
        history = History(self.history.outcome[some], index)
        return [name for name in names if history.allows(self.columns[name][some], self.numeric)]

    def _confirmed(self, guess: Guess, names: list[str]) -> FoundIndex | None:
        index = guess.panel(self.ids)
        if index is None or not index.is_linked or (index.period[self.rows] < 0).any():
            return None
        history = History(self.history.outcome, index)
        found = recognise_lags(history, self.columns, names, self.numeric)
        if not found:
            return None
        assumed = self.history.index
        if guess.unit == self.roles.unit and assumed.times is not None and not assumed.has_repeats:
            # The guess must explain rows that the model's own calendar does not.
            further = np.flatnonzero(index.earlier(1) != assumed.earlier(1))
            if not any(is_evident(history.pairs(self.columns[name], 1, further)) for name in found):
                return None
        return FoundIndex(guess, history, found | recognise_lags(history, self.columns, self.columns, self.numeric))


def with_lag_columns(blueprint: Blueprint, is_settled: bool) -> tuple[Blueprint, list[str]]:
    """Add the columns that hold an earlier outcome, with the notes on them.

    Where they go by another unit, time or step, that replaces the default. `is_settled`: lag() or time_step= fix it.
    """
    formula, roles, history = blueprint.formula, blueprint.roles, blueprint.history
    outcome, columns = formula.outcome.text, blueprint.columns_behind(*formula.factors)
    numeric, notes, searches = blueprint.categories is None, [], blueprint.ids.conventions.search_for_lags
    has_repeats = history.index.repeats_in_time
    recognised = {} if has_repeats else recognise_lags(history, columns, columns, numeric, searches)
    search = Search(roles, blueprint.ids, history, columns, blueprint.evaluator.rows, numeric)
    if finding := search.run(recognised) if searches else None:
        is_taken = not is_settled and search.may_take(finding.guess)
        notes.append(finding.note(roles, outcome, is_taken))
        if is_taken:
            roles, history, recognised = finding.roles(roles), finding.history, finding.recognised
    table = blueprint.table
    if blueprint.ids.conventions.find_built_columns and (recognised or not has_repeats):
        coded = {
            name for name in formula.columns_of_levels & columns.keys() if np.inf in abs(as_numbers(columns[name]))
        }
        unexplained = {name: column for name, column in columns.items() if name not in {*recognised, *coded}}
        built, multipliers = recognise_built(history, unexplained, search.rows, numeric, blueprint.ids.frame, table)
        recognised, table = recognised | built, table | multipliers
    for variable in variables_in(*formula.factors):
        if variable.column in recognised and variable.lag + recognised[variable.column].order <= 0:
            raise TwowayError(
                f"{recognised[variable.column].note(variable.column, outcome)} But then {variable.name} holds this "
                "period's outcome or a later one, and cannot be a regressor."
            )
    notes += [found.note(name, outcome) for name, found in recognised.items()]
    notes += [
        f"{name} equals lead({outcome}), which depends on this period's error. No correction removes that bias."
        for name, column in columns.items()
        if not has_repeats and history.comes_next(column, blueprint.evaluator.rows)
    ]
    blueprint = replace(blueprint, roles=roles, history=history, recognised=recognised, table=table)
    if not finding:
        notes += on_possible_lags(blueprint, [name for name in columns if name not in recognised])
    return blueprint, notes


def _may_be_time(ids: Ids, guess: Guess) -> bool:
    """A quick test, before a calendar is fitted: the column tells a unit's rows apart, and units share its values."""
    assert guess.time is not None
    if ids.frame[guess.time].dtype.kind == "c":
        return False
    try:
        units, periods = ids.of(guess.unit), ids.column(guess.time)
    except TwowayError:
        return False
    if guess.step != "row" and len(units.labels) > 2 and len(periods.labels) > 0.75 * len(periods.codes):
        return False
    return not PanelIndex(*units, *periods).has_repeats
