"""Several fits side by side."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.results import wording
from twoway_jax.results.fit import Fit
from twoway_jax.results.formats import STARS, csv_text, number_format, stars, term_label
from twoway_jax.results.grid import Block, Cell, Grid, Number, escape_html
from twoway_jax.samplers.settings import check_count

_STATISTICS = ["Estimate", "Std. Error", "Pr(>|z|)"]
_DECIMALS = 3

Destination = str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table of fits. Each `to_` method for a text format returns the text, and writes it too if given a path."""

    _sections: dict[str, dict[str, pd.DataFrame]]  # title -> column -> the statistics by term
    _foot: pd.DataFrame  # a fact in each row, a fit in each column
    _labels: Mapping[str, str]
    _digits: int | None
    _stars: bool

    def _rows(self, title: str) -> list[tuple[str, list[pd.Series | None]]]:
        """Each term's label, in the order of first appearance, and its statistics in the fits that have it."""
        by_term = [dict(table.iterrows()) for table in self._sections[title].values()]
        keys = dict.fromkeys(key for rows in by_term for key in rows)
        return [(self._label(key), [rows.get(key) for rows in by_term]) for key in keys]

    def _label(self, key: object) -> str:
        term, *outcome = key if isinstance(key, tuple) else (key,)
        term = self._labels.get(term, term)
        return term_label((term, *outcome) if outcome else term)

    def _cells(self, row: pd.Series | None) -> tuple[Cell, Cell]:
        if row is None:
            return "", ""
        estimate, error, p_value = row[_STATISTICS]
        style = number_format(estimate, error, _DECIMALS) if self._digits is None else f"z.{self._digits}f"
        return Number(format(estimate, style), stars(p_value) if self._stars else ""), Number(f"({error:{style}})")

    def _grid(self) -> Grid:
        blocks = []
        for title in self._sections:
            rows: list[list[Cell]] = []
            for label, found in self._rows(title):
                estimates, errors = zip(*map(self._cells, found), strict=True)
                rows += [[label, *estimates], ["", *errors]]
            blocks.append(Block(title, rows))
        foot = [
            [label, *(f"{fact:,}" if isinstance(fact, int) else fact for fact in facts)]
            for label, *facts in self._foot.itertuples()
        ]
        return Grid(["", *self._foot.columns], [*blocks, Block("", foot)])

    def _note(self, star_template: str = "{} p < {}") -> str:
        legend = ", ".join(star_template.format(marks, level) for marks, level in STARS.items())
        return "Standard errors in parentheses." + (f" {legend}." if self._stars else "")

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded, by (section, term, statistic), with a column for each fit."""
        keys, values = [], []
        for title in self._sections:
            for label, found in self._rows(title):
                for statistic in _STATISTICS:
                    keys.append((title, label, statistic))
                    values.append([None if row is None else row[statistic] for row in found])
        index = pd.MultiIndex.from_tuples(keys, names=["section", "term", "statistic"])
        return pd.DataFrame(values, index, self._foot.columns, dtype=float)

    def to_text(self, path: Destination = None) -> str:
        return _written(f"{self._grid().to_text()}\n{self._note()}", path)

    def to_html(self, path: Destination = None) -> str:
        html = f"<div>\n{self._grid().to_html()}\n<p>{escape_html(self._note())}</p>\n</div>"
        # A fragment declares no encoding, and character references need none.
        return _written(html.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(self, path: Destination = None) -> str:
        """A `tabular`, which needs the package booktabs."""
        return _written(self._grid().to_latex(self._note("$^{{{}}}\\,p < {}$")), path)

    def to_csv(self, path: Destination = None) -> str:
        """`to_frame` and the foot. It has no stars or parentheses, which a spreadsheet would misread."""
        frame = self.to_frame()
        numbers = ([*key, *values] for key, *values in frame.itertuples())
        foot = (["Model", label, "", *facts] for label, *facts in self._foot.itertuples())
        return _written(csv_text([[*frame.index.names, *frame.columns], *numbers, *foot]), path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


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
    foot = pd.DataFrame({name: _facts(fit) for name, fit in named.items()}, dtype=object)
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


def _facts(fit: Fit) -> dict[str, str | int]:
    return {
        "Outcome": wording.outcome_name(fit),
        "Family": fit.family,
        "Effects": ", ".join(wording.effect_columns(fit).values()),
        "Estimator": wording.estimator_name(fit),
        "Covariance": wording.covariance_name(fit),
        "Rows": fit.nobs,
        "Units": fit.n_units,
        "Periods": fit.n_periods,
    }


def _written(text: str, path: Destination) -> str:
    if path is not None:
        try:
            Path(path).expanduser().write_text(text.removesuffix("\n") + "\n", encoding="utf-8")
        except OSError as error:
            raise TwowayError(f"Cannot write {path}: {error.strerror}.") from error
    return text
