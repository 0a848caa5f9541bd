"""Which of a fit's tables each kind of plot shows."""

from collections.abc import Callable, Iterator
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from twoway_jax.api import answers
from twoway_jax.api.estimates import Estimates, coef, tidy
from twoway_jax.api.estimates import uncorrected as mle_of
from twoway_jax.api.estimates import vcov as matrix_of
from twoway_jax.api.events import EventChoice, estimated, events_of, means_did
from twoway_jax.api.notes import treated
from twoway_jax.api.showing import labels_for, without_cells
from twoway_jax.api.staggered import effect_on_treated, warn_of
from twoway_jax.averages.partial_effects import Variables
from twoway_jax.averages.question import By
from twoway_jax.averages.treated import EVENT
from twoway_jax.errors import TwowayError, check_choice, check_flag
from twoway_jax.inference.contrasts import Contrast
from twoway_jax.inference.draws import as_posterior
from twoway_jax.inference.tidy import Answer, with_uniform_band
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.labels import Labels, term_label
from twoway_jax.reporting.plots.canvas import Terms
from twoway_jax.reporting.plots.chains import trace
from twoway_jax.reporting.plots.effects import effects
from twoway_jax.reporting.plots.intervals import Path, Series, event_study, intervals, profile
from twoway_jax.sample.events import Event
from twoway_jax.sample.set_values import At

_COEFFICIENT, _RATIO, _PARTIAL_EFFECT = "Coefficient", "Exponentiated coefficient", "Average partial effect"
_OF_APE = ("variables", "at", "change", "scale", "outcome", "by", "contrast")


def _name(fit: Estimates) -> str:
    """What a legend calls the fit's estimates."""
    described = fit._description
    name = described.short_estimator_name
    return f"bias-corrected ({name.replace(' (', ', ').removesuffix(')')})" if described.is_corrected else "uncorrected"


def _series(fit: Estimates, table_of: Callable[[Estimates], pd.DataFrame], uncorrected: bool) -> Series:
    check_flag("uncorrected", uncorrected)
    tables, has_two = {_name(fit): table_of(fit)}, uncorrected and fit._description.is_corrected
    return tables | {"uncorrected": table_of(mle_of(fit))} if has_two else tables


def _coefficients(
    fit: Estimates,
    figure: Figure | None,
    terms: Terms = None,
    level: float = 0.95,
    labels: Labels | None = None,
    uncorrected: bool = True,
    exponentiate: bool = False,
) -> Figure:
    def table_of(one: Estimates) -> pd.DataFrame:
        table = tidy(one, level, exponentiate=exponentiate)
        others = without_cells(one, table)  # the cells would bury them
        return others if terms is None and len(others) > one._result.problem.model.n_extras else table

    tables = _series(fit, table_of, uncorrected)
    return intervals(tables, _RATIO if exponentiate else _COEFFICIENT, terms, labels, level, figure)


def _partial_effects(
    fit: Estimates,
    figure: Figure | None,
    terms: Terms = None,
    level: float = 0.95,
    labels: Labels | None = None,
    uncorrected: bool = True,
    variables: Any = None,
    at: Any = None,
    change: Any = None,
    scale: str | None = None,
    outcome: Any = None,
    by: Any = None,
    contrast: Any = None,
) -> Figure:
    given = {name: value for name, value in locals().items() if name in _OF_APE and value is not None}
    tables = _series(fit, lambda one: answers.ape(one, level=level, **given), uncorrected)
    title = next(iter(tables.values())).attrs.get("quantity", _PARTIAL_EFFECT)
    return intervals(tables, title, terms, labels, level, figure)


def _event(
    fit: Estimates,
    figure: Figure | None,
    terms: EventChoice = None,
    ape: bool = False,
    level: float = 0.95,
    labels: Labels | None = None,
    uncorrected: bool = False,
    exponentiate: bool = False,
    uniform: bool | None = None,
    scale: str | None = None,
    outcome: Any = None,
) -> Figure:
    for name, flag in (("ape", ape), ("exponentiate", exponentiate), ("uniform", uniform or False)):
        check_flag(name, flag)
    if ape and (exponentiate or scale is not None):
        raise TwowayError("`ape=True` draws effects on the outcome: leave `exponentiate` and `scale` out.")
    labels = labels or {}
    if means_did(fit, terms):
        options = {"scale": scale, "outcome": outcome, "exponentiate": exponentiate, "level": level}
        answer = effect_on_treated(fit, EVENT, **options)
        warn_of(answer.table)

        def path_of(one: Estimates) -> pd.DataFrame:
            return answer.table if one is fit else effect_on_treated(one, EVENT, **options).table

        band = None if uniform is False else with_uniform_band(answer, level).iloc[:, -2:]
        paths = _paths_of_did(fit, _series(fit, path_of, uncorrected), band, labels)
        return event_study(list(paths), answer.table.attrs["quantity"], level, figure)
    if scale is not None or outcome is not None or (ape and uniform):
        raise TwowayError("`scale` and `outcome` are for a did() term, and `uniform` for that or for coefficients.")

    def table_of(one: Estimates) -> pd.DataFrame:
        return answers.ape(one, level=level) if ape else tidy(one, level, exponentiate=exponentiate)

    events, tables = events_of(fit, terms), _series(fit, table_of, uncorrected)
    found = [path for event in events for path in _paths_of(fit, event, tables, labels, level if uniform else None)]
    if not found:
        raise TwowayError("No period of the event study has an estimate. `dropped` lists the terms left out.")
    return event_study(found, _PARTIAL_EFFECT if ape else _RATIO if exponentiate else _COEFFICIENT, level, figure)


