"""A configuration's tables of fits to real data."""

import inspect
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from twoway_jax.api.fitting import fit
from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError
from twoway_jax.reading.files import read
from twoway_jax.simulation.sections import Section, check_keys, estimators_of, inside, value_of

_NOT_IN_A_FILE = ("formula", "data", "functions", "progress", "unknown")
_FIT_OPTIONS = [name for name in inspect.signature(fit).parameters if name not in _NOT_IN_A_FILE]
_REFINING = ("bootstrap", "iterations")


@dataclass(frozen=True, eq=False)
class Data:
    frame: pd.DataFrame
    stand_ins: dict[str, tuple[str, str]]  # a column that the frame lacks -> the term to use, and what to say of it

    @classmethod
    def of(cls, section: Section, given: Any, folder: Path) -> "Data":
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


@dataclass(frozen=True)
class FitTable:
    formula: str
    estimators: dict[str, Section]
    ape: bool
    long_run: bool

    @classmethod
    def of(cls, section: Section) -> "FitTable":
        check_keys(section, ["name", "formula", "estimators", "ape", "long_run", *_FIT_OPTIONS])
        shared, estimators = {key: section[key] for key in _FIT_OPTIONS if key in section}, estimators_of(section)
        for label, options in estimators.items():
            with inside(f"The estimator {label!r}"):
                check_keys(options, [*_FIT_OPTIONS, *_REFINING])
                if "iterations" in options and "bootstrap" not in options:
                    raise TwowayError("`iterations` has no meaning without `bootstrap`.")
        estimators = {label: shared | options for label, options in estimators.items()}
        shown = value_of(section, "ape", bool, True), value_of(section, "long_run", bool, False)
        return cls(value_of(section, "formula", str), estimators, *shown)

    def fits(self, data: Data, progress: bool) -> tuple[dict[str, Fit], list[str]]:
        """The fits by label, and the notes on them."""
        (formula, notes), fits = data.adapt(self.formula), {}
        for label, given in self.estimators.items():
            with inside(f"The estimator {label!r}"):
                options = {key: value for key, value in given.items() if key not in _REFINING}
                found = fit(formula, data.frame, **options, progress=progress)
                if "bootstrap" in given:
                    settings = {"iterations": given.get("iterations", 1), "progress": progress}
                    found = found.bootstrap(given["bootstrap"], given.get("seed", 0), **settings)
            fits[label] = found
            notes += found.notes
        return fits, list(dict.fromkeys(notes))
