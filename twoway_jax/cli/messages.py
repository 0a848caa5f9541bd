"""Plain lines on standard error."""

import sys


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """In place of `warnings.showwarning`: the source line means nothing to a command's user."""
    tell("note", message)
