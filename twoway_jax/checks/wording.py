"""What each failed check means and what to do about it, and a table of checks that prints with those words."""

import html
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from twoway_jax.checks.columns import EXOGENEITY, FURTHER_LAG, LINK, SERIAL, NotMade
from twoway_jax.checks.statistics import Finding
from twoway_jax.errors import Caution, listing
from twoway_jax.reporting.formats import p_value
from twoway_jax.rules_of_thumb import FALSE_ALARMS, LARGE_BIAS_OF_A_CHECK, USUAL_SIZE

_LINE_WIDTH = 100
_MEANINGS = {
    EXOGENEITY: "{} may respond to earlier outcomes",
    SERIAL: "the errors may be serially correlated, or the regressors act with a delay",
    FURTHER_LAG: "{} may be missing from the model",
    LINK: "the link may be wrong, or a term missing",
}
_ORDER = tuple(_MEANINGS)


def _verdict(finding: Finding, n_checks: int) -> str:
    """It is inconclusive where the bias that the estimator may leave would change it."""
    plain, with_bias = (
        "fails" if chance < FALSE_ALARMS / n_checks else "doubtful" if chance < USUAL_SIZE else "passes"
        for chance in (finding.test.p_value, finding.largest_p_value)
    )
    is_weak = plain == "passes" and finding.allowance > LARGE_BIAS_OF_A_CHECK
    return "inconclusive" if is_weak or plain != with_bias else plain


def passes(finding: Finding) -> bool:
    """Whether a finding raises no doubt."""
    return finding.largest_p_value >= USUAL_SIZE


def failed(findings: Sequence[Finding]) -> list[Finding]:
    """The findings that are too strong to be chance, however many checks there are."""
    return [one for one in findings if _verdict(one, len(findings)) == "fails"]


def _exogeneity(findings: list[Finding], declared: Sequence[str]) -> Caution:
    terms = listing((one.suspect.term for one in findings), len(findings))
    names = dict.fromkeys([*declared, *(name for one in findings for name in one.suspect.variables)])
    call = ", ".join(f'"{name}"' for name in names)
    text = (
        f"Strict exogeneity fails for {terms}: next period's value predicts this period's outcome "
        f"({p_value(max(one.test.p_value for one in findings))}), which biases the coefficients. If it responds to "
        f'earlier outcomes, fit with method="auto", predetermined=[{call}]. If instead the outcome anticipates it, add '
        "its lead() to the formula."
    )
    return Caution(text, f"Strict exogeneity fails for {terms}.")


def _serial(finding: Finding, lags: str) -> Caution:
    terms = finding.suspect.variables
    text = (
        f"The errors may be serially correlated, so do not read the coefficient of {lags} as state dependence: last "
        f"period's regressors predict the outcome too ({p_value(finding.test.p_value)}). "
        "They may instead act with a delay. To see which, add "
        f"{' + '.join(terms[:5])}{' and so on' * (len(terms) > 5)} "
        "to the formula: signs opposite to the current effects point to serial correlation, which no estimator here "
        "separates from state dependence."
    )
    return Caution(text, f"The coefficient of {lags} may reflect serially correlated errors.")


def _further_lag(finding: Finding, lags: str) -> Caution:
    term, fact = finding.suspect.term, f"{finding.suspect.term} predicts the outcome ({p_value(finding.test.p_value)})"
    if lags:
        text = (
            f"The model has too few lags, or the errors are serially correlated: {fact}. Either biases the coefficient "
            f"of {lags}. Add {term} to the formula, and check again."
        )
    else:
        text = (
            f"The outcome depends on its own past, or the errors are serially correlated: {fact}. Add {term} to the "
            "formula and check again, or keep the static model and cluster the standard errors by unit."
        )
    return Caution(text, f"{term} is missing from the model, or the errors are serially correlated.")


def _link(finding: Finding, _: str) -> Caution:
    text = (
        f"The link is wrong, or a term is missing: the square of the regressors' index predicts the outcome "
        f"({p_value(finding.test.p_value)}). Try squares, logs or interactions of the regressors, or another family."
    )
    return Caution(text, "The link is wrong, or a term is missing.")


