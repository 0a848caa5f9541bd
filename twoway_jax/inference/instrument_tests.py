"""The tests that go with instruments: their strength, the regressors' exogeneity, and overidentification."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from twoway_jax.covariances.covariance import Covariance
from twoway_jax.covariances.wald import ChiSquared, wald
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.instruments.response import places_of
from twoway_jax.estimators.instruments.result import ControlledResult, for_other_fits
from twoway_jax.estimators.likelihood.penalty import Penalty
from twoway_jax.estimators.method import Result, key_from
from twoway_jax.estimators.methods import METHODS
from twoway_jax.preparation.first_fit import quiet_mle
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import set_up
from twoway_jax.sample.amendments import with_columns

STRENGTH, EXOGENEITY, OVERIDENTIFICATION = "first-stage F", "exogeneity", "overidentification"


def _are_zero(result: Result, terms: list[str], covariance: Covariance) -> pd.Series:
    """The Wald test that some terms have no coefficients."""
    places = np.concatenate([places_of(result.problem, term) for term in terms])
    variance = covariance(result.influence())[np.ix_(places, places)]
    return wald(result.coef[places], variance, covariance.label).series("", covariance.label)


def _surplus(result: ControlledResult) -> dict[str, np.ndarray]:
    """The instruments beyond the m that best identify the model. The test is the same for any such choice."""
    stage, regressed = result.stage, result.stage.problem
    columns = regressed.terms[stage.excluded]
    order = scipy.linalg.qr(stage.slopes * regressed.sample.x[columns].std(1), mode="r", pivoting=True)[1]
    return {regressed.sample.terms[j]: regressed.sample.x[j] for j in columns[order[len(stage.regressions) :]]}


def _overidentification(result: ControlledResult, covariance: Covariance, options: Options) -> pd.Series:
    """Valid instruments have no coefficients of their own, when the same method fits the model with them."""
    problem, surplus = result.first.problem, _surplus(result)
    method = Penalty if result.method.samples else METHODS[result.method.name]
    options = replace(options, method=method.name)
    wider = set_up(options, with_columns(problem.sample, surplus), problem.dropped_terms, problem.devices)
    first = quiet_mle(options, wider)
    if first.problem.dropped_terms.keys() - problem.dropped_terms.keys():
        raise TwowayError("The instruments have no estimates as regressors.")
    plain = method.plan(options, first.problem).fit(first, key_from(options.seed))
    # The first stage's noise is taken under the null, as in Sargan's test.
    found = replace(result, problem=plain.problem, plain=plain, first=first)
    return _are_zero(found, list(surplus), for_other_fits(covariance))


def instrument_tests(result: ControlledResult, covariance: Covariance, options: Options) -> pd.DataFrame:
    """A line for each test, by (test, term). `attrs["left_out"]` says why any of them could not be taken."""
    stage, (strength, label) = result.stage, result.strength(covariance)
    n_surplus, left_out = len(stage.excluded) - len(stage.regressions), {}
    lines = {
        (STRENGTH, name): [value, n_surplus + 1, ChiSquared(value * (n_surplus + 1), n_surplus + 1).p_value, label]
        for name, value in strength.items()
    }
    tests = {(EXOGENEITY, ", ".join(stage.regressions)): lambda: _are_zero(result, stage.residual_names, covariance)}
    if n_surplus:
        instruments = ", ".join(stage.problem.term_names[place] for place in stage.excluded)
        tests[OVERIDENTIFICATION, instruments] = lambda: _overidentification(result, covariance, options)
    for key, test in tests.items():
        try:
            lines[key] = test().tolist()
        except TwowayError as error:
            left_out[key[0]] = str(error)
    index = pd.MultiIndex.from_tuples(lines, names=["test", "term"])
    table = pd.DataFrame(list(lines.values()), index, ["statistic", "df", "p-value", "covariance"])
    table.attrs["left_out"] = left_out
    return table
