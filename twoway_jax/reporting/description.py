"""How summaries, tables and plots name what was fitted."""

from typing import TYPE_CHECKING

from twoway_jax.core.layout import UNIT

if TYPE_CHECKING:
    from twoway_jax.results.fit import Fit

ESTIMATORS = {
    "mle": "maximum likelihood",
    "penalty": "penalised likelihood",
    "posterior": "posterior mean",
    "analytical": "analytical correction",
    "jackknife": "split-panel jackknife",
}


def is_corrected(fit: "Fit") -> bool:
    """Whether there is an MLE to show beside the estimate."""
    return fit.method != "mle" or fit.refinement is not None


def has_bandwidth(fit: "Fit") -> bool:
    return fit.method in ("penalty", "posterior", "analytical")


def estimator_name(fit: "Fit") -> str:
    """Such as "penalty (SE+AC, L=1)"."""
    details = [fit.correction, f"L={fit.bandwidth}" if fit.bandwidth else None, fit.refinement and "bootstrapped"]
    if not fit.converged:
        details.append("not converged")
    name = "MLE" if fit.method == "mle" else fit.method
    return f"{name} ({', '.join(filter(None, details))})" if any(details) else name


def effect_columns(fit: "Fit") -> dict[str, str]:
    """Side -> the data's column, for the sides that have effects."""
    sample = fit._fitted.problem.sample
    return {side: str(sample.unit_name if side == UNIT else sample.time_name) for side in sample.sides}


def outcome_name(fit: "Fit") -> str:
    return fit._fitted.problem.sample.outcome_name


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def covariance_name(fit: "Fit") -> str:
    """`vcov_type`, short enough for a table's column."""
    return fit.vcov_type.removesuffix(" (inverse information)")
