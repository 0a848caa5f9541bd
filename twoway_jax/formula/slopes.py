"""Derivatives of an expression in one of its parts: by autodiff, but for splines and users' functions."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from twoway_jax.formula.evaluation import Basis, Evaluator
from twoway_jax.formula.functions import FITTED, SMOOTH, SPLINES
from twoway_jax.formula.trees import Call, Node, is_call, walk
from twoway_jax.runtime.compiled import compiled

Slope = np.ndarray | Basis | None  # None where the expression does not move

_PIECE = 2**16
_RELATIVE_STEP = 2e-6  # near the cube root of the precision, which is best for central differences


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
