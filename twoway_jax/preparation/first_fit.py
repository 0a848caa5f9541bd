"""The MLE, whose search shows the terms that the data do not identify, the rows that separate, or why it fails."""

from typing import NamedTuple

import numpy as np

from twoway_jax.core.panel import Status
from twoway_jax.errors import Caution, ConvergenceError, TwowayError, listing, warn
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import check_rows, set_up
from twoway_jax.problem.patterns import hazard_note, order_of_keeping, separation_note
from twoway_jax.problem.problem import ABSORBED, SEPARATES, SPANNED, Problem
from twoway_jax.solvers.floors import resting
from twoway_jax.solvers.newton import Maximum, maximise
from twoway_jax.solvers.rank import (
    LEAST_SHARE,
    examine,
    is_plainly_absorbed,
    is_sound,
    own_shares,
    separating,
    with_basis,
)
from twoway_jax.solvers.separation import LONG_STEP, separated_rows

SIMPLER_FAMILY = "Use the family without it: for counts that vary no more than a Poisson's, 'poisson' or 'ppml'."
_WEAKLY_LINKED = (
    "The sets of effects are too weakly linked for conjugate gradients to solve for them.",
    "Keep the best connected part of the data, or use a coarser set.",
)
_DOUBTFUL_SHARE = 100 * LEAST_SHARE


def check_rest(problem: Problem, found: Maximum, rest: Problem) -> None:
    """Refuse a separation so complete that the `rest` of the rows cannot be fitted."""
    try:
        check_rows(rest)
    except TwowayError as error:
        effects = f"The effects together separate {problem.sample.outcome_name!r}: they predict it perfectly."
        cause, advice = _separator(problem, found) or (effects, "")
        more = hazard_note(problem) or (str(error) if rest.n_kept else "")
        raise ConvergenceError(cause, f"{advice} {more}".strip()) from None


def check_terms(problem: Problem) -> None:
    """Refuse a model all of whose terms were dropped."""
    if problem.sample.terms and not problem.names:
        causes = hazard_note(problem) or separation_note(problem)
        raise TwowayError(
            "Nothing is left to estimate but the effects: add a regressor that varies within units, or write y ~ 1 "
            f"for the effects alone. {causes or ''}".strip()
        )


def check_likelihood(problem: Problem, found: Maximum) -> None:
    """Refuse a family whose log-likelihood or derivatives are unusable at the start."""
    name = problem.model.family.name
    if not np.isfinite(found.loglik):
        raise TwowayError(
            f"The log-likelihood of the family {name!r} is not finite at the start. It must be finite for every "
            "outcome in the data at moderate indices, and at the extra parameters' starting values."
        )
    if not found.concave:
        raise TwowayError(
            f"The log-likelihood of the family {name!r} is not concave in the effect: its second derivative in `eta` "
            "is positive for some rows. The estimators and the corrections need concavity."
        )
    if int(found.n_steps) == 0 and not np.isfinite(found.first_profiled).all():
        if problem.panel.layout.iterative and np.isfinite(found.first_diagonal).all():
            raise ConvergenceError(*_WEAKLY_LINKED)
        raise TwowayError(
            f"The derivatives of the log-likelihood of the family {name!r} are not finite at the start. "
            "With jnp.where, keep both branches finite for every row."
        )


def _separator(problem: Problem, found: Maximum) -> tuple[str, str] | None:
    model, names, common = problem.model, np.array(problem.names), np.asarray(found.params.common)
    n_slopes, outcome = len(names) - model.n_extras, problem.sample.outcome_name
    if (diverging := separating(model, found)).any():
        # Complete separation takes the information from every slope; those that do it are the ones that have grown.
        reach = np.abs(common[:n_slopes]) * np.tile(problem.sample.x[problem.terms].std(1), model.index_dim) * diverging
        culprits = listing(map(repr, names[:n_slopes][diverging & (reach >= 0.25 * reach.max())].tolist()))
        return (
            f"The regressor {culprits} separates {outcome!r}, alone or with the effects: it predicts some rows "
            "perfectly, so its coefficient is infinite.",
            "Leave the term out, or the rows that it predicts.",
        )
    return None


def _loose_cutoffs(problem: Problem, found: Maximum) -> list[str]:
    assert found.last_step is not None
    model = problem.model
    steps = np.asarray(found.last_step.common)[len(found.last_step.common) - model.n_extras :][: model.n_cutoffs]
    return [model.extra_names[place] for place in np.flatnonzero(np.abs(steps) > LONG_STEP) if found.converged]


def why_no_maximum(problem: Problem, found: Maximum) -> tuple[str, str]:
    """The likeliest reason that the search for the MLE failed, and what to do."""
    model, names, common = problem.model, np.array(problem.names), np.asarray(found.params.common)
    if problem.panel.layout.iterative and not np.isfinite(found.arrow.profiled).all():
        return _WEAKLY_LINKED
    if separator := _separator(problem, found):
        return separator
    if found.converged and len(names):
        looseness = (np.asarray(found.arrow.common_root) ** 2).sum(1) * np.abs(found.arrow.common_diagonal)
        culprits = listing(map(repr, names[~(looseness < 0.1 * looseness.max())].tolist()))
        return f"The data do not identify {culprits}: the log-likelihood has no proper maximum in that direction.", ""
    message = f"Newton's method did not reach the maximum likelihood estimate in {int(found.n_steps)} steps."
    if model.n_extras:
        values = listing(
            f"{name} = {value:.3g}" for name, value in zip(names, common, strict=True) if name in model.extra_names
        )
        return message, f"It stopped at {values}. A parameter that heads for its bound calls for a simpler family."
    return message, ""


