"""Several fits, or their answers, side by side."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from numbers import Integral
from string import ascii_lowercase
from typing import Any

import pandas as pd

from twoway_jax.reporting.description import CORRECTIONS, Description
from twoway_jax.reporting.formats import RATIOS_NOTE, STARS, Precision, has_ratios, left_out_notes, rows_averaged, stars
from twoway_jax.reporting.grid import Cell, Grid, Number, Report, RowBlock
from twoway_jax.reporting.labels import Label, Labels, Latex, as_label, escape_latex, label_keys, row_labels

ESTIMATES = ["Estimate", "Std. Error", "Pr(>|z|)"]
# By the name that asks for it: a fit statistic's label and format.
FIT_STATISTICS = {
    "mean": ("Mean of the outcome", "#.4g"),
    "loglik": ("Log-likelihood", "z.1f"),
    "pseudo_r2": ("Pseudo-R²", "z.3f"),
}
_DECIMALS = 3
_MOST_SETS_IN_A_CELL = 2
_STARS_NOTE = Latex(
    ", ".join(rf"$^{{{marks}}}\,p < {level}$" for marks, level in STARS.items()) + ".",
    ", ".join(f"{marks} p < {level}" for marks, level in STARS.items()) + ".",
)

Fact = Label | int


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a comparison."""

    sections: dict[str, pd.DataFrame]  # title -> a table in `tidy`'s columns
    fit: Description | None = None  # None for a table that does not say where it came from
    warnings: Sequence[str] = ()
    statistics: dict[str, float] = field(default_factory=dict)  # by the keys of FIT_STATISTICS


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """A table of fits or of their answers, one in each column."""

    _columns: dict[Label, Column]  # by their heads
    _titles: Sequence[str]  # of the sections, in order
    _terms: Sequence[str] | None  # those to show, in order; None for all
    _unfiltered: Sequence[str]  # the sections whose rows are no terms, and always show
    _labels: Labels
    _digits: int | None
    _stars: bool

    def _shown(self, title: str) -> list[pd.DataFrame]:
        tables = (column.sections.get(title, pd.DataFrame()) for column in self._columns.values())
        return [one[[self._rank(title, key) is not None for key in one.index]] if len(one) else one for one in tables]

    def _rank(self, title: str, key: Any) -> int | None:
        """A term's place among those that were chosen; None if it was not."""
        if self._terms is None or title in self._unfiltered:
            return 0
        names = label_keys([str(key[0] if isinstance(key, tuple) else key)])
        return next((place for place, term in enumerate(self._terms) if term in names), None)

    def _rows(self, title: str) -> list[tuple[Label, list[pd.Series | None]]]:
        """Each term's label, and its statistics in the columns that have it. Terms with one label share a row."""
        by_label = [self._by_label(table) for table in self._shown(title)]
        found = {key: row.name for rows in by_label for key, row in rows.items()}
        # Rows by time since treatment, say, stay in order when the columns have different ones.
        is_numbered = all(isinstance(name, Integral) for name in found.values())
        keys = sorted(found, key=lambda key: found[key] if is_numbered else self._rank(title, found[key]) or 0)
        return [(key[0], [rows.get(key) for rows in by_label]) for key in keys]

    def _by_label(self, table: pd.DataFrame) -> dict[tuple[Label, int], pd.Series]:
        """The number tells apart the terms of one fit that were given the same label."""
        rows: dict[tuple[Label, int], pd.Series] = {}
        for label, (_, row) in zip(row_labels(table.index, self._labels), table.iterrows(), strict=True):
            rows[label, sum(earlier == label for earlier, _ in rows)] = row
        return rows

    def _cells(self, row: pd.Series | None, precision: Precision) -> tuple[Cell, Cell]:
        if row is None:
            return "", ""
        (estimate, error, p_value), style = row[ESTIMATES], precision.style(row)
        return Number(format(estimate, style), stars(p_value) if self._stars else ""), Number(f"({error:{style}})")

    def _facts(self, column: Column, row_for_each_set: bool) -> dict[str, Fact]:
        counts = (rows_averaged(table) for table in column.sections.values())
        averaged = list(dict.fromkeys(filter(None, counts)))
        facts: dict[str, Fact] = {"Rows averaged": "; ".join(averaged)}
        tests = (table.attrs["test"] for table in column.sections.values() if "test" in table.attrs)
        facts["Test of no difference, p"] = "; ".join(f"{test['p-value']:.3f}" for test in tests)
        if (fit := column.fit) is None:
            return facts
        sets = [str(self._labels.get(name, name)) for name in fit.effects.values()]
        effects = {f"Fixed effects: {name}": "yes" for name in sets}
        return {
            "Outcome": as_label(self._labels.get(fit.outcome, fit.outcome)),
            "Family": fit.family,
            **(effects if row_for_each_set else {"Fixed effects": ", ".join(sets)}),
            "Estimator": fit.short_estimator_name,
            "Type of correction": fit.correction or "",
            "Bandwidth": fit.bandwidth or "",
            "Standard errors": fit.covariance_name,
            "Rows": fit.nobs,
            "Units": fit.n_units if fit.has_units else "",
            "Periods": fit.n_periods or "",
        } | facts

    def _foot(self) -> dict[str, list[Fact]]:
        """The fixed effects take one row, or one for each set where their names would make the columns wide."""
        columns = self._columns.values()
        is_wide = any(one.fit and len(one.fit.effects) > _MOST_SETS_IN_A_CELL for one in columns)
        facts = [self._facts(column, is_wide) for column in columns]
        names: list[str] = []
        for of_column in facts:  # a new row goes before the next one that is there already
            place = len(names)
            for name in reversed(of_column):
                if name in names:
                    place = names.index(name)
                else:
                    names.insert(place, name)
        foot = {
            name: [one.get(name, "no" if name.startswith("Fixed") and "Family" in one else "") for one in facts]
            for name in names
        }
        return {name: row for name, row in foot.items() if any(row)}

    def _statistics(self) -> Iterator[tuple[str, str, list[float | None]]]:
        """The label, the format and the values of each fit statistic that some column has."""
        for key in dict.fromkeys(key for column in self._columns.values() for key in column.statistics):
            yield *FIT_STATISTICS[key], [column.statistics.get(key) for column in self._columns.values()]

    def _footnotes(self) -> dict[str, str]:
        """Each distinct warning's mark."""
        warnings = dict.fromkeys(warning for column in self._columns.values() for warning in column.warnings)
        size = len(ascii_lowercase)
        return {text: ascii_lowercase[k % size] * (1 + k // size) for k, text in enumerate(warnings)}

    def _heads(self) -> Iterator[Label]:
        footnotes = self._footnotes()
        for head, column in self._columns.items():
            marks = ",".join(mark for text, mark in footnotes.items() if text in column.warnings)
            if not marks:
                yield head
            elif isinstance(head, Latex):
                yield Latex(f"{head.source} [{marks}]", f"{head} [{marks}]")
            else:
                yield f"{head} [{marks}]"

    def _grid(self) -> Grid:
        tables = [table for title in self._titles for table in self._shown(title)]
        precision, blocks = Precision.of(tables, self._digits, _DECIMALS), []
        for title in self._titles:
            rows: list[list[Cell]] = []
            for label, found in self._rows(title):
                estimates, errors = zip(*(self._cells(row, precision) for row in found), strict=True)
                rows += [[label, *estimates], ["", *errors]]
            blocks.append(RowBlock(title, rows))
        foot: list[list[Cell]] = [
            [name, *(f"{fact:,}" if isinstance(fact, int) else fact for fact in facts)]
            for name, facts in self._foot().items()
        ]
        for name, style, values in self._statistics():
            foot.append([name, *("" if one is None else Number(format(one, style).rstrip(".")) for one in values)])
        notes: list[Label] = ["Standard errors in parentheses.", *[_STARS_NOTE] * self._stars]
        kinds = dict.fromkeys(column.fit.correction for column in self._columns.values() if column.fit)
        notes += (f"Correction {kind}: {CORRECTIONS[kind]}." for kind in kinds if kind in CORRECTIONS)
        notes += [RATIOS_NOTE] * any(map(has_ratios, tables))
        notes += dict.fromkeys(note for table in tables for note in left_out_notes(table))
        notes += (f"[{mark}] {text}" for text, mark in self._footnotes().items())
        return Grid(["", *self._heads()], [one for one in (*blocks, RowBlock("", foot)) if one.rows], notes)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded, by (section, term, statistic), with a column for each fit.

        `attrs["warnings"]` has the footnotes of each column.
        """
        keys, values = [], []
        for title in self._titles:
            for label, found in self._rows(title):
                for statistic in ESTIMATES:
                    keys.append((title, str(label), statistic))
                    values.append([None if row is None else row[statistic] for row in found])
        index = pd.MultiIndex.from_tuples(keys, names=["section", "term", "statistic"])
        frame = pd.DataFrame(values, index, list(map(str, self._columns)), dtype=float)
        frame.attrs["warnings"] = {str(head): list(column.warnings) for head, column in self._columns.items()}
        return frame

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
        yield from (["Model", name, "", *values] for name, _, values in self._statistics())
        for text, mark in self._footnotes().items():
            yield ["Warning", mark, "", *(text * (text in column.warnings) for column in self._columns.values())]


def escaped_for_latex(table: Any) -> Any:
    """A copy of a maketables table whose labels and cells are plain text in LaTeX; maketables takes them as markup."""
    escaped = copy(table)
    escaped.df = table.df.astype(object).map(escape_latex).rename(index=escape_latex, columns=escape_latex)
    return escaped
