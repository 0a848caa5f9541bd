"""The only functions and operators that a formula may use, beside those its user passes in."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Smooth(NamedTuple):
    """A function of numbers, row by row, with its derivative in each argument."""

    value: Callable[..., Any]
    partials: tuple[Callable[..., Any], ...]


SMOOTH = {
    "+": Smooth(np.add, (lambda a, b: 1.0, lambda a, b: 1.0)),
    "-": Smooth(np.subtract, (lambda a, b: 1.0, lambda a, b: -1.0)),
    "*": Smooth(np.multiply, (lambda a, b: b, lambda a, b: a)),
    "/": Smooth(np.divide, (lambda a, b: 1 / b, lambda a, b: -a / b**2)),
    "**": Smooth(np.power, (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a))),
    "%": Smooth(np.mod, (lambda a, b: 1.0, lambda a, b: -(a // b))),
    "negative": Smooth(np.negative, (lambda a: -1.0,)),
    "log": Smooth(np.log, (lambda a: 1 / a,)),
    "log2": Smooth(np.log2, (lambda a: 1 / (a * np.log(2)),)),
    "log10": Smooth(np.log10, (lambda a: 1 / (a * np.log(10)),)),
    "log1p": Smooth(np.log1p, (lambda a: 1 / (1 + a),)),
    "exp": Smooth(np.exp, (np.exp,)),
    "expm1": Smooth(np.expm1, (np.exp,)),
    "sqrt": Smooth(np.sqrt, (lambda a: 0.5 / np.sqrt(a),)),
    "square": Smooth(np.square, (lambda a: 2 * a,)),
    "abs": Smooth(np.abs, (np.sign,)),
    "sin": Smooth(np.sin, (np.cos,)),
    "cos": Smooth(np.cos, (lambda a: -np.sin(a),)),
    "tanh": Smooth(np.tanh, (lambda a: 1 - np.tanh(a) ** 2,)),
    "arcsinh": Smooth(np.arcsinh, (lambda a: 1 / np.hypot(1, a),)),
    "minimum": Smooth(np.minimum, (lambda a, b: a < b, lambda a, b: a >= b)),
    "maximum": Smooth(np.maximum, (lambda a, b: a > b, lambda a, b: a <= b)),
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
LOGIC: dict[str, Callable[..., Any]] = {"&": np.logical_and, "|": np.logical_or, "~": np.logical_not}
ROUNDING: dict[str, Callable[..., Any]] = {"//": np.floor_divide, "floor": np.floor, "ceil": np.ceil}

# Names in formulaic.transforms, which is imported only when a formula needs it.
FITTED = {
    "bs": "basis_spline",
    "cr": "natural_cubic_spline",
    "cc": "cyclic_cubic_spline",
    "poly": "poly",
    "center": "center",
    "scale": "scale",
}
SPLINES = ("bs", "cr", "cc")
BASES = (*SPLINES, "poly")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

INDICATORS = {*COMPARISONS, *LOGIC, "in"}
STEPS = {*INDICATORS, *ROUNDING, "C"}

_NUMPY_NAMES = {name: name for name in (*SMOOTH, *ROUNDING) if name.isidentifier()} | {
    "power": "**",
    "absolute": "abs",
    "asinh": "arcsinh",
}
SPELLINGS = {
    **{prefix + name: meaning for name, meaning in _NUMPY_NAMES.items() for prefix in ("", "np.", "numpy.")},
    **{name: name for name in (*FITTED, *CONTRASTS, "C", "I", "lag")},
    **{f"contr.{name.lower()}": name for name in CONTRASTS},
}


def arity(function: str) -> int | None:
    """How many arguments a NumPy function takes; None for any other function."""
    if function in SMOOTH:
        return len(SMOOTH[function].partials)
    return 1 if function in ROUNDING else None