def check_maximum(problem: Problem, found: Maximum) -> None:
    """Raise a ConvergenceError unless the search reached a finite maximum."""
    if cutoffs := _loose_cutoffs(problem, found):
        raise ConvergenceError(
            f"The cutoff {listing(cutoffs)} is infinite: the effects and regressors tell some neighbouring categories "
            f"of {problem.sample.outcome_name!r} from the others perfectly.",
            "Merge those categories.",
        )
    if not is_sound(problem.model, found):
        cause, advice = why_no_maximum(problem, found)
        raise ConvergenceError(cause, f"{advice} {hazard_note(problem) or ''}".strip())


def near_failures(problem: Problem, coef: np.ndarray, mle: Maximum, corrects: bool) -> list[str]:
    """Notes on what a fit got past: separation, hazard data, and a parameter on its floor."""
    names, hazard = np.array(problem.names), hazard_note(problem)
    notes = [separation_note(problem), hazard and Caution(hazard, "These look like hazard data, so bias remains.")]
    if (on_floor := coef <= problem.model.floors(len(coef))).any():
        bias = "" if corrects else " The MLE is biased towards it, so try a correction first."
        fact = (
            f"The estimate of {listing(names[on_floor])} is at its lower bound, where its standard error means little."
        )
        notes.append(Caution(f"{fact}{bias} {SIMPLER_FAMILY}"))
    elif len(coef) == len(mle.params.common) and (on_floor := resting(problem.model, mle.params)).any():
        notes.append(f"The MLE of {listing(names[on_floor])} is at its lower bound: all of its estimate is correction.")
    return [note for note in notes if note]


class FirstFit(NamedTuple):
    """A problem whose terms and rows are all identified, and its MLE."""

    problem: Problem
    mle: Maximum


def _redundant_terms(problem: Problem, found: Maximum, separated: bool) -> dict[str, str] | None:
    """Name -> reason. None if Newton's first factor leaves no doubt that there are none."""
    order, x = order_of_keeping(problem, separated), problem.sample.x
    within, unspanned = own_shares(problem.model, found, order)
    absorbed, spanned = within <= LEAST_SHARE, unspanned <= LEAST_SHARE
    doubtful = np.flatnonzero(unspanned < _DOUBTFUL_SHARE)
    if problem.devices.n_hosts > 1:  # no host has all the rows, so J must decide
        doubtful = np.flatnonzero(spanned)
    elif not all(absorbed[j] and is_plainly_absorbed(problem, x[problem.terms[j]]) for j in doubtful):
        absorbed, spanned = examine(problem, order)
    if not len(doubtful):
        return None
    reasons = np.select([separated & (absorbed | spanned), absorbed, spanned], [SEPARATES, ABSORBED, SPANNED], "")
    return {name: reason for name, reason in zip(problem.term_names, reasons.tolist(), strict=True) if reason}


def _set_up_again(options: Options, problem: Problem, dropped: dict[str, str], separated: np.ndarray | None) -> Problem:
    """Rebuild the problem from the terms that are kept, so that a fit equals its saved copy."""
    as_copies = bool(problem.devices.total(problem.n_unit_columns > len(problem.sample.unit_labels)))
    problem = set_up(options, problem.sample, {**problem.dropped_terms, **dropped}, problem.devices, as_copies)
    return problem if separated is None else problem.without(separated)


def _search(options: Options, problem: Problem) -> tuple[Problem, Maximum]:
    """Newton's run shows for free whether terms or rows may have to go; it is then repeated without them."""
    separated = problem.status == Status.SEPARATED
    separated = separated if problem.devices.total(separated.any()) else None
    while True:
        found = maximise(problem.model, problem.panel, problem.start)
        check_likelihood(problem, found)
        dropped = None if problem.panel.basis else _redundant_terms(problem, found, separated is not None)
        if dropped is not None:
            problem = _set_up_again(options, problem, dropped, separated) if dropped else with_basis(problem)
        elif (rows := separated_rows(problem, found)) is not None:
            separated = rows if separated is None else rows | separated
            rest = _set_up_again(options, problem, {}, separated)
            check_rest(problem, found, rest)
            problem = rest
        else:
            return problem, found


def quiet_mle(options: Options, given: Problem) -> FirstFit:
    """As `fit_mle` with no warnings, for a model that the user did not write."""
    problem, found = _search(options, given)
    check_maximum(problem, found)
    return FirstFit(problem, found)


def fit_mle(options: Options, given: Problem) -> FirstFit:
    """Find the MLE, and warn of the terms and rows that it has to go without."""
    problem, found = _search(options, given)
    dropped = {name: reason for name, reason in problem.dropped_terms.items() if name not in given.dropped_terms}
    redundant = [f"{name} ({reason})" for name, reason in dropped.items() if reason != SEPARATES]
    if redundant:
        warn(f"Dropped {listing(redundant, most=10)}.")
    check_terms(problem)
    check_maximum(problem, found)
    for note in (separation_note(problem) if SEPARATES in dropped.values() else None, hazard_note(problem)):
        if note:
            warn(note)
    return FirstFit(problem, found)
