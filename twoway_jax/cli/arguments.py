"""The command line's grammar: the commands, their flags, and the values that these take.

A flag that is not given is not passed on, so the library's defaults and checks apply.
"""

import math
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from twoway_jax.errors import TwowayError, suggestion
from twoway_jax.estimators.methods import METHODS
from twoway_jax.families import FAMILIES
from twoway_jax.foreign_names import advice_for
from twoway_jax.version import __version__

_MOST_STEPS = 10_000
# The Python option's name -> the settings of its flag: argparse's, and `join`, which makes one value of several.
Flags = dict[str, dict[str, Any]]


def separator(text: str) -> str:
    """A file's separator, with a word for the tab."""
    return "\t" if text in ("tab", r"\t") else text


def sheet(text: str) -> str | int:
    """A workbook's sheet. Up to two digits are a position; more, as in 2024, are a name."""
    return int(text) if text.isdecimal() and len(text) <= 2 else text


def number_or_word(text: str) -> str | int | float:
    """A number where the text is one. A code such as 007 stays text."""
    text = text.strip()
    if text.isdecimal() and text.startswith("0") and len(text) > 1:
        return text
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def pair(text: str) -> tuple[str, str]:
    """A name and its value, parted at the first = outside brackets, since a term such as C(x, ref=1) may hold one."""
    depth = 0
    for place, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "=" and place and not depth:
            return text[:place].strip(), text[place + 1 :].strip()
    raise ArgumentTypeError(f"write a name, an equals sign and its value, not {text!r}")


def word_or_settings(text: str) -> str | dict[str, Any]:
    """A word as it is, or "Conley=250,lat=y,lon=x" as a dict."""
    return {name: number_or_word(value) for name, value in map(pair, text.split(","))} if "=" in text else text


def set_values(text: str) -> tuple[str, Any]:
    """A variable with its values: "age=30,40", "age=30:60:5" for steps of 5, or "age" for its range."""
    if "=" not in text:
        return text, "range"
    name, listed = pair(text)
    values = [value for item in listed.split(",") for value in _steps(item)]
    return name, one_or_all(values)


def _steps(text: str) -> list[Any]:
    parts: list[Any] = [number_or_word(part) for part in text.split(":")]
    if len(parts) != 3 or any(isinstance(part, str) for part in parts):
        return [number_or_word(text)]
    first, last, step = parts
    if not step or not 0 <= (count := (last - first) / step) < _MOST_STEPS:
        raise ArgumentTypeError(f"write first:last:step, as in 30:60:5, not {text!r}")
    return list(np.round(first + step * np.arange(math.floor(count + 1e-9) + 1), 12).tolist())


def one_or_all(values: Sequence[Any]) -> Any:
    """The value of a flag that was given once, or else all of them."""
    return values[0] if len(values) == 1 else values


def one_or_two(words: list[str]) -> Any:
    """One value, or a pair written as "0 cap" or "0,cap". The word none stands for no value."""
    parts = [part for word in words for part in word.split(",")]
    return one_or_all(tuple(None if part.strip().lower() in ("", "none") else number_or_word(part) for part in parts))


