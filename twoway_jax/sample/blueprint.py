"""All that partial effects, prediction and simulation need to know about a prepared formula."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.families.outcomes import TRIALS
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.matrix import DesignColumns
from twoway_jax.formula.parsing import Formula
from twoway_jax.formula.trees import Node, Variable, newest_lags, shifted, variables_in
from twoway_jax.formula.variables import Values
from twoway_jax.sample.adoption import Adoption
from twoway_jax.sample.dynamics import History, Recognised
from twoway_jax.sample.ids import Ids, constant_within
from twoway_jax.sample.roles import Roles, absorbs
from twoway_jax.sample.row_options import RowOption


@dataclass(frozen=True)
class Blueprint:
    """A formula with the data, the roles and the codings that it was prepared under."""

    formula: Formula
    roles: Roles
    ids: Ids
    layout: DesignColumns
    evaluator: Evaluator  # on the sample's rows
    table: dict[str, Values]  # each column that is used, in every row of the frame
    history: History
    recognised: dict[str, Recognised]
    categories: tuple[object, ...] | None
    binary_levels: pd.Index | None  # of a binary outcome that is a factor
    offset: RowOption
    weights: RowOption
    columns: dict[str, Node]
    has_trials: bool  # among `columns`; a prediction is for one trial
    adoption: Adoption | None = None  # the formula's `did` term
    held: dict[Node, Values] = field(default_factory=dict)  # what partial effects are taken at, if not as observed

    def earlier_outcomes(self, *nodes: Node) -> dict[Variable, int]:
        """The variables in some expressions that come from an earlier outcome, and from how many periods back."""
        newest = {name: min(lag, 0) for name, lag in newest_lags(self.formula.outcome).items()}
        ahead = newest | {name: -found.order for name, found in self.recognised.items()}
        return {
            variable: variable.lag - ahead[variable.column]
            for variable in variables_in(*nodes)
            if variable.column in ahead and variable.lag > ahead[variable.column]
        }

    @property
    def mean_columns(self) -> dict[str, Node]:
        """The family's columns that the outcome's mean depends on: all but the trials."""
        return {name: node for name, node in self.columns.items() if name != TRIALS or not self.has_trials}

    def columns_behind(self, *nodes: Node) -> dict[str, Values]:
        """The data's columns in some expressions, in every row, but for those that the outcome is made of."""
        sources = newest_lags(self.formula.outcome)
        return {v.column: self.table[v.column] for v in variables_in(*nodes) if v.column not in sources}

    def absorbs(self, *values: Any) -> bool:
        """Whether the effects absorb the product of these, which are given in the sample's rows."""
        return absorbs(self.roles, self.ids, self.evaluator.rows, values)

    def is_trait_of_units(self, values: np.ndarray) -> bool:
        """Whether values in the sample's rows are constant within each unit."""
        return constant_within(values, self.history.index.unit[self.evaluator.rows])

    def dynamic_columns(self) -> tuple[int, ...]:
        """The design columns that are built from an earlier outcome."""
        return tuple(j for j in range(len(self.layout.columns)) if self.earlier_outcomes(*self.layout.factors([j])))

    def outcome_lags(self) -> dict[int, int]:
        """Design column -> k, for each column that is exactly the outcome k periods earlier."""
        lags = {}
        for j in self.dynamic_columns():
            (piece, *others) = self.layout.columns[j]
            if others or piece.by_level is not None or piece.part is not None:
                continue
            factor, order = piece.factor, min(self.earlier_outcomes(piece.factor).values())
            copied = isinstance(factor, Variable) and self.recognised.get(factor.column, Recognised(0, False)).exact
            if copied or factor == shifted(self.formula.outcome, order):
                lags[j] = order
        return lags
