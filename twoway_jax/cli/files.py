"""The files and the folder that `twoway-jax fit` and `show` write. Whether it can is found out before the fit."""

import os
import shutil
from argparse import Namespace
from pathlib import Path

import pandas as pd

from twoway_jax.api.events import event_names
from twoway_jax.api.questions import ask, predictions
from twoway_jax.api.result import Fit
from twoway_jax.cli.arguments import ANSWERS, FURTHER, given
from twoway_jax.cli.messages import tell
from twoway_jax.cli.options import options_for
from twoway_jax.cli.results import Results
from twoway_jax.errors import TwowayError, listing
from twoway_jax.reporting.formats import DOTS_PER_INCH, frame_csv
from twoway_jax.reporting.grid import FORMATS, format_of
from twoway_jax.runtime.files import on_os_error, unused_name

_PICTURES = (".pdf", ".png", ".svg", ".eps", ".jpg", ".jpeg")
_ASKED_FOR = ("att", "margins", "combine", "long_run", "check")  # the replies that are tables
RESULT_FILES = (
    *("fit.twj", "summary.txt", "table.html", "table.tex"),
    *("coef.csv", "ape.csv", "effects.csv", "dropped.csv", "diagnostics.csv"),
    *(f"{name}.csv" for name in _ASKED_FOR),
    *("coef.png", "ape.png", "event.png", "effects.png", "trace.png"),
)
_EACH_FIT = "fit-{}"  # the folders for several formulas


def _path(name: str) -> Path:
    return Path(os.path.expanduser(name))


def _out_names_a_table(out: str | None) -> bool:
    return out is not None and _path(out).suffix.lower() in FORMATS and not _path(out).is_dir()


def with_out_settled(arguments: Namespace) -> Namespace:
    """`--out table.tex` can only mean `--table table.tex`."""
    if not _out_names_a_table(arguments.out):
        return arguments
    return Namespace(**vars(arguments) | {"out": None, "table": [*(arguments.table or ()), arguments.out]})


def check_files(arguments: Namespace, inputs: list[str]) -> None:
    """Refuse the files that cannot be written, or would replace one of the `inputs`."""
    inputs, names = [*inputs, *filter(None, [arguments.new])], list(arguments.table or ())
    for name in names:
        format_of(name)
    for _, name in arguments.plot or ():
        if _path(name).suffix.lower() not in _PICTURES:
            raise TwowayError(f"Cannot tell a plot's format from {name}: end the name in {listing(_PICTURES, 6)}.")
        names.append(name)
    if arguments.predict is not None:
        if _path(arguments.predict).suffix.lower() != ".csv":
            raise TwowayError(f"--predict takes the .csv file to write, not {arguments.predict}. Rows go in --new.")
        names.append(arguments.predict)
    paths, read = [_path(name).resolve() for name in names], [_path(name).resolve() for name in inputs]
    for path in map(_path, names):
        if paths.count(path.resolve()) > 1:
            raise TwowayError(f"Two results would be written to {path}: give each its own file.")
        _check_file(path, arguments, read)
    if arguments.out is not None:
        check_folder(arguments.out, arguments.overwrite, read)


def _check_file(path: Path, arguments: Namespace, inputs: list[Path]) -> None:
    check_writable(path.parent)
    if path.is_dir() or path.resolve() in inputs:
        raise TwowayError(f"{path} is {'a folder' if path.is_dir() else 'the data file'}: choose another name.")
    if path.exists() and not arguments.overwrite:
        raise TwowayError(f"{path} exists: choose another name, or add --overwrite.")


def _in_its_folder(name: str) -> Path:
    """The path of a file to write, once its folder is there."""
    (path := _path(name)).parent.mkdir(parents=True, exist_ok=True)
    return path


def write_files(results: Results) -> None:
    """Write the folder, the tables, the plots and the predictions that the flags name."""
    arguments = results.arguments
    if arguments.out is not None:
        write_folder(results, _path(arguments.out))
        tell("note", f"The results are in {_path(arguments.out)}.")
    for path in map(_in_its_folder, arguments.table or ()):
        if format_of(path) == "latex":
            results.table(arguments.ape).to_latex(path, caption=arguments.caption)
        else:
            results.table(arguments.ape).save(path)
    for kind, name in arguments.plot or ():
        results.plot(next(iter(results.fits.values())), kind).savefig(_in_its_folder(name), dpi=DOTS_PER_INCH)
    if arguments.predict is not None:
        text = frame_csv(predictions(results.fits, options_for(arguments, "predict")))
        _in_its_folder(arguments.predict).write_text(text, encoding="utf-8")


