"""Ranges of lags, spelled out before the terms are read: `lag(x, 1:2)` is `(lag(x, 1) + lag(x, 2))`."""

import ast
import itertools
import math
import re
from collections.abc import Collection
from typing import Any

from twoway_jax.errors import TwowayError
from twoway_jax.formula import limits
from twoway_jax.formula.brackets import outer_calls
from twoway_jax.formula.expressions import parse_expression
from twoway_jax.formula.functions import SHIFTS
from twoway_jax.formula.names import QUOTED, show_backticks
from twoway_jax.formula.trees import Constant

_RANGE = re.compile(QUOTED.pattern + r"|(?<=[(,=])(\s*)(-?\d{1,9})\s*:\s*(-?\d{1,9})(?=\s*[,)])")


def spell_out_ranges(text: str, supplied: Collection[str]) -> str:
    """`supplied` names the user's own functions, which may be called lead or diff."""
    text = _RANGE.sub(lambda found: found[0] if found[2] is None else _as_list(found), text)
    for start, end in reversed(list(outer_calls(text))):
        if calls := _for_each_lag(text[start:end], supplied):
            is_summand = text[:start].rstrip()[-1:] in "+" and text[end:].lstrip()[:1] in "+"
            in_sum = " + ".join(calls)
            text = text[:start] + (in_sum if is_summand else f"({in_sum})") + text[end:]
    return text


def _as_list(found: re.Match[str]) -> str:
    first, last = int(found[2]), int(found[3])
    _check_count(abs(last - first) + 1, found[0].strip())
    step = 1 if last >= first else -1
    return f"{found[1]}{list(range(first, last + step, step))}"


def _check_count(count: int, text: str) -> None:
    if not 0 < count <= limits.MAX_DESIGN_COLUMNS:
        raise TwowayError(
            f"{show_backticks(text)[:200]!r} stands for {count:,} values; give 1 to {limits.MAX_DESIGN_COLUMNS:,}."
        )


def _for_each_lag(text: str, supplied: Collection[str]) -> list[str]:
    """The call with each choice of the lags that it lists; empty if it lists none."""
    try:
        tree = ast.parse(text, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []  # reading the term will say what is wrong
    listed = {call: steps for call in ast.walk(tree) if (steps := _steps(call, supplied)) is not None}
    if not listed:
        return []
    _check_count(math.prod(map(len, listed.values())), text)
    choices = (dict(zip(listed, steps, strict=True)) for steps in itertools.product(*listed.values()))
    return [ast.unparse(_with_steps(tree, choice)) for choice in choices]


def _steps(tree: ast.AST, supplied: Collection[str]) -> tuple[int, ...] | None:
    match tree:
        case (
            ast.Call(func=ast.Name(id=name), args=[_, given], keywords=[])
            | ast.Call(func=ast.Name(id=name), args=[_], keywords=[ast.keyword(arg="k", value=given)])
        ) if name in SHIFTS and name not in supplied and isinstance(given, ast.List | ast.Tuple | ast.Call):
            steps = parse_expression(ast.unparse(given), (), {})
            if isinstance(steps, Constant) and all(type(step) is int for step in steps.value):
                return steps.value
    return None


def _with_steps(tree: Any, choice: dict[ast.AST, int]) -> Any:
    """A copy of a syntax tree, or of a list of them, with one step in each call that listed several."""
    if isinstance(tree, list):
        return [_with_steps(part, choice) for part in tree]
    if not isinstance(tree, ast.AST):
        return tree
    if not isinstance(tree, ast.Call) or tree not in choice:
        return type(tree)(**{name: _with_steps(part, choice) for name, part in ast.iter_fields(tree)})
    name, step, inner = ast.unparse(tree.func), choice[tree], _with_steps(tree.args[0], choice)
    if name != "diff" and step < 0:
        name, step = "lead" if name == "lag" else "lag", -step
    if name != "diff" and step == 0:
        return inner if isinstance(inner, ast.Name | ast.Call) else ast.Call(ast.Name("I"), [inner], [])
    return ast.Call(ast.Name(name), [inner, ast.Constant(step)], [])
