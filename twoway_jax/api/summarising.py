"""A fit in words: its summary, and a paragraph for a methods section."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api import answers
from twoway_jax.api.estimates import Estimates, se, tidy, uncorrected, under
from twoway_jax.api.events import pretrend_test
from twoway_jax.api.notes import diagnosed
from twoway_jax.api.notes import notes as notes_of
from twoway_jax.api.notes import treated as treated_cells
from twoway_jax.api.showing import (
    ApeChoice,
    ape_options,
    checked_digits,
    labels_for,
    lacks_partial_effects,
    without_cells,
)
from twoway_jax.api.staggered import effect_on_treated
from twoway_jax.api.testing import instrument_facts
from twoway_jax.covariances.choice import parse_vcov
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.errors import TwowayError, check_flag, checks_options, counted
from twoway_jax.estimators.likelihood.analytical import NetworkCorrection
from twoway_jax.preparation.options import Vcov
from twoway_jax.problem.problem import EMPTY
from twoway_jax.reporting import references
from twoway_jax.reporting.description import brief_warnings
from twoway_jax.reporting.formats import p_value
from twoway_jax.reporting.labels import Labels
from twoway_jax.reporting.methods_section import Analysis, methods_section
from twoway_jax.reporting.summary import UNCORRECTED, Summary, estimator_facts, sample_facts
from twoway_jax.rules_of_thumb import NO_CHANGE
from twoway_jax.runtime.compiled import in_float64

_AS_A_RATIO = "as a ratio"
_OF_THE_ESTIMATOR = ("posterior", "population", "bias_rows", "vcov", "level")  # options that the MLE's column ignores


@checks_options
def summary(
    fit: Estimates,
    ape: ApeChoice = False,
    *,
    vcov: Vcov | None = None,
    level: float = 0.95,
    labels: Labels | None = None,
    digits: int | None = None,
    exponentiate: bool = False,
    cells: bool = False,
) -> Summary:
    """A readable report: text in a terminal, a table in Jupyter, or Markdown, HTML and LaTeX on request.

    With `did` in the formula, it leads with the effect on the treated.

    Args:
        ape: add the average partial effects: True, or the options of `ape` as a dict.
        vcov: another covariance than the fit's.
        level: of the intervals.
        labels: term -> the text to show for it, or a `Latex`.
        digits: decimal places. By default 4, or as many more as show two digits of every standard error.
        exponentiate: show odds or rate ratios, as `tidy` does.
        cells: also list `did`'s coefficient for each cohort and period.
    """
    fit = diagnosed(under(fit, vcov))
    check_flag("cells", cells)
    described, options = fit._description, ape_options(ape, level)
    coef = tidy(fit, level, exponentiate=exponentiate)
    effects, notes = None, list(notes_of(fit))
    try:
        effects = None if options is None else answers.ape(fit, **options)
    except TwowayError as error:
        if isinstance(ape, Mapping) or not lacks_partial_effects(fit):
            raise
        notes.append(str(error))
    if described.is_corrected:
        # `uncorrected` has the same numbers, but would compile a program for its own robust covariance.
        mle = pd.Series(np.array(fit._first.mle.params.common), fit._first.problem.names).reindex(coef.index)
        ratios = coef.attrs.get("exponentiated", [])
        mle[ratios] = np.exp(mle[ratios])
        coef.insert(0, UNCORRECTED, mle)
        if effects is not None and options is not None:
            question = {name: value for name, value in options.items() if name not in _OF_THE_ESTIMATOR}
            effects.insert(0, UNCORRECTED, answers.ape(uncorrected(fit, with_errors=False), **question)["Estimate"])
    dropped = fit.dropped
    facts = estimator_facts(described, fit._result.facts()) | sample_facts(
        described, dropped[dropped["reason"] != EMPTY]
    )
    facts |= instrument_facts(fit)
    labels, treated = labels_for(fit, labels), None
    if fit._adoption is not None:
        facts |= _adoption_facts(fit)
        treated = _effect_on_the_treated(fit, level, exponentiate, notes.append)
        notes.append(
            "For the effect's path, call att(by='event') or plot('event')."
            + " summary(cells=True) lists the coefficient of each cohort in each period." * (not cells)
        )
        coef = coef if cells else without_cells(fit, coef)
    return Summary(facts, coef, effects, tuple(notes), labels, checked_digits(digits), treated)


def _adoption_facts(fit: Estimates) -> dict[str, str]:
    adoption = treated_cells(fit).adoption
    treated = adoption.cells[adoption.cells["event"] >= 0]
    sizes = f"{counted(treated['cohort'].nunique(), 'cohort')} in {counted(len(treated), 'cohort-period cell')}"
    facts = {"Treated": sizes, "Controls": adoption.controls}
    if adoption.term.control == "never":
        try:
            test = pretrend_test(fit)
            statistic = f"χ²({test['df']}) = {test['statistic']:.2f}"
            if "F" in test:
                statistic = f"F({test['df']}, {test['denominator df']:,}) = {test['F']:.2f}"
            facts["Pre-trend test"] = f"{statistic}, {p_value(test['p-value'])}"
            if "too few clusters" in test:
                facts["Pre-trend test"] += (
                    f"; without the times {test['too few clusters']}, which have too few clusters"
                )
        except TwowayError as error:
            facts["Pre-trend test"] = f"none. {error.cause}."
    return facts


def _effect_on_the_treated(
    fit: Estimates, level: float, ratios: bool, note: Callable[[str], Any]
) -> pd.DataFrame | None:
    """On both scales, where they differ. A scale that the fit lacks gets a note."""
    outcome, tables = fit._description.outcome, dict[str, pd.DataFrame]()
    scales = {f"on {outcome}": ("response", False), _AS_A_RATIO if ratios else "on the index": ("index", ratios)}
    for name, (scale, exponentiate) in scales.items():
        options: dict[str, Any] = {"scale": scale, "exponentiate": exponentiate}
        try:
            table = effect_on_treated(fit, level=level, **options).table.copy()
            if fit._description.is_corrected:
                table.insert(
                    0, UNCORRECTED, effect_on_treated(uncorrected(fit, with_errors=False), **options).table["Estimate"]
                )
        except TwowayError as error:
            note(f"There is no effect on the treated {name}. {error.cause}.")
            continue
        if not any(
            np.allclose(one["Estimate"].iloc[0], table["Estimate"], rtol=1e-9, atol=0) for one in tables.values()
        ):
            tables[name] = table
    if not tables:
        return None
    rows = [
        one.set_axis([name if isinstance(key, str) else f"{name} [{key[1]}]" for key in one.index])
        for name, one in tables.items()
    ]
    joined = pd.concat(rows).rename_axis("term")
    joined.attrs = {"rows_averaged": rows[0].attrs["rows_averaged"]}
    if ratios:
        joined.attrs["exponentiated"] = [name for name in joined.index if name.startswith(_AS_A_RATIO)]
    return joined


@in_float64
def describe(fit: Estimates) -> str:
    """A paragraph for a paper's methods section, followed by the fit's warnings and the references.

    It names the estimator and whose it is, what it assumes, the standard errors and the rows left out.
    """
    options, problem, method = fit._options, fit._result.problem, fit._result.method
    sample, names, dropped = problem.sample, problem.term_names, fit.dropped
    estimator, covariance = method.name, parse_vcov(options.vcov, sample)
    if isinstance(method, NetworkCorrection):
        estimator = references.NETWORK if method.pairs.side else references.NETWORK_ERRORS
    is_multiway = type(fit._covariance) is Sandwich and len(covariance.clusters) > 1
    instruments, adoption = sample.design.blueprint.formula.instruments, sample.design.adoption
    moves = np.abs(fit._result.coef - np.asarray(fit._first.mle.params.common)) / se(fit).to_numpy()
    found = Analysis(
        fit=fit._description,
        estimator=estimator,
        covariance=references.MULTIWAY if is_multiway else covariance.kind,
        by_auto=fit.reason is not None,
        is_quasi=problem.is_quasi,
        is_balanced=fit.nobs == fit.n_units * fit.n_periods,
        has_slopes=sample.has_slopes,
        changes_nothing=method.corrects and len(moves) > 0 and bool((moves < NO_CHANGE).all()),
        lags=[names[place] for place in problem.dynamic_columns],
        predetermined=[names[place] for place in problem.predetermined_columns],
        allows_feedback=bool(options.bandwidth) and not options.predetermined,
        endogenous=list(instruments.endogenous.values()) if instruments else [],
        instruments=list(instruments.excluded.values()) if instruments else [],
        controls=adoption.controls if adoption else None,
        is_weighted=sample.weights.are_given,
        weights_type=options.weights_type,
        dropped=dropped[dropped["reason"] != EMPTY],
        warnings=brief_warnings(notes_of(diagnosed(fit))),
    )
    return methods_section(found)
