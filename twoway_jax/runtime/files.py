"""Write a file whole or not at all, and say in plain words why one cannot be read or written."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from twoway_jax.errors import TwowayError


def unused_name(folder: Path, prefix: str) -> Path:
    """A path for a draft. `tempfile` would try two billion names in a folder that Windows denies."""
    return folder / f"{prefix}{uuid.uuid4().hex[:12]}"


@contextmanager
def replacing(path: Path, prefix: str = ".partial-", mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A draft that takes the file's place in one step, so that an interruption leaves the old one whole."""
    draft = unused_name(path.parent, prefix)
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
        os.replace(draft, path)
    finally:
        with suppress(OSError):  # it is gone, or could not be made, and that error says why
            draft.unlink()


@contextmanager
def on_os_error(what: str) -> Iterator[None]:
    """Turn the system's refusal into an error that starts with `what`, such as "Cannot write a.csv"."""
    try:
        yield
    except OSError as error:
        raise TwowayError(f"{what}: {error.strerror or error}.") from error
