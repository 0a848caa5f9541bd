"""The values of an expression on complete rows, and its derivatives in one of its parts.

An array of length one stands for the same value in each row. Derivatives are by autodiff, but for splines and users'
functions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula.expressions import least_width
from twoway_jax.formula.trees import (
    COMPARISONS,
    CONTRASTS,
    FACTORS,
    FITTED,
    LOGIC,
    ROUNDING,
    SMOOTH,
    SPLINES,
    Call,
    Constant,
    Functions,
    Node,
    Variable,
    is_call,
    variables_in,
    walk,
)
from twoway_jax.formula.variables import Values, as_factor, levels_of, plain
from twoway_jax.runtime.compiled import compiled

Basis = dict[str, np.ndarray]  # the columns of a spline or a polynomial
Slope = np.ndarray | Basis | None  # None where the expression does not move

_PIECE = 2**16
_RELATIVE_STEP = 2e-6  # near the cube root of the precision, which is best for central differences


@dataclass(frozen=True)
class Evaluator:
    """The variables' values in some rows, from which any expression in them is computed."""

    known: Mapping[Node, Values]  # each variable, and any expression that is held at other values than its own
    rows: np.ndarray  # positions in the frame, for messages
    functions: Functions
    states: dict[Call, dict[str, Any]] = field(default_factory=dict)  # knots, means: set by the first evaluation
    strict: bool = True  # a result that is not finite is an error

    def holding(self, values: Mapping[Node, Values]) -> "Evaluator":
        """An evaluator in which these expressions have the given values."""
        return replace(self, known={**self.known, **values})

    def value(self, node: Node) -> Any:
        """Numbers, a Categorical, a Basis, or a constant."""
        if isinstance(node, Constant):
            return node.value
        if node in self.known or isinstance(node, Variable):
            return self.known[node]
        with np.errstate(all="ignore"):
            result = self._call(node)
        if self.strict:
            self.check_finite(result, node, node.text)
        return result

    def numbers(self, node: Node) -> np.ndarray:
        """An expression that must be one column of numbers."""
        value = self.value(node)
        if isinstance(value, np.ndarray):
            return value
        if isinstance(value, int | float) and abs(value) < 1e308:
            return np.array([value], dtype=float)
        if isinstance(value, pd.Categorical):
            raise TwowayError(f"{node.text!r} must hold numbers here, but holds labels: {listing(value.categories)}.")
        raise TwowayError(f"{node.text[:200]!r} must be one column of finite numbers here.")

    def check_finite(self, result: Any, node: Node, what: str) -> None:
        """Refuse an expression's result that is not finite, and name the first such row."""
        for column in result.values() if isinstance(result, dict) else [result]:
            if isinstance(column, np.ndarray) and not np.isfinite(column).all():
                bad = np.flatnonzero(~np.isfinite(column))
                held = [(variable, self.known[variable]) for variable in variables_in(node)]
                causes = [f"{v.name} is {_rounded(values[min(bad[0], len(values) - 1)])}" for v, values in held]
                raise TwowayError(
                    f"{what} is {'undefined' if np.isnan(column[bad[0]]) else 'infinite'} in row "
                    f"{self.rows[bad[0]] + 1}{f', where {listing(causes)}' if causes else ''}"
                    f"{f' (and in {len(bad) - 1:,} more)' if len(bad) > 1 else ''}.",
                    "Change the expression, or leave such rows out.",
                )

    def _call(self, call: Call) -> Any:
        name = call.function
        if call.supplied:
            return self._supplied(call)
        if name in FITTED:
            return self.fitted(call, self.numbers(call.args[0]))
        if name in FACTORS:
            if name == "i" and len(call.args) > 1:
                raise TwowayError(f"{call.text!r} gives several columns, so it must be a term of its own.")
            lenient = replace(self, strict=False) if name == "i" else self  # year - first_year may be infinite
            factor = as_factor(lenient.column(call.args[0]))
            if self.strict:
                self.check_finite(np.where(factor.codes < 0, np.nan, 0.0), call, call.text)
            return factor
        if name in CONTRASTS:
            raise TwowayError(f"{call.text!r} belongs inside C(), as in C(x, {call.text}).")
        if name in COMPARISONS or name == "in":
            return self._compare(call).astype(float)
        args = [self.numbers(arg) for arg in call.args]
        if name == "diff":
            return args[0] - args[1]
        if name in SMOOTH:
            return SMOOTH[name](*args)
        return (LOGIC | ROUNDING)[name](*args).astype(float)

    def column(self, node: Node) -> Values:
        """An expression that must be one column, of numbers or of labels."""
        value = self.value(node)
        return value if isinstance(value, pd.Categorical) else self.numbers(node)

    def _compare(self, call: Call) -> np.ndarray:
        name, (left, right) = call.function, call.args
        if isinstance(left, Constant) and name != "in":
            left, right, name = right, left, name.translate(str.maketrans("<>", "><"))
        values = self.column(left)
        if isinstance(right, Constant):
            if isinstance(right.value, tuple) != (name == "in"):
                raise TwowayError(f"In {call.text!r}, a list goes with 'in': x in [1, 2].")
            wanted = [self._label(call, values, item) for item in (right.value if name == "in" else [right.value])]
            if name == "in":
                return pd.Series(values).isin(wanted).to_numpy()
            other: Any = wanted[0]
        elif name == "in":
            raise TwowayError(f"In {call.text!r}, 'in' needs a list: x in [1, 2].")
        else:
            other = self.column(right)
            if isinstance(values, pd.Categorical) != isinstance(other, pd.Categorical):
                raise TwowayError(f"{call.text!r} compares labels with numbers.")
            if name in ("==", "!="):
                values, other = np.asarray(values), np.asarray(other)
        try:
            return np.asarray(COMPARISONS[name](values, other))
        except (TypeError, OverflowError):
            raise TwowayError(f"{call.text!r} needs numbers, or the levels of an ordered categorical.") from None

    def _label(self, call: Call, values: Values, item: object) -> object:
        """The constant in a comparison. A mistyped one would silently give a column of zeros."""
        if isinstance(values, np.ndarray):
            number = {"yes": 1, "true": 1, "no": 0, "false": 0}.get(item.lower()) if isinstance(item, str) else item
            if not isinstance(number, int | float):
                raise TwowayError(f"{call.text!r} compares numbers with {item!r}.")
            return number
        levels = levels_of(values)
        if item not in levels:
            hint = suggestion(item, levels).strip()
            raise TwowayError(f"In {call.text!r}, {item!r} is not among {listing(levels)}.", hint)
        return item

    def fitted(self, call: Call, x: np.ndarray, extend: bool = False) -> np.ndarray | Basis:
        """A spline, polynomial or scaling at x. `extend` carries a spline past the bounds where it would raise."""
        from formulaic import transforms

        options = {name: self.value(node) for name, node in call.options}
        if extend and call.function in SPLINES and options.get("extrapolation", "raise") == "raise":
            options["extrapolation"] = "extend"
        if call.function == "poly" and call not in self.states and len(pd.unique(x)) <= least_width(call):
            # Its surplus columns would be rounding noise, scaled up to look like regressors.
            raise TwowayError(f"{call.text} needs a degree below the {len(pd.unique(x))} distinct values that it has.")
        transform = getattr(transforms, FITTED[call.function])
        try:
            result = transform(x, *map(self.value, call.args[1:]), **options, _state=self.states.setdefault(call, {}))
        except Exception as error:
            raise _quoting(f"Cannot compute {call.text}", error) from error
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return {str(name): np.asarray(column, dtype=float) for name, column in result.items()}
        return result if result.ndim == 1 else {str(j + 1): column for j, column in enumerate(result.T)}

    def _supplied(self, call: Call) -> Values | Basis:
        values = [self.value(child) for child in call.children]
        result = self.apply(call, values)
        if call not in self.states:
            self.states[call] = {}
            self._check_row_by_row(call, values, result)
        return result

    def apply(self, call: Call, values: list[Any]) -> Values | Basis:
        """Call a user's function, with each column as a Series."""
        size = max((len(value) for value in values if isinstance(value, Values)), default=1)
        given = [pd.Series(v.repeat(size // len(v))) if isinstance(v, Values) else v for v in values]
        options = dict(zip((name for name, _ in call.options), given[len(call.args) :], strict=True))
        try:
            result = self.functions[call.function](*given[: len(call.args)], **options)
        except Exception as error:
            raise _quoting(f"{call.text} failed with {type(error).__name__}", error) from error
        if np.ndim(result) not in (1, 2) or len(result) != size:
            raise TwowayError(f"{call.text} must return one value, or one row of values, for each row of the data.")
        if np.ndim(result) == 2:
            return {str(name): column.to_numpy(dtype=float) for name, column in pd.DataFrame(result).items()}
        series = pd.Series(result)
        if pd.api.types.is_numeric_dtype(series):
            return series.to_numpy(dtype=float, na_value=np.nan)
        self.check_finite(np.where(series.isna(), np.nan, 0.0), call, call.text)
        return pd.Categorical(series)

    def _check_row_by_row(self, call: Call, values: list[Any], result: Values | Basis) -> None:
        """Lags, partial effects and predictions all apply the function to other rows than these."""
        some = slice(0, min(len(self.rows) // 2 + 1, 1000))
        again = self.apply(call, [value[some] if isinstance(value, Values) else value for value in values])
        whole, part = (list(r.values()) if isinstance(r, dict) else [r] for r in (result, again))
        if len(whole) != len(part) or not all(map(_same, (column[some] for column in whole), part)):
            raise TwowayError(
                f"{call.text} gives a row a value that depends on the other rows.", "Compute it as a column first."
            )


def _quoting(subject: str, error: Exception) -> TwowayError:
    """Another library's error has one part. Its first sentence is taken for the cause, and the rest for advice."""
    first, _, rest = str(error).partition(". ")
    return TwowayError(f"{subject}: {first}.", rest) if rest else TwowayError(f"{subject}: {error}")


def _rounded(value: Any) -> str:
    value = plain(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _same(first: Values, second: Values) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
    return list(first) == list(second)


def slope(node: Node, along: Node, evaluator: Evaluator) -> Slope:
    """Steps and factors count as flat."""
    if node == along:
        return np.ones(1)
    if not isinstance(node, Call) or along not in walk(node):
        return None
    if not (node.supplied or node.function in SMOOTH or node.function in FITTED):
        return None
    terms = []
    for place, child in enumerate(node.children):
        inner = slope(child, along, evaluator)
        if isinstance(inner, np.ndarray) and (outer := _partial(node, place, evaluator)) is not None:
            terms.append(_each(_chain, outer, inner))
    return reduce(lambda first, second: _each(np.add, first, second), terms) if terms else None


def _chain(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return np.where(inner == 0, 0.0, outer * inner)  # sqrt(x * d) is flat where d is 0, though sqrt is steep there


def _each(function: Callable[..., np.ndarray], first: Any, second: Any) -> Any:
    """Apply a function of two arrays to each column of a basis, or to a single column."""
    if not isinstance(first, dict):
        return function(first, second)
    return {name: function(first[name], second[name] if isinstance(second, dict) else second) for name in first}


@compiled
def _derivative(spec: tuple[str, int], args: list[jax.Array]) -> jax.Array:
    name, place = spec

    def of_one(moved: jax.Array) -> jax.Array:
        return getattr(jnp, name)(*args[:place], moved, *args[place + 1 :])

    return jax.jvp(of_one, (args[place],), (jnp.ones_like(args[place]),))[1]


def _by_autodiff(name: str, args: list[np.ndarray], place: int) -> np.ndarray:
    """In pieces of one length, so that a function's one program serves every panel."""
    columns = np.array(np.broadcast_arrays(*map(np.atleast_1d, args)), float)
    size = columns.shape[1]
    pieces = np.pad(columns, ((0, 0), (0, -size % _PIECE)), "edge").reshape(len(args), -1, _PIECE).swapaxes(0, 1)
    with jax.enable_x64(True):
        return np.concatenate([_derivative((name, place), list(piece)) for piece in pieces])[:size]


def _partial(call: Call, place: int, evaluator: Evaluator) -> Slope:
    if is_call(call, SMOOTH):
        args = [evaluator.numbers(arg) for arg in call.args]
        return _by_autodiff(SMOOTH[call.function].__name__, args, place)

    values = [evaluator.value(child) for child in call.children]
    x = values[place]
    spread = x.std() or 1.0
    # A user's function may be a log or a root, whose scale near zero is x itself.
    step = _RELATIVE_STEP * (np.clip(np.abs(x), 1e-4 * spread, spread) if call.supplied else spread)
    above, below = x + step, x - step

    def at(moved: np.ndarray) -> Any:
        if call.supplied:
            return evaluator.apply(call, [*values[:place], moved, *values[place + 1 :]])
        return evaluator.fitted(call, moved, extend=True)

    if is_call(call, SPLINES):
        # A spline may be clipped or cut off at its bounds, so rows there look inwards only.
        low, high = (evaluator.states[call][bound] for bound in ("lower_bound", "upper_bound"))
        inside = (x >= low) & (x <= high)
        above, below = np.where(inside, np.minimum(above, high), above), np.where(inside, np.maximum(below, low), below)
    upper = at(above)
    if not isinstance(upper, np.ndarray | dict):
        return None
    return _each(lambda first, second: (first - second) / (above - below), upper, at(below))
