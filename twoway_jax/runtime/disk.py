"""The folder that keeps compiled programs between processes. It holds code that will be run, so it is private."""

import hashlib
import os
import re
import stat
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from twoway_jax.errors import TwowayError, warn
from twoway_jax.runtime.files import replacing

VARIABLE, SIZE_VARIABLE = "TWOWAY_JAX_CACHE", "TWOWAY_JAX_CACHE_MB"
_OFF = ("", "0", "off", "no", "false", "none")
_USUAL_MEGABYTES = 500
_SHARE_BETWEEN_SWEEPS = 0.02  # of the bound. A sweep reads every entry's age, which takes longer than a write
_room: dict["Folder", int] = {}  # the bytes that this process may still write before it sweeps again
_SEAL_SIZE = hashlib.sha256().digest_size
# Nothing else in the folder is ever removed. The second form is that of the entries of version 0.1.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.twjx(\.\w+)?|jit_.*-[0-9a-f]{64}-(cache|atime)")


def chosen_path() -> Path | None:
    """None if the cache is turned off, or there is no home folder to put it in."""
    with suppress(RuntimeError):
        if (chosen := os.environ.get(VARIABLE)) is not None:
            return None if chosen.strip().lower() in _OFF else Path(chosen).expanduser().absolute()
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
        return Path(os.environ.get(variable) or Path.home() / usual) / "twoway-jax"
    return None


def most_bytes() -> int:
    """The cache's bound, which the user may set in megabytes."""
    given = os.environ.get(SIZE_VARIABLE) or str(_USUAL_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d*)?", given):
        raise TwowayError(f"{SIZE_VARIABLE} must be a number of megabytes, such as {_USUAL_MEGABYTES}, not {given!r}.")
    return int(float(given) * 1e6)


def _others_can_write(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # its modes say nothing, and the usual folder is the user's own
        return False
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@dataclass(frozen=True)
class Folder:
    """Bytes by key. Reading and writing never fail: what goes wrong only makes an entry absent."""

    path: Path
    most_bytes: int

    def objection(self) -> str | None:
        """Why the folder must not be used."""
        with suppress(OSError):
            if _others_can_write(self.path.stat()):
                return f"others can write to it. Run `chmod 700` on it, or set {VARIABLE} to a folder of your own"
        return None

    def read(self, key: str) -> bytes | None:
        """An entry's content, or None if it is absent, damaged or open to others."""
        path = self.path / f"{key}.twjx"
        try:
            with path.open("rb") as file:
                if _others_can_write(os.fstat(file.fileno())):
                    return None
                seal, content = file.read(_SEAL_SIZE), file.read()
        except OSError:
            return None
        if seal != _seal(key, content):
            return None
        with suppress(OSError):
            path.touch(0o600)  # an entry's age is that of its last use
        return content

    def write(self, key: str, content: bytes) -> None:
        """Others see the whole entry or none of it."""
        with suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(self.path / f"{key}.twjx", f"{key}.twjx.", 0o600) as file:
                file.write(_seal(key, content) + content)
            _room[self] = _room.get(self, 0) - _SEAL_SIZE - len(content)
            if _room[self] < 0:
                _room[self] = int(_SHARE_BETWEEN_SWEEPS * self.most_bytes)
                self.shrink_to(self.most_bytes - _room[self])

    def entries(self) -> dict[Path, int]:
        """Each file's size, the most recently used first."""
        found = {}
        with suppress(OSError):
            for name in filter(_OWN_FILE.fullmatch, os.listdir(self.path)):
                with suppress(OSError):  # another process has just removed it
                    found[self.path / name] = os.lstat(self.path / name)
        return {path: found[path].st_size for path in sorted(found, key=lambda path: -found[path].st_mtime_ns)}

    def shrink_to(self, n_bytes: int) -> None:
        """Remove the entries that were used longest ago, until the rest fit."""
        total = 0
        for path, size in self.entries().items():
            total += size
            if total > n_bytes or not n_bytes:
                path.unlink(missing_ok=True)


@cache
def _warn_once(message: str) -> None:
    warn(message)


def usable_folder() -> Folder | None:
    """The cache's folder, or None if it is turned off or unsafe."""
    if (path := chosen_path()) is None:
        return None
    folder = Folder(path, most_bytes())
    if (objection := folder.objection()) is not None:
        _warn_once(f"The cache of compiled programs in {path} is not used, because {objection}.")
        return None
    return folder
