"""Notes on a sample that is valid, but may not be what its user meant."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from twoway_jax.errors import counted, listing
from twoway_jax.formula.trees import variables_in
from twoway_jax.formula.variables import is_missing
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.dynamics import thinned
from twoway_jax.sample.events import paths, reference_columns
from twoway_jax.sample.index import PanelIndex
from twoway_jax.sample.roles import Roles

_SWAPPED = 10  # so many periods for each unit suggest that the two names are in the wrong order
_TRIAL_ROWS = 1_000
_LARGEST_LOG = 50
_CLEAR_GAIN = 10  # in log-likelihood


def on_time(index: PanelIndex, roles: Roles) -> Iterator[str]:
    """What a reader of a model with lags should know about how time was read."""
    if index.calendar is None:
        return
    yield from index.calendar.notes()
    if not index.is_linked:
        yield (
            f"Most rows have no row of their {roles.unit.name} one step of {roles.time} ({index.calendar.spacing}) "
            "earlier. If units are seen on dates of their own, put the year or the wave in a column, and pass it as "
            "time=."
        )
    if len(index.period_labels) > _SWAPPED * len(index.unit_labels):
        sizes = f"{len(index.unit_labels):,} units and {len(index.period_labels):,} periods"
        yield f"The lags run over {roles.time}, with {sizes}. After the |, the unit comes first."


def on_possible_lags(blueprint: Blueprint, unexplained: list[str]) -> Iterator[str]:
    """Columns that fail the test for a lag, but pass it in most rows or are named like one."""
    some = thinned(blueprint.evaluator.rows, _TRIAL_ROWS)
    outcome, roles = blueprint.formula.outcome.text, blueprint.roles
    y = re.escape(outcome)
    spellings = (
        rf"(l\d*|(lag|lagged|prev|previous|last)\d*)[_. ]{y}|(l\d+|lag\d*){y}|{y}[_. ]?(lag|lagged|prev)_?\d*|"
        rf"{y}[_. ](l\d*|tm\d|t-\d)"
    )
    for name in unexplained:
        if blueprint.history.mostly_repeats(blueprint.table[name], some):
            clue = f"equals the previous {outcome} of its {roles.unit.name} in most rows, but not in all"
        elif re.fullmatch(spellings, name, re.IGNORECASE):
            clue = f"is named like a lag, but does not match an earlier {outcome} of its {roles.unit.name}"
        else:
            continue
        yield (
            f"{name} {clue}, so it is treated as strictly exogenous. If it is a lag, its larger bias remains: write "
            f"lag({outcome}), with unit= and time= naming what it goes by, or pass bandwidth=1."
        )


def on_never_treated(blueprint: Blueprint) -> Iterator[str]:
    """Units without an event often have no time since it, and an event study would lose its controls."""
    index = blueprint.history.index
    for variable in variables_in(*(path.factor for path in paths(blueprint))):
        seen = ~is_missing(blueprint.table[variable.column]) & (index.unit >= 0)
        if lost := int((np.bincount(index.unit[seen], minlength=len(index.unit_labels)) == 0).sum()):
            yield (
                f"{variable.column} is missing in every row of {counted(lost, 'unit')}, which the fit leaves out. "
                "To keep never-treated units as controls, give them a code such as -1000, and list it in i()'s ref."
            )


def on_references(blueprint: Blueprint) -> Iterator[str]:
    """Notes on the reference levels of factors in products."""
    for factor in dict.fromkeys(reference_columns(blueprint).values()):
        yield (
            f"{factor.text} is in a product without its main effect, so its reference gets a coefficient too, unless "
            "that is collinear. To set the others against it, add the main effect, or write i(factor, x, ref=...)."
        )


def on_look_alike_levels(blueprint: Blueprint) -> Iterator[str]:
    """A factor's labels that differ only in letter case, spaces or a full stop are often one level, typed two ways."""
    for factor, coding in blueprint.layout.codings.items():
        by_looks: dict[str, list[str]] = {}
        for level in (level for level in coding.levels if isinstance(level, str)):
            looks = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            by_looks.setdefault(looks, []).append(level)
        if alike := [" and ".join(map(repr, levels)) for levels in by_looks.values() if len(levels) > 1]:
            yield f"{factor.text} has the separate levels {listing(alike, 3)}. If they are one, spell them alike."


def on_offset(name: str, offset: np.ndarray, y: np.ndarray, unit: np.ndarray) -> Iterator[str]:
    """An offset for counts is the log of an exposure. This asks whether its log would fit much better."""
    if offset.min() <= 0 or re.search(r"log|(?<![a-z])ln", name, re.IGNORECASE):
        return
    if offset.max() < _LARGEST_LOG:
        within = offset - (np.bincount(unit, offset) / np.bincount(unit))[unit]
        gain = _fit_of_shares(offset, y, unit) - _fit_of_shares(np.exp(offset), y, unit)
        if within.std() < 0.15 or gain < _CLEAR_GAIN:
            return
    yield (
        f"The offset is added to the log of the mean as it is, and runs from {offset.min():.3g} to {offset.max():.3g}. "
        f'If it is an exposure, pass offset="log({name})".'
    )


def _fit_of_shares(exposure: np.ndarray, y: np.ndarray, unit: np.ndarray) -> float:
    """The log-likelihood of how each unit's total falls on its rows, if in proportion to an exposure."""
    return float(y @ np.log(exposure / np.bincount(unit, exposure)[unit]))
