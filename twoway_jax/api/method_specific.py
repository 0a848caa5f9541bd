"""What only some estimators have: draws, a bootstrap, bias terms, and settings to vary."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from twoway_jax.api.answers import ape as average_partial_effects
from twoway_jax.api.estimates import Estimates, Fitted, require_of, tidy
from twoway_jax.api.notes import FINDINGS
from twoway_jax.averages.partial_effects import partial_effects
from twoway_jax.averages.question import AverageSettings
from twoway_jax.errors import TwowayError, check_flag, checks_options
from twoway_jax.estimators.bootstrap.replications import Run
from twoway_jax.estimators.bootstrap.result import BootstrapResult, refine
from twoway_jax.estimators.failure_causes import count_failures
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.method import Result
from twoway_jax.estimators.moments.orthogonal.method import OrthogonalResult
from twoway_jax.inference.bias_terms import bias_terms as upsilon
from twoway_jax.reporting import arviz_export
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.runtime.progress import wants_progress
from twoway_jax.samplers.settings import Sampler


@in_float64
def sensitivity(fit: Estimates, ape: bool = False) -> pd.DataFrame:
    """For method="orthogonal": the coefficients, or the APEs, under a smaller ridge and other working priors.

    The last column is the largest change in standard errors. NaN stands where a variant has no root.
    """
    check_flag("ape", ape)
    require_of(fit, "sensitivity")
    requests = list(partial_effects(fit._result.problem)) if ape else None
    table = average_partial_effects(fit) if ape else tidy(fit)

    def values(variant: Result | None) -> Any:
        if variant is None:
            return np.nan
        return variant.coef if requests is None else variant.average(requests, AverageSettings()).values

    variants = cast(OrthogonalResult, fit._result.second_stage).variants()
    others = pd.DataFrame({name: values(variant) for name, variant in variants.items()}, table.index)
    moves = others.sub(table["Estimate"], axis=0).abs().max(axis=1) / table["Std. Error"]
    return table[["Estimate", "Std. Error"]].join(others).assign(**{"largest move / s.e.": moves})


@in_float64
def bias_terms(fit: Estimates) -> pd.DataFrame:
    """Υ^β (a column for each parameter) and Υ^π ("pi") for each row used, at the MLE."""
    require_of(fit, "bias_terms")
    return upsilon(fit._first, fit._options)


def diagnostics(fit: Estimates) -> pd.DataFrame:
    """For a posterior: acceptance rates, R-hat, effective sample sizes, Monte Carlo errors and Geweke's tests."""
    from twoway_jax.inference.draws import as_posterior, diagnostics

    return diagnostics(as_posterior(fit._result, "diagnostics"))


@in_float64
def cross_check(fit: Estimates, sampler: str | Sampler | None = None) -> pd.DataFrame:
    """Run the other sampler, and give the differences in Monte Carlo standard errors."""
    from twoway_jax.inference.draws import as_posterior, cross_check

    return cross_check(as_posterior(fit._result, "cross_check"), sampler, fit._options.seed)


@in_float64
def to_arviz(fit: Estimates, effects: bool = False, ape: bool = False) -> Any:
    """The draws for ArviZ: "coef" by (chain, draw, term), and on request the effects and the partial effects."""
    from twoway_jax.inference.draws import as_posterior, labelled_draws

    return arviz_export.to_arviz(*labelled_draws(as_posterior(fit._result, "to_arviz"), effects, ape))


def _with_second_stage(fit: Fitted, result: Result) -> Fitted:
    """The checks are of the model, so a bootstrap leaves their findings as they are."""
    changed = replace(fit, _result=fit._result.with_second_stage(result))
    changed._kept.update({key: found for key, found in fit._kept.items() if key == FINDINGS})
    return changed


def _refined(fit: Estimates) -> BootstrapResult:
    if not isinstance(result := fit._result.second_stage, BootstrapResult):
        raise AttributeError("Only the result of `bootstrap` has a `base` and `failures`.")
    return result


@checks_options
@in_float64
def bootstrap(
    fit: Fitted, reps: int = 199, seed: int = 0, *, iterations: int = 1, progress: bool | None = None
) -> Fitted:
    """A fit whose remaining bias is taken out by a parametric bootstrap, with bootstrap intervals.

    Args:
        reps: how many panels are simulated from this fit.
        seed: for their draws.
        iterations: up to 3. Each further one corrects the last one's estimate of the bias.
        progress: show a progress bar. By default, in a terminal or a notebook.
    """
    if fit.refinement and not _refined(fit).run.for_bias_alone:
        raise TwowayError("This fit is refined already.", "To refine twice, use `.base.bootstrap(iterations=2)`.")
    found = refine(cast(LikelihoodResult, fit._result.unrefined), Run(reps, seed, iterations), wants_progress(progress))
    refined = _with_second_stage(fit, found)
    refined._kept[base] = base(fit) if fit.refinement else fit  # the very object, with all that it has kept
    return refined


def base(fit: Fitted) -> Fitted:
    """After `bootstrap`: the unrefined fit."""
    if base not in fit._kept:
        fit._kept[base] = _with_second_stage(fit, _refined(fit).base)
    return fit._kept[base]  # type: ignore[no-any-return]


def failures(fit: Estimates) -> pd.Series:
    """After `bootstrap`: how many replications failed, by cause. They are left out."""
    return count_failures(_refined(fit).errors.first_failure)
