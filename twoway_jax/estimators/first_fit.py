"""The MLE that every method starts from, without the terms that the data do not identify."""

import warnings

import numpy as np

from twoway_jax.errors import TwowayError, TwowayWarning, listing
from twoway_jax.estimators import failures
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.set_up import set_up
from twoway_jax.problem.problem import ABSORBED, SPANNED, Problem
from twoway_jax.solvers.identification import redundant_terms
from twoway_jax.solvers.newton import Maximum, maximise


def fit_mle(options: Options, problem: Problem) -> tuple[Problem, Maximum]:
    """The MLE. Newton's first factor shows any redundant terms for free; the fit is then repeated without them."""
    found = maximise(problem.model, problem.panel, problem.start)
    failures.check_likelihood(problem, found)
    absorbed, spanned = redundant_terms(problem.model, found, len(problem.terms))
    reasons = zip(problem.term_names, np.select([absorbed, spanned], [ABSORBED, SPANNED], "").tolist(), strict=True)
    if dropped := {name: reason for name, reason in reasons if reason}:
        described = listing((f"{name} ({reason})" for name, reason in dropped.items()), most=10)
        warnings.warn(f"Dropped {described}.", TwowayWarning, stacklevel=4)
        return fit_mle(options, set_up(options, problem.sample, {**problem.dropped_terms, **dropped}, problem.devices))
    if not problem.names:
        raise TwowayError("Nothing is left to estimate but the effects: add a regressor that varies within units.")
    failures.check_maximum(problem, found)
    return problem, found
