"""How a sample's design was built, kept so that it can be built again at other values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twoway_jax.data.changes import changes
from twoway_jax.data.feedback import feedback
from twoway_jax.data.new_rows import rows_of
from twoway_jax.data.recipe import Recipe
from twoway_jax.data.sample import Change, Feedback, NewRows


@dataclass(frozen=True)
class Design:
    recipe: Recipe
    unit_labels: pd.Index
    period_labels: pd.Index

    @property
    def learns_from_data(self) -> bool:
        """Whether a row's design depends on the other rows, through knots, means or scales."""
        return any(not call.supplied for call in self.recipe.evaluator.states)

    def changes(self) -> Iterator[Change]:
        """What each partial effect is taken along, one at a time, in the formula's order."""
        return changes(self.recipe)

    def rows_of(self, new_data: Any, offset: Any = None) -> NewRows:
        """Every row of new data, coded as the fitted rows were. `offset` replaces the fit's own."""
        return rows_of(self.recipe, new_data, offset, self.unit_labels, self.period_labels)

    def feedback(self) -> Feedback:
        """How simulated outcomes enter the design of later rows."""
        return feedback(self.recipe)