def advice(failures: Sequence[Finding], lags: str, declared: Sequence[str]) -> list[Caution]:
    """A warning for each kind of failure, the strongest first.

    `lags` lists the model's dynamic terms, and `declared` its predetermined regressors.
    """
    of_kind: dict[str, list[Finding]] = {}
    for failure in sorted(failures, key=lambda one: (one.largest_p_value, -one.test.statistic)):
        of_kind.setdefault(failure.suspect.check, []).append(failure)
    words = {SERIAL: _serial, FURTHER_LAG: _further_lag, LINK: _link}
    cautions = [
        _exogeneity(found, declared) if check == EXOGENEITY else words[check](found[0], lags)
        for check, found in of_kind.items()
    ]
    after = "This may only be a symptom of the first failure, so mend that one first."
    return cautions[:1] + [Caution(f"{caution} {after}", caution.brief) for caution in cautions[1:]]


def _remarks(findings: Sequence[Finding], skipped: Sequence[NotMade]) -> Iterator[str]:
    if doubts := [one.suspect for one in findings if _verdict(one, len(findings)) == "doubtful"]:
        yield f"Doubtful, but perhaps chance: {'; '.join(_MEANINGS[one.check].format(one.term) for one in doubts)}."
    by_reason: dict[str, dict[str, list[str]]] = {}
    for check, term, reason in skipped:
        by_reason.setdefault(reason, {}).setdefault(check, []).append(term if check == EXOGENEITY else "")
    for reason, checks in by_reason.items():
        named = (f"{check} for {listing(terms)}" if any(terms) else check for check, terms in checks.items())
        yield f"Not checked: {' and '.join(named)}, since {reason}."
    if unsure := [one.suspect.term for one in findings if _verdict(one, len(findings)) == "inconclusive"]:
        yield (
            f"The check is inconclusive for {listing(unsure)}, and has no p-value. No estimator of this model is free "
            "of bias in so short a panel, so it finds only a gross failure."
        )
    if findings:
        bases = dict.fromkeys(one.basis for one in findings)
        yield (
            "Each check adds a column that the model rules out, and tests its coefficient by a chi-squared statistic: "
            "a regressor's next value; the last value of the index, which is the regressors times their coefficients; "
            "an earlier outcome; or the index squared. A check fails where "
            f"p < {FALSE_ALARMS / len(findings):.1g}, and is doubtful where p < {USUAL_SIZE}, as one in twenty is by "
            f"chance. These are {'; and '.join(bases)}."
        )


class CheckTable(pd.DataFrame):
    """A frame of checks that prints with `attrs["notes"]`. Anything that is made from it is a plain frame."""

    def _shown(self) -> pd.DataFrame:
        formats = {"coefficient": "{:.3g}", "statistic": "{:,.2f}", "p-value": "{:.4f}"}
        shown = {
            name: self[name].map(form.format).where(self[name].notna(), "")
            for name, form in formats.items()
            if name in self
        }
        return pd.DataFrame(self).assign(**shown)

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, _LINE_WIDTH, break_on_hyphens=False) for note in self.attrs["notes"])
        return "\n\n".join([self._shown().to_string() if len(self) else "No check can be made.", *notes])

    def _repr_html_(self) -> str:
        return str(self._shown().to_html()) + "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs["notes"])


def table(found: Sequence[Finding | NotMade], lags: str, declared: Sequence[str]) -> CheckTable:
    """The findings by check and term. The checks that were not made are in its notes, and in `attrs["not_made"]`."""
    findings = sorted(
        (one for one in found if isinstance(one, Finding)), key=lambda one: _ORDER.index(one.suspect.check)
    )
    skipped = sorted((one for one in found if isinstance(one, NotMade)), key=lambda one: _ORDER.index(one.check))
    failures, verdicts = failed(findings), [_verdict(one, len(findings)) for one in findings]
    columns = {
        "coefficient": np.array([one.coefficient for one in findings]),
        "statistic": np.array([one.test.statistic for one in findings]),
        "df": np.array([one.test.df for one in findings], int),
        "p-value": np.where(
            [one == "inconclusive" for one in verdicts], np.nan, [one.test.p_value for one in findings]
        ),
        "verdict": pd.array(verdicts, object),
    }
    # Levels in the rows' order, so that a check alone selects its rows without a warning.
    keys = [pd.Index([one.suspect[level] for one in findings], dtype=object).factorize() for level in (0, 1)]
    frame = CheckTable(columns, pd.MultiIndex(*list(zip(*keys, strict=True))[::-1], names=["check", "term"]))
    notes: list[str] = [*advice(failures, lags, declared)] or ["No check fails."] * bool(findings)
    frame.attrs["notes"] = tuple(map(str, [*notes, *_remarks(findings, skipped)]))
    frame.attrs["not_made"] = {(check, term): reason for check, term, reason in skipped}
    return frame
