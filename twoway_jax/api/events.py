"""A fit's event studies: which estimate belongs to which period, and which periods come before the event."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import pandas as pd

from twoway_jax.api.staggered import Staggered
from twoway_jax.averages.treated import EVENT
from twoway_jax.errors import TwowayError, check_choice, check_flag, listing
from twoway_jax.formula.coding import spelled
from twoway_jax.sample.events import Event

EventChoice = str | Iterable[str] | None


def events_of(fit: Staggered, terms: EventChoice = None) -> list[Event]:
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


def event_names(fit: Staggered) -> list[str]:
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


def means_did(fit: Staggered, terms: EventChoice) -> bool:
    """Whether "the event study" is that of a `did` term, and not one written with i()."""
    return fit._adoption is not None and terms in (None, fit._adoption.term.text)


def pretrend_test(fit: Staggered, terms: EventChoice, before: Any, cells: bool) -> pd.Series:
    """The test behind `Fit.pretrend_test`."""
    check_flag("cells", cells)
    if means_did(fit, terms):
        return fit._pretrend_test(before, cells)
    if cells:
        raise TwowayError(
            "`cells` is for a did() term. An event study with i() is tested period by period: leave it out."
        )
    names: list[str] = []
    periods: dict[str, None] = {}
    for event in events_of(fit, terms):
        end = _first_after(event, before)
        for keys in estimated(event, fit.coef().index).values():
            earlier = {period: name for period, name in keys.items() if event.positions[period] < end}
            names += earlier.values()
            periods |= dict.fromkeys(map(spelled, earlier))
    if not names:
        raise TwowayError("No period before the event has a coefficient. `dropped` lists the terms left out.")
    test = fit.wald_test(names)
    return pd.Series({**test, "periods": ", ".join(periods)}, name="Pre-trend test")
