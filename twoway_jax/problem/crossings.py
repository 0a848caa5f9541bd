"""Find the sets of effects that cross the periods with a trait of the units, as exporter^year does for pairs."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twoway_jax.core.layout import Crossing
from twoway_jax.core.panel import Panel, Status
from twoway_jax.problem.placement import Placement, padded
from twoway_jax.sample.sample import Sample

_MOST_PLACES_PER_UNIT = 3  # past this, unequal groups leave the table so empty that an indexed sum is as quick


def _crossing(trait: np.ndarray, units: np.ndarray, levels: np.ndarray, n_levels: int) -> Crossing | None:
    """From the trait of each of these columns, and each cell's level (S, C), which is -1 where it is empty."""
    counts, order = np.bincount(trait), np.argsort(trait, kind="stable")
    if len(counts) * counts.max() > _MOST_PLACES_PER_UNIT * len(units):
        return None
    members = np.full((padded(len(counts)), padded(int(counts.max()))), -1, np.int32)
    members[trait[order], np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)] = units[order]
    held = np.where(members >= 0, levels.take(members, 1), -1)
    level = held.max(-1)
    [used] = np.nonzero(level.ravel() >= 0)
    if not ((held == level[..., None]) | (held < 0)).all() or not pd.Index(level.ravel()[used]).is_unique:
        return None
    cells = np.full(n_levels, -1, np.int32)
    cells[level.ravel()[used]] = used
    are_adjacent = bool((np.diff(trait) >= 0).all())
    arrays: Any = (members if are_adjacent else members.T.copy()), cells
    return Crossing(*arrays, axis=-1 if are_adjacent else -2)  # type: ignore[misc]


def with_crossings(sample: Sample, placement: Placement, panel: Panel) -> Panel:
    """The panel with a `Crossing` for each such set, if it is a large grid on one device."""
    layout, devices = panel.layout, placement.devices
    if not (layout.further and panel.is_large and layout.period is None and devices.mesh is None):
        return panel
    filled, found = np.asarray(panel.status) != Status.EMPTY, {}
    [units] = np.nonzero(filled.any(0))
    first_rows = sample.rows[placement.source[filled.argmax(0)[units], units]]
    for side, index in layout.further.items():
        traits = [name for name in sample.effects[side].columns if name != sample.time_name]
        if not 0 < len(traits) < len(sample.effects[side].columns):
            continue
        trait = np.zeros(len(units), int)
        for name in traits:
            codes, labels = pd.factorize(sample.labels_of(name, first_rows))
            trait = pd.factorize(trait * len(labels) + codes)[0]
        if crossing := _crossing(trait, units, np.where(filled, np.asarray(index), -1), layout.size(side)):
            found[side] = jax.tree.map(devices.put, crossing)
    return replace(panel, layout=replace(layout, crossings=found))
