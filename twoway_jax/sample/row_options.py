"""The options that give one number a row: offset, weights and a family's further columns."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.expressions import parse_expression
from twoway_jax.formula.trees import Functions, Node, Variable, variables_in
from twoway_jax.formula.variables import read_numbers

RowOption = Node | np.ndarray | None


def read_row_option(
    option: str,
    given: Any,
    data: Any,
    size: int,
    columns: Collection[str],
    functions: Functions,
    refuse_tilde: bool = True,
) -> RowOption:
    """An expression's tree, or an array's numbers in each of the `size` rows of `data`."""
    if given is None:
        return None
    if isinstance(given, str):
        # A ~ is fixest's spelling, but "not" here.
        if refuse_tilde and given.lstrip().startswith("~") and given not in columns:
            raise TwowayError(f"Write {option}={given.lstrip(' ~')!r}, without the ~. For a negation, write I(~x).")
        node = Variable(given, text=given) if given in columns else parse_expression(given, columns, functions)
        if not variables_in(node):
            raise TwowayError(f"{option}={given!r} uses no column of the data.")
        return node
    given = pd.Series(given).to_numpy() if isinstance(given, list | tuple) else given
    if np.shape(given) != (size,):
        raise TwowayError(
            f"{option} must be a column's name, an expression, or an array with one value for each of the {size:,} "
            f"rows, not one of shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and isinstance(data, pd.DataFrame) and not given.index.equals(data.index):
        raise TwowayError(f"The index of {option} differs from the data's. Make it a column, or pass a plain array.")
    series = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given))
    return read_numbers(series.rename(option), f"{option} must be numbers").copy()


def option_values(option: RowOption, evaluator: Evaluator) -> np.ndarray | None:
    """An offset's or the weights' numbers in the evaluator's rows."""
    if option is None:
        return None
    return option[evaluator.rows] if isinstance(option, np.ndarray) else evaluator.numbers(option)


def expressions_among(*options: RowOption) -> list[Node]:
    """Those of the row options that are expressions, and not arrays."""
    return [option for option in options if isinstance(option, Node)]
