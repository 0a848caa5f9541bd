"""How a sample's design was built, kept so that it can be built again at other values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twoway_jax.panel.blueprint import Blueprint
from twoway_jax.panel.changes import Change, changes
from twoway_jax.panel.events import Event, events, reference_columns
from twoway_jax.panel.feedback import Feedback, after_outcome, feedback
from twoway_jax.panel.new_rows import NewRows, rows_of


@dataclass(frozen=True)
class Design:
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
        last = {} if self.blueprint.ids.legacy else reference_columns(self.blueprint)
        return sorted(range(len(self.blueprint.layout.columns)), key=last.__contains__)

    def rows_of(self, new_data: Any, offset: Any = None) -> NewRows:
        """Every row of new data, coded as the fitted rows were. `offset` replaces the fit's own."""
        return rows_of(self.blueprint, new_data, offset, self.labels)

    def feedback(self) -> Feedback:
        """How simulated outcomes enter the design of later rows."""
        return feedback(self.blueprint)
