"""One formula that stands for several, in fixest's spellings: `y ~ csw(x, z)` is `y ~ x` and `y ~ x + z`."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence

from twoway_jax.errors import TwowayError
from twoway_jax.formula import limits
from twoway_jax.formula.brackets import outer_calls, split_arguments

_STEPS: dict[str, Callable[[list[str]], Iterable[Sequence[str]]]] = {
    "sw": lambda parts: ([part] for part in parts),
    "sw0": lambda parts: [[], *([part] for part in parts)],
    "csw": lambda parts: (parts[: size + 1] for size in range(len(parts))),
    "csw0": lambda parts: (parts[:size] for size in range(len(parts) + 1)),
    "mvsw": lambda parts: (some for size in range(len(parts) + 1) for some in itertools.combinations(parts, size)),
}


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
