"""Which rows of a frame are complete, and the errors for an index or rows that cannot serve."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.trees import Functions, Node, Variable, variables_in
from twoway_jax.formula.variables import Values, complete_rows, is_missing, plain, take
from twoway_jax.sample import advice
from twoway_jax.sample.ids import Ids
from twoway_jax.sample.index import PanelIndex, describe_repeat
from twoway_jax.sample.roles import Roles
from twoway_jax.sample.row_options import RowOption


def check_index(roles: Roles, ids: Ids, index: PanelIndex, shifts: list[Variable]) -> None:
    """Refuse an index that cannot give these lags and leads, or that has repeats where none is expected."""
    if shifts and index.times is None:
        raise index.lacks_order(shifts[0].name)
    if roles.time is None or not index.has_repeats or (roles.may_repeat and not shifts):
        return
    repeat = describe_repeat(ids, roles.unit, roles.time, index.first_repeat())
    if shifts:
        raise TwowayError(
            f"{repeat} So {shifts[0].name} has no single value. Remove or combine the repeats, or name with unit= and "
            'time= the columns that tell the rows apart, as in unit="origin^destination", time="year".'
        )
    raise TwowayError(
        f"{repeat} A panel has one row for each unit and period: remove or combine the repeats, or check the "
        "columns after '|'. If several rows are intended, as for workers within firms, pass repeats=True."
    )


def faults(
    roles: Roles,
    ids: Ids,
    index: PanelIndex,
    whole: dict[Variable, Values],
    *,
    offset: RowOption,
    weights: RowOption,
    trials: RowOption,
    functions: Functions,
) -> Iterator[tuple[str, np.ndarray]]:
    """Each reason to leave a row out, with the rows of the frame that it holds for."""
    for name in roles.columns:
        yield f"missing {name}", (index.period if name == roles.time else ids.column(name).codes) < 0
    yield from missing_values(whole, offset=offset, weight=weights)
    size = len(index.unit)
    if isinstance(trials, Node):
        yield "no trials", np.asarray(where_defined(trials, whole, functions, size)) == 0
    if weights is not None:
        numbers = weights if isinstance(weights, np.ndarray) else where_defined(weights, whole, functions, size)
        if isinstance(numbers, pd.Categorical):
            raise TwowayError(f"weights must be numbers, not labels such as {listing(numbers.categories)}.")
        if (negative := numbers < 0).any():
            row = negative.argmax()
            raise TwowayError(f"weights cannot be negative, but row {row + 1} has {plain(numbers[row])}.")
        yield "zero weight", numbers == 0


def missing_values(whole: dict[Variable, Values], **options: RowOption) -> Iterator[tuple[str, np.ndarray]]:
    """The faults of rows that lack a variable, or their number in an option that is an array."""
    for variable, values in whole.items():
        yield f"missing {variable.name}", is_missing(values)
    for name, option in options.items():
        if isinstance(option, np.ndarray):
            yield f"missing {name}", np.isnan(option)


def where_defined(node: Node, whole: dict[Variable, Values], functions: Functions, size: int) -> Values:
    """An expression in every row of the frame: missing where its variables are, or where it is not finite."""
    if isinstance(node, Variable):
        return whole[node]
    variables = variables_in(node)
    rows, _ = complete_rows(size, ((v.name, is_missing(whole[v])) for v in variables))
    values = Evaluator({v: whole[v][rows] for v in variables}, rows, functions, strict=False).column(node)
    place = np.full(size, -1)
    place[rows] = np.arange(len(rows))
    return take(np.where(np.isinf(values), np.nan, values) if isinstance(values, np.ndarray) else values, place)


def check_rows(rows: np.ndarray, missing: pd.Series, index: PanelIndex, roles: Roles, has_shifts: bool) -> None:
    """Refuse a sample without rows, or one whose lags on a misread calendar leave no unit two of them."""
    if len(rows):
        is_thin = has_shifts and roles.unit in roles.sets and not index.is_linked
        if not is_thin or np.bincount(index.unit[rows]).max() > 1:
            return
    reasons = listing(f"{reason} in {count:,}" for reason, count in missing.value_counts().items())
    what = f"No {roles.unit.name} has two complete rows" if len(rows) else "No row is complete"
    lacks_lags = has_shifts and any(reason.startswith(("missing lag(", "missing lead(")) for reason in missing.unique())
    raise TwowayError(" ".join([f"{what}: {reasons}.", *(advice.on_time(index, roles) if lacks_lags else ())]))
