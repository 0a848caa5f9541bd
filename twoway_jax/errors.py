"""The errors and warnings that the package raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral

import numpy as np


class TwowayError(ValueError):
    """Something a user can mend. The message names the column, row or option, and says what to do."""


class ConvergenceError(TwowayError):
    """An estimator did not reach its estimate, or ran away from it."""


class TwowayWarning(UserWarning):
    """A result was returned, but it needs care."""


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to a mistyped word, or nothing."""
    by_spelling = {str(choice).lower(): choice for choice in choices}
    near = get_close_matches(str(word).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[near[0]]!r}?" if near else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of an option that is not one of its choices."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise TwowayError(f"Unknown {option} {value!r}: choose from {', '.join(allowed)}.{suggestion(value, allowed)}")


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise TwowayError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TwowayError(f"`{name}` must be True or False, not {value!r}.")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
