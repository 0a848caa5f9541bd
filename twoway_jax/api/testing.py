"""The tests of a fit's coefficients and of its instruments."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from twoway_jax.api.estimates import Estimates, kept, require_of, under
from twoway_jax.covariances.choice import one_way
from twoway_jax.covariances.wald import wald
from twoway_jax.errors import check_count, checks_options, listing
from twoway_jax.estimators.instruments.result import ControlledResult
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.inference.instrument_tests import EXOGENEITY, OVERIDENTIFICATION, STRENGTH
from twoway_jax.inference.instrument_tests import instrument_tests as tests_of_instruments
from twoway_jax.inference.restrictions import parse_restrictions
from twoway_jax.inference.wild_test import wild_test as wild_bootstrap
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.formats import p_value
from twoway_jax.rules_of_thumb import LEAST_STRENGTH, USUAL_SIZE
from twoway_jax.runtime.compiled import in_float64

_VERDICTS = {  # if the test rejects, and if it does not
    EXOGENEITY: ("rejected, so the instruments are needed", "not rejected"),
    OVERIDENTIFICATION: ("the instruments disagree, so some may be invalid", "the instruments agree"),
}


@in_float64
def wald_test(fit: Estimates, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
    """Test restrictions written as text, such as "kids0_2 = kids3_5, age = 0" or "x / (1 - lag(y)) = 1"."""
    fit, estimates = under(fit, vcov), fit._result.coef
    matrix, values = parse_restrictions(restrictions, fit._result.problem.names, estimates)
    test = wald(matrix @ estimates - values, matrix @ fit._matrix @ matrix.T, fit.vcov_type)
    return test.series("Wald test", fit.vcov_type)


@checks_options
@in_float64
def wild_test(
    fit: Estimates,
    restrictions: str | Iterable[str],
    cluster: str | None = None,
    *,
    reps: int = 9999,
    seed: int = 0,
    level: float = 0.95,
) -> pd.Series:
    """The wild score bootstrap with the null imposed, which holds its size with ten clusters or so.

    It warns where too few clusters are treated for any test. One restriction also gets an interval for its left
    side: the values that the test does not reject.

    Args:
        restrictions: as in `wald_test`, such as "law = 0". With `did`, "att" is the effect on the index.
        cluster: one column or combination. By default the one that the fit is clustered by.
        reps: how many times the clusters' scores are given random signs. If there are fewer patterns, all are used.
        seed: for those draws.
        level: of the interval.
    """
    check_count("reps", reps, 99)
    check_count("seed", seed, 0)
    result = fit._result
    clustered = one_way(cluster, fit._covariance, result.traits, result.problem)
    return wild_bootstrap(result, fit._first, clustered, restrictions, int(reps), int(seed), level)


@in_float64
def score_test(fit: Estimates, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
    """The LM test of values such as "lag(y) = 0", from a chain with those coefficients held fixed."""
    from twoway_jax.inference.score_test import score_test

    require_of(fit := under(fit, vcov), "score_test")
    return score_test(cast(LikelihoodResult, fit._result), fit._covariance, fit._options, restrictions)


@kept
def first_stage(fit: Estimates) -> Any:
    """The least-squares fit of the endogenous regressor; for several, a dict of them. None without instruments."""
    if not isinstance(fit._result, ControlledResult):
        return None
    regressions = fit._result.stage.regressions
    fits = {name: type(fit)(one.options, one.first, one.result) for name, one in regressions.items()}
    return fits if len(fits) > 1 else next(iter(fits.values()))


@kept
def _instrument_tests(fit: Estimates) -> pd.DataFrame:
    require_of(fit, "instrument_tests")
    return tests_of_instruments(cast(ControlledResult, fit._result), fit._covariance, fit._options)


def instrument_tests(fit: Estimates, vcov: Vcov | None = None) -> pd.DataFrame:
    """The first stage's robust F for each endogenous regressor, and tests of exogeneity and overidentification.

    With several endogenous regressors each F is conditional on the others (Sanderson and Windmeijer 2016).
    Exogeneity is the Wald test of the residuals' coefficients. Overidentification is that of the surplus
    instruments' coefficients, for which the model is fitted once more.
    """
    return _instrument_tests(under(fit, vcov)).copy()


def instrument_facts(fit: Estimates) -> dict[str, str]:
    """The tests as lines at the head of a summary."""
    if not isinstance(fit._result, ControlledResult):
        return {}
    tests = _instrument_tests(fit)
    strength = tests.xs(STRENGTH)
    values = (
        f"{'none (too few clusters)' if np.isnan(value) else f'{value:,.1f}'} for {name}"
        + ", which is weak" * (value < LEAST_STRENGTH)
        for name, value in strength["statistic"].items()
    )
    given = ", each given the others" * (len(strength) > 1)
    facts = {"First-stage F": f"{listing(values, len(strength))} ({strength['covariance'].iloc[0]}{given})"}
    for (test, _), statistic, df, chance, _ in tests.iloc[len(strength) :].itertuples():
        verdict = _VERDICTS[test][chance >= USUAL_SIZE]
        facts[test.capitalize()] = f"χ²({df}) = {statistic:.2f}, {p_value(chance)}: {verdict}"
    return facts | {test.capitalize(): f"no test. {why}" for test, why in tests.attrs["left_out"].items()}
