"""Several fits side by side."""

import os
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.reporting.description import Description
from twoway_jax.reporting.formats import STARS, csv_text, escape_latex, number_format, stars, term_label
from twoway_jax.reporting.grid import Block, Cell, Grid, Number, escape_html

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


def foot_facts(fit: Description) -> dict[str, str | int]:
    return {
        "Outcome": fit.outcome,
        "Family": fit.family,
        "Effects": ", ".join(fit.effects.values()),
        "Estimator": fit.estimator_name,
        "Covariance": fit.covariance_name,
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


def escaped_for_latex(table: Any) -> Any:
    """A copy of a maketables table whose labels and cells are plain text in LaTeX; maketables takes them as markup."""
    escaped = copy(table)
    escaped.df = table.df.astype(object).map(escape_latex).rename(index=escape_latex, columns=escape_latex)
    return escaped
