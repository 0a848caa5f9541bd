"""Plain lines on standard error."""

import ast
import re
import shlex
import sys
from argparse import BooleanOptionalAction
from typing import Any

from twoway_jax.cli.arguments import ANSWERS, FURTHER, LIBRARY_OPTIONS, OF_ANSWERS, flag_name

_CLUSTERS = re.compile(r"""(?:vcov=)?\{['"]CRV1['"]: ['"]([^'"]+)['"]\}""")
_VALUE = r"""'[^']*'|"[^"]*"|True|False|\d+(?:\.\d+)?|\{[^{}]*\}|\[[^\[\]]*\]|\([^()]*\)"""
_KEYWORDS = re.compile(rf"(?<![\w(`.-])([a-z_]+)=({_VALUE})")
_METHODS = "|".join([*ANSWERS, *FURTHER, "plot", "summary"])
_CALLS = re.compile(rf"`?(?:\bfit)?\.?\b({_METHODS})\(((?:{_VALUE}|[^()])*+)\)`?")


def tell(kind: str, message: object) -> None:
    """Print a note or an error."""
    print(f"{kind}: {message}", file=sys.stderr)


def show_warning(told: set[str], message: Warning | str, *where: object, **more: object) -> None:
    """In place of `warnings.showwarning`: each warning once, without the source line, which means nothing here."""
    if str(message) not in told:
        told.add(str(message))
        tell("note", in_flags(message))


def _words(value: Any) -> str:
    """A Python value as it is written after a flag."""
    if isinstance(value, dict):
        return ",".join(f"{name}={_words(one)}" for name, one in value.items())
    return ",".join(map(_words, value)) if isinstance(value, list | tuple) else str(value)


def _as_flag(option: str, value: Any) -> str:
    flag, action = flag_name(option), (LIBRARY_OPTIONS | ANSWERS | FURTHER)[option].get("action")
    if value is False:
        return flag_name(f"no_{option}") if action is BooleanOptionalAction else f"no {flag}"
    if value is True:
        return flag
    if action == "append" and isinstance(value, dict | list):
        parts = [{name: one} for name, one in value.items()] if isinstance(value, dict) else value
        return " ".join(_as_flag(option, _words(part)) for part in parts)
    return f"{flag} {shlex.quote(_words(value))}"


def _keyword_as_flag(match: re.Match[str]) -> str:
    is_in_a_call = re.search(r"\w\([^()]*$", match.string[: match.start()])
    try:
        return match[0] if is_in_a_call else _as_flag(match[1], ast.literal_eval(match[2]))
    except (KeyError, SyntaxError, ValueError):  # no flag says it
        return match[0]


def _call_as_flags(match: re.Match[str]) -> str:
    name = match[1]
    try:
        call: Any = ast.parse(f"f({match[2]})", mode="eval").body
        first = [ast.literal_eval(node) for node in call.args]
        options = [_as_flag(one.arg, ast.literal_eval(one.value)) for one in call.keywords]
    except (KeyError, SyntaxError, ValueError):
        return match[0]
    if name == "plot":
        start = [f"--plot {first[0] if first else 'coef'} FILE"]
    elif name == "ape":
        start = ["--ape", *(_as_flag("variables", one) for one in first)]
    else:
        start = [] if name == "summary" else [_as_flag(name, first[0] if first else True)]
    return " ".join(start + options) or match[0]


def in_flags(message: object) -> str:
    """The library's advice as the command would take it: method='mle' becomes --method mle, and att() --att."""
    text = _CALLS.sub(_call_as_flags, _CLUSTERS.sub(r"--cluster \1", str(message)))
    text = re.sub(r"`(\w+)`", lambda name: flag_name(name[1]) if name[1] in FURTHER | OF_ANSWERS else name[0], text)
    return _KEYWORDS.sub(_keyword_as_flag, text).replace("call --", "add --").replace("Call --", "Add --")
