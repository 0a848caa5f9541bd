"""`compare`: several fits, or their answers, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from twoway_jax.api.notes import diagnosed
from twoway_jax.api.result import Fit
from twoway_jax.api.showing import (
    ApeChoice,
    ape_options,
    checked_digits,
    lacks_partial_effects,
    names_in,
    terms_of,
    without_cells,
)
from twoway_jax.errors import TwowayError, check_choice, check_flag, checks_options
from twoway_jax.inference.fit_statistics import fit_statistics
from twoway_jax.reporting.description import Origin, brief_warnings
from twoway_jax.reporting.formats import APE, ATT, LONG_RUN, coefficients_title, title_of
from twoway_jax.reporting.labels import Label, Labels, as_label, checked_labels, label_keys
from twoway_jax.reporting.tables import ESTIMATES, FIT_STATISTICS, Column, Comparison

Item: TypeAlias = Fit | pd.DataFrame
Entry: TypeAlias = Item | Sequence[Item]  # what one column shows


@dataclass(frozen=True)
class _Shown:
    """What a column shows of a fit. The options of an answer are None where it is not wanted."""

    ape: dict[str, Any] | None
    long_run: dict[str, Any] | None
    att: dict[str, Any] | None
    exponentiate: bool
    cells: bool
    terms: Sequence[str]  # that were asked for by name
    any_dynamic: bool

    def sections(self, fit: Fit) -> Iterator[tuple[str, pd.DataFrame]]:
        if self.att is not None and fit._adoption is not None:
            as_ratio = self.exponentiate and self.att.get("scale", "index") == "index"
            ratios: dict[str, Any] = {"exponentiate": True} if as_ratio else {}
            yield title_of(table := fit.att(**ratios | self.att), ATT), table
        table = fit.tidy(exponentiate=self.exponentiate)
        yield coefficients_title(table), table if self.cells else without_cells(fit, table, self.terms)
        if self.ape is not None and (effects := self._partial_effects(fit, self.ape)) is not None:
            yield title_of(effects, APE), effects
        # A static fit beside a dynamic one gets empty cells. With none dynamic, `long_run` gives its own refusal.
        if self.long_run is not None and (fit._result.problem.dynamic_columns or not self.any_dynamic):
            yield LONG_RUN, fit.long_run(**self.long_run)

    @staticmethod
    def _partial_effects(fit: Fit, options: dict[str, Any]) -> pd.DataFrame | None:
        """None for a fit that has no variable with a partial effect, such as one of did() alone."""
        try:
            return fit.ape(**options)
        except TwowayError as error:
            if not options and lacks_partial_effects(fit):
                return None
            raise TwowayError(f"{error} To compare the coefficients alone, pass ape=False.") from error


@checks_options
def compare(
    *fits: Entry | Sequence[Entry] | Mapping[Any, Entry],
    names: Sequence[Label] | None = None,
    ape: ApeChoice = True,
    long_run: ApeChoice = False,
    att: ApeChoice = True,
    cells: bool = False,
    exponentiate: bool = False,
    stats: bool | str | Sequence[str] = True,
    notes: bool = True,
    terms: str | Sequence[str] | None = None,
    labels: Labels | None = None,
    digits: int | None = None,
    stars: bool = True,
) -> Comparison:
    """Put fits or their answers side by side, with standard errors in parentheses.

    Args:
        fits: the columns, one list of them, or one dict of name -> column. A column is a fit; a table from `margins`,
            `ape`, `att` or `combine`; or a list of such, as in {"Logit": [fit, fit.margins(by="sex")]}.
        names: the columns' heads; by default (1), (2), ...
        ape: add each fit's average partial effects: True, or the options of `Fit.ape` as a dict.
        long_run: add the long-run probability, for the fits that are dynamic; True, or options as for `ape`.
        att: lead with the effect on the treated, for the fits with a `did` term; True, or the options of `Fit.att`.
        cells: also list `did`'s coefficient for each cohort and period.
        exponentiate: show the fits' coefficients, and their effect on the treated, as odds or rate ratios.
        stats: the rows of fit statistics: some of "mean" (the outcome's), "loglik" and "pseudo_r2" (McFadden's); True
            for all. Each is for the rows used, and is left blank where it has no meaning.
        notes: mark each column whose fit has warnings, and give them as footnotes.
        terms: the terms to show, in this order; by default all.
        labels: term, outcome or set of effects -> the text to show, or a `Latex`. Terms with one label share a row.
        digits: decimal places. By default 3, or as many more as show two digits of every standard error.
        stars: mark p-values under 0.1, 0.05 and 0.01.
    """
    for name, flag in (("cells", cells), ("exponentiate", exponentiate), ("notes", notes), ("stars", stars)):
        check_flag(name, flag)
    named, statistics = _named(fits, names), _statistics(stats)
    models = [item for items in named.values() for item in items if isinstance(item, Fit)]
    chosen = None if terms is None else list(dict.fromkeys([terms] if isinstance(terms, str) else terms))
    shown = _Shown(
        ape_options(ape),
        ape_options(long_run, option="long_run"),
        ape_options(att, option="att"),
        exponentiate,
        cells,
        chosen or (),
        any(fit._result.problem.dynamic_columns for fit in models),
    )
    if not models and (exponentiate or shown.ape or shown.long_run is not None):
        raise TwowayError("`exponentiate`, `ape` and `long_run` are for fits. Tables of answers are shown as they are.")
    if (shown.att or cells) and not any(fit._adoption for fit in models):
        raise TwowayError("`att` and `cells` are for fits with a did() term, and there is none.")
    columns = {}
    for head, items in named.items():
        try:
            columns[head] = _column(items, shown, statistics, notes)
        except TwowayError as error:
            raise TwowayError(f"Column {head}: {error}") from error
    sections = [(title, table) for column in columns.values() for title, table in column.sections.items()]
    titles = sorted(
        dict.fromkeys(title for title, _ in sections), key=lambda title: (not title.startswith(ATT), title != ATT)
    )
    of_terms = {title for title, table in sections if table.index.names[0] in ("term", None)}
    unfiltered = [title for title in titles if title not in of_terms or title == LONG_RUN or title.startswith(ATT)]
    for term in () if chosen is None else chosen or [""]:
        check_choice("term", term, label_keys(terms_of(one for title, one in sections if title not in unfiltered)))
    labels = checked_labels(labels, _labelled(list(columns.values()), models if labels else []))
    return Comparison(columns, titles, chosen, unfiltered, labels, checked_digits(digits), bool(stars))


def _labelled(columns: list[Column], fits: list[Fit]) -> Iterator[str]:
    """All that a label may be given for, with the names in the fits' plots, so that one dict serves both."""
    for column in columns:
        for table in column.sections.values():
            yield from terms_of([table]) if table.index.names[0] in ("term", None) else ()
            yield from (str(name) for name in table.index.names if name not in ("term", "outcome", None))
        yield from () if column.fit is None else (column.fit.outcome, *column.fit.effects.values())
    yield from (name for fit in fits for name in names_in(fit))


