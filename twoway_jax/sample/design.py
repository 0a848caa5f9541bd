"""How a sample's design was built, kept so that it can be built again at other values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.sample.adoption import Adoption
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.changes import Change, changes
from twoway_jax.sample.events import Event, events, reference_columns
from twoway_jax.sample.feedback import Feedback, after_outcome, feedback
from twoway_jax.sample.new_rows import NewRows, rows_of


@dataclass(frozen=True)
class Design:
    """A sample's recipe, which answers for partial effects, new rows and simulation."""

    blueprint: Blueprint
    labels: dict[str, pd.Index]  # of the sample's units, its periods and each further side

    @property
    def learns_from_data(self) -> bool:
        """Whether a row's design depends on the other rows, through knots, means or scales."""
        return any(not call.supplied for call in self.blueprint.evaluator.states)

    def changes(self, after: object = None) -> Iterator[Change]:
        """What each partial effect is taken along, one at a time, in the formula's order.

        With `after`, one of the outcome's categories, they are evaluated as if every earlier outcome had been that.
        """
        return changes(self.blueprint if after is None else after_outcome(self.blueprint, after))

    def events(self) -> list[Event]:
        """The event studies among the terms, in the formula's order."""
        return list(events(self.blueprint))

    def precedence(self) -> list[int]:
        """The design columns, with those last that should be dropped first if some are collinear."""
        last = reference_columns(self.blueprint)
        # A regressor that repeats the treatment gives way to the cells, or they would be measured against it.
        cells = set() if self.adoption is None else set(self.adoption.cells.index)
        names = self.blueprint.layout.names
        return sorted(range(len(names)), key=lambda j: (j in last, names[j] not in cells))

    @property
    def adoption(self) -> Adoption | None:
        """The cohorts and periods of the formula's `did` term, if it has one."""
        return self.blueprint.adoption

    def empty_cells(self, x: np.ndarray) -> np.ndarray:
        """(K,) which columns of the design x (K, n) are an interaction's cells that hold no row."""
        columns = self.blueprint.layout.columns
        is_cell = (len(column) > 1 and any(piece.level is not None for piece in column) for column in columns)
        return np.array([cell and not values.any() for cell, values in zip(is_cell, x, strict=True)], bool)

    def rows_of(self, new_data: Any, offset: Any = None) -> NewRows:
        """Every row of new data, coded as the fitted rows were. `offset` replaces the fit's own."""
        return rows_of(self.blueprint, new_data, offset, self.labels)

    def feedback(self) -> Feedback:
        """How simulated outcomes enter the design of later rows."""
        return feedback(self.blueprint)
