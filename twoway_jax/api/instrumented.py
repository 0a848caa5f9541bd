"""The part of a fit that goes with instruments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.estimates import Estimates
from twoway_jax.errors import TwowayError, listing
from twoway_jax.estimators.instruments.result import ControlledResult
from twoway_jax.formula.instruments import EXAMPLE
from twoway_jax.inference.instrument_tests import EXOGENEITY, OVERIDENTIFICATION, STRENGTH, instrument_tests
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.formats import p_value
from twoway_jax.rules_of_thumb import LEAST_STRENGTH, USUAL_SIZE
from twoway_jax.runtime.compiled import in_float64

_VERDICTS = {  # if the test rejects, and if it does not
    EXOGENEITY: ("rejected, so the instruments are needed", "not rejected"),
    OVERIDENTIFICATION: ("the instruments disagree, so some may be invalid", "the instruments agree"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Instrumented(Estimates):
    """The part of `Fit` for a formula with a third part, as in "y ~ x | id + year | d ~ z"."""

    @cached_property
    @in_float64
    def first_stage(self) -> Any:
        """The least-squares fit of the endogenous regressor; for several, a dict of them. None without instruments."""
        if not isinstance(self._result, ControlledResult):
            return None
        regressions = self._result.stage.regressions
        fits = {name: type(self)(one.options, one.first, one.result) for name, one in regressions.items()}
        return fits if len(fits) > 1 else next(iter(fits.values()))

    def instrument_tests(self, vcov: Vcov | None = None) -> pd.DataFrame:
        """The first stage's robust F for each endogenous regressor, and tests of exogeneity and overidentification.

        With several endogenous regressors each F is conditional on the others (Sanderson and Windmeijer 2016).
        Exogeneity is the Wald test of the residuals' coefficients. Overidentification is that of the surplus
        instruments' coefficients, for which the model is fitted once more.
        """
        return self._under(vcov)._instrument_tests.copy()

    @cached_property
    @in_float64
    def _instrument_tests(self) -> pd.DataFrame:
        if not isinstance(self._result, ControlledResult):
            raise TwowayError(f"The fit has no instruments to test: write them as in {EXAMPLE}.")
        return instrument_tests(self._result, self._covariance, self._options)

    def _instrument_facts(self) -> dict[str, str]:
        """The tests as lines at the head of a summary."""
        if not isinstance(self._result, ControlledResult):
            return {}
        tests = self._instrument_tests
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
