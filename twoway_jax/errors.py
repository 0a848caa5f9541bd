"""The errors and warnings that the package raises."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from functools import wraps
from inspect import currentframe, signature
from numbers import Integral
from typing import ParamSpec, TypeVar

import numpy as np

from twoway_jax.foreign_names import advice_for

_MOST_BESIDE_ADVICE = 12  # choices; a longer list would bury it
_PASSED_THROUGH = ("twoway_jax", "functools", "contextlib", "dataclasses")
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class TwowayError(ValueError):
    """Something a user can mend. The message names the column, row or option, and says what to do.

    Attributes:
        cause: what is wrong, without the advice, for a note or another error to quote.
        advice: what to do. It is empty where the cause says it all.
    """

    def __init__(self, cause: str = "", advice: str = "") -> None:
        super().__init__(f"{cause} {advice}" if advice else cause)
        self.cause, self.advice = str(cause).removesuffix("."), advice


class Refusal(TwowayError):
    """A method, a covariance or a question does not suit this model. The manual's "What works with what" lists each.

    Attributes:
        reason: the trait of the model that stands in the way, as a clause.
    """

    def __init__(self, subject: str, reason: str = "", advice: str = "") -> None:
        super().__init__(f"{subject}: {reason}." if reason else subject, advice)
        self.reason = reason


class ConvergenceError(TwowayError):
    """An estimator did not reach its estimate, or ran away from it."""


class TwowayWarning(UserWarning):
    """A result was returned, but it needs care."""


def warn(message: str, category: type[Warning] = TwowayWarning) -> None:
    """Warn at the line of the user's code that led here, however deep the call."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_THROUGH:
        frame, level = frame.f_back, level + 1
    for heard in _listeners.get():
        heard.append(str(message))
    warnings.warn(str(message), category, stacklevel=level)


@contextmanager
def heard_warnings() -> Iterator[list[str]]:
    """A list of the package's warnings within this block, which are given as usual."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to a mistyped word, or nothing."""
    by_spelling = {str(choice).lower(): choice for choice in choices}
    near = get_close_matches(str(word).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[near[0]]!r}?" if near else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of an option that is not one of its choices."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        advice = advice_for(option, value)
        choose = "" if advice and len(allowed) > _MOST_BESIDE_ADVICE else f": choose from {', '.join(allowed)}"
        raise TwowayError(f"Unknown {option} {value!r}{choose}.{advice or suggestion(value, allowed)}")


def checks_options(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Answer an unknown keyword with the known ones, or with what to write in its place."""
    parameters = signature(function).parameters.values()
    known = [one.name for one in parameters if one.name not in ("self", "fit") and one.kind is not one.VAR_POSITIONAL]

    @wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for name in options:
            check_choice("option", name, known)
        return function(*arguments, **options)

    return checked


def missing_attribute(owner: object, subject: str, name: str) -> AttributeError:
    """With advice where the name is another package's. Python itself suggests a near spelling."""
    return AttributeError(f"The {subject} has no attribute {name!r}.{advice_for(subject, name)}", name=name, obj=owner)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_count(name: str, value: object, least: int) -> None:
    """Refuse an option that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise TwowayError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TwowayError(f"`{name}` must be True or False, not {value!r}.")


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Caution(str):
    """A note that warns a reader. `brief` is its footnote in a table: by default its first sentence."""

    brief: str

    def __new__(cls, text: str, brief: str | None = None) -> "Caution":
        note = super().__new__(cls, text)
        note.brief = brief or f"{text.partition('. ')[0].removesuffix('.')}."
        return note
