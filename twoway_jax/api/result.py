"""`Fit`: the record of estimates, with the functions on it as its methods."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from twoway_jax.api import answers, estimates, events, method_specific, saving, staggered, summarising, testing
from twoway_jax.api import notes as findings
from twoway_jax.api.estimates import Estimates
from twoway_jax.errors import counted, missing_attribute, warn
from twoway_jax.families import Family
from twoway_jax.preparation.options import Options
from twoway_jax.reporting.grid import FORMATS
from twoway_jax.runtime.compiled import in_float64

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """A fitted model. Wherever a method takes `vcov`, None means the choice made in `fit`."""

    coef = estimates.coef
    se = estimates.se
    vcov = estimates.vcov
    tidy = estimates.tidy
    confint = estimates.confint
    with_vcov = findings.with_vcov
    check = findings.check
    ape = answers.ape
    margins = answers.margins
    average = answers.average
    long_run = answers.long_run
    combine = answers.combine
    fixef = answers.fixef
    predict = answers.predict
    att = staggered.att
    pretrend_test = events.pretrend_test
    wald_test = testing.wald_test
    wild_test = testing.wild_test
    score_test = testing.score_test
    instrument_tests = testing.instrument_tests
    bootstrap = method_specific.bootstrap
    bias_terms = method_specific.bias_terms
    sensitivity = method_specific.sensitivity
    diagnostics = method_specific.diagnostics
    cross_check = method_specific.cross_check
    to_arviz = method_specific.to_arviz
    summary = summarising.summary
    describe = summarising.describe

    notes = property(findings.notes)
    uncorrected = property(estimates.uncorrected)
    first_stage = property(testing.first_stage)
    base = property(method_specific.base)
    failures = property(method_specific.failures)

    def plot(self, kind: str = "coef", **options: Any) -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: "coef", "ape", "margins", "event" (an event study), "effects", or a posterior's "trace".
            options: `figure`, an empty one to draw on; `terms`, `level`, `labels` and `uncorrected` (show the MLE too)
                for "coef", "ape" and "event"; `exponentiate` for "coef" and "event". "margins" takes the options of
                `margins`. "event" draws `did`'s effect by time since treatment, with `att`'s `scale` and `outcome`,
                or the coefficients of i(), or with `ape=True` their partial effects. Its `uniform` band covers the
                whole path at once, and is drawn by default for `did`.
        """
        from twoway_jax.api.plotting import plot

        return plot(self, kind, **options)

    @in_float64
    def save(self, path: Any, **options: Any) -> None:
        """Write the fit, with its data, to one file that `tw.load` opens."""
        if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in FORMATS:
            message = f"{path} will hold the fit, for `tw.load`. For a table, call tw.compare(fit).save(...)."
            warn(message)
        saving.save(self, path, **options)

    if not TYPE_CHECKING:  # a type checker should still find a wrong name

        def __getattr__(self, name: str) -> object:
            if hasattr(type(self), name):  # a property that this fit lacks says why itself
                return object.__getattribute__(self, name)
            raise missing_attribute(self, "fit", name)

    def __copy__(self) -> "Fit":
        copy = replace(self)
        copy._kept.update(self._kept)  # nothing else in it ever changes
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self.__copy__()

    @in_float64
    def __reduce__(self) -> tuple[Any, ...]:
        """As `save`, which holds nothing that belongs to a device or a process."""
        sample, options = self._result.problem.sample, saving.options_of(self)
        return _unpickled, (saving.results_of(self), options, sample.frame, sample.index)

    def __repr__(self) -> str:
        fit = self._description
        return f"<Fit {fit.formula!r}: {fit.family}, {fit.estimator_name}, {counted(fit.nobs, 'row')}>"

    def __str__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"Estimate": "b", "Std. Error": "se", "z value": "t", "Pr(>|z|)": "p"}
        return self.tidy().rename(columns=names | {"2.5%": "ci95l", "97.5%": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return self._description.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(self._description.effects.values())

    def __maketables_stat__(self, key: str) -> object:
        fit = self._description
        names = {
            "family": fit.family,
            "estimator": fit.estimator_name,
            "se_type": fit.covariance_name,
        }
        return (names | {"N": fit.nobs, "n_units": fit.n_units, "n_periods": fit.n_periods, "ll": fit.loglik}).get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"family": "Family", "estimator": "Estimator", "n_units": "Units", "n_periods": "Periods"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["estimator", "se_type", "N"]


@in_float64
def _unpickled(results: dict[str, Any], options: Options, frame: pd.DataFrame, index: pd.Index) -> Fit:
    return saving.restored(Fit, results, options, frame, index)


@in_float64
def load(
    path: Any, family: str | Family | None = None, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Fit:
    """Open a fit that `Fit.save` wrote. No coefficient is estimated again, and nothing in the file is run.

    Args:
        path: the file.
        family: the `Family` of the fit, if it was your own.
        functions: the functions that were passed to `fit`, if any.
    """
    return saving.load(Fit, path, family, functions)
