"""`twoway-jax fit`: from flags to a fit, and from the fit to text or JSON."""

import json
import math
from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from twoway_jax import api
from twoway_jax.api.result import Fit
from twoway_jax.cli.arguments import COVARIANCE, MODEL, READER, SAMPLER, flag_name, given
from twoway_jax.cli.folder import check_folder, write_folder
from twoway_jax.cli.messages import tell
from twoway_jax.errors import TwowayError, listing
from twoway_jax.estimators.methods import METHODS
from twoway_jax.reading.files import read
from twoway_jax.samplers.settings import as_sampler


def fit_file(arguments: Namespace) -> None:
    options = fit_options(arguments)
    if arguments.overwrite and arguments.out is None:
        raise TwowayError("--overwrite has no meaning without --out.")
    folder = None if arguments.out is None else check_folder(arguments.out, arguments.overwrite, arguments.file)
    fit = api.fit(arguments.formula, read(arguments.file, **given(arguments, READER)), **options)
    has_ape = arguments.ape or ((arguments.json or folder is not None) and _has_partial_effects(fit))
    if arguments.json:
        for note in fit.notes:
            tell("note", note)
    report = as_json(fit, has_ape) if arguments.json else fit.summary(arguments.ape).to_text()
    try:
        if folder is not None:
            write_folder(fit, folder, has_ape, arguments.overwrite)
            tell("note", f"The results are in {folder}.")
    finally:
        print(report)  # neither a full disk nor a closed pipe loses the other copy of the results


def fit_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for `fit`."""
    options = given(arguments, MODEL) | given(arguments, COVARIANCE)
    if "cluster" in options:
        if "vcov" in options:
            raise TwowayError("--cluster and --vcov each choose the covariance: give one of them.")
        options["vcov"] = {"CRV1": options.pop("cluster")}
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


def _has_partial_effects(fit: Fit) -> bool:
    try:
        return fit._default_ape is not None
    except TwowayError as error:
        tell("note", f"The partial effects are left out. {error}")
        return False


def _by_term(values: pd.Series) -> dict[str, Any]:
    """term -> value, or term -> outcome -> value. JSON has no NaN or infinity, so they become null."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        holder, name = (nested.setdefault(str(key[0]), {}), key[1]) if isinstance(key, tuple) else (nested, key)
        holder[str(name)] = float(value) if math.isfinite(value) else None
    return nested


def as_json(fit: Fit, has_ape: bool) -> str:
    ape = _by_term(fit._default_ape["Estimate"]) if has_ape else None
    results = {"coef": _by_term(fit.coef()), "se": _by_term(fit.se()), "ape": ape, "nobs": fit.nobs}
    return json.dumps(results, allow_nan=False)
