"""Each row's Υ: what the gradient of a bias-reducing log prior must add up to."""

import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core.bias import Pilot
from twoway_jax.core.density import Target
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.panel import Panel, Params
from twoway_jax.estimators.likelihood.corrections import wanted_bandwidth
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.runtime.compiled import compiled


@compiled
def _upsilon(target: Target, panel: Panel, pilot: Params) -> tuple[Array, Array]:
    return Pilot.at(target.model, panel, pilot, target.bandwidth).upsilon()


def bias_terms(first: FirstFit, options: Options) -> pd.DataFrame:
    """Υ^β by parameter and Υ^π, at the MLE, for the rows used. A pair of rows counts at the later one."""
    problem, sample = first.problem, first.problem.sample

    bandwidth = wanted_bandwidth(options, problem)
    tables = _upsilon(Target(problem.model, bandwidth=bandwidth), problem.panel, first.mle.params)
    by_index, by_extras = (problem.placement.rows(table)[:, problem.kept] for table in tables)
    by_slopes = by_index[:, None] * sample.x[problem.terms][:, problem.kept]
    effects = ["pi"]
    if problem.model.outcome.vector_index:
        effects = [f"{category}~pi" for category in (sample.categories or ())[1:]]
    sides = {UNIT: sample.unit_name, PERIOD: sample.time_name or "position"}
    labels = [problem.labels(side)[problem.codes(side)[problem.kept]] for side in sides]
    values = np.vstack([by_slopes.reshape(-1, by_index.shape[1]), by_extras, by_index])
    index = pd.MultiIndex.from_arrays(labels, names=list(sides.values()))
    return pd.DataFrame(values.T, index, problem.names + effects)
