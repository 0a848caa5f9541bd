"""Save a fit with its data to one file, and open it again."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from twoway_jax.api.estimates import Estimates, Fitted, require_of
from twoway_jax.api.notes import FINDINGS, diagnosed
from twoway_jax.conventions import Conventions
from twoway_jax.core.panel import Status
from twoway_jax.covariances.choice import choose_covariance
from twoway_jax.errors import Caution, TwowayError, check_choice, listing, suggestion
from twoway_jax.estimators.bootstrap import result as bootstrap
from twoway_jax.estimators.instruments.first_stage import fit_first_stage
from twoway_jax.estimators.instruments.result import controlled
from twoway_jax.estimators.method import Mismatch, Record, pack_point, unpack_point
from twoway_jax.estimators.methods import METHODS, problem_for
from twoway_jax.families import FAMILIES, Family, as_family
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import read_sample
from twoway_jax.problem.problem import Problem
from twoway_jax.samplers.settings import MH, NUTS
from twoway_jax.solvers.newton import evaluate
from twoway_jax.solvers.rank import with_basis
from twoway_jax.storage import archive
from twoway_jax.storage.frames import pack_frame, pack_index, pack_value, unpack_frame, unpack_index, unpack_value
from twoway_jax.version import __version__

Functions = Mapping[str, Callable[..., Any]]
_SAMPLERS = {"MH": MH, "NUTS": NUTS}
_ROW_OPTIONS = ("offset", "weights")
_PLAIN_OPTIONS = [
    f.name for f in fields(Options) if f.name not in ("family", "functions", "sampler", "conventions", *_ROW_OPTIONS)
]


def _describe(family: Family) -> Record:
    """All of a family that is not code."""
    return {
        "name": family.name,
        "outcome": family.outcome,
        "extra": list(family.extra),
        "columns": list(family.columns),
        "functions": [role for role in ("mean", "sample", "quadrature") if getattr(family, role) is not None],
    }


def _pack_options(options: Options) -> Record:
    return {
        "plain": {name: pack_value(getattr(options, name)) for name in _PLAIN_OPTIONS},
        "conventions": asdict(options.conventions),
        "family": _describe(options.family),
        "built_in": FAMILIES.get(options.family.name) is options.family,
        "functions": list(options.functions or ()),
        "sampler": ["NUTS" if isinstance(options.sampler, NUTS) else "MH", asdict(options.sampler)],
        **{name: getattr(options, name) for name in _ROW_OPTIONS},
    }


def _family(path: Path, record: Record, given: str | Family | None) -> Family:
    stored = record["family"]
    if record["built_in"]:
        if given is not None and as_family(given) is not FAMILIES[stored["name"]]:
            raise TwowayError(f"{path} holds a fit of the built-in family {stored['name']!r}: leave `family` out.")
        return FAMILIES[stored["name"]]
    if given is None:
        raise TwowayError(
            f"{path} holds a fit of your own family {stored['name']!r}, and a file holds no code: "
            "pass it, as in tw.load(path, family=...)."
        )
    for part, value in _describe(family := as_family(given)).items():
        if value != stored[part]:
            raise TwowayError(
                f"{path} was fitted with another family: its `{part}` was {stored[part]!r}, not {value!r}."
            )
    return family


def _unpack_options(path: Path, record: Record, family: str | Family | None, functions: Functions | None) -> Options:
    if lacking := [name for name in record["functions"] if name not in (functions or ())]:
        raise TwowayError(
            f"{path} was fitted with your function {listing(map(repr, lacking))}, and a file holds no code: "
            "pass it, as in tw.load(path, functions={...})."
        )
    if functions and not record["functions"]:
        raise TwowayError(f"{path} was fitted without functions of your own: leave `functions` out.")
    kind, settings = record["sampler"]
    return Options(
        family=_family(path, record, family),
        functions=functions,
        conventions=Conventions(**record["conventions"]),
        sampler=_SAMPLERS[kind](**settings),
        **{name: record[name] for name in _ROW_OPTIONS},
        **{name: unpack_value(value) for name, value in record["plain"].items()},
    )


def _chosen_columns(fit: Estimates, columns: Iterable[str] | None) -> pd.DataFrame:
    sample = fit._result.problem.sample
    if columns is None:
        return sample.frame
    if not isinstance(columns, Iterable):
        raise TwowayError(f"`columns` must be a list of names, or [] for only those the fit needs, not {columns!r}.")
    names = sample.frame.columns.map(str)
    further = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    for name in further:
        if name not in names:
            raise TwowayError(f"There is no column {name!r} to save.{suggestion(name, names)}")
    asked = choose_covariance(fit._options, fit._result.traits, fit._result.problem)
    needed = [*sample.index_columns, *sample.design.blueprint.table, *asked.columns]
    frame = sample.frame.loc[:, names.isin(needed + further)]
    # A formula can name a column that it does not use, as in "x + z - z".
    try:
        read_sample(options_of(fit), frame)
    except TwowayError as error:
        raise TwowayError(f"The fit would not open with these columns alone: add to `columns`. {error}") from error
    return frame


def _restored_first_fit(record: Record, problem: Problem) -> FirstFit:
    if problem.names != record["names"]:
        raise Mismatch(f"the parameters were {record['names']} and are now {problem.names}")
    if problem.n_kept != record["n_kept"]:
        raise Mismatch(f"{record['n_kept']:,} rows were used and {problem.n_kept:,} are now")
    if not np.array_equal(problem.centre, centre := record["centre"]):  # the saved effects belong to these
        x = problem.placement.table(problem.sample.x[problem.terms] - centre[:, None])
        problem = replace(problem, centre=centre, panel=replace(problem.panel, x=jax.device_put(x)))
    return FirstFit(problem, unpack_point(problem, record["mle"], partial(evaluate, problem.model, problem.panel)))


def results_of(fit: Estimates) -> Record:
    """All of a fit but its options and its data."""
    problem, mle = fit._first
    require_of(fit, "save")
    first_fit = {
        "dropped_terms": list(problem.dropped_terms.items()),
        "separated": np.flatnonzero(problem.status == Status.SEPARATED),
        "basis": problem.panel.basis is not None,
        "names": problem.names,
        "n_kept": problem.n_kept,
        "centre": problem.centre,
        "mle": pack_point(problem, mle.params, mle),
    }
    results: Record = {
        "first_fit": first_fit,
        "method": fit.method,
        "reason": fit.reason,
        "result": fit._result.record(),
    }
    if FINDINGS in fit._kept:
        results[FINDINGS] = [[str(note), getattr(note, "brief", None)] for note in fit._kept[FINDINGS]]
    return results


def restored(kind: type[Fitted], results: Record, options: Options, frame: pd.DataFrame, index: pd.Index) -> Fitted:
    """The fit whose `results_of` these are."""
    saved, record = results["first_fit"], results["result"]
    sample = replace(read_sample(options, frame), index=index)
    stage = fit_first_stage(options, sample)  # least squares again is as fast as a check of saved residuals
    problem = problem_for(options, sample if stage is None else stage.added_to(sample), dict(saved["dropped_terms"]))
    if len(saved["separated"]):
        problem = problem.without(np.isin(np.arange(len(problem.sample.y)), saved["separated"]))
    first = _restored_first_fit(saved, with_basis(problem) if saved["basis"] else problem)
    result = bootstrap.restored(METHODS[results["method"]].restore(record, options, first), record)
    fit = kind(options, first, controlled(result, first, stage), results["reason"])
    if FINDINGS in results:
        fit._kept[FINDINGS] = tuple(Caution(text, brief) if brief else text for text, brief in results[FINDINGS])
    return diagnosed(fit, in_any_size=False)


def options_of(fit: Estimates) -> Options:
    """With the sample's own copy of each array, which the caller's later edits did not reach."""
    blueprint = fit._result.problem.sample.design.blueprint
    arrays = [name for name in _ROW_OPTIONS if not isinstance(getattr(fit._options, name), str)]
    return replace(fit._options, **{name: getattr(blueprint, name) for name in arrays})


def save(fit: Estimates, path: Any, *, columns: Iterable[str] | None = None, **unknown: Any) -> None:
    """Write a fit to `path`. With `columns`, keep only those that the fit needs and the named ones."""
    for name in unknown:
        check_choice("option", name, ["columns"])
    path = archive.as_path(path)
    document = {
        "written_by": __version__,
        "options": _pack_options(options_of(fit)),
        **results_of(fit),
        "frame": pack_frame(_chosen_columns(fit, columns)),
        "index": pack_index(fit._result.problem.sample.index),
    }
    archive.write(path, document)


def load(kind: type[Fitted], path: Any, family: str | Family | None, functions: Functions | None) -> Fitted:
    """The fit that `save` wrote to `path`."""
    path = archive.as_path(path)
    document = archive.read(path)
    try:
        options, frame = _unpack_options(path, document["options"], family, functions), unpack_frame(document["frame"])
        results = {name: document[name] for name in ("first_fit", "method", "reason", "result")}
        results |= {FINDINGS: document[FINDINGS]} if FINDINGS in document else {}
        index = unpack_index(document["index"], len(frame))
    except (KeyError, TypeError) as error:
        raise TwowayError(f"{path} is damaged ({error!r}): copy it again, or save the fit anew.") from error
    try:
        return restored(kind, results, options, frame, index)
    except Mismatch as difference:
        advice = f"Open it with twoway_jax {document['written_by']}, which wrote it, or fit again"
        if functions or not document["options"]["built_in"]:
            advice = "Pass the very family and functions that it was fitted with"
        raise TwowayError(f"{path} holds a different model: {difference}. {advice}.") from None
