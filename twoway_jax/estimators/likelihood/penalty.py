"""The penalised likelihood: its local maximum nearest the MLE, and then any add-on."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from twoway_jax.core.averaging import Adjusting
from twoway_jax.core.density import Target, blamed_side
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.analytical import Analytical
from twoway_jax.estimators.likelihood.corrections import correction_notes, penalised_target
from twoway_jax.estimators.likelihood.mle import (
    CorrectedResult,
    LikelihoodResult,
    MaximumLikelihood,
    group_notes,
    remaining_bias,
)
from twoway_jax.estimators.likelihood.steps import (
    compile_step,
    corrective_step,
    penalised_mode,
    with_degrees_of_freedom,
)
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import LEFT_BY_PENALTY, MOST_PENALTY_GAIN
from twoway_jax.solvers.lbfgs import penalty_gains


def _events(problem: Problem, side: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each group's number of trials, and of each kind of event that can be rare."""
    model, y, codes, n_groups = problem.model, problem.sample.y, problem.codes(side), len(problem.labels(side))
    total = np.asarray if side == UNIT else problem.devices.total
    if not model.outcome.labelled:
        trials = problem.kept * model.trials(problem.sample.columns)
        return total(np.bincount(codes, trials, n_groups)), [total(np.bincount(codes, trials * y, n_groups))]
    cells = y.astype(np.intp)
    cells *= n_groups
    cells += codes
    counts = total(np.bincount(cells[problem.kept], minlength=model.support * n_groups)).reshape(model.support, -1)
    sizes = counts.sum(0)
    if model.outcome.vector_index:
        return sizes, list(counts)
    # Only a group that is nearly always at one end has a doubtful effect.
    return sizes, [np.minimum(sizes - np.maximum(counts[0], counts[-1]), sizes / 2)]


def _has_rare_events(problem: Problem, side: str) -> bool:
    """Whether half an event more in each group overstates its information by more than the MLE understates it.

    For k events in n trials, the conditional likelihood's information is in proportion to k (n − k) / (n − 1).
    """
    total, (sizes, events) = problem.devices.total, _events(problem, side)
    for counts in events:
        moving = (counts > 0) & (counts < sizes) & (sizes > 1)
        k, n = counts[moving], sizes[moving]
        terms = (n * (k + 0.5) * (n - k + 0.5) / (n + 1) ** 2, k * (n - k) / (n - 1), k * (n - k) / n)
        penalised, conditional, plain = total([term.sum() for term in terms])
        if penalised > MOST_PENALTY_GAIN * conditional and penalised * plain > conditional**2:
            return True
    return False


def _refits(problem: Problem, target: Target) -> bool:
    """Whether the penalty's move of the effects would spoil J, as its half event for each unit does for counts.

    Between two ends, J at the penalised effects is the nearer to the truth, unless the events are rare.
    """
    model = problem.model
    if target.correction == "flat" or model.family.error_scale is not None:
        return False
    return model.family.quasi or None in model.ends or _has_rare_events(problem, problem.panel.layout.sides[0])


def _culprits(problem: Problem, scores: Any) -> str:
    side = blamed_side(problem.panel)
    labels = problem.labels(side)
    scores = problem.devices.own_part(scores) if side == UNIT else scores
    scores = np.nan_to_num(np.asarray(scores, float)[: len(labels)], nan=np.inf, posinf=np.inf)
    if not scores.max() > 0:
        return ""
    worst = [place for place in np.argsort(-scores, kind="stable") if scores[place] >= 0.3 * scores.max()]
    return f" Behind it: {'unit' if side == UNIT else 'period'} {listing(labels[worst])}."


