"""Run the studies, or the tables of fits, that a TOML file describes."""

import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from twoway_jax.api.comparing import compare
from twoway_jax.api.fitting import fit
from twoway_jax.api.questions import (
    BESIDE_A_TABLE,
    IN_A_COLUMN,
    OF_COMPARE,
    ask_each,
    column_of,
    options_of,
    predictions,
    reply_text,
)
from twoway_jax.api.result import Fit
from twoway_jax.api.several import headed
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.reading.files import read
from twoway_jax.reporting.formats import DOTS_PER_INCH, frame_csv
from twoway_jax.reporting.tables import Comparison
from twoway_jax.runtime.files import on_os_error
from twoway_jax.simulation.designs import PanelDesign
from twoway_jax.simulation.networks import NetworkDesign
from twoway_jax.simulation.report import Study
from twoway_jax.simulation.sections import (
    Section,
    check_distinct,
    check_iterations,
    check_keys,
    estimators_of,
    file_name,
    inside,
    read_toml,
    sections_of,
    value_of,
)
from twoway_jax.simulation.studies import StudyPlan, balanced

_NOT_IN_A_FILE = ("formula", "data", "functions", "progress", "unknown")
_FIT_OPTIONS = [name for name in inspect.signature(fit).parameters if name not in _NOT_IN_A_FILE]
_REFINING = ("bootstrap", "iterations")
_SHOWN = [name for name in inspect.signature(compare).parameters if name not in ("fits", "names")]
_QUESTIONS = (*IN_A_COLUMN, *BESIDE_A_TABLE, "predict")
Location = str | os.PathLike[str]
_RUN_KEYS = ("estimators", "replications", "seed")
_BALANCED_KEYS = ("family", "ape", "level", "network", "population")


@dataclass(frozen=True, eq=False)
class Data:
    """The [data] of a configuration."""

    frame: pd.DataFrame
    stand_ins: dict[str, tuple[str, str]]  # a column that the frame lacks -> the term to use, and what to say of it

    @classmethod
    def of(cls, section: Section, given: Any, folder: Path) -> "Data":
        """The data that are `given`, or else those of the section's file, which lies in `folder`."""
        check_keys(section, ("file", "rename", "stand_ins"))
        renames, stand_ins = value_of(section, "rename", dict, {}), {}
        renames = {old: value_of(renames, old, str) for old in renames}
        for column in value_of(section, "stand_ins", dict, {}):
            check_keys(entry := value_of(section["stand_ins"], column, dict), ("term", "note"))
            stand_ins[column] = value_of(entry, "term", str), value_of(entry, "note", str)
        if given is None and "file" not in section:
            raise TwowayError("No `file` is named: pass the data with --data FILE.")
        source = folder / value_of(section, "file", str) if given is None else given
        frame = source if isinstance(source, pd.DataFrame) else read(source)
        frame = frame.rename(columns={old: new for old, new in renames.items() if new not in frame})
        return cls(frame, {column: entry for column, entry in stand_ins.items() if column not in frame})

    def adapt(self, formula: str) -> tuple[str, list[str]]:
        """The formula with stand-ins for the columns that are missing, and the notes on them."""
        notes = []
        for column, (term, note) in self.stand_ins.items():
            formula, count = re.subn(rf"\b{re.escape(column)}\b", term.replace("\\", r"\\"), formula)
            notes += [note] * bool(count)
        return formula, notes


def _calls(section: Section, name: str) -> list[dict[str, Any]]:
    """The keywords of each call that a key stands for: true, its first argument, a table of options, or a list."""
    value, known, calls = section.get(name, False), options_of(name), []
    is_one = not isinstance(value, list) or name == "combine"  # whose list gives the rows of one table
    for one in [] if value is False else [value] if is_one else value:
        if isinstance(one, dict):
            with inside(f"`{name}`"):
                check_keys(one, known)
        elif one is not True and not (known and isinstance(one, str | list)):
            raise TwowayError(f"`{name}` must be true or false, text, or a table of its options, not {one!r}.")
        calls.append(one if isinstance(one, dict) else {} if one is True else {known[0]: one})
    return calls


def _plots(section: Section) -> list[dict[str, Any]]:
    """The keywords of each plot: a kind, a table with `kind` and its options, or a list of these."""
    given = section.get("plot", [])
    plots = [one if isinstance(one, dict) else {"kind": one} for one in (given if isinstance(given, list) else [given])]
    for plot in plots:
        from twoway_jax.api.plotting import options_of_plot

        with inside("`plot`"):
            check_keys(plot, ["kind", *options_of_plot(value_of(plot, "kind", str))[1:]])
    return plots


