"""The folder of results that `--out` writes."""

import os
import tempfile
from pathlib import Path

from twoway_jax.api.comparing import compare
from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError, listing
from twoway_jax.reporting.formats import frame_csv

RESULT_FILES = (
    *("fit.twj", "summary.txt", "table.html", "table.tex"),
    *("coef.csv", "ape.csv", "effects.csv", "dropped.csv", "diagnostics.csv"),
    *("coef.png", "ape.png", "effects.png", "trace.png"),
)
_DOTS_PER_INCH = 150


def _earlier_results(folder: Path, overwrite: bool) -> list[Path]:
    earlier = [folder / name for name in RESULT_FILES if os.path.lexists(folder / name)]
    if earlier and not overwrite:
        names = listing((path.name for path in earlier), 3)
        raise TwowayError(f"{folder} holds earlier results ({names}): choose another folder, or add --overwrite.")
    return earlier


def check_folder(name: str, overwrite: bool, data_file: str) -> Path:
    """Find out, before the fit and leaving nothing behind, that the results can be written."""
    if not name:
        raise TwowayError("--out is empty: name a folder.")
    folder = Path(os.path.expanduser(name))
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.is_symlink() or path.exists())
        if not nearest.is_dir():
            raise TwowayError(f"Cannot write to {folder}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise TwowayError(f"Cannot write to {folder}: {error.strerror}.") from error
    for path in _earlier_results(folder, overwrite):
        if path.is_dir() or path.resolve() == Path(os.path.expanduser(data_file)).resolve():
            kind = "a folder" if path.is_dir() else "the data file"
            raise TwowayError(f"{path} is {kind}, and a result would replace it: choose another folder for --out.")
    return folder


def write_folder(fit: Fit, folder: Path, has_ape: bool, overwrite: bool) -> None:
    """Earlier results give way only once all the new ones exist, and none of them stays among the new."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
            _write_files(fit, Path(staging), has_ape)
            for path in _earlier_results(folder, overwrite):
                path.unlink()
            for path in list(Path(staging).iterdir()):
                path.replace(folder / path.name)
    except OSError as error:
        raise TwowayError(f"Cannot write to {folder}: {error.strerror}.") from error


def _write_files(fit: Fit, folder: Path, has_ape: bool) -> None:
    fit.save(folder / "fit.twj")
    (folder / "summary.txt").write_text(fit.summary(has_ape).to_text() + "\n", encoding="utf-8")
    table = compare(fit, ape=has_ape)
    table.to_html(folder / "table.html")
    table.to_latex(folder / "table.tex")
    frames, plots = {"coef": fit.tidy(), "effects": fit.fixef(), "dropped": fit.dropped}, ["coef", "effects"]
    if has_ape and len(fit._default_ape):
        frames["ape"] = fit._default_ape
        plots.append("ape")
    if fit._fitted.recipe.method.samples:
        frames["diagnostics"] = fit.diagnostics()
        plots.append("trace")
    for name, frame in frames.items():
        (folder / f"{name}.csv").write_text(frame_csv(frame), encoding="utf-8")
    for kind in plots:
        fit.plot(kind).savefig(folder / f"{kind}.png", dpi=_DOTS_PER_INCH)
