"""Checking an outcome against its kind, and coding its categories."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from twoway_jax.conventions import Conventions
from twoway_jax.errors import TwowayError, counted, listing, suggestion
from twoway_jax.families.outcomes import OUTCOMES, Limits, end_of, limit_values
from twoway_jax.formula import limits
from twoway_jax.formula.variables import Values, as_factor, levels_of, plain, read_labels, read_numbers, read_values

_FEW_CATEGORIES = 12
_ROUNDING = 1e-6  # relative: a few steps of arithmetic in single precision, which Stata and SAS files often hold
_MOST_ROUNDING = 1e-3  # of one count, or of a real outcome's standard deviation

_NEEDS = {
    "binary": "A binary outcome holds 0 and 1, true and false, or yes and no",
    "ordered": "An ordered outcome needs an order: code it as numbers, or use pd.Categorical(..., ordered=True)",
    "count": "A count outcome holds whole numbers from 0 up",
    "positive count": "A zero-truncated count holds whole numbers from 1 up",
    "successes": "The outcome is a number of successes, a whole number from 0 up",
    "share": "A fractional outcome holds numbers from 0 to 1",
    "nonnegative": "This family's outcome holds numbers from 0 up",
    "positive": "This family's outcome holds numbers above 0",
    "real": "This family's outcome holds numbers",
}


def _is_near(values: np.ndarray, target: np.ndarray | float, unit: float = 1.0) -> np.ndarray:
    """Where the values differ from the target by rounding alone. `unit` is the size of a difference that matters."""
    return np.abs(values - target) <= np.clip(_ROUNDING * np.abs(values), _ROUNDING * unit, _MOST_ROUNDING * unit)


def _whole_up_to_rounding(values: np.ndarray) -> np.ndarray:
    """The whole numbers that the values stand for, as 7 / 25 * 25 does for 7; the values, if any is a real fraction."""
    whole = np.round(values) + 0.0  # without negative zeros
    if np.array_equal(whole, values, equal_nan=True) or not np.any(np.abs(whole) > 0):
        return values
    return whole if np.all(_is_near(values, whole) | np.isnan(values)) else values


def _without_rounding(values: Values, kind: str, conventions: Conventions) -> Values:
    """An outcome's numbers, with those that miss a whole number or an end of their range by rounding put there."""
    outcome = OUTCOMES[kind]
    if not isinstance(values, np.ndarray) or not conventions.round_outcomes:
        return values
    if outcome.discrete or outcome.has_trials:
        return _whole_up_to_rounding(values)
    lowest, highest = limit_values(outcome.ends, {})
    if not np.any((values < lowest) | (values > highest)):
        return values
    inside = np.clip(values, lowest, highest)
    return np.where(_is_near(values, inside, min(1.0, np.nanmax(np.abs(values)))), inside, values)


def _as_zero_and_one(column: pd.Series) -> bool:
    values = read_values(column.astype(object))
    return isinstance(values, np.ndarray) and bool(np.all((values == 0) | (values == 1)))


def two_levels(column: pd.Series, kind: str) -> pd.Index | None:
    """A binary outcome's levels, the event last, if it is a factor of two that are not 0 and 1 or no and yes."""
    if kind != "binary" or not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels = column.cat.remove_unused_categories().cat.categories
    if len(levels) != 2:
        return None
    with suppress(TwowayError):  # labels that look like numbers, and are none
        if _as_zero_and_one(pd.Series(levels)):
            return None
    return levels


