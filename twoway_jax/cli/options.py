"""From flags to the library's keywords, with the checks that need no data."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

from twoway_jax.api.questions import options_of
from twoway_jax.cli.arguments import ANSWERS, FURTHER, MODEL, OF_ANSWERS, RUNNING, SAMPLER, TABLE, flag_name, given
from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.estimators.methods import METHODS
from twoway_jax.formula.shorthands import formulas_in
from twoway_jax.reporting.labels import Label, Latex
from twoway_jax.samplers.settings import as_sampler

PLOTS: dict[str, tuple[str, dict[str, Any]]] = {
    kind: (kind, {}) for kind in ("coef", "ape", "margins", "event", "effects", "trace")
} | {"event-ape": ("event", {"ape": True})}
_SHARED = [*OF_ANSWERS, *RUNNING, "cluster", "level", "exponentiate", "cells"]


def vcov_of(arguments: Namespace) -> dict[str, Any]:
    """The keyword `vcov`, if a flag chooses it."""
    if arguments.cluster is None:
        return given(arguments, ["vcov"])
    if arguments.vcov is None:
        return {"vcov": {"CRV1": arguments.cluster}}
    if not arguments.wild_test:  # which has clusters of its own
        raise TwowayError("--cluster and --vcov each choose the standard errors: give one of them.")
    return {"vcov": arguments.vcov}


def fit_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for `fit`."""
    options = given(arguments, MODEL | RUNNING) | vcov_of(arguments)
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
    return {"reps": arguments.bootstrap} | given(arguments, ("iterations", *RUNNING))


def labels_of(arguments: Namespace) -> dict[str, Label]:
    """The labels of both flags, by term."""
    return dict(arguments.label or ()) | {term: Latex(source) for term, source in arguments.latex_label or ()}


def options_for(arguments: Namespace, name: str) -> dict[str, Any]:
    """The given flags that the fit's method of that name has options for."""
    options = given(arguments, (option for option in options_of(name) if option in _SHARED))
    if name == "predict" and not arguments.se:
        options.pop("level", None)
    return options


def plot_options_for(arguments: Namespace, name: str) -> dict[str, Any]:
    """The given flags that a plot has options for."""
    from twoway_jax.api.plotting import options_of_plot

    check_choice("kind of plot", name, PLOTS)
    kind, fixed = PLOTS[name]
    return given(arguments, (option for option in options_of_plot(kind) if option in _SHARED)) | fixed


def takes_ape_options(arguments: Namespace) -> bool:
    """JSON and the folder always hold partial effects, which take the options that nothing else is there for."""
    has_them = arguments.json or arguments.out is not None
    is_alone = not (given(arguments, ANSWERS.keys() - {"long_run", "combine"}) or arguments.plot)
    return bool(arguments.ape or (has_them and is_alone))


def formulas_of(arguments: Namespace) -> list[str]:
    """The formulas, with each csw() or sw() written out."""
    formulas = arguments.formulas
    if "~" in arguments.file and not any("~" in formula for formula in formulas):
        raise TwowayError('The file comes first, and then the formula: twoway-jax fit panel.csv "y ~ x | id + year".')
    if len(formulas) > 1 and (stray := [formula for formula in formulas if "~" not in formula.strip("~")]):
        raise TwowayError(
            f'{stray[0]!r} is not a formula. Put each formula in quotes, as in "y ~ x | id + year", and an option '
            "after its flag, as in --family probit."
        )
    return [one for formula in formulas for one in formulas_in(formula)]


def _check_options_of_answers(arguments: Namespace) -> None:
    asked = [*given(arguments, ANSWERS | FURTHER), *["ape"] * takes_ape_options(arguments)]
    taken = {option for name in asked for option in options_of(name)}
    taken |= {option for kind, _ in arguments.plot or () for option in plot_options_for(arguments, kind)}
    for option in given(arguments, OF_ANSWERS):
        if option not in taken:
            users = " or ".join(flag_name(name) for name in ANSWERS | FURTHER if option in options_of(name))
            raise TwowayError(f"{flag_name(option)} has no meaning without {users}.")


def check_uses(arguments: Namespace, n_models: int) -> None:
    """Refuse, before any fit, the flags that nothing would read."""
    is_single = n_models == 1 and not given(arguments, ("split", "fsplit"))
    writes = arguments.out is not None or arguments.table
    has_table = writes or not (is_single or arguments.json)
    has_summary = arguments.out is not None or (is_single and not arguments.json)
    json_has_intervals = arguments.json and given(arguments, [*ANSWERS.keys() - {"ape"}, "exponentiate"])
    has_intervals = has_summary or arguments.plot or arguments.se or json_has_intervals
    needs = {
        ("iterations",): (arguments.bootstrap is not None, "without --bootstrap"),
        ("overwrite",): (writes or arguments.plot or arguments.predict, "without --out, --table, --plot or --predict"),
        ("plot",): (is_single, "for several fits; --out draws each one's plots"),
        ("caption",): (any(path.lower().endswith(".tex") for path in arguments.table or ()), "without --table X.tex"),
        tuple(TABLE): (has_table, "without a table: add --table FILE, or give several formulas"),
        ("stat",): (arguments.stats is not False, "with --no-stats"),
        ("level",): (has_intervals, "here, as this output shows no intervals"),
        ("digits",): (has_table or has_summary, "for --json, whose numbers are unrounded"),
        ("cells",): (has_table or has_summary or arguments.pretrend_test, "for --json, which has every coefficient"),
        ("label", "latex_label"): (has_table or has_summary or arguments.plot, "for --json, whose keys are the terms"),
    }
    for flags, (is_met, reason) in needs.items():
        if not is_met and (unused := given(arguments, flags)):
            raise TwowayError(f"{flag_name(next(iter(unused)))} has no meaning {reason}.")
    _check_options_of_answers(arguments)
    if arguments.name and not len(set(arguments.name)) == len(arguments.name) == n_models:
        raise TwowayError(f"Give --name once for each of the models ({n_models}), each different.")
