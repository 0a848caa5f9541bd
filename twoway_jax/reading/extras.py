"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from twoway_jax.errors import TwowayError


def import_extra(library: str) -> Any:
    """Import a library of the `files` extra, or say how to install it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise TwowayError(
            f"This format needs {library.replace('_', '-')}. In your checkout of twoway-jax, run: "
            'pip install ".[files]"'
        ) from error
