"""Lay a sample's rows out in the table that the compiled programs work on, as its sets of effects hang together."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core.layout import PERIOD, UNIT, Crossing, Layout
from twoway_jax.core.loadings import Loadings
from twoway_jax.core.panel import Panel, Status
from twoway_jax.errors import TwowayError, listing
from twoway_jax.problem.slope_bases import SlopeBasis
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.sample.sample import EffectSet, Sample

ALWAYS_FACTORED = 1_200  # effects in the corner
MOST_FACTORED = 10_000  # levels; that factor takes 0.8 GB, and seconds a step
# Conjugate gradients need a few iterations for each link in the longest chain of groups that share rows.
_SHORT_CHAIN, _LONGEST_CHAIN = 40, 1_000
# Dense sums are so much faster than indexed ones that they repay this many cells for each row.
_MOST_CELLS_PER_ROW = 2.5
_ALIGNMENT = 64
_CELLS_WORTH_THREADS, _MOST_THREADS = 2**18, 4
_MOST_PLACES_PER_UNIT = 3  # past this, unequal groups leave the table so empty that an indexed sum is as quick


def _longest_chain(sample: Sample, sides: tuple[str, ...]) -> int:
    """How many links part the best-linked group from the farthest that it reaches."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    long, *others = (sample.effects[side] for side in sides)
    starts = np.cumsum([len(one.labels) for one in (long, *others)])
    ends = np.concatenate([start + one.codes for start, one in zip(starts, others, strict=False)])
    graph = sparse.csr_array((np.ones(len(ends)), (np.tile(long.codes, len(others)), ends)), (starts[-1], starts[-1]))
    order, before = breadth_first_order(graph, int(np.bincount(ends).argmax()), directed=False)
    group, length = order[-1], 0
    while before[group] >= 0 and length <= _LONGEST_CHAIN:
        group, length = before[group], length + 1
    return length


def must_iterate(sample: Sample, sides: tuple[str, ...], sizes: dict[str, int], dim: int, devices: Devices) -> bool:
    """Whether conjugate gradients take the place of the corner's factor. `sides` has the longest first."""
    n_levels = sum(sizes[side] for side in sides[1:])
    if dim * n_levels <= ALWAYS_FACTORED:
        return False
    chain = int(devices.from_each_host(_longest_chain(sample, sides)).max())
    if n_levels > MOST_FACTORED and chain > _LONGEST_CHAIN:
        raise TwowayError(
            f"The effects of {listing(sample.effects[side].name for side in sides)} hang together only through "
            f"chains of over {_LONGEST_CHAIN:,} groups, and beside the largest set they have {n_levels:,} levels. So "
            f"weak a linkage is fitted with up to {MOST_FACTORED:,}: use coarser sets, or fit the parts one by one."
        )
    return n_levels > MOST_FACTORED or chain <= _SHORT_CHAIN


