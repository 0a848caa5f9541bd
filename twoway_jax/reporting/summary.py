"""The report of one fit."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pandas as pd

from twoway_jax.errors import counted, listing
from twoway_jax.reporting.description import CORRECTIONS, Description, dropped_rows, dropped_terms, with_and
from twoway_jax.reporting.formats import (
    APE,
    ATT,
    RATIOS_NOTE,
    Precision,
    coefficients_title,
    groups_of,
    has_ratios,
    left_out_notes,
    p_value,
    rows_averaged,
    title_of,
)
from twoway_jax.reporting.grid import (
    LEFT,
    TABLE,
    Cell,
    Grid,
    Number,
    Report,
    RowBlock,
    escape_html,
    escape_markdown,
    latex_row,
)
from twoway_jax.reporting.labels import Labels, latex_of, one_line, row_labels

UNCORRECTED = "Uncorrected"
LINE_WIDTH = 100
_MOST_NAMES = 6
_DECIMALS = 4
# `facts` keeps its short keys for code that reads them.
_PRINTED_AS = {"Covariance": "Standard errors", "Effects": "Fixed effects"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Report):
    """The report of one fit.

    `facts` is label -> text. `coef`, `ape` and `att` have `tidy`'s columns, and the MLE's estimate as "Uncorrected".
    With a `did` term, `att` is the effect on the treated, and `coef` leaves the cells out unless they were asked for.
    """

    facts: dict[str, str]
    coef: pd.DataFrame
    ape: pd.DataFrame | None
    notes: tuple[str, ...]
    _labels: Labels = field(default_factory=dict)
    _digits: int | None = None
    att: pd.DataFrame | None = None

    @property
    def _facts(self) -> dict[str, str]:
        facts = {_PRINTED_AS.get(name, name): text for name, text in self.facts.items()}
        if meaning := CORRECTIONS.get(facts.get("Correction", "")):
            facts["Correction"] += f" ({meaning})"
        return facts

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {ATT: self.att, coefficients_title(self.coef): self.coef}
        tables |= {} if self.ape is None else {title_of(self.ape, APE): self.ape}
        return {title: table for title, table in tables.items() if table is not None and len(table)}

    @property
    def _grids(self) -> list[Grid]:
        return [estimates_grid(title, table, self._labels, self._digits) for title, table in self._tables.items()]

    def _text(self) -> str:
        parts = [facts_text(self._facts), *map(Grid.to_text, self._grids), notes_text(self.notes)]
        return "\n\n".join(filter(None, parts))

    def _markdown(self) -> str:
        facts = "\n".join(
            f"- **{escape_markdown(name)}:** {escape_markdown(text)}" for name, text in self._facts.items()
        )
        notes = (f"Note: {escape_markdown(note)}" for note in self.notes)
        return "\n\n".join([facts, *map(Grid.to_markdown, self._grids), *notes])

    def _html(self) -> str:
        facts = (
            f'<tr><th style="{LEFT}">{escape_html(name)}</th><td style="{LEFT}">{escape_html(text)}</td></tr>'
            for name, text in self._facts.items()
        )
        notes = (f"<p>Note: {escape_html(note)}</p>" for note in self.notes)
        return "\n".join([f'<table style="{TABLE}">', *facts, "</table>", *map(Grid.to_html, self._grids), *notes])

    def _latex(self) -> str:
        """Small and tight, so that eight columns fit a page."""
        facts = [r"\begin{tabular}{lp{0.7\linewidth}}", *map(latex_row, self._facts.items()), r"\end{tabular}"]
        notes = (f"Note: {latex_of(note)}" for note in self.notes)
        body = "\n\\par\\medskip\n".join(["\n".join(facts), *map(Grid.to_latex, self._grids), *notes])
        return "\n".join([r"\begin{flushleft}\footnotesize\setlength{\tabcolsep}{3pt}", body, r"\end{flushleft}"])

    def _csv_rows(self) -> Iterator[list[object]]:
        yield ["section", "term", *self.coef.columns]
        for title, table in self._tables.items():
            rows = zip(row_labels(table.index, self._labels), table.itertuples(index=False), strict=True)
            yield from ([title, label, *values] for label, values in rows)


def estimator_facts(fit: Description, of_method: dict[str, str]) -> dict[str, str]:
    """`of_method` is what the method says of its run."""
    facts = {"Formula": fit.formula, "Family": fit.family, "Estimator": fit.estimator}
    if fit.correction is not None or not fit.is_corrected:
        facts["Correction"] = fit.correction or "none"
    if fit.bandwidth is not None:
        facts["Bandwidth"] = str(fit.bandwidth)
    if fit.refinement is not None:
        facts["Refinement"] = fit.refinement
    return facts | of_method | {"Covariance": fit.covariance, "Log-likelihood": f"{fit.loglik:,.2f}"}


def sample_facts(fit: Description, dropped: pd.DataFrame) -> dict[str, str]:
    """A summary's lines on the fixed effects, and on the rows and terms used or dropped."""
    reasons, why = dropped_rows(dropped)
    with_roles = ("unit", "period") if fit.has_units else ()
    sets = (f"{side} ({name})" if side in with_roles else name for side, name in fit.effects.items())
    counts = {"row": fit.nobs, "unit": fit.n_units if fit.has_units else None, "period": fit.n_periods}
    facts = {
        "Effects": with_and(sets),
        "Used": ", ".join(counted(count, noun) for noun, count in counts.items() if count is not None),
        "Dropped rows": f"{reasons.sum():,} ({why})" if why else "none",
    }
    if terms := dropped_terms(dropped):
        facts["Dropped terms"] = "; ".join(f"{listing(names, _MOST_NAMES)} ({why})" for why, names in terms.items())
    return facts


def facts_text(facts: dict[str, str]) -> str:
    """Named facts, one under another."""
    indent = max(map(len, facts)) + 2
    return "\n".join(_hanging(f"{name}:".ljust(indent), text) for name, text in facts.items())


def notes_text(notes: Iterable[str]) -> str:
    """Notes as wrapped paragraphs."""
    return "\n".join(_hanging("Note: ", note) for note in notes)


def _number(column: str, value: float, style: str) -> Number:
    if column == "z value":
        return Number(format(value, "z.2f" if abs(value) < 1e5 else ".2e"))
    if column == "Pr(>|z|)":
        return Number("<0.001" if value < 0.001 else f"{value:.3f}")
    return Number(format(value, style))


def estimates_grid(title: str, table: pd.DataFrame, labels: Labels, digits: int | None) -> Grid:
    """A table in `tidy`'s columns."""
    precision, count = Precision.of([table], digits, _DECIMALS), rows_averaged(table)
    rows: list[list[Cell]] = [
        [label, *(_number(column, value, precision.style(row)) for column, value in row.items())]
        for label, (_, row) in zip(row_labels(table.index, labels), table.iterrows(), strict=True)
    ]
    notes = [f"Averaged over {count} rows{' in each group' if groups_of(table) else ''}."] if count else []
    if test := table.attrs.get("test"):
        notes.append(
            f"All differences are zero: χ²({test['df']}) = {test['statistic']:.2f}, {p_value(test['p-value'])}."
        )
    notes += left_out_notes(table)
    kept = [str(key) for key in table.index if key not in table.attrs.get("exponentiated", table.index)]
    if kept and title != ATT:  # whose rows name their scales
        notes.append(f"Not exponentiated: {listing(kept)}.")
    return Grid([title, *table.columns], [RowBlock("", rows)], notes + [RATIOS_NOTE] * has_ratios(table))


def _hanging(start: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(LINE_WIDTH, start, " " * len(start), break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(one_line(text))
