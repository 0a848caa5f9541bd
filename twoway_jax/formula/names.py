"""A formula's text: columns' names in backticks or in another letter case, and where no bracket or quote is open."""

import itertools
import keyword
import re
from collections.abc import Collection, Iterable, Iterator

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula.spellings import stata_hint

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_HIDDEN = re.compile(r"_quoted_((?:[0-9a-f]{2})*)_")
_CALL = re.compile(r"(?<![\w.])[^\W\d][\w.]*\(")


class Names(dict[str, None]):
    """A frame's column names, which remember the words that matched one of them loosely."""

    def __init__(self, columns: Iterable[str]) -> None:
        super().__init__(dict.fromkeys(columns))
        self.respelled: dict[str, str] = {}

    def notes(self) -> list[str]:
        """A note for each word that was taken for a column of another spelling."""
        return [f"The data have no column {word!r}, so {name!r} was taken." for word, name in self.respelled.items()]


def matches(name: str, columns: Collection[str]) -> list[str]:
    """The column of this name, or else those that differ from it only in letter case and in kinds of spaces."""
    if name in columns:
        return [name]
    folded = name.casefold().split()
    return [column for column in columns if column.casefold().split() == folded]


def find_column(name: str, columns: Collection[str]) -> str:
    """The one column that a name stands for, or an error that suggests the nearest."""
    found = matches(name, columns)
    if len(found) > 1:
        raise TwowayError(f"The data have no column {name!r}, but {listing(map(repr, found))}: write one of these.")
    if not found:
        hint = f" {stata}" if (stata := stata_hint(name, columns)) else suggestion(name, columns)
        raise TwowayError(f"The data have no column {name!r}.{hint}")
    if found[0] != name and isinstance(columns, Names):
        columns.respelled[name] = found[0]
    return found[0]


def words_in(*texts: object) -> set[str]:
    """Whatever in a formula or an option could name a column."""
    words = set()
    for text in (text for text in texts if isinstance(text, str)):
        bare = QUOTED.sub("", hide_backticks(text))
        words |= {text, *map(unhidden, re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=[^=]))", bare))}
    return words


def quote(name: str) -> str:
    """A column's name as a formula must write it: in backticks, unless it is an identifier."""
    return name if name.replace(".", "_").isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def unhidden(word: str) -> str:
    """The name that `hide_backticks` turned into this identifier; any other word stays."""
    hidden = _HIDDEN.fullmatch(word)
    return bytes.fromhex(hidden[1]).decode(errors="replace") if hidden else word


def hide_backticks(text: str) -> str:
    """Turn each name in backticks into an identifier that any parser accepts."""
    return QUOTED.sub(
        lambda m: f"_quoted_{m[0][1:-1].encode(errors='replace').hex()}_" if m[0][0] == "`" else m[0], text
    )


def show_backticks(text: str) -> str:
    """The text with the names that `hide_backticks` replaced put back."""
    return _HIDDEN.sub(lambda m: quote(unhidden(m[0])), text)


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
