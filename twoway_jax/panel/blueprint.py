"""All that partial effects, prediction and simulation need to know about a prepared formula."""

from dataclasses import dataclass

from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import Node, Variable, shifted, variables_in
from twoway_jax.formula.matrix import DesignColumns
from twoway_jax.formula.parsing import Formula
from twoway_jax.formula.variables import Values
from twoway_jax.panel.dynamics import History, Recognised
from twoway_jax.panel.ids import Ids
from twoway_jax.panel.roles import Roles
from twoway_jax.panel.row_options import RowOption


@dataclass(frozen=True)
class Blueprint:
    formula: Formula
    roles: Roles
    ids: Ids
    layout: DesignColumns
    evaluator: Evaluator  # on the sample's rows
    table: dict[str, Values]  # each column that is used, in every row of the frame
    history: History
    recognised: dict[str, Recognised]
    categories: tuple[object, ...] | None
    offset: RowOption
    weights: RowOption
    columns: dict[str, Node]

    def earlier_outcomes(self, *nodes: Node) -> dict[Variable, int]:
        """The variables in some expressions that come from an earlier outcome, and from how many periods back."""
        sources = {variable.column for variable in variables_in(self.formula.outcome)}
        return {
            variable: variable.lag + (0 if variable.column in sources else self.recognised[variable.column].order)
            for variable in variables_in(*nodes)
            if variable.column in self.recognised or (variable.column in sources and variable.lag)
        }

    def dynamic_columns(self) -> tuple[int, ...]:
        return tuple(j for j in range(len(self.layout.columns)) if self.earlier_outcomes(*self.layout.factors([j])))

    def outcome_lags(self) -> dict[int, int]:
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
