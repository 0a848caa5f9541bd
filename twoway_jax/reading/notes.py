"""What a reader chose or left out, such as one of a file's tables.

The notes travel with the frame, and a fit's summary prints them.
"""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion


def notes_of(frame: pd.DataFrame) -> tuple[str, ...]:
    """The notes that a reader left on a frame."""
    notes = frame.attrs.get("notes")
    return notes if isinstance(notes, tuple) and all(isinstance(note, str) for note in notes) else ()


def with_notes(frame: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """The same frame, with these notes after those that it has."""
    if notes:
        frame.attrs["notes"] = (*notes_of(frame), *notes)
    return frame


def is_wanted(column: object, wanted: Collection[str]) -> bool:
    """Whether a column may matter. Where no model is known, all do."""
    return not wanted or str(column).casefold() in {word.casefold() for word in wanted}


def count_wanted(names: Sequence[str], wanted: Collection[str]) -> int:
    """How many of a model's columns a table has, in any letter case."""
    return len({name.casefold() for name in names} & {word.casefold() for word in wanted})


def best_matches(columns: Mapping[str, Sequence[str]], wanted: Collection[str]) -> list[str]:
    """Return the tables that have the most of the wanted columns."""
    found = {table: count_wanted(names, wanted) for table, names in columns.items()}
    return [table for table, count in found.items() if count == max(found.values())]


def only_one(tables: Sequence[str], noun: str, option: str) -> str:
    """The name of the one table that will do; among several, the user must choose."""
    if len(tables) > 1:
        raise TwowayError(
            f"It has several {noun}s ({listing(tables, 20)}): choose one with {option}=, an option of tw.read."
        )
    return tables[0]


def choice_note(chosen: str, tables: Collection[str], noun: str) -> list[str]:
    """The note that says which of a file's tables was read, if it has others."""
    others = [repr(table) for table in tables if table != chosen]
    return [f"The {noun} {chosen!r} was read, and not {listing(others)}."] if others else []


def choose_object(
    columns: Mapping[str, Sequence[str]], object_name: str | None, wanted: Collection[str], noun: str
) -> tuple[str, list[str]]:
    """Return the table that is named, or else the only one that has the wanted columns; and a note of the choice."""
    if object_name is None:
        chosen = only_one(best_matches(columns, wanted), noun, "object_name")
        return chosen, choice_note(chosen, columns, noun)
    if object_name not in columns:
        hint = suggestion(object_name, columns)
        raise TwowayError(f"It holds no {noun} {object_name!r}, only {listing(columns, 20)}.{hint}")
    return object_name, []
