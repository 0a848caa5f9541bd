"""`compare`: several fits side by side."""

from collections.abc import Mapping, Sequence

import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError, check_count, listing, suggestion
from twoway_jax.reporting.tables import Comparison, foot_facts


def compare(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    names: Sequence[str] | None = None,
    ape: bool = True,
    long_run: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = True,
) -> Comparison:
    """Put fits side by side, with standard errors in parentheses.

    Args:
        fits: the fits, one list of them, or one dict of name -> fit.
        names: the columns' heads; by default (1), (2), ...
        ape: add the average partial effects.
        long_run: add the long-run probability, for the fits that are dynamic.
        labels: term -> the text to show for it.
        digits: decimal places. By default 3, and more where a standard error would show fewer than two digits.
        stars: mark p-values under 0.1, 0.05 and 0.01.
    """
    named = _named(fits, names)
    if digits is not None:
        check_count("digits", digits, 0)
    sections = {"Coefficients": {name: fit.tidy() for name, fit in named.items()}}
    if ape:
        sections["Average partial effects"] = {name: _partial_effects(name, fit) for name, fit in named.items()}
    if long_run:
        sections["Long run"] = _long_run(named)
    _check_labels(labels or {}, [table for section in sections.values() for table in section.values()])
    foot = pd.DataFrame({name: foot_facts(fit._description) for name, fit in named.items()}, dtype=object)
    return Comparison(sections, foot, dict(labels or {}), digits, stars)


def _named(given: tuple[object, ...], names: Sequence[str] | None) -> dict[str, Fit]:
    fits = list(given[0]) if len(given) == 1 and isinstance(given[0], list | tuple) else list(given)
    if len(given) == 1 and isinstance(given[0], Mapping):
        if names is not None:
            raise TwowayError("The dict's keys name the columns already: leave `names` out.")
        names, fits = list(given[0]), list(given[0].values())
    if not fits:
        raise TwowayError("There is nothing to compare: pass at least one fit.")
    heads = [f"({place + 1})" for place in range(len(fits))] if names is None else [str(name) for name in names]
    if isinstance(names, str) or len(heads) != len(fits) or len(set(heads)) < len(heads):
        raise TwowayError(f"`names` must be a list of {len(fits)} different names, one for each fit, not {names!r}.")
    named = {}
    for head, fit in zip(heads, fits, strict=True):
        if not isinstance(fit, Fit):
            raise TwowayError(f"`compare` takes results of `fit`, but column {head} is a {type(fit).__name__}.")
        named[head] = fit
    return named


def _partial_effects(name: str, fit: Fit) -> pd.DataFrame:
    try:
        return fit._default_ape
    except TwowayError as error:
        raise TwowayError(f"Column {name}: {error} To compare the coefficients alone, pass ape=False.") from error


def _long_run(named: dict[str, Fit]) -> dict[str, pd.DataFrame]:
    """A static fit beside a dynamic one gets empty cells. With none dynamic, `long_run` gives its own refusal."""
    dynamic = [name for name, fit in named.items() if fit._fitted.problem.dynamic_columns] or list(named)
    return {name: fit.long_run() if name in dynamic else pd.DataFrame() for name, fit in named.items()}


def _check_labels(labels: Mapping[str, str], tables: list[pd.DataFrame]) -> None:
    if not isinstance(labels, Mapping):
        raise TwowayError(f"`labels` must be a dict of term -> text, not {labels!r}.")
    terms = dict.fromkeys(term for table in tables for term in table.index.get_level_values(0))
    for term in labels:
        if term not in terms:
            raise TwowayError(f"`labels` names {term!r}, but the terms are {listing(terms)}.{suggestion(term, terms)}")
