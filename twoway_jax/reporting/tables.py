"""Several fits side by side."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twoway_jax.reporting.description import Description
from twoway_jax.reporting.formats import STARS, Precision, rows_averaged, stars
from twoway_jax.reporting.grid import Block, Cell, Grid, Number
from twoway_jax.reporting.labels import Label, Labels, Latex, as_label, label_keys, term_label
from twoway_jax.reporting.report import Report
from twoway_jax.reporting.tex import escape_latex

LONG_RUN = "Long run"
_STATISTICS = ["Estimate", "Std. Error", "Pr(>|z|)"]
_DECIMALS = 3
_MOST_SETS_IN_A_CELL = 2
_STARS_NOTE = Latex(
    ", ".join(rf"$^{{{marks}}}\,p < {level}$" for marks, level in STARS.items()) + ".",
    ", ".join(f"{marks} p < {level}" for marks, level in STARS.items()) + ".",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """A table of fits, one in each column."""

    _fits: dict[Label, Description]  # by the column's head
    _sections: dict[str, list[pd.DataFrame]]  # title -> each fit's statistics by term
    _terms: Sequence[str] | None  # those to show, in order; None for all
    _labels: Labels
    _digits: int | None
    _stars: bool

    def _shown(self, title: str) -> list[pd.DataFrame]:
        tables = self._sections[title]
        return [one[[self._rank(title, key) is not None for key in one.index]] if len(one) else one for one in tables]

    def _rank(self, title: str, key: Any) -> int | None:
        """A term's place among those that were chosen; None if it was not."""
        if self._terms is None or title == LONG_RUN:
            return 0
        names = label_keys([key[0] if isinstance(key, tuple) else key])
        return next((place for place, term in enumerate(self._terms) if term in names), None)

    def _rows(self, title: str) -> list[tuple[Label, list[pd.Series | None]]]:
        """Each term's label, and its statistics in the fits that have it. Terms with one label share a row."""
        by_label = [self._by_label(table) for table in self._shown(title)]
        ranks = {key: self._rank(title, row.name) for rows in by_label for key, row in rows.items()}
        keys = sorted(ranks, key=lambda key: ranks[key] or 0)
        return [(key[0], [rows.get(key) for rows in by_label]) for key in keys]

    def _by_label(self, table: pd.DataFrame) -> dict[tuple[Label, int], pd.Series]:
        """The number tells apart the terms of one fit that were given the same label."""
        rows: dict[tuple[Label, int], pd.Series] = {}
        for key, row in table.iterrows():
            label = term_label(key, self._labels)
            rows[label, sum(earlier == label for earlier, _ in rows)] = row
        return rows

    def _cells(self, row: pd.Series | None, precision: Precision) -> tuple[Cell, Cell]:
        if row is None:
            return "", ""
        (estimate, error, p_value), style = row[_STATISTICS], precision.style(row)
        return Number(format(estimate, style), stars(p_value) if self._stars else ""), Number(f"({error:{style}})")

    def _effects(self) -> dict[str, Sequence[Label]]:
        """One row of names, or, where these would make the columns wide, a row for each set."""
        sets = [[str(self._labels.get(name, name)) for name in fit.effects.values()] for fit in self._fits.values()]
        if max(map(len, sets)) <= _MOST_SETS_IN_A_CELL:
            return {"Effects": [", ".join(own) for own in sets]}
        return {
            f"Effects: {name}": ["yes" if name in own else "no" for own in sets] for names in sets for name in names
        }

    def _foot(self) -> dict[str, Sequence[Label | int]]:
        fits = self._fits.values()
        foot: dict[str, Sequence[Label | int]] = {
            "Outcome": [as_label(self._labels.get(fit.outcome, fit.outcome)) for fit in fits],
            "Family": [fit.family for fit in fits],
            **self._effects(),
            "Estimator": [fit.estimator_name for fit in fits],
            "Covariance": [fit.covariance_name for fit in fits],
            "Rows": [fit.nobs for fit in fits],
            "Units": [fit.n_units for fit in fits],
            "Periods": [fit.n_periods or "" for fit in fits],
        }
        by_fit = zip(*self._sections.values(), strict=True)
        averaged = [next(filter(None, map(rows_averaged, tables)), "") for tables in by_fit]
        return {name: facts for name, facts in (foot | {"Rows averaged": averaged}).items() if any(facts)}

    def _grid(self) -> Grid:
        precision = Precision.of(
            (one for title in self._sections for one in self._shown(title)), self._digits, _DECIMALS
        )
        blocks = []
        for title in self._sections:
            rows: list[list[Cell]] = []
            for label, found in self._rows(title):
                estimates, errors = zip(*(self._cells(row, precision) for row in found), strict=True)
                rows += [[label, *estimates], ["", *errors]]
            blocks.append(Block(title, rows))
        foot = [
            [name, *(f"{fact:,}" if isinstance(fact, int) else fact for fact in facts)]
            for name, facts in self._foot().items()
        ]
        notes: list[Label] = ["Standard errors in parentheses.", *[_STARS_NOTE] * self._stars]
        return Grid(["", *self._fits], [*blocks, Block("", foot)], notes)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded, by (section, term, statistic), with a column for each fit."""
        keys, values = [], []
        for title in self._sections:
            for label, found in self._rows(title):
                for statistic in _STATISTICS:
                    keys.append((title, str(label), statistic))
                    values.append([None if row is None else row[statistic] for row in found])
        index = pd.MultiIndex.from_tuples(keys, names=["section", "term", "statistic"])
        return pd.DataFrame(values, index, list(map(str, self._fits)), dtype=float)

    def _text(self) -> str:
        return self._grid().to_text()

    def _markdown(self) -> str:
        return self._grid().to_markdown()

    def _html(self) -> str:
        return self._grid().to_html()

    def _latex(self) -> str:
        return self._grid().to_latex()

    def _csv_rows(self) -> Iterator[Sequence[object]]:
        frame = self.to_frame()
        yield [*frame.index.names, *frame.columns]
        yield from ([*key, *values] for key, *values in frame.itertuples())
        yield from (["Model", name, "", *facts] for name, facts in self._foot().items())


def escaped_for_latex(table: Any) -> Any:
    """A copy of a maketables table whose labels and cells are plain text in LaTeX; maketables takes them as markup."""
    escaped = copy(table)
    escaped.df = table.df.astype(object).map(escape_latex).rename(index=escape_latex, columns=escape_latex)
    return escaped
