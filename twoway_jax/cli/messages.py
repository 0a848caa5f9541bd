"""Plain lines on standard error."""

import re
import shlex
import sys
from argparse import BooleanOptionalAction

from twoway_jax.cli.arguments import LIBRARY_OPTIONS, flag_name

_CLUSTERS = re.compile(r"""(?:vcov=)?\{['"]CRV1['"]: ['"]([^'"]+)['"]\}""")
_KEYWORDS = re.compile(r"""(?<![\w(`.-])([a-z_]+)=(?:'([^']*)'|"([^"]*)"|(True|False|\d+(?:\.\d+)?))""")


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """In place of `warnings.showwarning`: the source line means nothing to a command's user."""
    tell("note", in_flags(message))


def in_flags(message: object) -> str:
    """The library's advice as the command would take it: method='mle' becomes --method mle."""

    def as_flag(match: re.Match[str]) -> str:
        option, value = match[1], match[match.lastindex or 0]
        is_in_a_call = re.search(r"\w\([^()]*$", match.string[: match.start()])
        if option not in LIBRARY_OPTIONS or is_in_a_call:
            return match[0]
        if match[4] == "False":
            can_be_negated = LIBRARY_OPTIONS[option].get("action") is BooleanOptionalAction
            return flag_name(f"no_{option}") if can_be_negated else f"no {flag_name(option)}"
        return flag_name(option) + ("" if match[4] == "True" else f" {shlex.quote(value)}")

    return _KEYWORDS.sub(as_flag, _CLUSTERS.sub(r"--cluster \1", str(message)))
