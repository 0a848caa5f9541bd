"""A paragraph for a paper's methods section, with its references."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from twoway_jax.errors import counted
from twoway_jax.reporting.description import Description, dropped_rows, dropped_terms, with_and
from twoway_jax.reporting.references import COVARIANCES, ESTIMATORS, UNCORRECTED, WORKS
from twoway_jax.version import __version__

_FAMILIES = {
    "cloglog": "complementary log-log",
    "fractional": "fractional logit",
    "gaussian": "linear",
    "mlogit": "multinomial logit",
    "negbin": "negative binomial",
    "ologit": "ordered logit",
    "oprobit": "ordered probit",
    "poisson": "Poisson",
    "ppml": "Poisson pseudo-maximum-likelihood",
    "ztpoisson": "zero-truncated Poisson",
}
_WEIGHTS = {
    "aweights": "Rows are weighted, with the weights scaled to a mean of one.",
    "fweights": "Each weight counts independent copies of its observation.",
    None: "Rows are weighted, with the weights taken as they stand.",
}
_MOST_TERMS = 6


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What a methods section says of a fit beyond its `Description`, in plain values."""

    fit: Description
    estimator: str  # a key of `ESTIMATORS`
    covariance: str  # the kind of `vcov`
    by_auto: bool
    is_quasi: bool
    is_balanced: bool
    has_slopes: bool
    changes_nothing: bool  # the correction is zero
    lags: Sequence[str]  # the terms built from earlier outcomes
    predetermined: Sequence[str]
    allows_feedback: bool  # a bandwidth was given, for regressors that are not named
    endogenous: Sequence[str]
    instruments: Sequence[str]
    controls: str | None  # of a staggered treatment
    is_weighted: bool
    weights_type: str | None
    dropped: pd.DataFrame
    warnings: Sequence[str]


class _Citations(dict[str, str]):
    """The works that a text has cited so far: key -> how it is cited."""

    def __missing__(self, key: str) -> str:
        return self.setdefault(key, WORKS[key].cited)


def _joined(words: Sequence[str]) -> str:
    is_long = len(words) > _MOST_TERMS + 1
    return with_and([*words[:_MOST_TERMS], f"{len(words) - _MOST_TERMS} more"] if is_long else words)


def _estimator(found: Analysis, cite: _Citations) -> Iterator[str]:
    fit = found.fit
    account = ESTIMATORS[UNCORRECTED if fit.correction == UNCORRECTED else found.estimator]
    yield account.text.format_map(cite)
    if account.first_order:
        settings = [f"type {fit.correction}"] * bool(fit.correction)
        settings += [f"a bandwidth of {counted(fit.bandwidth, 'period')}"] if fit.bandwidth else []
        yield (
            f"The correction{f' ({_joined(settings)})' if settings else ''} removes the leading term of the bias, so "
            "some can remain where a fixed effect rests on few rows."
        )
        is_network = len(fit.effects) > 2
        if is_network and found.estimator == "analytical" and not found.is_quasi:
            yield f"With exporter-period, importer-period and pair effects it is that of {cite['hinz']}."
        extensions = {
            "an unbalanced panel": not found.is_balanced and fit.correction is not None,
            "three or more sets of fixed effects": is_network and found.estimator != "analytical",
            "fixed effects with slopes": found.has_slopes,
            "a quasi-likelihood": found.is_quasi,
        }
        if beyond := [name for name, applies in extensions.items() if applies]:
            yield f"Its extension to {_joined(beyond)} is the package's own."
    if found.changes_nothing:
        yield "In this model the correction is zero, so the coefficients are the uncorrected ones."
    if fit.refinement:
        feedback = ", which lets the predetermined regressors respond linearly to the simulated outcomes"
        yield (
            f"We then subtract the estimator's mean error in panels simulated from the fit ({fit.refinement}), a step "
            f"that the package adds{feedback * bool(found.predetermined)}."
        )
    if found.by_auto:
        yield "The package chose this estimator by a fixed rule, and not by a test."


