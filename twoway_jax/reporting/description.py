"""What was fitted, as summaries, tables and plots name it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Description:
    formula: str
    outcome: str
    family: str
    effects: dict[str, str]  # side ("unit", "period" or a further one) -> the name of its set of effects
    method: str  # its short name
    estimator: str  # and its long one
    correction: str | None
    bandwidth: int | None  # None for a method that has none
    refinement: str | None
    is_corrected: bool  # whether there is an MLE to show beside the estimate
    converged: bool
    covariance: str
    loglik: float
    nobs: int
    n_units: int
    n_periods: int | None  # None where no column gives the time

    @property
    def estimator_name(self) -> str:
        """Such as "penalty (SE+AC, L=1)"."""
        details = [self.correction, self.bandwidth and f"L={self.bandwidth}", self.refinement and "bootstrapped"]
        shown = [str(detail) for detail in details if detail] + ["not converged"] * (not self.converged)
        return f"{self.method} ({', '.join(shown)})" if shown else self.method

    @property
    def covariance_name(self) -> str:
        """Short enough for a table's column."""
        return self.covariance.partition(" (")[0]