def _paths_of(fit: Estimates, event: Event, tables: Series, labels: Labels, band_level: float | None) -> Iterator[Path]:
    """An event study written with i(): one path, or one for each of the outcome's categories."""
    periods, places = list(event.positions), np.array(list(event.positions.values()))
    is_reference, main = np.array([period in event.references for period in periods]), next(iter(tables.values()))
    for outcome, keys in estimated(event, main.index).items():
        rows, band = list(keys.values()), None
        by_period = {name: one.loc[rows].set_axis(list(keys)).reindex(periods) for name, one in tables.items()}
        if band_level is not None:
            answer = Answer(main.loc[rows], matrix_of(fit).loc[rows, rows].to_numpy())
            band = with_uniform_band(answer, band_level).iloc[:, -2:].set_axis(list(keys)).reindex(periods)
        says_more = event.name != event.variable or outcome is not None
        title = term_label(event.name if outcome is None else (event.name, outcome), labels) if says_more else ""
        yield Path(title, term_label(event.variable, labels), periods, places, is_reference, by_period, band)


def _paths_of_did(fit: Estimates, tables: Series, band: pd.DataFrame | None, labels: Labels) -> Iterator[Path]:
    """The effect by time since treatment: one path, or one for each of the outcome's categories."""
    index, adoption, outcome = next(iter(tables.values())).index, treated(fit).adoption, fit._description.outcome
    times = set(index.get_level_values(EVENT))
    doubtful = [label[0] for label in treated(fit).with_few_clusters(treated(fit).groups([EVENT]), fit._covariance)]
    periods = sorted(times | set(adoption.references))
    is_reference = np.array([period not in times for period in periods])

    def along(table: pd.DataFrame, category: object) -> pd.DataFrame:
        return (table if category is None else table.xs(category, level="outcome")).reindex(periods)

    for category in index.unique("outcome") if index.nlevels > 1 else [None]:
        yield Path(
            term_label(outcome if category is None else (outcome, category), labels),
            labels.get(EVENT, f"Time since treatment ({adoption.time})"),
            periods,
            np.array(periods, float),
            is_reference,
            {name: along(table, category) for name, table in tables.items()},
            None if band is None else along(band, category),
            doubtful,
        )


def _margins(
    fit: Estimates,
    figure: Figure | None,
    at: At = None,
    by: By = None,
    contrast: Contrast = None,
    outcome: Any = None,
    variables: Variables = None,
    change: Any = None,
    scale: str = "response",
    population: bool = False,
    vcov: Vcov | None = None,
    level: float = 0.95,
    labels: Labels | None = None,
) -> Figure:
    """Draw `margins` along the first variable in `at`, or else in `by`. With `variables`, draw their `ape`."""
    if not at and by is None:
        raise TwowayError(
            "Say what the plot runs along: at='age' for its range, at={'age': [30, 40, 50]}, or by='year'."
        )
    options = {"outcome": outcome, "by": by, "contrast": contrast, "population": population, "vcov": vcov}
    if variables is not None:
        table = answers.ape(fit, variables, at=at, change=change, scale=scale, level=level, **options)
    elif change is not None or scale != "response":
        raise TwowayError("`change` and `scale` are for partial effects: name their variable, as in variables='x'.")
    else:
        table = answers.margins(fit, at, level=level, **options)
    names = [str(name) for name in table.index.names]
    in_panels = [name for name in names if name in ("term", "outcome")]
    along = next(name for name in names if name not in in_panels)
    title = f"{table.attrs['quantity']},\nwith its {100 * level:g}% interval"
    marks_zero = variables is not None or contrast is not None
    return profile(table, along, in_panels, title, labels or {}, marks_zero, figure)


def _calendar(fit: Estimates) -> dict[Any, int]:
    sample = fit._result.problem.sample
    return {} if sample.calendar is None else dict(zip(sample.period_labels, sample.calendar, strict=True))


def _effects(fit: Estimates, figure: Figure | None) -> Figure:
    sample = fit._result.problem.sample
    base = sample.categories[0] if sample.categories else None
    problem = fit._result.problem
    sets = {side: problem.sample.effects[side].name for side in problem.sample.intercept_sides}
    for side in problem.bases:
        sets |= {title: title for title in problem.effect_titles(side) if title != problem.title(side)}
    return effects(answers.fixef(fit), sets, _calendar(fit), base, figure)


def _trace(fit: Estimates, figure: Figure | None, terms: Terms = None) -> Figure:
    draws = as_posterior(fit._result, 'plot("trace")').draws
    return trace(draws.common, coef(fit), fit.converged, terms, figure)


_KINDS: dict[str, Callable[..., Figure]] = {
    "coef": _coefficients,
    "ape": _partial_effects,
    "event": _event,
    "margins": _margins,
    "effects": _effects,
    "trace": _trace,
}


def options_of_plot(kind: str) -> list[str]:
    """The keywords that a kind of plot takes."""
    check_choice("kind of plot", kind, _KINDS)
    return list(signature(_KINDS[kind]).parameters)[1:]


def plot(fit: Estimates, kind: str = "coef", figure: Figure | None = None, **options: Any) -> Figure:
    """Draw one kind of plot, on a new figure or on an empty one of the caller's."""
    known = options_of_plot(kind)
    for name in options:
        check_choice(f"option of the {kind!r} plot", name, known)
    if "labels" in options:
        options["labels"] = labels_for(fit, options["labels"])
    return _KINDS[kind](fit, figure, **options)