def _earlier_results(folder: Path, overwrite: bool) -> list[Path]:
    folders = [folder, *sorted(folder.glob(_EACH_FIT.format("[1-9]*")))]
    earlier = [one / name for one in folders for name in RESULT_FILES if os.path.lexists(one / name)]
    if earlier and not overwrite:
        names = listing((path.relative_to(folder) for path in earlier), 3)
        raise TwowayError(f"{folder} holds earlier results ({names}): choose another folder, or add --overwrite.")
    return earlier


def check_writable(folder: Path) -> None:
    """Find out, leaving nothing behind, that the folder can be made and written to."""
    with on_os_error(f"Cannot write to {folder}"):
        nearest = next(path for path in (folder, *folder.parents) if path.is_symlink() or path.exists())
        if not nearest.is_dir():
            raise TwowayError(f"Cannot write to {folder}: {nearest} is not a folder.")
        (probe := unused_name(nearest, ".probe-")).touch(exist_ok=False)
        probe.unlink()


def check_folder(name: str, overwrite: bool, inputs: list[Path]) -> None:
    """Refuse a folder that cannot take the results, or where they would replace one of the `inputs`."""
    if not name:
        raise TwowayError("--out is empty: name a folder.")
    check_writable(folder := _path(name))
    for path in _earlier_results(folder, overwrite):
        if path.is_dir() or path.resolve() in inputs:
            kind = "a folder" if path.is_dir() else "the saved fit" if path.suffix == ".twj" else "the data file"
            raise TwowayError(f"{path} is {kind}, and a result would replace it: choose another folder for --out.")


def write_folder(results: Results, folder: Path) -> None:
    """Earlier results give way only once all the new ones exist, and none of them stays among the new."""
    with on_os_error(f"Cannot write to {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        (staging := unused_name(folder, ".partial-")).mkdir()
        try:
            _write_all(results, staging)
            for path in _earlier_results(folder, results.arguments.overwrite):
                path.unlink()
            for path in list(staging.rglob("*.*")):
                (target := folder / path.relative_to(staging)).parent.mkdir(exist_ok=True)
                path.replace(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _write_all(results: Results, folder: Path) -> None:
    replies = list(results.replies(but=(ANSWERS | FURTHER).keys() - _ASKED_FOR))
    for number, (column, fit) in enumerate(results.fits.items(), 1):
        of_fit = folder if len(results.fits) == 1 else folder / _EACH_FIT.format(number)
        of_fit.mkdir(exist_ok=True)
        _write_fit(results, fit, {reply.name: reply.found for of, reply in replies if of == column}, of_fit)
    with_regressors = (fit for fit in results.fits.values() if fit._adoption is None and len(fit.coef()))
    table = results.table(ape=all(results.effects(fit) is not None for fit in with_regressors))
    table.to_html(folder / "table.html")
    table.to_latex(folder / "table.tex")


def _write_fit(results: Results, fit: Fit, answers: dict[str, pd.DataFrame], folder: Path) -> None:
    fit.save(folder / "fit.twj")
    effects = results.effects(fit)
    results.summary(fit, effects is not None).to_text(folder / "summary.txt")
    shown = given(results.arguments, ("level", "exponentiate"))
    frames = {"coef": fit.tidy(**shown), "effects": fit.fixef(), "dropped": fit.dropped} | answers
    if fit._adoption is not None and "att" not in frames:
        frames["att"] = ask(fit, "att", shown).found
    plots = [*["coef"] * bool(len(fit.coef())), "effects", *["event"] * bool(event_names(fit))]
    if effects is not None and len(effects):
        frames["ape"] = effects
        plots.append("ape")
    if fit._result.method.samples:
        frames["diagnostics"] = fit.diagnostics()
        plots.append("trace")
    for name, frame in frames.items():
        (folder / f"{name}.csv").write_text(frame_csv(frame), encoding="utf-8")
    for kind in plots:
        results.plot(fit, kind, as_flagged=False).savefig(folder / f"{kind}.png", dpi=DOTS_PER_INCH)
