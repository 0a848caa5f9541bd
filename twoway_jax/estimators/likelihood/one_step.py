"""One step from the MLE, along the score's bias."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from twoway_jax.core.averaging import Adjusting
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.corrections import correction_notes
from twoway_jax.estimators.likelihood.mle import LikelihoodResult, MaximumLikelihood
from twoway_jax.estimators.likelihood.reliability import CorrectedResult, group_notes, remaining_bias
from twoway_jax.estimators.likelihood.steps import compile_step, corrective_step
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.rules_of_thumb import LEFT_BY_ONE_STEP


@dataclass(frozen=True, eq=False)
class OneStepResult(CorrectedResult):
    """The MLE less its estimated bias, with the effects refitted."""

    @property
    def adjusting(self) -> Adjusting:
        return Adjusting(self.problem.model, self.method.bandwidth, analytical=True)

    def notes(self) -> list[str]:
        return correction_notes(self.problem, self.method.target) + group_notes(self)

    def remaining_bias(self) -> np.ndarray:
        return remaining_bias(self, *LEFT_BY_ONE_STEP)


@dataclass(frozen=True)
class OneStep(MaximumLikelihood):
    """The correction of Fernández-Val and Weidner (2016)."""

    name = "analytical"
    title = "analytical correction"
    takes = ("bandwidth", "predetermined", "expected", "bias_rows")
    corrects = True
    result_type: ClassVar[type[LikelihoodResult]] = OneStepResult

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> OneStepResult:
        moved, admitted = corrective_step(self.target, first.problem.panel, first.mle.params)
        if not admitted:
            raise self.too_large(Failure.CONSTRAINT, first.problem, moved)
        return self.conclude_refitted(first, moved)  # type: ignore[no-any-return]

    def precompile(self, first: FirstFit) -> None:
        compile_step(self.target, first.problem.panel, first.mle.params)
