"""A fit's event studies: which estimate belongs to which period, and which periods come before the event."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.api.estimates import Estimates, require_of, under
from twoway_jax.api.notes import treated
from twoway_jax.api.staggered import on_index
from twoway_jax.averages.treated import EVENT
from twoway_jax.covariances.wald import wald
from twoway_jax.errors import TwowayError, check_choice, check_flag, checks_options, listing
from twoway_jax.formula.matrix import spelled
from twoway_jax.preparation.options import Vcov
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.events import Event

EventChoice = str | Iterable[str] | None


def events_of(fit: Estimates, terms: EventChoice = None) -> list[Event]:
    """The event studies written with i() that `terms` names; by default all."""
    events = {event.name: event for event in fit._result.problem.sample.design.events()}
    if not events:
        raise TwowayError(
            f"{fit.formula!r} has no event study. Write one as i(year, treated, ref=2005), or with the periods "
            "since the event as i(rel_year, ref=-1). For a treatment that starts at different times, write "
            "did(first_treated, control='never')."
        )
    chosen = list(events) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in chosen or [""]:
        check_choice("event study", name, events)
    return [events[name] for name in dict.fromkeys(chosen)]


def event_names(fit: Estimates) -> list[str]:
    """What a plot of the event studies shows a label for."""
    sample = fit._result.problem.sample
    of_did = [] if fit._adoption is None else [EVENT, sample.outcome_name]
    return [*of_did, *(name for event in sample.design.events() for name in (event.name, event.variable))]


def estimated(event: Event, index: pd.Index) -> dict[Any, dict[Any, Any]]:
    """Outcome -> period -> its key in a table of coefficients or partial effects. A single outcome is None."""
    periods, found = {term: period for period, term in event.terms.items()}, {}  # type: ignore[var-annotated]
    for key in index:
        term, outcome = key if isinstance(key, tuple) else (key, None)
        if outcome is None and term not in periods:  # a multinomial's coefficient is category~term
            term = next((name for name in periods if key.endswith(f"~{name}")), term)
            outcome = key.removesuffix(f"~{term}")
        if term in periods:
            found.setdefault(outcome, {})[periods[term]] = key
    return found


def _first_after(event: Event, before: Any) -> float:
    """The place on the event's axis where the pre-trend ends."""
    places = event.positions
    if before is not None:
        by_spelling = {spelled(period): place for period, place in places.items()}
        if (place := places.get(before, by_spelling.get(str(before)))) is None:
            raise TwowayError(
                f"`before` must be a period of {event.name} ({listing(by_spelling, 12)}), not {before!r}."
            )
        return place
    first, last = min(places.values()), max(places.values())
    inner = [places[period] for period in event.references if first < places[period] < last]
    if inner:
        return max(inner)
    since = [place for period, place in places.items() if isinstance(period, Real) and not period < 0]
    if since and min(since) > first:  # periods since the event, with the reference at an end
        return min(since)
    if event.references and places[event.references[0]] == last:
        return last
    raise TwowayError(
        f"No period of {event.name} lies before its reference, so the formula does not say when the treatment "
        "starts. Choose the last untreated period as `ref`, or pass the first treated one as `before`."
    )


def means_did(fit: Estimates, terms: EventChoice) -> bool:
    """Whether "the event study" is that of a `did` term, and not one written with i()."""
    return fit._adoption is not None and terms in (None, fit._adoption.term.text)


class _Leads(NamedTuple):
    """The estimates before an event."""

    values: np.ndarray
    variance: np.ndarray
    about: dict[str, str]  # which periods they are


def _of_did(fit: Estimates, before: Any, cells: bool) -> _Leads:
    require_of(fit, "pretrend_test")
    if not (before is None or isinstance(before, Real)):
        raise TwowayError(f"`before` must be a time since treatment, such as -2, not {before!r}.")
    names = [EVENT, *["cohort"] * cells]
    groups = treated(fit).groups(names, before=True)
    if not (groups := {label: rows for label, rows in groups.items() if before is None or label[0] < before}):
        raise TwowayError(f"No time before {before} has an estimate: see att(by='event').")
    # A time that one or two units stand behind would have almost no standard error, and decide the test alone.
    if thin := treated(fit).with_few_clusters(groups, fit._covariance):
        groups = {label: rows for label, rows in groups.items() if label not in thin}
    if not groups:
        raise TwowayError(
            f"The cohorts have too few units or clusters for a test with these standard errors ({fit.vcov_type}).",
            ("Leave `cells` out." if cells else "Merge small cohorts, or judge by plot('event')."),
        )
    table, covariance = on_index(fit, groups, names, None, False, 0.5)
    left_out = {"too few clusters": ", ".join("/".join(map(spelled, label)) for label in thin)} if thin else {}
    periods = ", ".join(dict.fromkeys(str(label[0]) for label in groups))
    return _Leads(table["Estimate"].to_numpy(), covariance, {"periods": periods} | left_out)


def _of_indicators(fit: Estimates, terms: EventChoice, before: Any) -> _Leads:
    names: list[str] = []
    periods: dict[str, None] = {}
    for event in events_of(fit, terms):
        end = _first_after(event, before)
        for keys in estimated(event, fit._terms).values():
            earlier = {period: name for period, name in keys.items() if event.positions[period] < end}
            names += earlier.values()
            periods |= dict.fromkeys(map(spelled, earlier))
    if not names:
        raise TwowayError("No period before the event has a coefficient. `dropped` lists the terms left out.")
    places = fit._terms.get_indexer(names)
    return _Leads(fit._result.coef[places], fit._matrix[np.ix_(places, places)], {"periods": ", ".join(periods)})


@checks_options
@in_float64
def pretrend_test(
    fit: Estimates, terms: EventChoice = None, *, before: Any = None, cells: bool = False, vcov: Vcov | None = None
) -> pd.Series:
    """The Wald test that an event study's coefficients before the event are all zero.

    For did(..., control="never") it tests their means by time to treatment, as `att(by="event", scale="index")`
    gives them. Under robust standard errors it leaves out, and names, the times that few treated clusters have.
    Under clustered standard errors the p-value is that of Hotelling's `F`.

    Args:
        terms: which of several event studies, such as "year:treated". By default all of them, jointly.
        before: test the periods before this one. By default those before the reference.
        cells: for `did`, test each cohort's coefficient in each earlier period. This needs large cohorts.
        vcov: another covariance than the fit's.
    """
    check_flag("cells", cells)
    if cells and not means_did(fit, terms):
        raise TwowayError(
            "`cells` is for a did() term. An event study with i() is tested period by period: leave it out."
        )
    fit = under(fit, vcov)
    leads = _of_did(fit, before, cells) if means_did(fit, terms) else _of_indicators(fit, terms, before)
    test = wald(leads.values, leads.variance, fit.vcov_type)
    # Against the chi-squared, six periods and forty clusters would reject 12% of true nulls at 5%.
    as_f = test.hotelling(min(getattr(fit._covariance, "counts", ()), default=0))
    return test.series("Pre-trend test", fit.vcov_type, leads.about | as_f)