def _statistics(stats: object) -> list[str]:
    if not isinstance(stats, str | list | tuple):
        check_flag("stats", stats)
        return list(FIT_STATISTICS) if stats else []
    chosen = [stats] if isinstance(stats, str) else list(stats)
    for name in chosen:
        check_choice("fit statistic", name, FIT_STATISTICS)
    return chosen


def _column(items: list[Item], shown: _Shown, statistics: list[str], notes: bool) -> Column:
    sections: dict[str, pd.DataFrame] = {}
    described, warnings, found = [], [], dict[str, float]()
    for item in items:
        if isinstance(item, Fit):
            tables = list(shown.sections(item))
            described.append(item._description)
            warnings += brief_warnings(diagnosed(item).notes) if notes else []
            found = found or fit_statistics(item._result, statistics)
        else:
            tables = [(title_of(item, "Estimates"), item)]
            if isinstance(origin := item.attrs.get("fit"), Origin):
                fit, of_fit = origin.find()
                described.append(fit)
                warnings += of_fit if notes else []
        for title, table in tables:
            warnings += brief_warnings(table.attrs.get("warnings", ())) if notes else []
            while title in sections:  # two answers of one kind, such as an effect overall and by cohort
                title += " "
            sections[title] = table
    # The foot describes a column only if all of it comes from one model.
    is_one = len({repr(fit) for fit in described}) == 1
    return Column(sections, described[0] if is_one else None, list(dict.fromkeys(warnings)), found)


def _named(given: tuple[Any, ...], names: Sequence[Label] | None) -> dict[Label, list[Item]]:
    entries, only = list(given), given[0] if len(given) == 1 else None
    if isinstance(only, Mapping):
        if names is not None:
            raise TwowayError("The dict's keys name the columns already: leave `names` out.")
        names, entries = list(only), list(only.values())
    elif isinstance(only, Sequence) and not isinstance(only, str):  # a list, or the fits of one call with their names
        names, entries = getattr(only, "names", None) if names is None else names, list(only)
    if not entries:
        raise TwowayError("There is nothing to compare: pass at least one fit.")
    heads: list[Label] = [f"({k + 1})" for k in range(len(entries))] if names is None else list(map(as_label, names))
    if isinstance(names, str) or len(heads) != len(entries) or len(set(map(str, heads))) < len(heads):
        raise TwowayError(f"`names` must be a list of {len(entries)} different names, one for each fit, not {names!r}.")
    named = {}
    for head, entry in zip(heads, entries, strict=True):
        items = named[head] = list(entry) if isinstance(entry, list | tuple) and entry else [entry]
        for item in items:
            _check_item(head, item)
        if sum(isinstance(item, Fit) for item in items) > 1:
            raise TwowayError(f"Column {head} holds several fits. Give each its own: compare(*first, *second).")
    return named


def _check_item(head: Label, item: object) -> None:
    if isinstance(item, pd.DataFrame):
        if lacking := [name for name in ESTIMATES if name not in item.columns]:
            raise TwowayError(f"The table in column {head} lacks {lacking[0]!r}: it needs the columns of `tidy`.")
        if not len(item):
            raise TwowayError(f"The table in column {head} has no rows.")
    elif not isinstance(item, Fit):
        advice = " To write a file, call compare(...).save(path)." * isinstance(item, str)
        advice += " Unpack several fits, as in compare(*fits, other)." * hasattr(item, "names")
        raise TwowayError(
            f"`compare` takes results of `fit` and their tables, but column {head} is a {type(item).__name__}.{advice}"
        )