def _assumptions(found: Analysis, cite: _Citations) -> Iterator[str]:
    mean_only = found.is_quasi or ESTIMATORS[found.estimator].mean_only
    model = "the outcome's mean is" if mean_only else "the outcome's distribution is"
    exceptions = {
        "built from earlier outcomes": found.lags,
        "allowed to respond to earlier outcomes": found.predetermined,
        "endogenous": found.endogenous,
    }
    apart = [f"{_joined(terms)} ({why})" for why, terms in exceptions.items() if terms]
    timing = "predetermined" if found.allows_feedback else "strictly exogenous"
    yield (
        f"We assume that {model} correctly specified{' and the errors serially uncorrelated' * bool(found.lags)}, and "
        f"that the regressors are {timing} given the fixed effects{f', apart from {_joined(apart)}' if apart else ''}."
    )
    if found.endogenous:
        yield (
            f"We instrument {_joined(found.endogenous)} with {_joined(found.instruments)} by a control function, as in "
            f"{cite['wooldridge_control']}: the residual of a linear first stage with the same fixed effects joins the "
            "regressors, and the standard errors include the first stage's sampling error."
        )
    if found.controls:
        yield (
            f"Following {cite['wooldridge_did']}, each treated cohort has its own coefficient in each period, with "
            f"{found.controls} as controls. This assumes no anticipation, and parallel trends in the model's linear "
            "index. The effect on the treated is the mean over treated rows."
        )


def _standard_errors(found: Analysis, cite: _Citations) -> str:
    text = found.fit.covariance
    spelled_out = {
        "model": "come from the model",
        "posterior": "come from the posterior",
        "parametric": "come from the parametric",
        "jackknife": "come from a jackknife",
        "Conley,": "allow for spatial correlation within",
        "Newey-West,": "allow for serial correlation within a unit over",
        "Driscoll-Kraay,": "allow for any correlation across units, and for serial correlation over",
    }
    first, space, rest = text.partition(" ")
    source = f", as in {cite[COVARIANCES[found.covariance]]}" if found.covariance in COVARIANCES else ""
    return f"Standard errors {spelled_out.get(first, f'are {first}')}{space}{rest}{source}."


def _sample(found: Analysis) -> Iterator[str]:
    fit, dropped = found.fit, found.dropped
    periods = "" if fit.n_periods is None else f" in {counted(fit.n_periods, 'period')}"
    units = f" of {counted(fit.n_units, 'unit')}" * fit.has_units
    yield f"The estimates use {counted(fit.nobs, 'row')}{units}{periods}."
    reasons, counts = dropped_rows(dropped)
    if len(reasons):
        yield f"We leave out {counted(reasons.sum(), 'row')} ({counts})."
        if any(reason.startswith("infinite") for reason in reasons.index):
            yield "A fixed effect is infinite where its group's outcomes are all at one extreme, such as zero."
    for reason, terms in dropped_terms(dropped).items():
        yield f"We drop {_joined(terms)} ({reason})."
    if found.is_weighted:
        yield _WEIGHTS[found.weights_type]


def methods_section(found: Analysis) -> str:
    """One paragraph; then the fit's warnings, if it has any; then the works cited."""
    fit, cite = found.fit, _Citations()
    family = _FAMILIES.get(fit.family, fit.family)
    sentences = [
        f"We fit {'an' if family[:1].lower() in 'aeiou' else 'a'} {family} model for {fit.outcome} with fixed effects "
        f"for {_joined(list(fit.effects.values()))}, using the Python package twoway_jax {__version__}.",
        *_estimator(found, cite),
        *_assumptions(found, cite),
        _standard_errors(found, cite),
        *_sample(found),
    ]
    lists = {"Warnings to address": found.warnings, "References": sorted(WORKS[key].entry for key in cite)}
    return "\n\n".join(
        [" ".join(sentences), *("\n".join([f"{head}:", *lines]) for head, lines in lists.items() if lines)]
    )
