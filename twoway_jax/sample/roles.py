"""Which of the sets after the bar get effects, and which columns serve as the unit and as the time."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, check_choice, check_flag
from twoway_jax.formula.effect_sets import NO_EFFECTS, Key, Slopes, parse_key
from twoway_jax.formula.trees import Node, factors_in
from twoway_jax.sample.ids import Groups, Ids, constant_within

UNIT, PERIOD = "unit", "period"


@dataclass(frozen=True)
class Roles:
    """The part that each set and id column plays in a model."""

    sets: tuple[Key, ...]  # those that get effects
    unit: Key  # what lags go by
    time: str | None
    may_repeat: bool  # a unit may have several rows in a period
    columns: tuple[str, ...]  # a row needs a value in each
    is_unit_named: bool  # by the user, and not by default
    is_time_named: bool
    finer_unit: Key | None = None  # a set within the units, whose effects stand in for theirs
    slopes: dict[Key, Slopes] = field(default_factory=dict)  # of the sets that have any

    @property
    def slope_variables(self) -> list[Node]:
        """The expressions on which the groups of some of the `sets` have slopes."""
        return factors_in(self.effects_of(key).variables for key in self.sets)

    def effects_of(self, key: Key) -> Slopes:
        """What each group of one of the `sets` has."""
        return self.slopes.get(key, Slopes())

    @property
    def fitted_unit(self) -> Key:
        """What the estimators take as the unit."""
        return self.finer_unit or self.unit

    @property
    def sides(self) -> dict[str, Key]:
        """The unit's set, the time column's, and then the others as set1, set2, ..."""
        special = {UNIT: self.fitted_unit, PERIOD: Key((self.time,) if self.time else ())}
        sides = {side: key for side, key in special.items() if key in self.sets}
        others = (key for key in self.sets if key not in special.values())
        return sides | {f"set{number}": key for number, key in enumerate(others, 1)}


def assign_roles(
    sets: tuple[Key, ...],
    slopes: dict[Key, Slopes],
    ids: Ids,
    names: Collection[str],
    *,
    unit: str | None,
    time: str | None,
    effects: str | None,
    repeats: bool,
) -> Roles:
    """The unit and the time are the first and the second set, unless they are named."""
    check_flag("repeats", repeats)
    may_repeat = repeats or len(sets) > 2 or any(key.is_interacted for key in sets) or bool(slopes.keys() - sets[:1])
    with_intercepts = tuple(key for key in sets if slopes.get(key, Slopes()).has_intercept)
    time_key = None if time is None else parse_key(time, names, "time=")
    if time_key and time_key.is_interacted:
        raise TwowayError(f"time= takes one column, not {time!r}. Make a column of dates or periods from these.")
    if unit is None:
        unit_key = next((key for key in sets if key != time_key), sets[0])
    else:
        unit_key = parse_key(unit, names, "unit=")
        unit_key = next((key for key in sets if key == unit_key), unit_key)  # as the formula spells it
    if unit_key == time_key:
        raise TwowayError(f"{unit_key.name!r} cannot be both the unit and the time. Name the unit, as in unit='id'.")
    if time_key is None:
        candidates = tuple(key for key in sets if key in with_intercepts or key == unit_key)
        time_key = _default_time(candidates, unit_key, ids if may_repeat else None)
    columns = dict.fromkeys(name for key in (unit_key, time_key, *sets) if key for name in key.columns)
    return Roles(
        sets=_chosen(sets, unit_key, effects),
        unit=unit_key,
        time=time_key.name if time_key else None,
        may_repeat=may_repeat,
        columns=tuple(columns),
        is_unit_named=unit is not None or effects is not None,
        is_time_named=time is not None,
        slopes=slopes,
    )


def _default_time(sets: tuple[Key, ...], unit: Key, ids: Ids | None) -> Key | None:
    """The second set, if it is a column. With `ids`, sets that hold the units, or lie within them, are passed over."""
    for key in (*sets[1:2], *sets[:1], *sets[2:]) if len(sets) > 1 else ():
        nested = ids is not None and (ids.of(key).lie_within(ids.of(unit)) or ids.of(unit).lie_within(ids.of(key)))
        if key != unit and not nested:
            return None if key.is_interacted else key
    return None


def _chosen(sets: tuple[Key, ...], unit: Key, effects: str | None) -> tuple[Key, ...]:
    if effects is None:
        return sets
    check_choice("effects", effects, ("both", "unit", "time"))
    if len(sets) > 2 or unit not in sets:
        raise TwowayError(
            "effects= chooses between the two sets of '| unit + time'. Here, write after the '|' only the sets that "
            "should have effects; unit= and time= may name other columns."
        )
    if len(sets) == 1 and effects != "unit":
        raise TwowayError(f'effects="{effects}" needs the time column in the formula: "| {unit.name} + year".')
    return tuple(key for key in sets if effects == "both" or (key == unit) == (effects == "unit"))


def absorbs(roles: Roles, ids: Ids, rows: np.ndarray, values: Sequence[Any]) -> bool:
    """Whether all of these numbers, factors or bases, given in some rows, are constant within the groups of one set."""
    columns = [part for value in values for part in (value.values() if isinstance(value, dict) else [value])]
    numbers = [column.codes if isinstance(column, pd.Categorical) else column for column in columns]
    groupings = (ids.of(key).codes[rows] for key in roles.sets if roles.effects_of(key).has_intercept)
    return any(all(constant_within(column, codes) for column in numbers) for codes in groupings)


def without_redundant_sets(roles: Roles, ids: Ids, rows: slice | np.ndarray) -> tuple[Roles, list[str]]:
    """Leave out the effects that a set with finer groups, in these rows, has too. Also returns the notes."""
    if not roles.may_repeat and roles.time and set(roles.sets) <= {roles.unit, Key((roles.time,))}:
        return roles, []  # with one row a cell, they are nested only if no group has two rows
    groups: dict[Key, Groups] = {key: ids.of(key).in_rows(rows) for key in roles.sides.values()}
    notes = [
        f"{key.name} stands more than once after the |, and counts once." for key in groups if roles.sets.count(key) > 1
    ]
    effects = {key: roles.effects_of(key) for key in groups}
    for key in reversed(list(groups)):  # of equal sets, the unit's stays
        for finer in sets_within(groups, groups[key], but=key):
            written, effects[key] = effects[key], effects[key].beyond(effects[finer])
            if effects[key] != written:
                lost, spanning = written.beyond(effects[key]).spelled(key), effects[finer].spelled(finer)
                notes.append(f"The effects of {lost} are left out, since those of {spanning} already span them.")
        if effects[key] == NO_EFFECTS:
            del groups[key]
    finer_unit = None
    if roles.unit not in groups:
        finer_unit = next(sets_within(groups, ids.of(roles.unit).in_rows(rows), Key((roles.time or "",))), None)
    slopes = {key: effects[key] for key in groups if effects[key].variables}
    return replace(roles, sets=tuple(groups), finer_unit=finer_unit, slopes=slopes), notes


def sets_within(groups: dict[Key, Groups], outer: Groups, but: Key) -> Iterator[Key]:
    """The sets, but for one, each of whose groups is part of one of the `outer` groups."""
    finer = (key for key, inner in groups.items() if key != but and len(inner.labels) >= len(outer.labels))
    return (key for key in finer if groups[key].lie_within(outer))
