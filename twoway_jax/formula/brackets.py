"""Cutting a formula's text where no bracket or quote is open."""

import itertools
import re
from collections.abc import Iterator

from twoway_jax.errors import TwowayError
from twoway_jax.formula.names import QUOTED, show_backticks

_CALL = re.compile(r"(?<![\w.])[^\W\d][\w.]*\(")


def outline(text: str) -> str:
    """The text with all that is inside quotes or brackets blanked out."""
    depth, shown = 0, []
    for character in _without_quotes(text):
        depth -= character in ")]}"
        if depth < 0:
            break
        shown.append("#" if depth else character)
        depth += character in "([{"
    if depth:
        raise TwowayError(f"The brackets in {show_backticks(text)[:200]!r} do not match.")
    return "".join(shown)


def split_outside(text: str, separator: str) -> list[str]:
    """The pieces between the separators that are inside no quotes or brackets."""
    return _cut(text, [place for place, character in enumerate(outline(text)) if character == separator])


def split_arguments(text: str) -> list[str]:
    """The pieces between a call's commas. Brackets that do not match are left for the parser to report."""
    bare = _without_quotes(text)
    depths = itertools.accumulate((sign in "([") - (sign in ")]") for sign in bare)
    return _cut(text, [place for place, depth in enumerate(depths) if not depth and bare[place] == ","])


def outer_calls(text: str) -> Iterator[tuple[int, int]]:
    """Where each call that is not inside another starts and ends."""
    bare, end = _without_quotes(text), 0
    while call := _CALL.search(bare, end):
        depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in bare[call.end() - 1 :])
        end = next((call.end() + place for place, depth in enumerate(depths) if not depth), len(bare))
        yield call.start(), end


def _without_quotes(text: str) -> str:
    return QUOTED.sub(lambda found: "#" * len(found[0]), text)


def _cut(text: str, places: list[int]) -> list[str]:
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise([-1, *places, len(text)])]
