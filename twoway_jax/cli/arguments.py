"""The command's flags. One that is not given is not passed on, so the library's defaults and checks apply."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

from twoway_jax.version import __version__

Flags = dict[str, dict[str, Any]]  # the Python option's name -> the settings of its flag


def _flag(metavar: str, help: str, type: Any = str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type, **settings}


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _sheet(text: str) -> str | int:
    """Up to two digits are a position; more, as in 2024, are a name."""
    return int(text) if text.isdecimal() and len(text) <= 2 else text


MODEL: Flags = {
    "family": _flag("NAME", "logit (default), probit, ologit, oprobit, mlogit, poisson, negbin or gaussian"),
    "method": _flag("NAME", "mle, penalty (default), posterior, analytical or jackknife"),
    "correction": _flag("NAME", "auto (default), SE, PE, SE+AC, GE-1, GE-2, AR or flat"),
    "bandwidth": _flag("L", "how many periods apart the cross-time terms reach", int),
    "effects": _flag("SIDE", "both, unit or time; by default all that the formula names"),
    "offset": _flag("EXPR", "a column or an expression to add to the index"),
    "weights": _flag("EXPR", "a column or an expression"),
    "expected": {"action": "store_true", "help": "use the expected curvature and squared score, not the observed"},
    "time_step": _flag("STEP", "the time between periods, or wave to take them as consecutive"),
    "base": _flag("LEVEL", "a multinomial outcome's base category"),
    "first_cutoff": _flag("X", "where an ordered model's first cutoff is fixed (0)", float),
    "splits": _flag("N", "how many halvings of the units the jackknife averages (5)", int),
    "seed": _flag("N", "for the chains and the jackknife's halves (0)", int),
    "devices": _flag("N", "how many devices to spread the units over", int),
    "progress": {"action": BooleanOptionalAction, "help": "a bar while sampling; by default in a terminal"},
}
COVARIANCE: Flags = {
    "vcov": _flag("KIND", "model (default), hetero or posterior"),
    "cluster": _flag("COLUMN", "cluster by one column, or by two as in id+year"),
}
SAMPLER: Flags = {
    "sampler": _flag("NAME", "mh (default) or nuts"),
    "chains": _flag("N", "the number of chains (4)", int),
    "draws": _flag("N", "draws to keep from each chain; by default until they have converged", int),
    "warmup": _flag("N", "draws to discard from each chain", int),
    "max_draws": _flag("N", "where chains that have not converged stop (10000)", int),
    "keep_effects": {"action": "store_true", "help": "store every draw of the effects"},
    "blocking": _flag("NAME", "for mh: groups (default) or paper"),
    "target_accept": _flag("P", "for nuts: the acceptance rate to adapt to (0.8)", float),
}
READER: Flags = {
    "format": _flag("EXT", "such as csv or dta; by default the file's extension"),
    "encoding": _flag("NAME", "such as utf-8 or cp1252"),
    "separator": _flag("CHAR", "the character between cells, or tab", _separator),
    "decimal": _flag("CHAR", "the decimal mark"),
    "day_first": {"action": BooleanOptionalAction, "help": "whether 01/02/2024 is the first of February"},
    "header_row": _flag("N", "the line or row of the column names, from 1", int),
    "missing": _flag("WORD", "a word for a missing value; may be repeated", action="append"),
    "text_columns": _flag("COLUMN", "a column to keep as it is written; may be repeated", action="append"),
    "sheet": _flag("SHEET", "a workbook's sheet, by name or by position from 1", _sheet),
    "object_name": _flag("NAME", "the data frame to take from an .rda file"),
    "value_labels": {"action": BooleanOptionalAction, "help": "read labelled Stata and SPSS columns as their labels"},
}


def flag_name(option: str) -> str:
    return "--" + option.replace("_", "-")


def given(arguments: Namespace, flags: Flags) -> dict[str, Any]:
    return {option: value for option in flags if (value := getattr(arguments, option)) is not None}


def _add_fit(fit: ArgumentParser) -> None:
    fit.add_argument("file", metavar="FILE", help="a text, Excel, Stata, SPSS, SAS, Parquet or R file")
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ lag(y) + x | id + year"')
    output = fit.add_argument_group("output")
    output.add_argument("--ape", action="store_true", help="print the average partial effects too")
    output.add_argument("--json", action="store_true", help="print only coef, se, ape and nobs, as JSON")
    output.add_argument("--out", metavar="DIR", help="write the fit, its tables and its plots to this folder")
    output.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    groups = {"model": MODEL, "standard errors": COVARIANCE, "sampler (--method posterior)": SAMPLER, "file": READER}
    for title, flags in groups.items():
        group = fit.add_argument_group(title)
        for option, settings in flags.items():
            group.add_argument(flag_name(option), default=None, **settings)


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "twoway-jax", description="Bias-corrected panel models with unit and time effects.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"twoway-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str, usage: str | None = None) -> ArgumentParser:
        return commands.add_parser(name, help=help, description=help, usage=usage, allow_abbrev=False)

    _add_fit(command("fit", "Fit one model to a file.", "twoway-jax fit FILE FORMULA [options]"))
    run = command("run", "Run the fits or the simulation study that a TOML file describes.")
    run.add_argument("config", metavar="CONFIG.toml")
    run.add_argument("--data", metavar="FILE", help="the data, in place of the file's own")
    run.add_argument("--out", metavar="DIR", help="write the results to this folder")
    run.add_argument("--replications", metavar="N", type=int, help="the study's size, in place of the file's own")
    demo = command("demo", "Show the bias and its correction on a simulated panel.")
    demo.add_argument("--real", action="store_true", help="also fit a real panel; needs the demo extra")
    return parser
