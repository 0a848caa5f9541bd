"""The command's fits, shown as its flags ask: in paragraphs of text, or as JSON."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from twoway_jax.api.comparing import compare
from twoway_jax.api.questions import IN_A_COLUMN, OF_COMPARE, Reply, ask, ask_each, column_of, reply_text
from twoway_jax.api.result import Fit
from twoway_jax.api.showing import ApeChoice, ape_options, names_in
from twoway_jax.cli.arguments import ANSWERS, FURTHER, given, number_or_word
from twoway_jax.cli.messages import in_flags, tell
from twoway_jax.cli.options import PLOTS, labels_of, options_for, plot_options_for, takes_ape_options
from twoway_jax.errors import TwowayError
from twoway_jax.reporting.labels import Labels, checked_labels, label_keys
from twoway_jax.reporting.summary import Summary, notes_text
from twoway_jax.reporting.tables import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Results:
    """The fits by the heads of their columns, and the flags that say what to show of them."""

    fits: dict[str, Fit]
    arguments: Namespace
    _effects: dict[Fit, pd.DataFrame | None] = field(default_factory=dict)

    def _choice(self, name: str, wanted: bool) -> ApeChoice:
        """An answer as `summary` and `compare` ask for it."""
        is_meant = takes_ape_options(self.arguments) if name == "ape" else getattr(self.arguments, name)
        options = options_for(self.arguments, name) if is_meant else {}
        return bool(wanted) and ({key: value for key, value in options.items() if key != "level"} or True)

    def effects(self, fit: Fit) -> pd.DataFrame | None:
        """The partial effects. Where no flag asks for them, a model that has none gets a note and no error."""
        if fit not in self._effects:
            choice = self._choice("ape", True)
            try:
                self._effects[fit] = fit.ape(**ape_options(choice, **given(self.arguments, ["level"])) or {})
            except TwowayError as error:
                if self.arguments.ape or choice is not True:
                    raise
                if fit._adoption is None:  # else the effect on the treated stands in their place
                    tell("note", f"The partial effects are left out. {in_flags(error)}")
                self._effects[fit] = None
        return self._effects[fit]

    def _labels(self, fit: Fit) -> Labels:
        """Those for this fit. It is `check_labels` that sees all the fits, and refuses a label for none."""
        labels = labels_of(self.arguments)
        known = label_keys(names_in(fit) if labels else ())
        return {term: label for term, label in labels.items() if term in known}

    def check_labels(self) -> None:
        """Refuse a label that is for nothing in any of the fits."""
        if labels := labels_of(self.arguments):
            checked_labels(labels, (name for fit in self.fits.values() for name in names_in(fit)))

    def summary(self, fit: Fit, ape: bool) -> Summary:
        """The fit's summary, with its advice in flags."""
        options = given(self.arguments, ("digits", "level", "exponentiate", "cells"))
        summary = fit.summary(self._choice("ape", ape), labels=self._labels(fit), **options)
        return replace(summary, notes=tuple(map(in_flags, summary.notes)))

    def table(self, ape: bool) -> Comparison:
        """All the fits side by side, with their answers."""
        arguments, questions, columns = self.arguments, list(self._questions(IN_A_COLUMN)), {}
        for name, fit in self.fits.items():
            if arguments.uncorrected and fit.uncorrected is not fit:
                columns[f"{name} MLE"] = column_of(fit.uncorrected, questions)
            columns[name] = column_of(fit, questions)
        options = given(arguments, ("digits", "stars", "stats", "notes", "exponentiate", "cells"))
        options |= {"stats": arguments.stat} if arguments.stat else {}
        wanted = {"ape": ape, "long_run": arguments.long_run, "att": True}
        options |= {name: self._choice(name, is_wanted) for name, is_wanted in wanted.items()}
        return compare(columns, terms=arguments.term, labels=labels_of(arguments), **options)

    def plot(self, fit: Fit, name: str, as_flagged: bool = True) -> "Figure":
        """One of the fit's plots. Unless `as_flagged`, it takes no option that only some fits suit."""
        from twoway_jax.api.plotting import options_of_plot

        kind, options = PLOTS[name][0], plot_options_for(self.arguments, name)
        if not as_flagged and not (kind == "ape" and takes_ape_options(self.arguments)):
            options = {key: value for key, value in options.items() if key in ("level", "exponentiate")}
        if "labels" in options_of_plot(kind):
            options["labels"] = self._labels(fit)
        return fit.plot(kind, **options)

    def _questions(self, names: Iterable[str]) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each call that these flags stand for: the name of the fit's method, and its keywords."""
        for name, value in given(self.arguments, names).items():
            options = options_for(self.arguments, name)
            if name == "combine":
                yield name, options | {"expressions": value}
            elif isinstance(value, list):
                yield from ((name, options | {"restrictions": text}) for text in value)
            else:
                yield name, options | ({} if value is True else {"before": number_or_word(value)})

    def replies(self, but: Iterable[str] = ()) -> Iterator[tuple[str, Reply]]:
        """A column's head with each answer or further result that a flag asks of its fit."""
        left_out = {"ape", "predict", *but}
        for name, options in self._questions(name for name in ANSWERS | FURTHER if name not in left_out):
            yield from ask_each(self.fits, name, options).items()
            if name == "sensitivity" and self.arguments.ape:
                for column, reply in ask_each(self.fits, name, {"ape": True}).items():
                    yield column, reply._replace(name="sensitivity_of_partial_effects")

    def notes(self) -> list[str]:
        """The fits' notes. One that is not about every fit names its columns."""
        columns: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for note in dict.fromkeys(fit.notes):
                columns.setdefault(note, []).append(name)
        everywhere = [note for note, names in columns.items() if len(names) == len(self.fits)]
        return everywhere + [f"For {', '.join(of)}: {note}" for note, of in columns.items() if note not in everywhere]


