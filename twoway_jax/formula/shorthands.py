"""Shorthands that are spelled out before a formula is read.

One formula may stand for several, in fixest's spellings: `y ~ csw(x, z)` is `y ~ x` and `y ~ x + z`. And one term may
stand for a range of lags: `lag(x, 1:2)` is `(lag(x, 1) + lag(x, 2))`.
"""

import ast
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from twoway_jax.errors import TwowayError
from twoway_jax.formula import limits
from twoway_jax.formula.expressions import parse_expression
from twoway_jax.formula.names import QUOTED, outer_calls, show_backticks, split_arguments
from twoway_jax.formula.trees import SHIFTS, Constant

_STEPS: dict[str, Callable[[list[str]], Iterable[Sequence[str]]]] = {
    "sw": lambda parts: ([part] for part in parts),
    "sw0": lambda parts: [[], *([part] for part in parts)],
    "csw": lambda parts: (parts[: size + 1] for size in range(len(parts))),
    "csw0": lambda parts: (parts[:size] for size in range(len(parts) + 1)),
    "mvsw": lambda parts: (some for size in range(len(parts) + 1) for some in itertools.combinations(parts, size)),
}
_RANGE = re.compile(QUOTED.pattern + r"|(?<=[(,=])(\s*)(-?\d{1,9})\s*:\s*(-?\d{1,9})(?=\s*[,)])")


def formulas_in(formula: str, supplied: Collection[str] = ()) -> list[str]:
    """Every formula that one stands for; itself alone if it has no steps. `supplied` names the user's own functions."""
    formulas, waiting = [], [formula]
    while waiting and len(formula) <= limits.MAX_FORMULA_LENGTH:
        text = waiting.pop()
        if steps := _first_steps(text, supplied):
            waiting += reversed(steps)
        else:
            formulas.append(text)
        if len(formulas) + len(waiting) > limits.MAX_MODELS:
            raise TwowayError(f"The formula stands for more than {limits.MAX_MODELS} models. Take fewer steps.")
    return list(dict.fromkeys(formulas)) or [formula]


def _first_steps(text: str, supplied: Collection[str]) -> list[str]:
    """The text with each choice for its first stepwise call; empty if it has none."""
    for start, end in outer_calls(text):
        before, after = text[:start].rstrip(), text[end:].lstrip()
        name, _, inside = text[start:end].partition("(")
        is_outcome = not before and after.startswith("~")
        steps = _STEPS.get("sw" if is_outcome and name == "c" else name)
        if steps is None or name in supplied or not inside.endswith(")"):
            continue
        parts = split_arguments(inside[:-1])
        if not all(parts) or (is_outcome and name not in ("c", "sw")):
            raise TwowayError(f"Cannot read {text[start:end]!r}. Write c(y1, y2) ~ x + csw(z, w) | id + year.")
        is_summand = is_outcome or (before.endswith(("~", "+", "|")) and after[:1] in "+|")
        choices = itertools.islice(steps(parts), limits.MAX_MODELS + 1)
        return [_joined(before, " + ".join(choice), after, is_summand) for choice in choices]
    return []


def _joined(before: str, terms: str, after: str, is_summand: bool) -> str:
    if not is_summand:
        if not terms:
            raise TwowayError("A step without terms cannot be part of a product. Use sw() or csw() there.")
        terms = terms if re.fullmatch(r"[\w.]+", terms) else f"({terms})"
    elif not terms and before.endswith("+"):
        before = before[:-1].rstrip()
    elif not terms and after.startswith("+"):
        after = after[1:].lstrip()
    elif not terms and before.endswith("|"):
        raise TwowayError("Every model needs fixed effects. After the |, write id + sw0(year), or csw(id, year).")
    elif not terms:
        terms = "1"
    return " ".join(filter(None, [before, terms, after]))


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
