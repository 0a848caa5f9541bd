"""Linear restrictions written as text, such as "lag(y) = 0, 2 * x - z = 1". The text is read, never run."""

import ast
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from twoway_jax.errors import TwowayError, listing


class Restrictions(NamedTuple):
    """matrix @ coefficients = values."""

    matrix: np.ndarray  # (q, p), of full rank
    values: np.ndarray  # (q,)


def _with_placeholders(text: str, names: list[str]) -> str:
    """Replace each name by `_[position]`. Names such as b~z or I(age ** 2) are no identifiers, and hold operators."""
    longest_first = sorted(range(len(names)), key=lambda place: -len(names[place]))
    spellings = [r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[place]))) for place in longest_first]
    pattern = r"(?<![\w.])`?(?:" + "|".join(f"({spelling})" for spelling in spellings) + r")`?(?![\w.])"

    def placeholder(match: re.Match[str]) -> str:
        # Names that differ only in their spaces are told apart by them.
        written = match[0].strip("`")
        return f"_[{names.index(written) if written in names else longest_first[(match.lastindex or 0) - 1]}]"

    return re.sub(pattern, placeholder, text)


def _linear(node: ast.expr, size: int) -> np.ndarray:
    """(p + 1,): an expression's weight on each coefficient, then its constant."""
    match node:
        case ast.Subscript(ast.Name("_"), ast.Constant(int(place))) if place < size:
            return np.eye(1, size + 1, place)[0]
        case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
            return float(number) * np.eye(1, size + 1, size)[0]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _linear(operand, size)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, size), _linear(second, size)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return right[-1] * left
                case ast.Div() if right[-1] and not right[:-1].any():
                    return left / right[-1]
    raise SyntaxError


def _equations(text: str, names: list[str]) -> list[np.ndarray]:
    equations = []
    try:
        for statement in filter(str.strip, re.split("[,;\n]", _with_placeholders(text, names))):
            parts = re.split("==?", statement) if "=" in statement else [statement, "0"]
            with np.errstate(all="raise"):
                sides = [_linear(ast.parse(part.strip(), mode="eval").body, len(names)) for part in parts]
                equations += [left - right for left, right in pairwise(sides)]
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise TwowayError(
            f"Cannot read the restriction {text!r}. Write linear equations, as in '{names[0]} = 0', "
            f"in the names of the parameters: {listing(names, 30)}."
        ) from None
    if not all(equation[:-1].any() for equation in equations):
        raise TwowayError(f"An equation in {text!r} restricts no parameter.")
    return equations


def parse_restrictions(restrictions: str | Iterable[str], names: list[str]) -> Restrictions:
    """Commas part the equations; "a = b = 0" is two of them, and a bare "a" means "a = 0"."""
    several = isinstance(restrictions, Iterable) and not isinstance(restrictions, str | Mapping)
    texts: list[Any] = list(restrictions) if several else [restrictions]
    if not all(isinstance(text, str) for text in texts):
        raise TwowayError(f"Restrictions are text, such as '{names[0]} = 0', or a list of texts, not {restrictions!r}.")
    equations = np.array([equation for text in texts for equation in _equations(text, names)])
    if not len(equations):
        raise TwowayError(f"There is no restriction to test: write one, such as '{names[0]} = 0'.")
    matrix = equations[:, :-1]
    if np.linalg.matrix_rank(matrix / np.abs(matrix).max(1, keepdims=True)) < len(matrix):
        raise TwowayError(f"The restrictions {'; '.join(texts)!r} repeat or contradict each other: leave one out.")
    return Restrictions(matrix, -equations[:, -1])
