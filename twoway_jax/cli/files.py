"""The files that `twoway-jax fit` writes. Whether it can is found out before the fit."""

import os
from argparse import Namespace
from pathlib import Path

from twoway_jax.cli.folder import DOTS_PER_INCH, check_folder, check_writable, write_folder
from twoway_jax.cli.messages import tell
from twoway_jax.cli.results import PLOTS, Results
from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.reporting.report import FORMATS, format_of

_PICTURES = (".pdf", ".png", ".svg", ".eps", ".jpg", ".jpeg")


def _path(name: str) -> Path:
    return Path(os.path.expanduser(name))


def _out_names_a_table(out: str | None) -> bool:
    return out is not None and _path(out).suffix.lower() in FORMATS and not _path(out).is_dir()


def with_out_settled(arguments: Namespace) -> Namespace:
    """`--out table.tex` can only mean `--table table.tex`."""
    if not _out_names_a_table(arguments.out):
        return arguments
    return Namespace(**vars(arguments) | {"out": None, "table": [*(arguments.table or ()), arguments.out]})


def check_files(arguments: Namespace) -> None:
    for name in arguments.table or ():
        format_of(name)
        _check_file(_path(name), arguments)
    for kind, name in arguments.plot or ():
        check_choice("kind of plot", kind, PLOTS)
        if _path(name).suffix.lower() not in _PICTURES:
            raise TwowayError(f"Cannot tell a plot's format from {name}: end the name in {listing(_PICTURES, 6)}.")
        _check_file(_path(name), arguments)
    if arguments.out is not None:
        check_folder(arguments.out, arguments.overwrite, arguments.file)


def _check_file(path: Path, arguments: Namespace) -> None:
    check_writable(path.parent)
    if path.is_dir() or path.resolve() == _path(arguments.file).resolve():
        raise TwowayError(f"{path} is {'a folder' if path.is_dir() else 'the data file'}: choose another name.")
    if path.exists() and not arguments.overwrite:
        raise TwowayError(f"{path} exists: choose another name, or add --overwrite.")


def write_files(results: Results) -> None:
    arguments = results.arguments
    if arguments.out is not None:
        write_folder(results, _path(arguments.out))
        tell("note", f"The results are in {_path(arguments.out)}.")
    for path in map(_path, arguments.table or ()):
        path.parent.mkdir(parents=True, exist_ok=True)
        if format_of(path) == "latex":
            results.table(arguments.ape).to_latex(path, caption=arguments.caption)
        else:
            results.table(arguments.ape).save(path)
    for kind, name in arguments.plot or ():
        _path(name).parent.mkdir(parents=True, exist_ok=True)
        results.plot(results.fits[0], kind).savefig(_path(name), dpi=DOTS_PER_INCH)
