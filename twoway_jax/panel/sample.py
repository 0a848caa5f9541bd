"""What the data layer hands to the estimators: the complete rows of a frame, as numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from twoway_jax.data.design import Design


@dataclass(frozen=True)
class Sample:
    """The n complete rows of a frame, in the frame's order, with K design columns, N units and T periods."""

    frame: pd.DataFrame  # every row and column of the input, unaffected by the caller's later edits
    rows: np.ndarray  # (n,) positions in `frame`
    missing: pd.Series  # why each other row is left out ("missing lag(y)"), indexed by position in `frame`

    outcome_name: str
    y: np.ndarray  # (n,) float64; the position in `categories` where there are any
    categories: tuple[object, ...] | None  # binary, ordered and categorical outcomes; the base comes first

    terms: tuple[str, ...]  # no intercept: the effects absorb it
    x: np.ndarray  # (K, n) float64, C order
    outcome_lags: dict[int, int]  # design column -> k, for each column that is exactly the outcome k periods earlier
    dynamic_columns: tuple[int, ...]  # every design column that is built from an earlier outcome

    sides: tuple[str, ...]  # which of "unit" and "period" have effects, in that order
    unit_name: str
    unit: np.ndarray  # (n,) int32 positions in `unit_labels`
    unit_labels: pd.Index  # sorted, so that nothing depends on the row order; each one occurs
    time_name: str | None  # None for "| id" alone: a row's period is then its rank within its unit
    period: np.ndarray  # (n,) int32 positions in `period_labels`
    period_labels: pd.Index  # in time order where that is known; each one occurs
    calendar: np.ndarray | None  # (T,) increasing int64 times, in steps; None where the order is unknown
    calendar_problem: str | None  # why it is unknown and what to do, for whoever needs the order to raise

    offset: np.ndarray | None  # (n,)
    weights: np.ndarray | None  # (n,) positive; rows of weight zero are among the `missing`
    columns: dict[str, np.ndarray]  # (n,) each: the further data that the family asks for
    notes: tuple[str, ...]  # sentences for the summary
    design: "Design"  # changes(), rows_of(new_data) and feedback()


@dataclass(frozen=True)
class Change:
    """How the design moves with one variable, or with one level of a factor: what a partial effect is taken along.

    The arrays cover only the c design columns that move. Each is (c, n), or (c, 1) where all rows agree.
    """

    label: str  # "age", "log(income)", "lag(y)", "region[T.south]"
    variable: str  # the column, or lag of a column, behind it
    columns: tuple[int, ...]
    slope: np.ndarray | None = None  # a continuous variable: the columns' derivatives
    low: np.ndarray | None = None  # a 0/1 variable or a factor: the columns at 0, or at the reference level
    high: np.ndarray | None = None  # and at 1, or at this level


@dataclass(frozen=True)
class NewRows:
    """All m rows of new data, in their order, coded as the fitted rows were."""

    x: np.ndarray  # (K, m); NaN throughout an incomplete row, as in `offset` and `columns`
    offset: np.ndarray | None  # (m,)
    columns: dict[str, np.ndarray]  # (m,) each
    unit: np.ndarray  # (m,) int32 positions in the sample's `unit_labels`; -1 where unseen or missing
    period: np.ndarray  # (m,) likewise in `period_labels`; all -1 for "| id" alone
    missing: pd.Series  # why each incomplete row is so, indexed by position


@dataclass(frozen=True)
class Feedback:
    """How earlier outcomes enter the c dynamic columns, so that a simulation can rebuild them.

    Where `source[j, row] >= 0`, design column `columns[j]` is `multiplier[j, row] * g_j(y[source[j, row]])`.
    Elsewhere the earlier outcome is not in the sample, and the column keeps its observed value.
    """

    columns: tuple[int, ...]  # the sample's `dynamic_columns`
    order: tuple[int, ...]  # how many periods back each one looks
    multiplier: np.ndarray  # (c, n)
    source: np.ndarray  # (c, n) int32 positions among the sample's rows
    table: np.ndarray | None  # (c, categories): g_j by outcome code, for outcomes that have categories
    transforms: tuple[str, ...] | None  # otherwise g_j's name: "identity", "log1p", "positive", "sqrt" or "square"
