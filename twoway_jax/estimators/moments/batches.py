"""Units of similar length side by side, in tables of a few fixed shapes that all panels' programs share."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

_CELLS = 2**13  # a table and what is computed from it stay in the processor's cache
_MOST_CELLS_ON_AN_ACCELERATOR = 2**18  # where each call has a fixed cost instead
_MOST_CELLS_PER_ROW = 2
_MOST_CELLS_PER_ROW_BY_PERIOD = 1.6  # beyond it, the gaps cost more than lining up the periods saves


class Batch(NamedTuple):
    """A table (T, n) of sample rows: a column is a unit, in time order. Empty cells repeat one of its rows."""

    rows: np.ndarray
    present: np.ndarray

    @property
    def is_used(self) -> np.ndarray:
        """(n,) whether a column holds a unit. Those that do come first."""
        return np.asarray(self.present.any(0))

    def table(self, values: np.ndarray) -> np.ndarray:
        """Values by sample row (..., rows) as a table (..., T, n), with zeros in the empty cells."""
        return np.where(self.present, values.take(self.rows, -1), 0.0)

    def write(self, table: np.ndarray, values: np.ndarray) -> None:
        """Put a table (..., T, n) into values by sample row (..., rows)."""
        values[..., self.rows[self.present]] = table[..., self.present]


def _rounded_length(length: int) -> int:
    """An even number that is at most a quarter more than `length`."""
    step = max(2, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def batches_of(rows: np.ndarray, unit: np.ndarray, period: np.ndarray | None = None) -> Iterator[Batch]:
    """Lay out sample rows, given in the order of their units and in time order within each.

    `unit` and `period` are by sample row. With `period`, each line of a table is one period if few cells stay empty.
    """
    firsts = np.flatnonzero(np.diff(unit[rows], prepend=-1))
    lengths, is_real, size = np.diff(firsts, append=len(rows)), np.ones(len(rows), bool), _CELLS
    if jax.default_backend() != "cpu":
        size = min(2 ** len(rows).bit_length(), _MOST_CELLS_ON_AN_ACCELERATOR)
    if period is not None:
        period = period[rows] - period[rows].min()
        span = int(period.max()) + 1
        starts = span * np.arange(len(firsts))
        cells = starts.repeat(lengths) + period
        if span * len(firsts) <= _MOST_CELLS_PER_ROW_BY_PERIOD * len(rows) and np.diff(cells).all():
            filled, is_real = rows[firsts].repeat(span), np.zeros(span * len(firsts), bool)
            filled[cells], is_real[cells] = rows, True
            rows, firsts, lengths = filled, starts, np.full(len(starts), span)
    longest_first = np.argsort(-lengths, kind="stable")
    firsts, lengths = firsts[longest_first], lengths[longest_first]
    while len(lengths):
        height = _rounded_length(int(lengths[0]))
        width, slots = max(1, size // height), np.arange(height)[:, None]
        # Shorter units join while the padding stays cheap, since each height is a program to compile.
        cells = height * np.arange(1, len(lengths) + 1)
        count = np.flatnonzero(cells <= _MOST_CELLS_PER_ROW * np.cumsum(lengths) + size)[-1] + 1
        count = min(len(lengths), -(-count // width) * width)
        for start in range(0, count, width):
            places = np.arange(start, start + width)
            units = np.where(places < count, places, start)
            cells = firsts[units] + np.minimum(slots, lengths[units] - 1)
            yield Batch(rows[cells], is_real[cells] & (slots < lengths[units]) & (places < count))
        firsts, lengths = firsts[count:], lengths[count:]
