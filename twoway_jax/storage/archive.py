"""The container of a saved fit: a zip of one JSON document and the .npy arrays that it points to."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from twoway_jax.errors import TwowayError
from twoway_jax.runtime.files import on_os_error, replacing
from twoway_jax.storage.migrations import migrated

FORMAT = 3
_DOCUMENT = "twoway_jax.json"
_FIRST_NAME = slice(30, 30 + len(_DOCUMENT))  # where a zip spells its first member's name
_ARRAY = "$array"


def as_path(path: Any) -> Path:
    """The path of a saved fit, with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TwowayError(f"A saved fit needs a file's path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _write_zip(file: IO[bytes], document: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"{len(arrays)}.npy"
        arrays[name] = np.asarray(value)
        return {_ARRAY: name}

    text = json.dumps({"format": FORMAT, **document}, default=set_aside)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, text)
        for name, values in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def write(path: Path, document: dict[str, Any]) -> None:
    """Write a document whose leaves may be arrays. An earlier file stays whole until the new one is complete."""
    with on_os_error(f"Cannot write {path}"), replacing(path) as file:
        _write_zip(file, document)
        file.flush()
        os.fsync(file.fileno())


def _read_zip(path: Path, file: IO[bytes]) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        text = archive.read(_DOCUMENT)
        if (found := json.loads(text)["format"]) > FORMAT:
            raise TwowayError(
                f"{path} has format {found}, from a newer twoway_jax; this one reads up to format {FORMAT}. Upgrade it."
            )

        def fetch(entry: dict[str, Any]) -> Any:
            if list(entry) != [_ARRAY]:
                return entry
            return np.lib.format.read_array(io.BytesIO(archive.read(entry[_ARRAY])), allow_pickle=False)

        return migrated(json.loads(text, object_hook=fetch))


def read(path: Path) -> dict[str, Any]:
    """A saved document, in the current format."""
    with on_os_error(f"Cannot read {path}"):
        file = path.open("rb")
    with file:
        start = file.read(_FIRST_NAME.stop)
        try:
            return _read_zip(path, file)
        except TwowayError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            KeyError,
            TypeError,
            ValueError,
        ) as error:
            if b"PK\x03\x04".startswith(start[:4]) and _DOCUMENT.encode().startswith(start[_FIRST_NAME]):
                raise TwowayError(f"{path} is cut off or damaged: copy it again, or save the fit anew.") from error
            raise TwowayError(f"{path} is not a saved fit: `load` opens only what `Fit.save` wrote.") from error
