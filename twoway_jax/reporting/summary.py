"""The report of one fit, for a terminal and for Jupyter."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.results import wording
from twoway_jax.results.formats import number_format, one_line, term_label
from twoway_jax.results.grid import LEFT, Block, Grid, escape_html
from twoway_jax.results.wording import counted
from twoway_jax.samplers import mixing

if TYPE_CHECKING:
    from twoway_jax.results.fit import Fit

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

    @classmethod
    def of(cls, fit: "Fit", ape: bool = False) -> "Summary":
        if not isinstance(ape, bool | np.bool_):
            raise TwowayError(f"`ape` must be True or False, not {ape!r}.")
        coef, effects = fit.tidy().copy(), fit._default_ape.copy() if ape else None
        if wording.is_corrected(fit):
            # `fit.uncorrected` has the same numbers, but would compile a program for its own robust covariance.
            coef.insert(0, UNCORRECTED, np.asarray(fit._fitted.mle.params.common))
            if effects is not None:
                effects.insert(0, UNCORRECTED, fit.uncorrected._default_ape["Estimate"])
        return cls(_estimator_facts(fit) | _sample_facts(fit), coef, effects, tuple(fit.notes))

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


def _estimator_facts(fit: "Fit") -> dict[str, str]:
    facts = {"Formula": fit.formula, "Family": fit.family, "Estimator": wording.ESTIMATORS[fit.method]}
    if fit.correction is not None:
        facts["Correction"] = fit.correction
    elif not wording.is_corrected(fit):
        facts["Correction"] = "none"
    if wording.has_bandwidth(fit):
        facts["Bandwidth"] = str(fit.bandwidth)
    if fit.refinement is not None:
        facts["Refinement"] = fit.refinement
    if (draws := fit._fitted.estimate.draws) is not None:
        facts["Chains"] = _chains(fit, draws.common)
    return facts | {"Covariance": fit.vcov_type, "Log-likelihood": f"{fit.loglik:,.2f}"}


def _chains(fit: "Fit", draws: np.ndarray) -> str:
    r_hat, size = np.nan_to_num(mixing.r_hat(draws), nan=np.inf), np.nan_to_num(mixing.effective_size(draws))
    sampler = type(fit._fitted.recipe.sampler).__name__
    run = f"{sampler}, {counted(len(draws), 'chain')} of {counted(draws.shape[1], 'draw')}"
    figures = f"largest R-hat {r_hat.max():.3f}, smallest bulk ESS {size.min():,.0f}"
    if fit.converged:
        return f"converged ({run}; {figures})"
    return (
        f"NOT CONVERGED ({run}; {figures}). Do not rely on these estimates: take more draws, until R-hat is under "
        f"{mixing.MOST_R_HAT} and the ESS is at least {mixing.LEAST_ESS}."
    )


def _sample_facts(fit: "Fit") -> dict[str, str]:
    dropped = fit.dropped
    reasons = dropped.loc[dropped["kind"] == "row", "reason"].value_counts()
    terms = dropped[dropped["kind"] == "term"]
    why = "; ".join(f"{reason}: {count:,}" if len(reasons) > 1 else reason for reason, count in reasons.items())
    facts = {
        "Effects": " and ".join(f"{side} ({column})" for side, column in wording.effect_columns(fit).items()),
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