def columns_by_name(pairs: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Each name's columns, which are written with commas between them."""
    return {name: [column.strip() for column in columns.split(",")] for name, columns in pairs}


def _flag(metavar: str, help: str, type: Any = str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type, **settings}


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


def _either(help: str) -> dict[str, Any]:
    return {"action": BooleanOptionalAction, "help": help}


def _repeated(metavar: str, help: str, type: Any = str, join: Any = list) -> dict[str, Any]:
    return _flag(metavar, f"{help}; may be repeated", type, action="append", join=join)


def _one_or_two(metavar: str, help: str) -> dict[str, Any]:
    return _flag(metavar, help, nargs="+", join=one_or_two)


MODEL: Flags = {
    "family": _flag("NAME", f"{', '.join(FAMILIES)} (logit)"),
    "method": _flag("NAME", f"auto for the best one for the panel, or {', '.join(METHODS)} (penalty)"),
    "correction": _flag("NAME", "auto (default), SE, PE, SE+AC, GE-1, GE-2, AR or flat"),
    "bandwidth": _flag("L", "how many periods apart the cross-time terms reach", int),
    "effects": _flag("SIDE", "both, unit or time; by default all that the formula names"),
    "unit": _flag("COLUMN", "what lags go by, such as id or origin^destination; by default the first set of effects"),
    "time": _flag("COLUMN", "what orders a unit's rows; by default the second set of effects"),
    "repeats": _switch("allow several rows for one unit and period"),
    "trials": _flag("COLUMN", "for the binomial, each row's number of trials, or one number", number_or_word),
    "alternatives": _repeated(
        "NAME=COLUMN,...", "for mlogit, a regressor's column for each category", pair, columns_by_name
    ),
    "censored": _one_or_two("LIMIT", "a tobit's lower and upper limit, each a number, a column or none (0 none)"),
    "predetermined": _repeated("REGRESSOR", "one that may respond to earlier outcomes"),
    "ridge": _flag("X", "the orthogonal estimator's ridge (0.001)", float),
    "offset": _flag("EXPR", "a column or an expression to add to the index"),
    "weights": _flag("EXPR", "a column or an expression"),
    "weights_type": _flag("KIND", "fweights if they count rows, or aweights if only their ratios matter"),
    "split": _flag("COLUMN", "fit each of its values apart"),
    "fsplit": _flag("COLUMN", "as --split, with the full sample first"),
    "expected": _switch("use the expected curvature and squared score, not the observed"),
    "time_step": _flag("STEP", "the time between periods, or wave to take them as consecutive"),
    "base": _flag("LEVEL", "a multinomial outcome's base category"),
    "first_cutoff": _flag("X", "where an ordered model's first cutoff is fixed (0)", float),
    "splits": _flag("N", "how many halvings of the units the jackknife averages (5)", int),
    "devices": _flag("N", "how many devices to spread the units over, or all, cpu or gpu", number_or_word),
}
RUNNING: Flags = {
    "seed": _flag("N", "for the chains, the jackknife's halves and the bootstraps (0)", int),
    "progress": _either("a bar while sampling; by default in a terminal"),
}
COVARIANCE: Flags = {
    "vcov": _flag(
        "KIND",
        "model (default), hetero, posterior, DK=LAGS, NW=LAGS, CRV3=COLUMN, dyadic=COLUMN+COLUMN or "
        "Conley=KM,lat=COLUMN,lon=COLUMN",
        word_or_settings,
    ),
    "cluster": _flag(
        "COLUMN", "cluster by one column, by two as in id+year, or by combinations as in origin^destination"
    ),
}
BOOTSTRAP: Flags = {
    "bootstrap": _flag("REPS", "refine by a parametric bootstrap (199)", int, nargs="?", const=199),
    "iterations": _flag("N", "2 iterates the bootstrap (1)", int),
}
# Each of these is named for the method of `Fit` that it calls.
ANSWERS: Flags = {
    "ape": _switch("the average partial effects"),
    "margins": _switch("the average predictions"),
    "att": _switch("the effect on the treated of a did() term"),
    "long_run": _switch("a dynamic binary model's long-run probability"),
    "combine": _repeated("EXPR", 'a function of the coefficients, such as "x / (1 - lag(y))"'),
    "predict": _flag("FILE", "write each row's prediction to this .csv file"),
}
# And each of these goes to every answer, test or plot that has an option of its name.
OF_ANSWERS: Flags = {
    "variables": _repeated("NAME", "give the partial effect of this variable only"),
    "at": _repeated(
        "NAME=VALUES",
        "set a variable in every row: age=30,40 or age=30:60:5 or age=mean, or age alone for its range",
        set_values,
        dict,
    ),
    "change": _one_or_two("VALUE", "a discrete change: from one value to another, by a step, or by sd"),
    "scale": _flag("NAME", "response (default) or index; for partial effects also semi-elasticity or elasticity"),
    "outcome": _repeated("LEVEL", "a category, or a tobit's latent", number_or_word, one_or_all),
    "by": _repeated("COLUMN", "average within its values, or --att by event, cohort or period", str, one_or_all),
    "contrast": _flag(
        "KIND", "differences: reference, pairwise, sequential, or as in age=sequential", word_or_settings
    ),
    "uniform": _either("intervals that cover all of --att's rows, or an event study's path, at once"),
    "population": _switch("add the variance from sampling the units and periods"),
    "bias_rows": _flag("ROWS", "divide the bias terms by all rows (default), or by the kept ones"),
    "posterior": _flag("HOW", "plug-in (default), or the mean over the draws"),
    "new": _flag("FILE", "the rows to predict; by default the fitted ones"),
    "type": _flag("NAME", "predict the response (default) or the link"),
    "se": _switch("give the predictions standard errors and intervals"),
    "reps": _flag("N", "the number of draws of a test's bootstrap", int),
}
FURTHER: Flags = {
    "first_stage": _switch("the first stage of a model with instruments"),
    "instrument_tests": _switch("the first stage's F, and tests of exogeneity and overidentification"),
    "check": _switch("test the model's assumptions"),
    "wald_test": _repeated("RESTRICTIONS", 'test, for example, "x = z, w = 0"'),
    "wild_test": _repeated("RESTRICTIONS", "the same by a wild bootstrap over the clusters of --cluster"),
    "score_test": _repeated("RESTRICTIONS", 'test, for example, "lag(y) = 0"'),
    "pretrend_test": _flag(
        "BEFORE",
        "test that an event study's coefficients are zero before its reference, or before this period",
        nargs="?",
        const=True,
    ),
    "sensitivity": _switch("the orthogonal estimates under a smaller ridge and other working priors"),
    "diagnostics": _switch("a posterior's R-hat, effective sample sizes and acceptance rates"),
    "cross_check": _switch("compare a posterior with the other sampler's"),
    "describe": _switch("a paragraph for a paper's methods section"),
}
OUTPUT: Flags = {
    "json": _switch("print only JSON: coef, se, ape and nobs, and the further results asked for"),
    "table": _repeated("FILE", "write the table, as .tex, .html, .md, .csv or .txt"),
    "plot": {
        **_repeated("", "draw coef, ape, margins, event, event-ape, effects or trace, as .pdf, .png or .svg"),
        **{"nargs": 2, "metavar": ("KIND", "FILE")},
    },
    "out": _flag("DIR", "write the fit, its tables and its plots to this folder"),
    "overwrite": _switch("replace earlier results"),
    "level": _flag("P", "of the intervals (0.95)", float),
    "exponentiate": _switch("show odds or rate ratios"),
    "cells": _switch("list did()'s coefficient for each cohort and period; --pretrend-test then tests each"),
    "digits": _flag("N", "decimal places", int),
    "label": _repeated("TERM=TEXT", "the text to show for a term", pair),
    "latex_label": _repeated("TERM=LATEX", r"a label that is LaTeX, as in 'lag(y)=$\rho$'", pair),
}
TABLE: Flags = {
    "name": _repeated("TEXT", "a column's head, one for each formula or saved fit"),
    "term": _repeated("TERM", "show only this term"),
    "uncorrected": _switch("put each fit's MLE beside it"),
    "stars": _either("mark p-values under 0.1, 0.05 and 0.01; on by default"),
    "stats": _either("the rows of fit statistics; on by default"),
    "stat": _repeated("NAME", "show only this fit statistic: mean, loglik or pseudo_r2"),
    "notes": _either("the fits' warnings as footnotes; on by default"),
    "caption": _flag("TEXT", "make a .tex table a float with this caption"),
}
SAMPLER: Flags = {
    "sampler": _flag("NAME", "mh (default) or nuts"),
    "chains": _flag("N", "the number of chains (4)", int),
    "draws": _flag("N", "draws to keep from each chain; by default until they have converged", int),
    "warmup": _flag("N", "draws to discard from each chain", int),
    "max_draws": _flag("N", "where chains that have not converged stop (10000)", int),
    "keep_effects": _switch("store every draw of the effects"),
    "blocking": _flag("NAME", "for mh: groups (default) or paper"),
    "target_accept": _flag("P", "for nuts: the acceptance rate to adapt to (0.8)", float),
}
READER: Flags = {
    "format": _flag("EXT", "such as csv or dta; by default the file's extension"),
    "encoding": _flag("NAME", "such as utf-8 or cp1252"),
    "separator": _flag("CHAR", "the character between cells, or tab", separator),
    "decimal": _flag("CHAR", "the decimal mark"),
    "day_first": _either("whether 01/02/2024 is the first of February"),
    "header_row": _flag("N", "the line or row of the column names, from 1", int),
    "missing": _repeated("WORD", "a word for a missing value"),
    "text_columns": _repeated("COLUMN", "a column to keep as it is written"),
    "sheet": _flag("SHEET", "a workbook's sheet, by name or by position from 1", sheet),
    "object_name": _flag("NAME", "the data frame to take from an .rda or .xpt file"),
    "value_labels": _either("read labelled Stata, SPSS and R columns as their labels"),
}
LIBRARY_OPTIONS = MODEL | RUNNING | COVARIANCE | OF_ANSWERS | SAMPLER | READER | {"ape": ANSWERS["ape"]}
LIBRARY_OPTIONS |= {name: (OUTPUT | TABLE)[name] for name in ("exponentiate", "cells", "notes")}


def flag_name(option: str) -> str:
    """The flag for a Python option."""
    return "--" + option.replace("_", "-")


def given(arguments: Namespace, flags: Iterable[str]) -> dict[str, Any]:
    """The values of those of these flags that were given."""
    return {option: value for option in flags if (value := getattr(arguments, option, None)) is not None}


_OF_RESULTS = {
    "standard errors": COVARIANCE,
    "bootstrap": BOOTSTRAP | RUNNING,
    "answers": ANSWERS,
    "options of the answers, and of their plots": OF_ANSWERS,
    "tests and further results": FURTHER,
    "output": OUTPUT,
    "table (--table, or several fits)": TABLE,
}
_OF_A_FIT = {"model": MODEL, **_OF_RESULTS, "sampler (--method posterior)": SAMPLER, "file": READER}


def _add_flags(command: ArgumentParser, groups: dict[str, Flags]) -> None:
    for title, flags in groups.items():
        group = command.add_argument_group(title)
        for option, settings in flags.items():
            group.add_argument(flag_name(option), default=None, **{k: v for k, v in settings.items() if k != "join"})


def make_parser() -> ArgumentParser:
    """The parser of all the commands."""
    parser = ArgumentParser(
        "twoway-jax", description="Bias-corrected panel models with fixed effects.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"twoway-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str, usage: str | None = None) -> ArgumentParser:
        return commands.add_parser(name, help=help, description=help, usage=usage, allow_abbrev=False)

    fit = command("fit", "Fit models to a file.", "twoway-jax fit FILE FORMULA [FORMULA ...] [options]")
    fit.add_argument("file", metavar="FILE", help="a text, Excel, Stata, SPSS, SAS, Parquet or R file")
    formula = 'such as "y ~ lag(y) + x | id + year", in quotes; several, or csw(x, z), go side by side in one table'
    fit.add_argument("formulas", metavar="FORMULA", nargs="+", help=formula)
    _add_flags(fit, _OF_A_FIT)
    show = command("show", "Question fits that were saved.", "twoway-jax show FIT.twj [FIT.twj ...] [options]")
    show.add_argument("saved", metavar="FIT.twj", nargs="+", help="written by `fit --out DIR`, or by `Fit.save`")
    _add_flags(show, _OF_RESULTS)
    run = command("run", "Run the fits or the simulation study that a TOML file describes.")
    run.add_argument("config", metavar="CONFIG.toml")
    run.add_argument("--data", metavar="FILE", help="the data, in place of the file's own")
    run.add_argument("--out", metavar="DIR", help="write the results to this folder")
    run.add_argument("--replications", metavar="N", type=int, help="the study's size, in place of the file's own")
    demo = command("demo", "Show the bias and its correction on a simulated panel.")
    demo.add_argument("--real", action="store_true", help="also fit a real panel; needs the demo extra")
    cache = command("cache", "Show the cache of compiled programs, or clear it.")
    cache.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    cache.add_argument("--clear", action="store_true", help="remove every entry; the same as `cache clear`")
    return parser


def parse(argv: Sequence[str] | None) -> Namespace:
    """Formulas may stand between the flags. Any other stray word gets what to write in its place."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["fit"] and words[1:] and words[1].lower().endswith(".twj"):
        raise TwowayError(f"{words[1]} is a saved fit: write twoway-jax show {words[1]}, with no formula.")
    arguments, stray = make_parser().parse_known_args(words)
    if arguments.command == "fit" and all("~" in word and not word.startswith("-") for word in stray):
        arguments.formulas += stray
    elif stray:
        flags = [flag_name(option) for option in vars(arguments)]
        unknown = next((word.partition("=")[0] for word in stray if word.startswith("--")), None)
        advice = " A flag takes one value: join two columns as in --cluster id+year, or repeat the flag."
        if unknown is not None:
            advice = advice_for("option", unknown) or suggestion(unknown, flags)
            if arguments.command == "show" and unknown in map(flag_name, MODEL | SAMPLER | READER):
                advice = f" A saved fit is not estimated again, so {unknown} is for twoway-jax fit."
        raise TwowayError(
            f"unrecognized arguments: {' '.join(stray)}.{advice} See twoway-jax {arguments.command} --help."
        )
    joins = {name: flag["join"] for group in _OF_A_FIT.values() for name, flag in group.items() if "join" in flag}
    for option, parts in given(arguments, joins).items():
        setattr(arguments, option, joins[option](parts))
    return arguments
