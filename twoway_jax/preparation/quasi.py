"""What a quasi-likelihood cannot have, and what it gets instead. Its scale is arbitrary, and S_g is not H_g.

Weights that vary within a unit make one of any likelihood.
"""

from twoway_jax.core.layout import UNIT
from twoway_jax.errors import TwowayError
from twoway_jax.families import Family
from twoway_jax.preparation.options import Options, Vcov
from twoway_jax.problem.pairs import Pairs, find_pairs
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS


def refuse(family: Family, what: str, advice: str) -> None:
    """Raise if the family is a quasi-likelihood, for `what` needs a law."""
    if family.quasi:
        raise TwowayError(
            f"{what} needs the outcome's law, and the family {family.name!r} is a quasi-likelihood: it has a mean and "
            f"no law. {advice}."
        )


def row_weights_error(unit: str, what: str, advice: str) -> TwowayError:
    """The error for an estimator or an option that cannot take weights that vary within a unit."""
    return TwowayError(
        f"The weights vary within {unit}, and {what} takes only one weight for each {unit}. {advice}, or give each "
        f"{unit} one weight, such as its mean."
    )


def check_correction(options: Options, problem: Problem, correction: str) -> None:
    """Refuse a penalty that does not remove a quasi-likelihood's bias."""
    what = f"correction={options.correction!r}"
    if problem.panel.row_weight is not None and correction != "flat":
        raise row_weights_error(problem.sample.unit_name, what, "Leave `correction` out")
    if correction not in ("GE-1", "flat"):
        refuse(options.family, f"The correction {options.correction!r}", "Leave `correction` out, or use GE-1")
    if correction == "GE-1" and len(problem.sample.sides) > 2:
        raise TwowayError(
            "GE-1 takes each effect by itself, which misses a quasi-likelihood's bias under three or more sets of "
            "effects. Leave `correction` out."
        )


def takes_one_step(options: Options, problem: Problem) -> bool:
    """Whether the default penalty gives way to the analytical step. GE-1 would move an estimate that has no bias."""
    return problem.is_quasi and options.correction == "auto"


def sandwich_for(vcov: Vcov, options: Options, problem: Problem, corrected: bool) -> Vcov:
    """The covariance that stands for the default: clustered by the pairs or the units, unless they are few.

    An uncorrected likelihood keeps the model's errors under any weights, since these may count copies of rows.
    """
    if vcov not in ("model", "iid") or not (problem.is_quasi if corrected else options.family.quasi):
        return vcov
    if vcov == "iid":
        advice = "Leave `vcov` out for a sandwich"
        refuse(options.family, "vcov='iid'", advice)
        raise row_weights_error(problem.sample.unit_name, "vcov='iid' under a correction", advice)
    pairs = find_pairs(problem, options.unit is not None) or Pairs(problem.sample.unit_name, UNIT)
    # Taken row by row, whole weights would count copies, which the correction does not take them for.
    rows_would_be_copied = (
        corrected and problem.sample.weights.vary_within_units and problem.sample.weights.count_copies
    )
    is_enough = problem.devices.total(pairs.codes(problem).max() + 1) >= ENOUGH_CLUSTERS
    return {"CRV1": pairs.name} if is_enough or rows_would_be_copied else "hetero"