def as_events(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """1 for the second level, 0 for the first, and NaN where missing."""
    codes = levels.get_indexer(pd.Index(column))
    if (unknown := (codes < 0) & column.notna().to_numpy()).any():
        raise TwowayError(
            f"{column.name!r} holds {plain(column.iloc[unknown.argmax()])!r} in row {unknown.argmax() + 1}, which is "
            f"neither of its levels, {listing(map(repr, levels.tolist()))}."
        )
    return np.where(codes < 0, np.nan, codes)


def read_outcome(column: pd.Series, kind: str, base: object, conventions: Conventions) -> Values:
    """The outcome's column in every row. Its lags are read from this too, so they are a factor when it is one."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if kind == "ordered" and categorical and column.cat.ordered:
        return column.array
    if (levels := two_levels(column, kind)) is not None:
        return as_events(column, levels)
    if kind == "binary":
        values = read_values(column.astype(object) if categorical else column)
        if isinstance(values, pd.Categorical):
            raise _holds_labels(str(column.name), values, kind)
        return _without_rounding(values, kind, conventions)
    if kind != "categorical":
        return _without_rounding(read_numbers(column, _NEEDS[kind]), kind, conventions)
    values = read_labels(column) if pd.api.types.is_bool_dtype(column) else read_values(column)
    factor = as_factor(_without_rounding(values, kind, conventions))
    _check_count(str(column.name), int(np.count_nonzero(np.bincount(factor.codes[factor.codes >= 0]))))
    if isinstance(values, np.ndarray) and not pd.api.types.is_numeric_dtype(column):
        words = column.groupby(factor.codes).first().drop(-1, errors="ignore").astype(str).str.strip()
        if words.str.isalpha().all():  # yes and no are labels here
            factor = factor.rename_categories(list(words))
    return _base_first(str(column.name), factor, base)


def code_outcome(
    name: str, values: Values, kind: str, base: object, rows: np.ndarray, conventions: Conventions
) -> tuple[np.ndarray, tuple[object, ...] | None]:
    """y and its categories, from the outcome in the complete rows."""
    categories: tuple[object, ...] | None
    values = _without_rounding(values, kind, conventions)
    if kind in ("ordered", "categorical"):
        if kind == "ordered" and isinstance(values, pd.Categorical) and not values.ordered:
            raise _holds_labels(name, values, kind)
        factor = as_factor(values)
        seen = np.bincount(factor.codes, minlength=len(factor.categories)) > 0
        _check_count(name, int(seen.sum()))
        factor = _base_first(name, factor.set_categories(factor.categories[seen]), base)
        y, categories = factor.codes.astype(float), tuple(levels_of(factor))
    elif isinstance(values, pd.Categorical):
        raise _holds_labels(name, values, kind)
    else:
        _check_support(name, values, kind, rows)
        y, categories = values, (0, 1) if kind == "binary" else None
    if y.min() == y.max():
        raise TwowayError(f"The outcome {name!r} is {plain(values[0])!r} in every complete row: nothing to explain.")
    return y, categories


def listed_order(column: pd.Series | None, categories: tuple[object, ...]) -> list[object]:
    """The categories as they stood before a base was chosen: in a factor's own order, or else sorted."""
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        return [level for level in levels_of(column.array) if level in categories]
    return levels_of(as_factor(pd.Series(categories)))


def as_shares(name: str, successes: np.ndarray, trials: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The successes as shares of their trials, once both are seen to be possible."""
    if (wrong := (np.round(trials) < 1) | ~_is_near(trials, np.round(trials))).any():
        raise TwowayError(
            f"The trials must be whole numbers from 1 up, but row {rows[wrong.argmax()] + 1} has "
            f"{plain(trials[wrong.argmax()])}."
        )
    if (wrong := successes > np.round(trials)).any():
        first = wrong.argmax()
        raise TwowayError(
            f"Row {rows[first] + 1} has {plain(successes[first])} successes in {name!r}, out of "
            f"{plain(trials[first])} trials. `trials` counts the successes and the failures together."
        )
    return successes / np.round(trials)


def within_limits(
    name: str, y: np.ndarray, limits: Limits, columns: Mapping[str, np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """A censored outcome, put exactly at its limit where rounding has moved it off. One beyond a limit is refused."""
    lower, upper = (np.broadcast_to(values, y.shape) for values in limit_values(limits, columns))
    if (wrong := lower >= upper).any():
        first = wrong.argmax()
        raise TwowayError(
            f"The lower limit must be below the upper, but row {rows[first] + 1} has the limits {plain(lower[first])} "
            f"and {plain(upper[first])}. Check the order in {limits!r}, or leave such rows out."
        )
    for limit, values, sign in zip(limits, (lower, upper), (-1, 1), strict=True):
        y = np.where(_is_near(y, values, 1e-3 * y.std()), values, y)
        if (wrong := sign * (y - values) > 0).any():
            side, bound = ("below its lower", "maximum") if sign < 0 else ("above its upper", "minimum")
            first, spelled = wrong.argmax(), _spelled(limit) if isinstance(limit, str) else plain(limit)
            raise TwowayError(
                f"{name!r} is {side} limit, {spelled}, in {counted(int(wrong.sum()), 'row')} (first in row "
                f"{rows[first] + 1}, with {plain(y[first])}). Give the right limits in `censored`, or censor those "
                f"rows by writing {bound}({_spelled(name)}, {spelled}) on the left of the ~. If they hold codes for "
                "missing values, make them missing."
            )
    if np.all((y == lower) | (y == upper)):
        raise TwowayError(
            f"{name!r} is at a limit in every row, which says nothing of sigma. Fit a 'probit' of which limit it is at."
        )
    return y


def limits_note(name: str, y: np.ndarray, limits: Limits, columns: Mapping[str, np.ndarray]) -> str:
    """How many rows are censored where, since a wrong limit would give no other sign."""
    ends = end_of(limits, y, columns)
    parts = [
        f"from {side} at {plain(limit)} in {counted(int(np.sum(ends == sign)), 'row')}"
        for side, sign, limit in zip(("below", "above"), (-1, 1), limits, strict=True)
        if limit is not None
    ]
    return f"{name} is censored {' and '.join(parts)}, of {len(y):,}."


def _spelled(name: str) -> str:
    """The outcome as it can stand inside an expression. A name that is no expression needs its backticks."""
    return name if name.isidentifier() or name.endswith((")", "`")) else f"`{name}`"


def _recoding(name: str, levels: list[object]) -> str:
    """What to write for an outcome with these values, in order, that is not coded 0 and 1."""
    event = f"I({_spelled(name)} == {levels[-1]!r})"
    if len(levels) == 2:
        return f"Write {event} on the left of the ~, or the same with {levels[0]!r} if that is the event."
    if isinstance(levels[-1], str):
        return f"Say which is the event, as in {event}, or choose the family 'mlogit' or 'ologit'."
    numbers = np.array(levels, float)
    whole = np.all(numbers == np.floor(numbers))
    if whole and len(levels) <= _FEW_CATEGORIES:
        family = "'ologit', 'mlogit' or 'poisson'"
    else:
        family = "'gaussian'" if numbers[0] < 0 else "'poisson'" if whole else "'ppml' or 'gaussian'"
    threshold = levels[0] if whole and numbers[0] > 0 else 0
    return f"Recode it, as in I({_spelled(name)} > {threshold}), or choose another family, such as {family}."


def _holds_labels(name: str, values: pd.Categorical, kind: str) -> TwowayError:
    levels = levels_of(values)
    advice = f" {_recoding(name, levels)}" if kind == "binary" and levels else ""
    return TwowayError(f"{_NEEDS[kind]}, but {name!r} holds {listing(map(repr, levels))}.{advice}")


def _advice(name: str, y: np.ndarray, kind: str) -> str:
    if kind == "binary":
        levels = np.unique(y)
        if len(levels) > 2 and levels[0] >= 0 and levels[-1] <= 1:
            return "For shares, choose the family 'fractional'."
        return _recoding(name, [plain(level) for level in levels[:1000]])
    if y.min() < 0:
        return "If those are codes for missing values, make them missing. Otherwise choose another family."
    if kind == "positive count" and y.min() == 0:
        return f"Fit it to the rows where {name} > 0. For a hurdle model, fit a logit of I({_spelled(name)} > 0) too."
    if kind == "positive":
        return "For an outcome with zeros, choose the family 'ppml', or keep the positive rows."
    if kind == "share":
        percentages = f"For percentages write I({_spelled(name)} / 100). " * bool(y.max() <= 100)
        return f"{percentages}For counts of successes, choose the family 'binomial' with trials=."
    if kind == "successes":
        return "Give the count and not the share, or choose the family 'fractional'."
    return "For amounts, choose the family 'ppml', which takes any number from 0 up."


def _shown(value: float) -> str:
    """Short, unless that would hide why the value is wrong."""
    short = f"{value:.6g}"
    return str(plain(value)) if float(short).is_integer() else short


def _check_support(name: str, y: np.ndarray, kind: str, rows: np.ndarray) -> None:
    outcome = OUTCOMES[kind]
    lowest, highest = (0, None) if outcome.has_trials else (0, 1) if outcome.finite else outcome.ends
    lowest, highest = limit_values((lowest, highest), {})
    is_whole = outcome.discrete or outcome.has_trials
    wrong = (y < lowest) | (y > highest) | (outcome.positive & (y <= 0))
    if is_whole and np.any(fractions := y != np.floor(y)):
        clear = ~_is_near(y, np.round(y))  # named alone, since the others would be rounded
        wrong = clear if clear.any() else fractions
    if wrong.any():
        raise TwowayError(
            f"{_NEEDS[kind]}, but {name!r} holds {listing(map(_shown, np.unique(y[wrong])[:1000]))} "
            f"(first in row {rows[wrong.argmax()] + 1}). {_advice(name, y, kind)}"
        )


def _check_count(name: str, count: int) -> None:
    if count > limits.MAX_CATEGORIES:
        raise TwowayError(
            f"The outcome {name!r} has {count:,} categories; the limit is {limits.MAX_CATEGORIES}. "
            "Group its values, or choose a family for counts or real numbers."
        )


def _base_first(name: str, factor: pd.Categorical, base: object) -> pd.Categorical:
    if base is None:
        return factor
    levels = levels_of(factor)
    spellings = [base, plain(pd.to_numeric(base, errors="coerce"))] if isinstance(base, str) else [base]
    matches = [code for code, level in enumerate(levels) if level in spellings or str(level) == str(base)]
    if not matches:
        raise TwowayError(
            f"base={base!r} is not a category of {name!r} in the complete rows: choose from {listing(levels, 10)}."
            f"{suggestion(base, levels)}"
        )
    order = [matches[0], *(code for code in range(len(levels)) if code != matches[0])]
    return factor.reorder_categories(factor.categories[order], ordered=False)