def as_text(results: Results) -> Iterator[str]:
    """One fit's summary or several fits' table, and then each further result."""
    arguments, (first, *others) = results.arguments, results.fits.values()
    if others:
        yield results.table(arguments.ape).to_text()
        yield from filter(None, [notes_text(map(in_flags, results.notes()))])
    else:
        yield results.summary(first, arguments.ape).to_text()
    for column, reply in results.replies(but=(*IN_A_COLUMN, *OF_COMPARE) if others else ()):
        yield reply_text(reply, column if others else None, labels_of(arguments), arguments.digits)


def as_json(results: Results) -> Iterator[str]:
    """One object, or for several fits a list of them."""
    objects = {column: _object(results, fit) for column, fit in results.fits.items()}
    for column, (name, argument, value) in results.replies():
        if argument is None:
            objects[column] |= _entries(name, value)
        else:
            objects[column].setdefault(name, {})[argument] = _plain(value)
    named = [found | {"model": column} for column, found in objects.items()]
    yield json.dumps(named if len(named) > 1 else objects.popitem()[1], allow_nan=False)


def _entries(name: str, value: Any) -> dict[str, Any]:
    """A result under its name, and for a table of contrasts the test that all are zero."""
    test = value.attrs.get("test") if isinstance(value, pd.DataFrame) else None
    return {name: _plain(value)} | ({f"{name}_test": _plain(test)} if test else {})


def _object(results: Results, fit: Fit) -> dict[str, Any]:
    arguments, effects = results.arguments, results.effects(fit)
    found = {"coef": _plain(fit.coef()), "se": _plain(fit.se()), "ape": None, "nobs": fit.nobs}
    if effects is not None:
        found |= _entries("ape", effects) | {"ape": _plain(effects["Estimate"])}
        found |= {"ape_se": _plain(effects["Std. Error"])} if arguments.ape else {}
    if arguments.exponentiate:
        found["exponentiated"] = _plain(fit.tidy(**given(arguments, ["level"]), exponentiate=True))
    if fit._adoption is not None and not arguments.att:
        found["att"] = _plain(ask(fit, "att", given(arguments, ("level", "exponentiate"))).found)
    return found


def _plain(value: Any) -> Any:
    """Tables nest by column and then by each level of the index. JSON has no NaN or infinity, so they become null."""
    value = value.tidy() if isinstance(value, Fit) else value
    if isinstance(value, pd.Series | pd.DataFrame | Mapping):
        nested: dict[str, Any] = {}
        for key, entry in value.items():
            holder, (*outer, last) = nested, key if isinstance(key, tuple) else (key,)
            for part in outer:
                holder = holder.setdefault(str(part), {})
            holder[str(last)] = _plain(entry)
        return nested
    if isinstance(value, bool | Integral | np.bool_):
        return np.asarray(value).item()
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    return None if value is None else str(value)
