"""The `twoway-jax` command. Results go to standard output, and all else to standard error."""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from io import TextIOWrapper

from twoway_jax.cli.arguments import parse
from twoway_jax.cli.messages import in_flags, show_warning, tell
from twoway_jax.errors import TwowayError, TwowayWarning, counted
from twoway_jax.runtime import disk

BAD_INPUT = 2
INTERRUPTED = 130  # a shell's codes for SIGINT and SIGPIPE
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal lacks must not lose the results
    if argv is None:  # the process is ours: spare the collector the libraries' objects, now and at the exit
        gc.freeze()
        gc.set_threshold(50_000)
    try:
        code = _parse_and_run(argv)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        if argv is None:  # the process is ours, and shutting Python down under a running compilation would crash it
            os._exit(INTERRUPTED)
        return INTERRUPTED
    except BrokenPipeError:
        _abandon_output()
        return PIPE_CLOSED
    except TwowayError as error:
        tell("error", in_flags(error))
    except MemoryError:
        tell("error", "Out of memory. Fit fewer rows or terms, or keep fewer draws.")
    except OSError as error:
        tell("error", f"{error.filename or 'Cannot write the output'}: {error.strerror or error}.")
        if error.filename is None:
            _abandon_output()
    return BAD_INPUT


def _abandon_output() -> None:
    """Python flushes standard output once more as it exits, and would report the same failure."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _parse_and_run(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(argv)
    except SystemExit as stop:  # argparse has printed the help, the version or its complaint
        return int(stop.code or 0)
    with warnings.catch_warnings(action="default", category=TwowayWarning):
        warnings.showwarning = partial(show_warning, set())
        _run(arguments)
    return 0


def _run(arguments: Namespace) -> None:
    """Each command imports only what it needs."""
    if arguments.command in ("fit", "show"):
        from twoway_jax.cli.fitting import fit_file, show_saved

        (fit_file if arguments.command == "fit" else show_saved)(arguments)
    elif arguments.command == "cache":
        print(cache_command(arguments.clear or arguments.action == "clear"))
    elif arguments.command == "run":
        from twoway_jax.simulation.config import run

        given = {"data": arguments.data, "out": arguments.out, "replications": arguments.replications}
        print(run(arguments.config, **given, progress=True))
    else:
        from twoway_jax.cli.demo import demo

        for part in demo(arguments.real):
            print(part, end="\n\n", flush=True)


def cache_command(clear: bool) -> str:
    """What the cache of compiled programs holds, or what clearing it removed."""
    if (path := disk.chosen_path()) is None:
        return f"The cache is off. Set {disk.VARIABLE} to a folder to turn it on."
    folder = disk.Folder(path, disk.most_bytes())
    entries = folder.entries()
    contents = f"{counted(len(entries), 'file')}, {sum(entries.values()) / 1e6:,.1f} MB"
    if clear:
        folder.shrink_to(0)
        return f"Removed {contents}, from {path}."
    lines = [f"Folder: {path}", f"Holds:  {contents}, of at most {folder.most_bytes / 1e6:,.0f} MB"]
    nearest = next(place for place in (path, *path.parents) if os.path.exists(place))
    if (objection := folder.objection()) is not None:
        lines.append(f"It is not used, because {objection}.")
    elif not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        lines.append(f"It cannot be written to, so new programs are not kept. Set {disk.VARIABLE} to another folder.")
    return "\n".join(lines)
