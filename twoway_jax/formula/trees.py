"""Expressions as small trees, and the only functions and operators that they may use, beside the user's own.

Lags move down to the columns, so `lag(log(x))` and `np.log(lag(x, 1))` are equal trees that differ in `text` alone.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np

from twoway_jax.formula.names import quote

_SAME_IN_NUMPY = "negative log log2 log10 log1p exp expm1 sqrt square abs sin cos tanh arcsinh minimum maximum"
# jax.numpy has each of these under the same name, which gives their derivatives.
SMOOTH: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "%": np.mod},
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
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
FACTORS = ("C", "i")
SHIFTS = ("lag", "lead", "diff")

INDICATORS = {*COMPARISONS, *LOGIC, "in"}
STEPS = {*INDICATORS, *ROUNDING, *FACTORS}

_NUMPY_NAMES = {name: name for name in (*SMOOTH, *ROUNDING) if name.isidentifier()} | {
    "power": "**",
    "absolute": "abs",
    "asinh": "arcsinh",
}
SPELLINGS = {
    **{prefix + name: meaning for name, meaning in _NUMPY_NAMES.items() for prefix in ("", "np.", "numpy.")},
    **{name: name for name in (*FITTED, *CONTRASTS, *FACTORS, "I", "did", *SHIFTS)},
    **{f"contr.{name.lower()}": name for name in CONTRASTS},
}
Functions = Mapping[str, Callable[..., Any]]


def arity(function: str) -> int | None:
    """How many arguments a NumPy function takes; None for any other function."""
    if function in SMOOTH:
        return SMOOTH[function].nin
    return 1 if function in ROUNDING else None


@dataclass(frozen=True)
class Variable:
    """A column, `lag` periods earlier; a lead has a negative lag."""

    column: str
    lag: int = 0
    text: str = field(default="", compare=False)

    @property
    def name(self) -> str:
        """The variable in messages and tables: "x", or "lag(x, 2)"."""
        return _lagged(quote(self.column), self.lag) if self.lag else self.column


@dataclass(frozen=True)
class CohortCells(Variable):
    """A `did` term: a factor of cohorts by periods, which is made from the column `first` and the panel's time."""

    first: str = ""
    control: str = "notyet"


@dataclass(frozen=True)
class Added(Variable):
    """A column that is computed for the fitted rows and is not in the data, such as a first stage's residual."""


@dataclass(frozen=True)
class Constant:
    """A literal in an expression."""

    value: Any
    text: str = field(default="", compare=False)


@dataclass(frozen=True)
class Call:
    """A function or an operator. `supplied` marks a function that the user passed in."""

    function: str
    args: tuple["Node", ...]
    options: tuple[tuple[str, "Node"], ...] = ()
    supplied: bool = False
    text: str = field(default="", compare=False)

    @property
    def children(self) -> tuple["Node", ...]:
        """The call's arguments, and then its options' values."""
        return (*self.args, *(node for _, node in self.options))


Node = Variable | Constant | Call
Term = tuple[Node, ...]  # the factors of a product


def walk(node: Node) -> Iterator[Node]:
    """An expression, and then all that is in it."""
    yield node
    if isinstance(node, Call):
        for child in node.children:
            yield from walk(child)


def variables_in(*nodes: Node) -> list[Variable]:
    """The variables behind some expressions, each once, in the order written."""
    return list(dict.fromkeys(part for node in nodes for part in walk(node) if isinstance(part, Variable)))


def newest_lags(node: Node) -> dict[str, int]:
    """For each column behind an expression, the smallest lag that it has there."""
    return {variable.column: variable.lag for variable in sorted(variables_in(node), key=lambda v: -v.lag)}


def shifted(node: Node, periods: int) -> Node:
    """The same expression, some periods earlier."""
    if isinstance(node, Constant):
        return node
    if isinstance(node, Variable):
        earlier = Variable(node.column, node.lag + periods)
        return replace(earlier, text=earlier.name)
    args = tuple(shifted(arg, periods) for arg in node.args)
    options = tuple((name, shifted(value, periods)) for name, value in node.options)
    return replace(node, args=args, options=options, text=_lagged(node.text, periods))


def is_call(node: Node, names: Collection[str]) -> TypeGuard[Call]:
    """Whether a node calls one of these functions of the package's own."""
    return isinstance(node, Call) and not node.supplied and node.function in names


def behind(factor: Node) -> Node:
    """`year`, for `i(year)` and `C(year)`."""
    return factor.args[0] if is_call(factor, FACTORS) else factor


def factors_in(terms: Iterable[Term]) -> list[Node]:
    """The expressions in some terms, each once."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def _lagged(text: str, periods: int) -> str:
    function = "lag" if periods > 0 else "lead"
    return f"{function}({text})" if abs(periods) == 1 else f"{function}({text}, {abs(periods)})"
