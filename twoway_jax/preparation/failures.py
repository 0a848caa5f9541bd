"""Turn a failed search into an error that names its cause."""

import numpy as np

from twoway_jax.errors import Caution, ConvergenceError, TwowayError, listing
from twoway_jax.problem.patterns import hazard_note, separation_note
from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.floors import resting
from twoway_jax.solvers.identification import is_sound, separating
from twoway_jax.solvers.newton import Maximum
from twoway_jax.solvers.separation import LONG_STEP

SIMPLER_FAMILY = "Use the family without it: for counts that vary no more than a Poisson's, 'poisson' or 'ppml'."
_WEAKLY_LINKED = (
    "The sets of effects are too weakly linked for conjugate gradients to solve for them.",
    "Keep the best connected part of the data, or use a coarser set.",
)


def check_rows(problem: Problem) -> None:
    """Refuse a panel that pruning has left without information on some parameter."""
    sample, model = problem.sample, problem.model
    if not problem.n_kept:
        raise TwowayError(
            f"No row carries information: each is alone in a group of the effects, or {sample.outcome_name!r} never "
            "varies there.",
            hazard_note(problem) or "Check the names after the | in the formula.",
        )
    if model.outcome.labelled:
        counts = problem.devices.total(np.bincount(sample.y[problem.kept].astype(int), minlength=model.support))
        if absent := [repr(label) for label, count in zip(sample.categories or (), counts, strict=True) if not count]:
            raise TwowayError(
                f"The category {listing(absent)} of {sample.outcome_name!r} occurs only in rows that carry no "
                "information, so its parameters cannot be estimated.",
                "Merge it with another, or leave its rows out.",
            )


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
