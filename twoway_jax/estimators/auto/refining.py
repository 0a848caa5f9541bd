"""Whether a first-order correction is followed by a bootstrap, and by how small a one."""

import numpy as np

from twoway_jax.compatibility.refusals import obstacle
from twoway_jax.compatibility.traits import Traits
from twoway_jax.estimators.bootstrap.replications import Run, noise_factor
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.likelihood.reliability import left_by_bootstrap
from twoway_jax.estimators.method import Result
from twoway_jax.preparation.options import Options
from twoway_jax.rules_of_thumb import (
    COST_OF_A_PENALTY,
    FEWEST_REPLICATIONS,
    LEFT_BY_CONTROL,
    MOST_FITS,
    NEGLIGIBLE_BIAS,
    NOISE_PER_BIAS,
    WORTH_A_THIRD_ITERATION,
    WORTH_REFINING,
)


def bootstrap_for(result: Result, options: Options) -> Run | None:
    """The smallest run that takes most of the remaining bias out; None where none is needed or possible."""
    if not isinstance(result, LikelihoodResult) or obstacle("bootstrap", Traits(result.problem, result.traits)):
        return None
    if options.bandwidth and not options.predetermined:  # some regressor responds to the past in an unknown way
        return None
    if (bias := float(result.remaining_bias().max(initial=0.0))) < WORTH_REFINING:
        return None
    iterations = (
        1 if bias * left_by_bootstrap(result.problem, 1) < NEGLIGIBLE_BIAS else 2 + (bias > WORTH_A_THIRD_ITERATION)
    )
    wanted = np.ceil(LEFT_BY_CONTROL * noise_factor(iterations) / max(NEGLIGIBLE_BIAS, NOISE_PER_BIAS * bias) ** 2)
    most_fits = MOST_FITS // (COST_OF_A_PENALTY if result.method.correction else 1)
    reps = int(np.clip(wanted, FEWEST_REPLICATIONS, most_fits // iterations))
    return Run(reps, options.seed, iterations, for_bias_alone=True)
