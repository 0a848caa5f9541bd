"""What a reader of a fit should know: its notes, and the findings of its checks."""

from collections.abc import Mapping

import pandas as pd

from twoway_jax.api.estimates import Estimates, Fitted, kept, require_of, under
from twoway_jax.averages.treated import Treated
from twoway_jax.checks import wording
from twoway_jax.checks.columns import LINK, SERIAL, NotMade, Suspect, Suspects
from twoway_jax.checks.statistics import Finding, Tester
from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.auto import remaining_bias_notes
from twoway_jax.inference.notes import cautions
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.description import Description, Origin, brief_warnings
from twoway_jax.rules_of_thumb import FEW_ROWS_TO_CHECK, MOST_ROWS_TO_CHECK_AT_ONCE
from twoway_jax.runtime.compiled import in_float64

FINDINGS = "findings"  # where a fit keeps them, and a saved one too
_NOT_YET = "On so large a panel, the diagnostics that take further fits are left to summary()."


@kept
def _suspects(fit: Estimates) -> Suspects:
    problem = fit._first.problem
    shape = problem.model.index_dim, len(problem.terms)
    return Suspects(problem, fit._result.coef[: shape[0] * shape[1]].reshape(shape))


@kept
def _tester(fit: Estimates) -> Tester:
    return Tester(fit._options, fit._first, fit._result.second_stage)


@kept
def _from_regressors(fit: Estimates) -> list[Suspect | NotMade]:
    return [*_suspects(fit).leads(), _suspects(fit).lagged_index(), _suspects(fit).square()]


@kept
def _checks_of_regressors(fit: Estimates) -> list[Finding | NotMade]:
    return _tester(fit).together(_from_regressors(fit))


@kept
def _check_of_lags(fit: Estimates) -> list[Finding | NotMade]:
    return _tester(fit).together([_suspects(fit).further_lag()])


def _lag_terms(fit: Estimates) -> str:
    problem = fit._first.problem
    return listing(problem.term_names[place] for place in problem.dynamic_columns)


def check(fit: Estimates) -> pd.DataFrame:
    """Test strict exogeneity for each regressor, serial correlation, a further lag of the outcome, and the link.

    The frame has a row for each (check, term), with a chi-squared `statistic` and its `p-value`. It prints with
    what each failure means and what to do, and with the reason for any check that cannot be made. The tests use an
    estimator without a bias in short panels wherever there is one, whichever method made this fit. They cluster
    as the fit does, or else by unit. Where the panel is too short for a test to be trusted, its `p-value` is blank.
    """
    require_of(fit, "check")
    found = [*_checks_of_regressors(fit), *_check_of_lags(fit)]
    return wording.table(found, _lag_terms(fit), fit._options.predetermined or ())


def alarms(fit: Estimates) -> list[Caution]:
    """The failed checks that would invalidate the estimates."""
    is_needed = any(isinstance(one, Suspect) and one.check != LINK for one in _from_regressors(fit))
    findings = [one for one in _checks_of_regressors(fit) if isinstance(one, Finding)] if is_needed else []
    # A method that rebuilds its lags takes as long for a further one as for the fit, so it needs a reason to try.
    is_cleared = any(one.suspect.check == SERIAL and wording.passes(one) for one in findings)
    is_costly = _tester(fit).result.method.rebuilds_lags and len(fit._first.problem.kept) >= FEW_ROWS_TO_CHECK
    if _lag_terms(fit) and not (is_cleared and is_costly):
        findings += [one for one in _check_of_lags(fit) if isinstance(one, Finding)]
    failures = [one for one in wording.failed(findings) if one.suspect.check != LINK]
    return wording.advice(failures, _lag_terms(fit), fit._options.predetermined or ())


def _checks_itself(fit: Estimates) -> bool:
    return fit.reason is not None and fit._first.problem.devices.n_hosts == 1


@in_float64
def diagnosed(fit: Fitted, in_any_size: bool = True) -> Fitted:
    """The fit, once it has its findings: the notes that take further estimation, such as `auto`'s failed checks."""
    if FINDINGS not in fit._kept and (in_any_size or len(fit._first.problem.kept) <= MOST_ROWS_TO_CHECK_AT_ONCE):
        fit._kept[FINDINGS] = (*fit._result.costly_notes(), *(alarms(fit) if _checks_itself(fit) else ()))
    return fit


def with_vcov(fit: Fitted, vcov: Vcov) -> Fitted:
    """The same estimates under another covariance, which then reaches every table and test."""
    return diagnosed(under(fit, vcov), in_any_size=False)


@kept
def treated(fit: Estimates) -> Treated:
    """The cells of the fit's `did` term."""
    require_of(fit, "att")
    assert fit._adoption is not None
    return Treated(fit._first.problem, fit._adoption)


@kept
def _plain_notes(fit: Estimates) -> list[str]:
    vcov, covariance, result = fit._options.vcov, fit._covariance, fit._result
    respelled = [name for name in covariance.columns if isinstance(vcov, Mapping) and name not in str(vcov)]
    return [
        *([] if fit.reason is None else [f"method='auto' chose {fit.method!r}: {fit.reason}."]),
        *result.problem.sample.notes,
        *(f"The standard errors use the column {name!r}." for name in respelled),
        *remaining_bias_notes(result.second_stage, fit._options, by_auto=fit.reason is not None),
        *cautions(result, covariance, fit._first),
        *([] if fit._adoption is None else treated(fit).cautions(covariance)),
    ]


def notes(fit: Estimates) -> tuple[str, ...]:
    """What a reader of the results should know. Under method="auto" this includes the checks that fail.

    Reading it estimates nothing: the checks are made with the fit or, for a large panel, by its first summary.
    """
    has_more = _checks_itself(fit) or fit._result.traits.has_ridge
    return (*_plain_notes(fit), *fit._kept.get(FINDINGS, [_NOT_YET] * has_more))


def stamped(table: pd.DataFrame, fit: Estimates, vcov: Vcov | None) -> pd.DataFrame:
    """A copy of a table of answers, marked as coming from this fit under that covariance."""

    def find() -> tuple[Description, list[str]]:
        source = diagnosed(under(fit, vcov))
        return source._description, brief_warnings(notes(source))

    table = table.copy()
    table.attrs["fit"] = Origin({"formula": fit.formula, "family": fit.family, "method": fit.method}, find)
    return table
