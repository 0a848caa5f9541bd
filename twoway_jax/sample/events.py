"""The event studies in a design: a coefficient for each period, set against a reference period."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.formula.matrix import Piece, product
from twoway_jax.formula.trees import Node, Variable, behind, is_call
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.time_labels import find_scale


@dataclass(frozen=True)
class Event:
    """Codes for "never treated", which are infinite or absorbed by the effects, count as no period."""

    name: str  # "year:treated", "rel_year"
    variable: str  # "year"
    terms: dict[Any, str]  # period -> its coefficient, which also labels its partial effect; in time order
    references: tuple[Any, ...]  # the periods that have no coefficient, and stand at zero
    positions: dict[Any, float]  # of all these periods on an axis of time, in order


@dataclass(frozen=True)
class EventPath:
    """The design columns that are one factor's indicators, each times the same other pieces."""

    factor: Node
    others: tuple[Piece, ...]
    columns: dict[Any, int]  # by level
    positions: dict[Any, float]  # of the levels that are periods

    def multiplier(self, blueprint: Blueprint) -> np.ndarray:
        """The product of the term's other factors in each row."""
        values = {piece.factor: blueprint.evaluator.value(piece.factor) for piece in self.others}
        return product(self.others, blueprint.layout.encode(values)) if values else np.ones(1)


def paths(blueprint: Blueprint) -> list[EventPath]:
    """The formula's terms that are event studies."""
    layout, time = blueprint.layout, Variable(blueprint.roles.time or "")
    found: dict[tuple[Node, tuple[str, ...]], EventPath] = {}
    positions: dict[Node, dict[Any, float]] = {}
    for j, column in enumerate(layout.columns):
        for piece in sorted(column, key=lambda piece: behind(piece.factor) != time):
            is_time = behind(piece.factor) == time
            if piece.level is None or not (is_time or layout.codings[piece.factor].is_chosen):
                continue
            if piece.factor not in positions:
                positions[piece.factor] = _positions(blueprint, piece.factor, is_time)
            if positions[piece.factor]:
                others = tuple(other for other in column if other is not piece)
                path = EventPath(piece.factor, others, {}, positions[piece.factor])
                found.setdefault((piece.factor, tuple(o.name for o in others)), path).columns[piece.level] = j
                break
    return [path for path in found.values() if _is_event(blueprint, path)]


def _is_event(blueprint: Blueprint, path: EventPath) -> bool:
    """Slopes for every period, the reference included, are no event study unless i() asked for them."""
    has_reference = len(path.columns) < len(blueprint.layout.codings[path.factor].levels)
    if not (has_reference or is_call(path.factor, ("i",))):
        return False
    return not blueprint.absorbs(
        *(blueprint.evaluator.value(f) for f in [path.factor, *(o.factor for o in path.others)])
    )


def _positions(blueprint: Blueprint, factor: Node, is_time: bool) -> dict[Any, float]:
    """Empty if the levels have no order in time."""
    levels = [level for level in blueprint.layout.codings[factor].levels if level not in (np.inf, -np.inf)]
    labels, index = pd.Index(levels), blueprint.history.index
    if not levels or labels.inferred_type == "boolean":
        return {}
    if is_time and index.calendar and (index.calendar.scale.unit or labels.dtype.kind not in "if"):
        places = index.calendar.scale.read(labels)
    elif scale := find_scale(labels):
        places = scale.read(labels)
    else:
        return {}
    return {levels[k]: float(places[k]) for k in np.argsort(places)}


def events(blueprint: Blueprint) -> Iterator[Event]:
    """Each event study with its periods, their coefficients and its references."""
    layout = blueprint.layout
    for path in paths(blueprint):
        coding, variable = layout.codings[path.factor], behind(path.factor).text
        codes = layout.encode({path.factor: blueprint.evaluator.value(path.factor)})[path.factor]
        periods = list(path.positions)
        # Such a code lies at an end of the scale, and whole units have it.
        for end in (periods[0], periods[-1]):
            if len(periods) > 2 and blueprint.is_trait_of_units(codes == coding.levels.index(end)):
                periods.remove(end)
        terms = {period: layout.names[path.columns[period]] for period in periods if period in path.columns}
        references = tuple(period for period in periods if period in coding.references)
        positions = {period: path.positions[period] for period in periods if period in terms or period in references}
        if terms:
            yield Event(":".join([variable, *(o.name for o in path.others)]), variable, terms, references, positions)


def reference_columns(blueprint: Blueprint) -> dict[int, Node]:
    """The columns of a reference that the user named, which it has in a product without its main effect."""
    if not blueprint.ids.conventions.references_in_products:
        return {}
    codings = blueprint.layout.codings
    return {
        j: piece.factor
        for j, column in enumerate(blueprint.layout.columns)
        for piece in column
        if piece.level is not None
        and codings[piece.factor].is_chosen
        and piece.level in codings[piece.factor].references
    }