@dataclass(frozen=True, eq=False)
class PenaltyResult(CorrectedResult):
    """The maximum of a penalised likelihood."""

    @property
    def adjusting(self) -> Adjusting | None:
        return None if self.method.correction == "flat" else Adjusting(self.problem.model, 0, False)

    def notes(self) -> list[str]:
        target = self.method.target
        if target.correction == "flat":
            return [Caution("The flat correction leaves the coefficients and the averages uncorrected.")]
        notes = correction_notes(self.problem, target)
        if target.autoregression is not None:  # it is consistent however short the panel
            return notes
        return notes + group_notes(self)

    def remaining_bias(self) -> np.ndarray:
        target = self.method.target
        if target.correction == "flat" or target.autoregression is not None:
            return super().remaining_bias()
        return remaining_bias(self, *LEFT_BY_PENALTY.get(target.correction, (1.0, 1.0)))


@dataclass(frozen=True)
class Penalty(MaximumLikelihood):
    """The bias-reducing penalties of Yan, Zhang, Chen, Li and Fernández-Val (2026)."""

    name = "penalty"
    title = "penalised likelihood"
    takes: ClassVar[tuple[str, ...]] = ("correction", "bandwidth", "predetermined", "expected", "bias_rows")
    corrects = True
    result_type: ClassVar[type[LikelihoodResult]] = PenaltyResult

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> MaximumLikelihood:
        if problem.is_quasi and options.correction == "auto":  # GE-1 would move an estimate that has no bias
            return Analytical.settle(options, problem)
        target = penalised_target(options, problem)
        return cls(target, _refits(problem, target))

    @property
    def correction(self) -> str:
        return self.target.correction

    def ran_away(self, failure: Failure, problem: Problem, gains: Any) -> Exception:
        """The error for an optimiser or a chain that left the maximum, with the groups whose terms gained most."""
        if self.target.autoregression is not None:
            return failure.error(
                "The AR-corrected likelihood has no local maximum near the within estimate"
                + (" that holds the chains" if failure == Failure.RUNAWAY else "")
                + ", as happens with few units or a root near one.",
                "Try method='analytical' or 'jackknife'.",
            )
        what = "A chain ran away from the mode" if failure == Failure.RUNAWAY else "The optimiser ran away from the MLE"
        safe = "method='analytical'" if problem.model.family.quasi else "correction='SE+AC' or method='analytical'"
        return failure.error(
            f"{what}: the correction {self.correction} is unbounded or undefined for this panel.",
            f"{_culprits(problem, gains)} Use {safe}.".lstrip(),
        )

    def mode(self, first: FirstFit) -> Params:
        """The penalised likelihood's maximum, before any add-on."""
        problem, mle = first
        mode, reached, _ = penalised_mode(self.target, problem.panel, mle)
        if not reached:
            raise self.ran_away(Failure.PENALTY, problem, penalty_gains(self.target, problem.panel, mle.params, mode))
        return mode

    def with_add_on(self, problem: Problem, params: Params) -> Params:
        """`params` themselves, unless the correction ends with an analytical step."""
        if self.correction != "SE+AC":
            return params
        moved, admitted = corrective_step(self.target, problem.panel, params)
        if not admitted:
            raise self.too_large(Failure.CONSTRAINT, problem, moved)
        return moved

    def _in_closed_form(self, first: FirstFit) -> Params | None:
        """The estimate, where the penalty and the add-on leave all but a linear model's σ at the MLE."""
        model, panel = self.target.model, first.problem.panel
        if not model.is_least_squares or self.correction != "SE+AC" or self.bandwidth or panel.row_weight is not None:
            return None
        return with_degrees_of_freedom(model, panel, first.mle.params)

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> PenaltyResult:
        if (params := self._in_closed_form(first)) is None or not np.isfinite(params.common).all():
            params = self.with_add_on(first.problem, self.mode(first))
        return self.conclude(first, params)  # type: ignore[no-any-return]

    def precompile(self, first: FirstFit) -> None:
        if self._in_closed_form(first) is None:
            penalised_mode(self.target, first.problem.panel, first.mle)
            if self.correction == "SE+AC":
                compile_step(self.target, first.problem.panel, first.mle.params)