@dataclass(frozen=True)
class FitTable:
    """One [[table]]: a formula under several estimators, and what to show of the fits."""

    formula: str
    estimators: dict[str, Section]
    shown: Section  # the options of `compare`
    questions: list[tuple[str, dict[str, Any]]]  # the name of a fit's method, and its keywords
    plots: list[dict[str, Any]]

    @classmethod
    def of(cls, section: Section) -> "FitTable":
        """The table that a section describes, with every key checked."""
        check_keys(section, ["name", "formula", "estimators", "plot", *_SHOWN, *_QUESTIONS, *_FIT_OPTIONS])
        shared, estimators = {key: section[key] for key in _FIT_OPTIONS if key in section}, estimators_of(section)
        for label, options in estimators.items():
            with inside(f"The estimator {label!r}"):
                check_keys(options, [*_FIT_OPTIONS, *_REFINING])
                check_iterations(options)
        estimators = {label: shared | options for label, options in estimators.items()}
        shown = {key: section[key] for key in _SHOWN if key in section}
        for name in shown.keys() & OF_COMPARE:
            if len(calls := _calls(section, name)) > 1:
                raise TwowayError(f"`{name}` takes one table of options. Write another [[table]] for the others.")
            shown[name] = bool(calls) and (calls[0] or True)
        questions = [(name, options) for name in _QUESTIONS for options in _calls(section, name)]
        return cls(value_of(section, "formula", str), estimators, shown, questions, _plots(section))

    def fits(self, data: Data, progress: bool) -> tuple[dict[str, Fit], list[str]]:
        """The fits by label, and the notes on them."""
        (formula, notes), fits = data.adapt(self.formula), dict[str, Fit]()
        for label, given in self.estimators.items():
            with inside(f"The estimator {label!r}"):
                options = {key: value for key, value in given.items() if key not in _REFINING}
                found = fit(formula, data.frame, **options, progress=progress)
                columns = headed({label: found})
                if "bootstrap" in given:
                    settings = {"iterations": given.get("iterations", 1), "progress": progress}
                    run = given["bootstrap"], given.get("seed", 0)
                    columns = {head: one.bootstrap(*run, **settings) for head, one in columns.items()}
            fits |= columns
        return fits, list(dict.fromkeys([*notes, *(note for one in fits.values() for note in one.notes)]))

    def comparison(self, fits: dict[str, Fit]) -> Comparison:
        """The fits side by side, with their answers."""
        return compare({head: column_of(one, self.questions) for head, one in fits.items()}, **self.shown)

    def further(self, fits: dict[str, Fit]) -> Iterator[str]:
        """Each test or further result, as text."""
        for name, options in self.questions:
            for head, reply in ask_each(fits, name, options).items() if name in BESIDE_A_TABLE else ():
                yield reply_text(reply, head, {}, self.shown.get("digits"))


def _plan(section: Section) -> StudyPlan:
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
    estimators = estimators_of(section) if "estimators" in section else None
    return StudyPlan.of(
        scenario, estimators, **{key: section[key] for key in ("replications", "seed") if key in section}
    )


def plans_of(config: Section, replications: int | None = None) -> dict[str, StudyPlan]:
    """Each study by its name. A list of `n_periods` makes a study of each."""
    plans = []
    for name, section in sections_of(config, "study"):
        with inside(f"The study {name!r}"):
            given = section | ({} if replications is None else {"replications": replications})
            if isinstance(lengths := given.get("n_periods"), list) and lengths:
                plans += [(f"{name}, T = {length}", _plan(given | {"n_periods": length})) for length in lengths]
            else:
                plans.append((name, _plan(given)))
    check_distinct([name for name, _ in plans])
    return dict(plans)


def run_plan(name: str, plan: StudyPlan, folder: Path, progress: bool) -> Study:
    """The checkpoint is named by the settings too, so an edited study starts afresh."""
    digest = hashlib.sha256(json.dumps(plan.settings).encode()).hexdigest()[:10]
    with inside(f"The study {name!r}"):
        return plan.run(progress, folder / "checkpoints" / f"{file_name(name)}-{digest}.npz", name)


def _write(path: Path, text: str) -> None:
    with on_os_error(f"Cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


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
        for head, one in fits.items():
            one.plot(**options).savefig(path_for(f"{head} {options['kind']}", "png"), dpi=DOTS_PER_INCH)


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
    settings, folder = read_toml(path), Path("results", path.stem) if out is None else Path(out)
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
