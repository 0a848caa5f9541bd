"""What a reader of the results should know."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from twoway_jax.averages.treated import Treated
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.covariances.shares import partialled
from twoway_jax.errors import Caution, TwowayError
from twoway_jax.estimators.method import Result
from twoway_jax.preparation.dispersion import wrong_dispersion
from twoway_jax.preparation.first_fit import FirstFit, near_failures
from twoway_jax.preparation.set_up import weights_note
from twoway_jax.problem.problem import Problem


def _dispersion_notes(first: FirstFit) -> list[str]:
    """For counts whose mean fixes their variance."""
    if (ratio := wrong_dispersion(first)) is None:
        return []
    problem = first.problem
    kind, fault = ("over", "small") if ratio > 1 else ("under", "large")
    other = ', or fit the family "negbin"' if ratio > 1 and problem.model.ends == (0, None) else ""
    text = (
        f"The counts are {kind}dispersed: their variance is {ratio:,.2f} times what the family assumes, so these "
        f'standard errors are too {fault}. Use vcov={{"CRV1": "{problem.sample.unit_name}"}}{other}.'
    )
    return [Caution(text, f"The counts are {kind}dispersed, so the standard errors are too {fault}.")]


def reported_slopes(problem: Problem) -> dict[str, np.ndarray]:
    """The slopes that a reader looks at, as combinations (p,) of the coefficients. "att" stands for `did`'s cells."""
    names, adoption, means = problem.names, problem.sample.design.adoption, {}
    is_shown = np.ones((problem.model.index_dim, len(problem.terms)), bool)
    if adoption is not None:
        treated = Treated(problem, adoption)
        is_shown[:, treated.columns] = False
        with suppress(TwowayError):  # no cell has an estimate
            by_category = treated.on_index(treated.groups([]))
            means = {"~".join([*map(str, label), "att"]): weights for label, weights in by_category.items()}
    return means | {names[place]: 1.0 * (np.arange(len(names)) == place) for place in np.flatnonzero(is_shown)}


def _shares(first: FirstFit) -> Iterator[tuple[str, np.ndarray]]:
    """Each reported slope's name, and the rows' parts (n,) in its information."""
    slopes = reported_slopes(first.problem)
    for name, (move, weighted) in zip(slopes, partialled(first, slopes.values()), strict=True):
        yield name, (move * weighted).sum(0)


def cautions(result: Result, covariance: Covariance, first: FirstFit) -> list[str]:
    """What a reader of the results should know about the estimator and its standard errors."""
    problem, corrects = result.problem, result.method.corrects
    notes = [*near_failures(problem, result.coef, first.mle, corrects), *result.notes()]
    notes += covariance.notes(_shares(first))
    notes += [] if covariance.is_robust else _dispersion_notes(first)
    notes += result.error_notes(covariance)
    return [*notes, *filter(None, [weights_note(problem, corrects, covariance.is_robust)])]
