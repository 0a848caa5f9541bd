"""A sample's weights, and what they stand for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twoway_jax.runtime.devices import ONE_DEVICE, Devices

MOST_COPIED_ROWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Weights:
    """One positive weight a row. A weight of 2 counts two independent copies, or else only the ratios matter.

    Sums of squares, counts of clusters and degrees of freedom ask here for the `copies`, and never look at the values.
    """

    values: np.ndarray  # (n,)
    are_given: bool  # if not, the values are ones
    count_copies: bool
    vary_within_units: bool  # copies are then of rows, and otherwise of whole units
    kind: str | None = None  # what the user has called them: "fweights" or "aweights"

    @classmethod
    def of(cls, values: np.ndarray | None, unit: np.ndarray) -> "Weights":
        """The weights of rows in these units (n,). Until they are `declared`, whole numbers count copies."""
        if values is None:
            return cls(np.broadcast_to(1.0, unit.shape), False, True, False)
        by_unit = np.ones(unit.max() + 1)
        by_unit[unit] = values
        return cls(values, True, not np.any(values % 1), not np.array_equal(by_unit[unit], values))

    def declared(self, kind: str | None, devices: Devices = ONE_DEVICE) -> "Weights":
        """The weights of one kind on all hosts. Relative ones are scaled to a mean of one."""
        values, total, are_relative = self.values, devices.total, kind == "aweights"
        if not self.are_given:
            return self
        if are_relative and not total(np.any(values != devices.from_each_host(values[0])[0])):
            return Weights(np.ones(len(values)), True, True, False, kind)  # which rounding might miss
        return replace(
            self,
            values=values * (total(len(values)) / total(values.sum())) if are_relative else values,
            count_copies=not are_relative and not total(not self.count_copies),
            vary_within_units=bool(total(self.vary_within_units)),
            kind=kind,
        )

    @cached_property
    def copies(self) -> np.ndarray:
        """(n,) how many independent rows each row stands for."""
        return self.values if self.count_copies else np.broadcast_to(1.0, self.values.shape)

    @property
    def unit_copies(self) -> np.ndarray:
        """(n,) how many independent units each row's unit stands for."""
        return np.broadcast_to(1.0, self.values.shape) if self.vary_within_units else self.copies

    @property
    def can_be_laid_out(self) -> bool:
        """Whether each unit can be repeated as often as its weight says."""
        return self.count_copies and not self.vary_within_units and self.values.sum() <= MOST_COPIED_ROWS

    def by_unit(self, unit: np.ndarray) -> np.ndarray:
        """(N,) the weights of these rows' units (n,); ones where the weights belong to rows."""
        found = np.ones(unit.max() + 1)
        if self.are_given and not self.vary_within_units:
            found[unit] = self.values
        return found
