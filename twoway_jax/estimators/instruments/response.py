"""How any estimator's results respond to an error in the first stage's slopes.

Such an error moves each row's index by a first-stage term times the residual's coefficient. The second stage answers
with the projection of that move on its own terms and fixed effects. With as many instruments as endogenous regressors
those span the move, so the answer is a change of parameters, and is exact for every estimator. With more, the
projection is weighted as the likelihood is, and leaves a small move in the index.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import blocks
from twoway_jax.core.averaging import Averaging, Request, row_mean
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.derivatives import information
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params
from twoway_jax.estimators.instruments.first_stage import FirstStage
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled


@bucketed(returns="p")
@compiled
def _project(model: Model, panel: Panel, mle: Params, arrow: Arrow, move: Array) -> tuple[Array, Array]:
    """The step (p,) in the common parameters that makes up for a move (d, S, C), and by how much it overshoots."""
    parts = information(model, panel, panel.y, panel.index(model, mle), model.split(mle.common)[1])[2]
    pull = panel.gather(blocks.apply(parts.curvature, move), jnp.sum(parts.mixed * move, (1, 2, 3)))
    step = arrows.solve(arrow, panel.layout, pull)
    return step.common, jnp.where(panel.kept, panel.linear_index(model, step) - move, 0.0)


@bucketed(returns="p")
@compiled
def _slopes(spec: Averaging, panel: Panel, params: Params, data: Any, member: Array | None) -> tuple[Array, Array]:
    """An average's gradient (p,) in the common parameters with the index held, and that (d, S, C) in the index."""
    mean = row_mean(spec, panel, params, data, member)
    return mean.by_common, mean.by_index[: spec.model.index_dim]


def places_of(problem: Problem, term: str) -> np.ndarray:
    """(d,) where a term's coefficients are among the common parameters."""
    return problem.term_names.index(term) + len(problem.terms) * np.arange(problem.model.index_dim)


def loadings_in(coef: np.ndarray, problem: Problem, stage: FirstStage) -> np.ndarray:
    """(m, d) the residuals' coefficients, out of all the common parameters."""
    return np.asarray(coef)[[places_of(problem, name) for name in stage.residual_names]]


@dataclass(frozen=True, eq=False)
class FirstStageResponse:
    """The derivatives of a second stage in the slopes of m first stages with K terms each."""

    first: FirstFit
    of_coef: np.ndarray  # (m, p, K)
    of_index: dict[tuple[int, int], np.ndarray]  # (d, S, C), for the terms that the second stage lacks

    @classmethod
    def of(cls, loadings: np.ndarray, first: FirstFit, stage: FirstStage) -> "FirstStageResponse":
        """The response where the residuals have these coefficients (m, d), with the weights of the MLE."""
        (problem, mle), regressed = first, stage.problem
        of_coef, of_index = np.zeros((len(stage.regressions), len(problem.names), len(regressed.terms))), {}
        for j, loading in enumerate(loadings):
            for k, term in enumerate(regressed.term_names):
                if term in problem.term_names:
                    of_coef[j, places_of(problem, term), k] = loading
                    continue
                values = regressed.sample.x[regressed.terms[k]] - regressed.centre[k]
                move = problem.devices.put(problem.placement.table(np.outer(loading, values)))
                found = _project(problem.model, problem.panel, mle.params, mle.arrow, move)
                of_coef[j, :, k], of_index[j, k] = jax.device_get(found)
        return cls(first, of_coef, of_index)

    def of_averages(self, requests: list[Request]) -> np.ndarray:
        """(m, q, K), for the response at the MLE.

        These are like partial effects, in which the biases of the MLE's coefficients and effects all but cancel. With
        corrected coefficients plugged in, they would be a tenth too small at six periods.
        """
        (problem, mle), found = self.first, []
        for one in requests:
            direct, by_index = jax.device_get(_slopes(one.spec, problem.panel, mle.params, one.data, one.member))
            found.append(direct @ self.of_coef)
            for place, moved in self.of_index.items():
                found[-1][place] += np.vdot(by_index, moved)
        return np.stack(found, 1)
