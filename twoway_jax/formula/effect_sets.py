"""Reading what groups rows, and the sets of effects after the bar: `id`, `region^year`, `id[x1, x2]` and `id[[x]]`."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from twoway_jax.errors import TwowayError
from twoway_jax.formula.expressions import column_named, parse_expression
from twoway_jax.formula.names import hide_backticks, show_backticks, split_outside
from twoway_jax.formula.trees import Functions, Node, variables_in

_MOST_SLOPES = 6  # in one set: the algebra on a group's effects is written out entry by entry

_SET = re.compile(r"(?P<key>[\w.]+(?:\s*\^\s*[\w.]+)*)\s*(?:\[\s*\[(?P<alone>.*)\]\s*\]|\[(?P<beside>.*)\])?")


@dataclass(frozen=True)
class Key:
    """The columns whose combinations are the groups of a set: one, or several as in a^b."""

    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        """The key as a formula writes it."""
        return "^".join(self.columns)

    @property
    def is_interacted(self) -> bool:
        """Whether the key combines several columns."""
        return len(self.columns) > 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and set(self.columns) == set(other.columns)

    def __hash__(self) -> int:
        return hash(frozenset(self.columns))


def parse_key(text: object, columns: Collection[str], role: str) -> Key:
    """`role` names the text in a message: "unit=", "A cluster"."""
    if isinstance(text, str) and text in columns:
        return Key((text,))
    words = [word.strip() for word in hide_backticks(text).split("^")] if isinstance(text, str) else [""]
    if not all(words):
        raise TwowayError(f"{role} must name a column, or several joined by '^' as in 'a^b', not {text!r}.")
    return Key(tuple(dict.fromkeys(column_named(word, columns).column for word in words)))


@dataclass(frozen=True)
class Slopes:
    """What each group of one set has: a slope on each of some expressions, and usually an intercept."""

    variables: tuple[Node, ...] = ()
    has_intercept: bool = True

    def __or__(self, other: "Slopes") -> "Slopes":
        return Slopes(tuple(dict.fromkeys(self.variables + other.variables)), self.has_intercept or other.has_intercept)

    def beyond(self, other: "Slopes") -> "Slopes":
        """The effects that the other has not."""
        variables = tuple(variable for variable in self.variables if variable not in other.variables)
        return Slopes(variables, self.has_intercept and not other.has_intercept)

    def spelled(self, key: Key) -> str:
        """The set as a formula writes it."""
        inside = ", ".join(variable.text for variable in self.variables)
        return key.name + (f"[[{inside}]]" if not self.has_intercept else f"[{inside}]" if inside else "")


NO_EFFECTS = Slopes(has_intercept=False)


def parse_sets(text: str, columns: Collection[str], functions: Functions) -> tuple[tuple[Key, ...], dict[Key, Slopes]]:
    """The sets in their order, and the slopes of those that have any. `id + id[[x]]` is the one set `id[x]`."""
    written = [_parse_set(piece, text, columns, functions) for piece in split_outside(text, "+")]
    sets: list[Key] = []
    slopes = {key: NO_EFFECTS for key, effects in written if effects.variables}
    for key, effects in written:
        if key not in slopes or key not in sets:
            sets.append(key)
        if key in slopes:
            slopes[key] |= effects
    if len(sets) == 2 and sets[0].columns == sets[1].columns:
        raise TwowayError(f"After '|' come two different columns, not {show_backticks(text)!r}.")
    for key, effects in slopes.items():
        if len(effects.variables) > _MOST_SLOPES:
            raise TwowayError(f"{key.name} has {len(effects.variables)} slopes; a set may have at most {_MOST_SLOPES}.")
    return tuple(sets), slopes


def _parse_set(piece: str, text: str, columns: Collection[str], functions: Functions) -> tuple[Key, Slopes]:
    is_stata = piece.startswith("i.") and piece not in columns
    if is_stata or not (found := _SET.fullmatch(piece)):
        raise TwowayError(
            "After '|' come columns joined by '+', as in '| id + year', '| id + region^year' or '| id[year] + year', "
            f"not {show_backticks(text)!r}.{_set_hint(show_backticks(piece))}"
        )
    key, inside = parse_key(found["key"], columns, "A set of effects"), found["alone"] or found["beside"]
    if found["alone"] is None and found["beside"] is None:
        return key, Slopes()
    words = split_outside(inside or "", ",")
    if not all(words) or any(len(split_outside(word, "+")) > 1 for word in words):
        raise TwowayError(
            f"In {show_backticks(piece)}, list the variables that get a slope with commas, as in {key.name}[x1, x2]. "
            "For one slope on a sum, write I(x1 + x2)."
        )
    variables = tuple(dict.fromkeys(parse_expression(word, columns, functions) for word in words))
    if not all(map(variables_in, variables)):
        raise TwowayError(f"A slope in {show_backticks(piece)} uses no column. Put a name like `2020` in backticks.")
    return key, Slopes(variables, found["alone"] is None)


def _set_hint(piece: str) -> str:
    piece = re.sub(r"(?<![\w.])i\.", "", piece)
    if found := re.fullmatch(r"(\w+)(##?)c\.(\w+)", piece) or re.fullmatch(r"c\.(?P<x>\w+)(##?)(\w+)", piece):
        group, marks, variable = found.groups()[:: -1 if "x" in found.groupdict() else 1]
        return f" For a slope for each group, write {group}{f'[{variable}]' if marks == '##' else f'[[{variable}]]'}."
    if re.fullmatch(r"[\w.]+(\s*[:*#]+\s*[\w.]+)+", piece):
        return f" For an effect for each combination, write {re.sub(r'[:*# ]+', '^', piece)}."
    if found := re.fullmatch(r"(?:(?:C|factor|i)\()?([\w.]+)\)?", piece):
        return f" Write {found[1]}: each is a factor already."
    return ""
