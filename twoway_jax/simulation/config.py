"""Run the studies, or the tables of fits, that a TOML file describes."""

import hashlib
import json
import os
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from twoway_jax.api.questions import predictions
from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.reporting.formats import DOTS_PER_INCH, frame_csv
from twoway_jax.simulation import sections
from twoway_jax.simulation.designs import PanelDesign
from twoway_jax.simulation.fit_tables import Data, FitTable
from twoway_jax.simulation.networks import NetworkDesign
from twoway_jax.simulation.report import Study
from twoway_jax.simulation.sections import Section, check_keys, file_name, inside, sections_of, value_of
from twoway_jax.simulation.studies import Plan, balanced

Location = str | os.PathLike[str]
_RUN_KEYS = ("estimators", "replications", "seed")
_BALANCED_KEYS = ("family", "ape", "level", "network", "population")


def _plan(section: Section) -> Plan:
    given = {key: value for key, value in section.items() if key not in ("name", "scenario", *_RUN_KEYS)}
    if "scenario" in section:
        # They are built on this package, so it loads them only when a config names one.
        named = import_module("twoway_jax_scenarios").SCENARIOS
        check_choice("scenario", section["scenario"], named)
        scenario = named[section["scenario"]].of(**given)
    else:
        design = NetworkDesign if section.get("network") else PanelDesign
        check_keys(section, ["name", "scenario", *_RUN_KEYS, *_BALANCED_KEYS, *design.parameters()])
        value_of(section, "family", str)
        scenario = balanced(**given)
    estimators = sections.estimators_of(section) if "estimators" in section else None
    return Plan.of(scenario, estimators, **{key: section[key] for key in ("replications", "seed") if key in section})


def plans_of(config: Section, replications: int | None = None) -> dict[str, Plan]:
    """Each study by its name. A list of `n_periods` makes a study of each."""
    plans = []
    for name, section in sections_of(config, "study"):
        with inside(f"The study {name!r}"):
            given = section | ({} if replications is None else {"replications": replications})
            if isinstance(lengths := given.get("n_periods"), list) and lengths:
                plans += [(f"{name}, T = {length}", _plan(given | {"n_periods": length})) for length in lengths]
            else:
                plans.append((name, _plan(given)))
    sections.check_distinct([name for name, _ in plans])
    return dict(plans)


def run_plan(name: str, plan: Plan, folder: Path, progress: bool) -> Study:
    """The checkpoint is named by the settings too, so an edited study starts afresh."""
    digest = hashlib.sha256(json.dumps(plan.settings).encode()).hexdigest()[:10]
    with inside(f"The study {name!r}"):
        return plan.run(progress, folder / "checkpoints" / f"{file_name(name)}-{digest}.npz", name)


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise TwowayError(f"Cannot write {path}: {error.strerror}.") from error


def _studies(config: Section, folder: Path, replications: int | None, progress: bool) -> Iterator[str]:
    for name, plan in plans_of(config, replications).items():
        found = run_plan(name, plan, folder, progress)
        _write(folder / f"{file_name(name)}.csv", found.table().to_csv(lineterminator="\n"))
        if len(rates := found.rejections()):
            _write(folder / f"{file_name(name)}-rejections.csv", rates.to_csv(lineterminator="\n"))
        yield f"{name}\n{found}"


def tables_of(config: Section) -> dict[str, FitTable]:
    """Each table of fits by its name."""
    tables = {}
    for name, section in sections_of(config, "table"):
        with inside(f"The table {name!r}"):
            tables[name] = FitTable.of(section)
    return tables


def _tables(config: Section, folder: Path, source: Any, home: Path, progress: bool) -> Iterator[str]:
    tables = tables_of(config)
    with inside("[data]"):
        data = Data.of(value_of(config, "data", dict, {}), source, home)
    for name, table in tables.items():
        with inside(f"The table {name!r}"):
            fits, notes = table.fits(data, progress)
            comparison = table.comparison(fits)
            _write(folder / f"{file_name(name)}.csv", comparison.to_csv())
            _write_answers(table, fits, folder / file_name(name), home)
            yield "\n".join([name, comparison.to_text(), *(f"Note: {note}" for note in notes)])
            yield from table.further(fits)


def _write_answers(table: FitTable, fits: dict[str, Fit], stem: Path, home: Path) -> None:
    """A table's predictions and plots, under names that start with `stem`. A second of one kind is numbered."""
    paths: list[str] = []

    def path_for(name: str, extension: str) -> Path:
        paths.append(path := f"{stem}-{file_name(name)}")
        return Path(f"{path}{f'-{paths.count(path)}' * (paths.count(path) > 1)}.{extension}")

    for options in (options for name, options in table.questions if name == "predict"):
        new = {"new": home / value_of(options, "new", str)} if "new" in options else {}
        _write(path_for("predictions", "csv"), frame_csv(predictions(fits, options | new)))
    for options in table.plots:
        for head, fit in fits.items():
            fit.plot(**options).savefig(path_for(f"{head} {options['kind']}", "png"), dpi=DOTS_PER_INCH)


def run(
    config: Location,
    data: Any = None,
    out: Location | None = None,
    replications: int | None = None,
    progress: bool = True,
) -> str:
    """Run a configuration, write its results to `out` (by default results/NAME), and return them as text.

    `data` and `replications` replace the file's own. Studies resume from the checkpoints in `out`.
    """
    path = Path(config)
    settings, folder = sections.read_toml(path), Path("results", path.stem) if out is None else Path(out)
    with inside(str(path)):
        check_keys(settings, ("title", "defaults", "study", "table", "data"))
        title = value_of(settings, "title", str, path.stem)
        if ("study" in settings) == ("table" in settings):
            raise TwowayError("It must hold either [[study]] sections or [[table]] sections.")
        if "study" in settings:
            if data is not None or "data" in settings:
                raise TwowayError("Studies simulate their own panels, so `data` has no meaning.")
            parts = _studies(settings, folder, replications, progress)
        else:
            if replications is not None:
                raise TwowayError("`replications` has no meaning for tables of fits.")
            parts = _tables(settings, folder, data, path.parent, progress)
        text = "\n\n".join([title, *parts])
    _write(folder / "report.txt", text + "\n")
    return f"{text}\n\nThe results are in {folder}."
