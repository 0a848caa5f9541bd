"""From flags to the library's keywords, with the checks that need no data."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

from twoway_jax.cli.arguments import AVERAGES, COVARIANCE, MODEL, SAMPLER, TABLE, flag_name, given
from twoway_jax.errors import TwowayError, listing
from twoway_jax.estimators.methods import METHODS
from twoway_jax.reporting.labels import Label, Latex
from twoway_jax.samplers.settings import as_sampler


def fit_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for `fit`."""
    options = given(arguments, MODEL) | given(arguments, COVARIANCE)
    if "cluster" in options:
        if "vcov" in options:
            raise TwowayError("--cluster and --vcov each choose the covariance: give one of them.")
        options["vcov"] = {"CRV1": options.pop("cluster")}
    if "alternatives" in options:
        options["alternatives"] = {
            name: [column.strip() for column in columns.split(",")] for name, columns in options["alternatives"]
        }
    if settings := given(arguments, SAMPLER):
        if not (arguments.method in METHODS and METHODS[arguments.method].samples):
            raise TwowayError(f"Only --method posterior has a use for {listing(map(flag_name, settings))}.")
        if "draws" in settings and "max_draws" in settings:
            raise TwowayError("--draws fixes the chains' length, so --max-draws has no meaning: give one of them.")
        name = settings.pop("sampler", "mh")
        sampler = as_sampler(name)
        if unused := sorted(settings.keys() - {field.name for field in fields(sampler)}):
            raise TwowayError(f"The sampler {name} has no use for {listing(map(flag_name, unused))}.")
        options["sampler"] = replace(sampler, **settings)
    return options


def bootstrap_options(arguments: Namespace) -> dict[str, Any] | None:
    """The keywords for `Fit.bootstrap`; None if it is not asked for."""
    if arguments.bootstrap is None:
        return None
    return {"reps": arguments.bootstrap} | given(arguments, ("iterations", "seed", "progress"))


def labels_of(arguments: Namespace) -> dict[str, Label]:
    return dict(arguments.label or ()) | {term: Latex(source) for term, source in arguments.latex_label or ()}


def check_uses(arguments: Namespace) -> None:
    """Refuse, before any fit, the flags that nothing would read."""
    is_single, writes = len(arguments.formulas) == 1, arguments.out is not None or arguments.table
    has_table = writes or not (is_single or arguments.json)
    has_summary = arguments.out is not None or (is_single and not arguments.json)
    averages = arguments.ape or arguments.long_run or arguments.json or arguments.out is not None
    needs = {
        ("iterations",): (arguments.bootstrap is not None, "without --bootstrap"),
        ("overwrite",): (writes or arguments.plot, "without --out, --table or --plot"),
        ("plot",): (is_single, "for several formulas; --out draws each one's plots"),
        ("caption",): (any(path.lower().endswith(".tex") for path in arguments.table or ()), "without --table X.tex"),
        tuple(TABLE): (has_table, "without a table: add --table FILE, or give several formulas"),
        tuple(AVERAGES): (averages, "without --ape or --long-run"),
        ("level",): (has_summary or arguments.plot, "here, as this output shows no intervals"),
        ("digits",): (has_table or has_summary, "for --json, whose numbers are unrounded"),
        ("label", "latex_label"): (has_table or has_summary or arguments.plot, "for --json, whose keys are the terms"),
    }
    for flags, (is_met, reason) in needs.items():
        if not is_met and (unused := given(arguments, flags)):
            raise TwowayError(f"{flag_name(next(iter(unused)))} has no meaning {reason}.")
    if arguments.name and not len(set(arguments.name)) == len(arguments.name) == len(arguments.formulas):
        raise TwowayError(f"Give --name once for each of the formulas ({len(arguments.formulas)}), each different.")
    if "~" in arguments.file and not any("~" in formula for formula in arguments.formulas):
        raise TwowayError('The file comes first, and then the formula: twoway-jax fit panel.csv "y ~ x | id + year".')
    if not is_single and (stray := [formula for formula in arguments.formulas if "~" not in formula.strip("~")]):
        raise TwowayError(
            f'{stray[0]!r} is not a formula. Put each formula in quotes, as in "y ~ x | id + year", and an option '
            "after its flag, as in --family probit."
        )
