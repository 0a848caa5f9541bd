"""JAX's persistent compilation cache, which lets a second run of the command skip compiling."""

import os
import sys
import tempfile
from pathlib import Path

import jax

from twoway_jax.cli.messages import tell

VARIABLE = "TWOWAY_JAX_CACHE"


def cache_folder() -> Path | None:
    """None if the cache is turned off."""
    if (chosen := os.environ.get(VARIABLE)) is not None:
        return Path(chosen).expanduser() if chosen else None
    variable, usual = {"win32": ("LOCALAPPDATA", "AppData/Local"), "darwin": ("XDG_CACHE_HOME", "Library/Caches")}.get(
        sys.platform, ("XDG_CACHE_HOME", ".cache")
    )
    return Path(os.environ.get(variable) or Path.home() / usual) / "twoway-jax"


def use_compilation_cache() -> None:
    try:
        if (folder := cache_folder()) is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds machine code that will be run
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError) as error:  # RuntimeError: no home folder
        tell("note", f"Running without the compilation cache ({error}). Set {VARIABLE} to a folder you can write to.")
        folder = None
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
