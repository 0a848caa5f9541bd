"""Functions of the coefficients written as text, such as "x / (1 - lag(y))" or "2 * x - z = 1". It is never run."""

import ast
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.evaluation import Evaluator, slope
from twoway_jax.formula.expressions import parse_expression
from twoway_jax.formula.trees import SMOOTH, Call, Node, is_call, variables_in, walk

_PLACEHOLDER = re.compile(r"_coefficient_(\d+)_")


class Restrictions(NamedTuple):
    """matrix @ coefficients = values."""

    matrix: np.ndarray  # (q, p), of full rank
    values: np.ndarray  # (q,)


class Linearised(NamedTuple):
    """Functions of the coefficients at their estimates, as the delta method needs them."""

    values: np.ndarray  # (q,)
    jacobian: np.ndarray  # (q, p)


class _NotLinear(Exception):
    pass


def _with_placeholders(text: str, names: list[str]) -> str:
    """Replace each name by an identifier. Names such as b~z or I(age ** 2) are none, and hold operators."""
    longest_first = sorted(range(len(names)), key=lambda place: -len(names[place]))
    spellings = [r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[place]))) for place in longest_first]
    pattern = r"(?<![\w.])`?(?:" + "|".join(f"({spelling})" for spelling in spellings) + r")`?(?![\w.]|\s*\()"

    def placeholder(match: re.Match[str]) -> str:
        # Names that differ only in their spaces are told apart by them.
        written = match[0].strip("`")
        return (
            f"_coefficient_{names.index(written) if written in names else longest_first[(match.lastindex or 0) - 1]}_"
        )

    return re.sub(pattern, placeholder, text) if names else text


def _linear(node: ast.expr, size: int) -> np.ndarray:
    """(p + 1,): an expression's weight on each coefficient, then its constant."""
    match node:
        case ast.Name(name) if (found := _PLACEHOLDER.fullmatch(name)) and int(found[1]) < size:
            return np.eye(1, size + 1, int(found[1]))[0]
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
    raise _NotLinear


def _smooth_tree(text: str, names: list[str]) -> Node:
    """An expression as the formula's parser reads it, in the coefficients and the functions that have derivatives."""
    tree = parse_expression(text, [f"_coefficient_{place}_" for place in range(len(names))], {})
    if not all(is_call(node, SMOOTH) for node in walk(tree) if isinstance(node, Call)):
        raise SyntaxError
    return tree


def _tangent(tree: Node, coef: np.ndarray) -> np.ndarray:
    """(p + 1,) as `_linear`, for the plane that touches an expression at the estimates."""
    places = {variable: int(_PLACEHOLDER.sub(r"\1", variable.column)) for variable in variables_in(tree)}
    known: dict[Node, Any] = {variable: coef[[place]] for variable, place in places.items()}
    evaluator, gradient = Evaluator(known, np.zeros(1, int), {}, strict=False), np.zeros(len(coef))
    with np.errstate(all="ignore"):
        for variable, place in places.items():
            gradient[place] = np.asarray(slope(tree, variable, evaluator)).item()
        return np.append(gradient, evaluator.numbers(tree).item() - gradient @ coef)


def _plane(part: str, text: str, names: list[str], coef: np.ndarray | None) -> np.ndarray:
    """(p + 1,) for one side of an equation in `text`. Without estimates it must be linear."""
    try:
        try:
            with np.errstate(all="raise"):
                return _linear(ast.parse(part.strip(), mode="eval").body, len(names))
        except _NotLinear:
            tree = _smooth_tree(part, names)
        plane = None if coef is None else _tangent(tree, coef)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise TwowayError(
            f"Cannot read {text!r:.200}. Write it with numbers, + - * / **, smooth functions such as exp and log, "
            f"and the names of the parameters: {listing(names, 30)}."
        ) from None
    if plane is None:
        raise TwowayError(f"Use wald_test for {text!r}: this test takes only linear restrictions.")
    if not np.isfinite(plane).all():
        raise TwowayError(f"{text!r} has no finite value and slope at the estimates. Check its logs, roots and ratios.")
    return plane


def _statements(text: str) -> list[str]:
    """The parts between semicolons, line ends, and the commas that are outside brackets."""
    depth = np.cumsum([(character == "(") - (character == ")") for character in text])
    marked = "".join(";" if one == "," and not inside else one for one, inside in zip(text, depth, strict=True))
    return list(filter(str.strip, re.split("[;\n]", marked)))


def _equations(text: str, names: list[str], coef: np.ndarray | None) -> list[np.ndarray]:
    equations = []
    for statement in _statements(_with_placeholders(text, names)):
        parts = re.split("==?", statement) if "=" in statement else [statement, "0"]
        equations += [left - right for left, right in pairwise(_plane(part, text, names, coef) for part in parts)]
    if not all(equation[:-1].any() for equation in equations):
        raise TwowayError(f"An equation in {text!r} restricts no parameter.")
    return equations


def _texts(given: Any, names: list[str], subject: str, example: str) -> list[str]:
    if not names:
        raise TwowayError("This model has no coefficient, only fixed effects.")
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    texts = list(given) if several else [given]
    if not all(isinstance(text, str) for text in texts):
        raise TwowayError(
            f"{subject} are text, such as {example.format(names[0])!r}, or a list of texts, not {given!r}."
        )
    return texts


def parse_restrictions(
    restrictions: str | Iterable[str], names: list[str], coef: np.ndarray | None = None
) -> Restrictions:
    """Commas part the equations; "a = b = 0" is two of them, and a bare "a" means "a = 0".

    Nonlinear ones need the estimates `coef`, and are replaced by their tangents there, which is the delta method.
    """
    texts = _texts(restrictions, names, "Restrictions", "{} = 0")
    equations = np.array([equation for text in texts for equation in _equations(text, names, coef)])
    if not len(equations):
        raise TwowayError(f"There is no restriction to test: write one, such as '{names[0]} = 0'.")
    matrix = equations[:, :-1]
    if np.linalg.matrix_rank(matrix / np.abs(matrix).max(1, keepdims=True)) < len(matrix):
        raise TwowayError(f"The restrictions {'; '.join(texts)!r} repeat or contradict each other: leave one out.")
    return Restrictions(matrix, -equations[:, -1])


def named_expressions(expressions: Any) -> dict[str, Any]:
    """Each expression by the name of its row: a dict's key, or else its own text."""
    if isinstance(expressions, Mapping):
        return {str(name): text for name, text in expressions.items()}
    several = isinstance(expressions, Iterable) and not isinstance(expressions, str)
    return {str(text): text for text in (expressions if several else [expressions])}


def linearise(expressions: str | Iterable[str], names: list[str], coef: np.ndarray) -> Linearised:
    """The value and the gradient of each expression at the estimates."""
    planes = []
    for text in _texts(expressions, names, "Functions of the coefficients", "exp({}) - 1"):
        if "=" in (readable := _with_placeholders(text, names)):
            raise TwowayError(f"To test the equation {text!r}, use wald_test. `combine` takes an expression without =.")
        planes.append(_plane(readable, text, names, coef))
        if not planes[-1][:-1].any():
            raise TwowayError(f"{text!r} does not change with any parameter, so it has no standard error.")
    if not planes:
        raise TwowayError(f"There is no expression to estimate: write one, such as 'exp({names[0]}) - 1'.")
    jacobian = np.array(planes)[:, :-1]
    return Linearised(jacobian @ coef + np.array(planes)[:, -1], jacobian)
