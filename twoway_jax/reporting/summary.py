"""The report of one fit, for a terminal and for Jupyter."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from twoway_jax.errors import counted
from twoway_jax.reporting.description import Description
from twoway_jax.reporting.formats import number_format, one_line, term_label
from twoway_jax.reporting.grid import LEFT, Block, Grid, escape_html

UNCORRECTED = "Uncorrected"
_LINE_WIDTH = 100
_DECIMALS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """`facts` is label -> text. `coef` and `ape` have `tidy`'s columns, and the MLE's estimate as "Uncorrected"."""

    facts: dict[str, str]
    coef: pd.DataFrame
    ape: pd.DataFrame | None
    notes: tuple[str, ...]

    def _grids(self) -> list[Grid]:
        tables = {"Coefficients": self.coef, "Average partial effects": self.ape}
        return [_grid(title, table) for title, table in tables.items() if table is not None]

    def to_text(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = "\n".join(_hanging(f"{label}:".ljust(indent), text) for label, text in self.facts.items())
        notes = "\n".join(_hanging("Note: ", note) for note in self.notes)
        return "\n\n".join(filter(None, [facts, *(grid.to_text() for grid in self._grids()), notes]))

    def to_html(self) -> str:
        facts = (
            f"<tr><th {LEFT}>{label}</th><td {LEFT}>{escape_html(text)}</td></tr>" for label, text in self.facts.items()
        )
        notes = (f"<p>Note: {escape_html(note)}</p>" for note in self.notes)
        tables = (grid.to_html() for grid in self._grids())
        return "\n".join(["<div>", "<table>", *facts, "</table>", *tables, *notes, "</div>"])

    __repr__ = to_text
    _repr_html_ = to_html


def estimator_facts(fit: Description, own: dict[str, str]) -> dict[str, str]:
    """`own` is what the method says of its run."""
    facts = {"Formula": fit.formula, "Family": fit.family, "Estimator": fit.estimator}
    if fit.correction is not None or not fit.is_corrected:
        facts["Correction"] = fit.correction or "none"
    if fit.bandwidth is not None:
        facts["Bandwidth"] = str(fit.bandwidth)
    if fit.refinement is not None:
        facts["Refinement"] = fit.refinement
    return facts | own | {"Covariance": fit.covariance, "Log-likelihood": f"{fit.loglik:,.2f}"}


def sample_facts(fit: Description, dropped: pd.DataFrame) -> dict[str, str]:
    reasons = dropped.loc[dropped["kind"] == "row", "reason"].value_counts()
    terms = dropped[dropped["kind"] == "term"]
    why = "; ".join(f"{reason}: {count:,}" if len(reasons) > 1 else reason for reason, count in reasons.items())
    facts = {
        "Effects": " and ".join(f"{side} ({column})" for side, column in fit.effects.items()),
        "Used": f"{counted(fit.nobs, 'row')}, {counted(fit.n_units, 'unit')}, {counted(fit.n_periods, 'period')}",
        "Dropped rows": f"{reasons.sum():,} ({why})" if why else "none",
    }
    if len(terms):
        facts["Dropped terms"] = "; ".join(terms["term"] + " (" + terms["reason"] + ")")
    return facts


def _cell(column: str, value: float, style: str) -> str:
    if column == "z value":
        return format(value, "z.2f" if abs(value) < 1e5 else ".1e")
    if column == "Pr(>|z|)":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return format(value, style)


def _grid(title: str, table: pd.DataFrame) -> Grid:
    rows = []
    for key, row in table.iterrows():
        style = number_format(row["Estimate"], row["Std. Error"], _DECIMALS)
        rows.append([term_label(key), *(_cell(column, value, style) for column, value in row.items())])
    return Grid([title, *table.columns], [Block("", rows)])


def _hanging(start: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, start, " " * len(start), break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(one_line(text))