def padded(size: int, n_devices: int = 1) -> int:
    """Round up by at most a sixteenth (or to a multiple of 8), so that similar panels share compiled code."""
    step = math.lcm(max(8, 2 ** (size.bit_length() - 5)), n_devices)
    return -(-size // step) * step


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that JAX can take over without a copy."""
    size = int(np.prod(shape))
    buffer = np.empty(size + _ALIGNMENT // 8)
    skip = -buffer.ctypes.data % _ALIGNMENT // 8
    return buffer[skip : skip + size].reshape(shape)


@dataclass(frozen=True)
class Placement:
    """The map between a sample's n rows and the (S, C) table."""

    cell: np.ndarray  # (n,) each row's position in the flattened table
    source: np.ndarray  # (S, C) each cell's row; row 0 for an empty cell
    devices: Devices = ONE_DEVICE  # across hosts, the rows and the table here are this host's part

    def centred(self, x: np.ndarray, terms: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Some lines of x (columns, n), each less its centre, as (terms, S, C)."""
        out = _aligned((len(terms), *self.source.shape))

        def fill(table: np.ndarray, term: int, mean: float) -> None:
            np.subtract(np.take(np.asarray(x[term], float), self.source, out=table, mode="wrap"), mean, out=table)

        with ThreadPoolExecutor(_MOST_THREADS) as threads:
            each: Any = threads.map if self.source.size > _CELLS_WORTH_THREADS else map
            list(each(fill, out, terms, centre))
        return out

    def table(self, values: np.ndarray) -> np.ndarray:
        """(..., n) to (..., S, C)."""
        values = np.asarray(values, float)
        out = _aligned((*values.shape[:-1], *self.source.shape))
        return np.take(values, self.source, axis=-1, out=out, mode="wrap")

    def rows(self, table: Array | np.ndarray) -> np.ndarray:
        """(..., S, C) to (..., n)."""
        table = self.devices.own_part(table)
        return table.reshape(*table.shape[:-2], self.source.size).take(self.cell, axis=-1)


def _arrange_units(
    unit: np.ndarray, period: np.ndarray, n_units: int, times: Any, repeats: bool, devices: Devices
) -> tuple[Placement, Layout]:
    """Choose the densest arrangement that costs memory in proportion to the rows. All hosts choose the same."""
    n_periods, lengths = len(times), np.bincount(unit, minlength=n_units)
    sizes = devices.from_each_host([len(unit), n_units, lengths.max(), repeats])
    (all_rows, all_units, _, any_repeats), (_, most_units, longest, _) = sizes.sum(0).tolist(), sizes.max(0).tolist()
    n_columns, budget = padded(most_units, devices.n_local), _MOST_CELLS_PER_ROW * all_rows
    grid = Layout(
        times=times,
        period=None,
        unit=None,
        further={},
        by_long=None,
        sizes=((UNIT, n_columns * devices.n_hosts),),
        sides=(),
        longest_unit=n_periods,
        longest_group=0,
    )
    if all_units * n_periods <= budget and not any_repeats:
        return _placement(period.astype(np.intp) * n_columns + unit, (n_periods, n_columns), devices), grid
    position = np.empty(len(unit), np.intp)
    position[np.argsort(unit.astype(np.int64) * n_periods + period, kind="stable")] = np.arange(len(unit))
    fields: dict[str, Any] = {"longest_unit": longest}
    # Only where a column is a unit do its sums stay on one device, so sharding keeps to that at any cost.
    if all_units * longest <= budget or devices.n_local * devices.n_hosts > 1:
        slot = position - (np.cumsum(lengths) - lengths)[unit]
        placement = _placement(slot * n_columns + unit, (longest, n_columns), devices)
    else:
        placement = _placement(position, (1, padded(len(unit))), devices)
        fields["unit"] = unit[placement.source]
    return placement, replace(grid, period=period[placement.source], **fields)


def arrange(
    sample: Sample, rows: np.ndarray | slice, unit: np.ndarray, n_units: int, dim: int, devices: Devices
) -> tuple[Placement, Layout]:
    """The table for some `rows` of the sample, which belong to the given units."""
    times = np.arange(len(sample.period_labels)) if sample.calendar is None else sample.calendar - sample.calendar[0]
    placement, layout = _arrange_units(unit, sample.period[rows], n_units, times, sample.repeats, devices)
    codes = {side: unit if side == UNIT else one.codes[rows] for side, one in sample.effects.items()}
    sizes = {side: len(one.labels) for side, one in sample.effects.items()} | {UNIT: int(devices.total(n_units))}
    n_effects = {side: sizes[side] * one.width for side, one in sample.effects.items()}
    sides, further = tuple(sorted(codes, key=lambda side: -n_effects[side])), sorted(codes.keys() - {UNIT, PERIOD})
    iterative = must_iterate(sample, sides, n_effects, dim, devices)
    fields: dict[str, Any] = {"further": {side: codes[side][placement.source] for side in further}}
    fields["sizes"] = (*layout.sizes, *((side, padded(sizes[side])) for side in further))
    layout = replace(layout, sides=sides, iterative=iterative, **fields)
    if sides[0] == UNIT or len(sides) == 1 or layout.is_crossed or iterative:
        return placement, layout
    devices.one_host_only("A sparse panel with fewer units than levels of another set")
    key = np.full(placement.source.size, sizes[sides[0]])
    key[placement.cell] = codes[sides[0]]
    order: Any = np.argsort(key, kind="stable")
    return placement, replace(layout, by_long=order, longest_group=int(np.bincount(codes[sides[0]]).max()))


def _placement(cell: np.ndarray, shape: tuple[int, int], devices: Devices) -> Placement:
    source = np.zeros(shape, np.intp)
    source.ravel()[cell] = np.arange(len(cell))
    return Placement(cell, source, devices)


def check_shares(sample: Sample, devices: Devices) -> None:
    """Refuse samples that are not parts of one panel. Each host has prepared its own without the others'."""
    if devices.n_hosts == 1:
        return
    if sample.design.learns_from_data:
        devices.one_host_only("A formula with splines, poly, center or scale")
    devices.check_same("the design's columns", sample.terms)
    devices.check_same("the outcome's categories", sample.categories)
    devices.check_same("the columns that are lags of the outcome", (sample.outcome_lags, sample.dynamic_columns))
    devices.check_same("the periods", (sample.period_labels.tolist(), np.asarray(sample.calendar).tolist()))
    for side in sorted(sample.effects.keys() - {UNIT, PERIOD}):
        devices.check_same(f"the levels of {sample.effects[side].name}", sample.effects[side].labels.tolist())
    hashes = pd.util.hash_array(sample.unit_labels.astype(str).to_numpy(object))
    sizes = devices.from_each_host(len(hashes))
    everyone = devices.from_each_host(np.pad(hashes, (0, sizes.max() - len(hashes))))
    if len(np.unique(everyone[np.arange(sizes.max()) < sizes[:, None]])) < sizes.sum():
        raise TwowayError(f"A value of {sample.unit_name!r} occurs on several hosts: give each only its own units.")


def _arrange_copies(
    sample: Sample, copies: np.ndarray, dim: int, devices: Devices
) -> tuple[Placement, Layout, np.ndarray]:
    """Repeat each unit. The further copies follow all the first ones, and a row maps to its first copy."""
    n_units, further = len(copies), copies - 1
    repeats = further[sample.unit]
    rows = np.repeat(np.arange(len(sample.y)), repeats)
    which = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    unit = np.append(sample.unit, n_units + (np.cumsum(further) - further)[sample.unit[rows]] + which)
    rows = np.append(np.arange(len(sample.y)), rows)
    placement, layout = arrange(sample, rows, unit, int(copies.sum()), dim, devices)
    return Placement(placement.cell[: len(sample.y)], rows[placement.source], devices), layout, placement.cell


def _loadings(effects: EffectSet, basis: SlopeBasis, placement: Placement) -> Loadings:
    slopes: Any = placement.table(basis.loadings(effects.slope_values, effects.codes))
    return Loadings(slopes, effects.has_intercept)


def lay_out(
    sample: Sample,
    terms: np.ndarray,
    centre: np.ndarray,
    bases: dict[str, SlopeBasis],
    dim: int,
    as_copies: bool,
    devices: Devices,
) -> tuple[Placement, Panel]:
    """The sample as an unpruned panel, with the given design columns less their centres.

    With `as_copies`, whole-number weights become that many units. A posterior needs this: each copy's effect is
    integrated out by itself, which no power of the likelihood imitates.
    """
    n_units, weights = len(sample.unit_labels), sample.weights
    by_unit = weights.by_unit(sample.unit)
    if as_copies and weights.are_given and not weights.vary_within_units:
        placement, layout, filled = _arrange_copies(sample, by_unit.astype(np.intp), dim, devices)
        by_unit = np.ones(n_units)
    else:
        placement, layout = arrange(sample, slice(None), sample.unit, n_units, dim, devices)
        filled = placement.cell
    sloped = {side: _loadings(sample.effects[side], basis, placement) for side, basis in bases.items()}
    layout = replace(layout, sloped=sloped)
    x = placement.centred(sample.x, terms, centre)
    status = np.full(placement.source.shape, Status.EMPTY, np.int8)
    status.ravel()[filled] = Status.KEPT
    unit_weight = np.ones(layout.n_units // devices.n_hosts)
    unit_weight[:n_units] = by_unit
    row_weight = placement.table(weights.values) if weights.vary_within_units else None
    offset = None if sample.offset is None else placement.table(sample.offset)
    columns = {name: placement.table(values) for name, values in sample.columns.items()}
    # Nearly every kernel reads y, so where it is a small code it is stored as one.
    y = placement.table(sample.y) if sample.categories is None else sample.y.astype(np.int8)[placement.source]
    panel = Panel(layout, y, x, status, unit_weight, row_weight, offset, columns, {}, {}, None)  # type: ignore[arg-type]
    return placement, jax.tree.map(lambda values: devices.put(values, by_unit=values is not layout.times), panel)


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
