"""The score test of the integrated likelihood."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from twoway_jax.covariances.choice import choose_covariance
from twoway_jax.covariances.covariance import Covariance, ModelCovariance
from twoway_jax.covariances.wald import ChiSquared, standardiser_of
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.inference.null_chain import Null, null_bias, restrict, score_steps, step_slope
from twoway_jax.inference.restrictions import parse_restrictions
from twoway_jax.preparation.options import Options
from twoway_jax.samplers import mixing


def _variance_of_step(result: LikelihoodResult, covariance: Covariance, null: Null) -> tuple[np.ndarray, str]:
    """Of the held parameters' step, at the restricted estimate; and the covariance's label."""
    block, restricted = np.ix_(null.held, null.held), null.result
    if covariance.uses_draws:
        # The draws' covariance stands for the inverse information of the score, which the step is J⁻¹ times.
        model = ModelCovariance()(restricted.influence())[block]
        weighted = model @ standardiser_of(covariance(result.influence())[block], covariance.label)
        return weighted @ weighted.T, covariance.label
    at_null = choose_covariance(null.options, restricted.traits, restricted.problem)
    return at_null(restricted.influence())[block], at_null.label


def score_test(
    result: LikelihoodResult, covariance: Covariance, options: Options, restrictions: str | Iterable[str]
) -> pd.Series:
    """The LM test of the integrated likelihood, from a chain with the tested parameters held at their null values."""
    matrix, values = parse_restrictions(restrictions, result.problem.names)
    held = np.asarray(matrix.any(0))
    if held.sum() > len(matrix):
        raise TwowayError(
            "A score test holds parameters at given values, as in 'x = 0, z = 1', but these restrictions only tie "
            "them to each other. Use wald_test."
        )
    null = restrict(result, options, held, np.linalg.solve(matrix[:, held], values))
    variance, label = _variance_of_step(result, covariance, null)
    slope, centring = step_slope(null), null_bias(null)
    bias, noise = (np.zeros(len(slope)), 0.0) if centring is None else (centring.bias, 1 / len(centring.deviations))
    standardiser = standardiser_of((1 + noise) * variance, label)
    if not covariance.uses_draws:  # the draws' covariance has the prior's curvature already
        standardiser = np.linalg.solve(slope.T, standardiser)
    draws = (score_steps(null) - slope @ bias) @ standardiser
    mean, prior = draws.mean((0, 1)), null.result.method.correction
    more = {
        "prior": prior if result.method.correction else f"{prior} (chosen by auto)",
        "Monte Carlo error": 2
        * float(np.sqrt(mixing.monte_carlo_error(draws @ mean[:, None])[0] ** 2 + noise * mean @ mean)),
        "draws": draws.shape[0] * draws.shape[1],
        "null replications": 0 if centring is None else len(centring.deviations),
    }
    return ChiSquared(float(mean @ mean), len(mean)).series("Score test", label, more)
