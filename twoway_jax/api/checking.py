"""The part of `Fit` that tests the model's assumptions."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from twoway_jax.api.estimates import Estimates
from twoway_jax.checks import wording
from twoway_jax.checks.columns import LINK, SERIAL, NotMade, Suspect, Suspects
from twoway_jax.checks.statistics import Finding, Tester
from twoway_jax.errors import Caution, listing
from twoway_jax.rules_of_thumb import FEW_ROWS_TO_CHECK
from twoway_jax.runtime.compiled import in_float64


@dataclass(frozen=True, eq=False, repr=False)
class Checking(Estimates):
    """The checks of a fit. Each is computed once, when a table or the notes first need it."""

    @cached_property
    def _suspects(self) -> Suspects:
        problem = self._first.problem
        shape = problem.model.index_dim, len(problem.terms)
        return Suspects(problem, self._result.coef[: shape[0] * shape[1]].reshape(shape))

    @cached_property
    def _tester(self) -> Tester:
        return Tester(self._options, self._first, self._result.second_stage)

    @cached_property
    def _from_regressors(self) -> list[Suspect | NotMade]:
        return [*self._suspects.leads(), self._suspects.lagged_index(), self._suspects.square()]

    @cached_property
    @in_float64
    def _checks_of_regressors(self) -> list[Finding | NotMade]:
        return self._tester.together(self._from_regressors)

    @cached_property
    @in_float64
    def _check_of_lags(self) -> list[Finding | NotMade]:
        return self._tester.together([self._suspects.further_lag()])

    @property
    def _lag_terms(self) -> str:
        problem = self._first.problem
        return listing(problem.term_names[place] for place in problem.dynamic_columns)

    def check(self) -> pd.DataFrame:
        """Test strict exogeneity for each regressor, serial correlation, a further lag of the outcome, and the link.

        The frame has a row for each (check, term), with a chi-squared `statistic` and its `p-value`. It prints with
        what each failure means and what to do, and with the reason for any check that cannot be made. The tests use an
        estimator without a bias in short panels wherever there is one, whichever method made this fit. They cluster
        as the fit does, or else by unit.
        """
        self._first.problem.devices.one_host_only("`check`")
        found = [*self._checks_of_regressors, *self._check_of_lags]
        return wording.table(found, self._lag_terms, self._options.predetermined or ())

    @property
    def _alarms(self) -> list[Caution]:
        """The failures that would invalidate the estimates."""
        is_needed = any(isinstance(one, Suspect) and one.check != LINK for one in self._from_regressors)
        findings = [one for one in self._checks_of_regressors if isinstance(one, Finding)] if is_needed else []
        # A method that rebuilds its lags takes as long for a further one as for the fit, so it needs a reason to try.
        is_cleared = any(one.suspect.check == SERIAL and wording.passes(one) for one in findings)
        is_costly = self._tester.result.method.rebuilds_lags and len(self._first.problem.kept) >= FEW_ROWS_TO_CHECK
        if self._lag_terms and not (is_cleared and is_costly):
            findings += [one for one in self._check_of_lags if isinstance(one, Finding)]
        failures = [one for one in wording.failed(findings) if one.suspect.check != LINK]
        return wording.advice(failures, self._lag_terms, self._options.predetermined or ())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the results should know. Under method="auto" this includes the checks that fail."""
        is_checked = self.reason is not None and self._first.problem.devices.n_hosts == 1
        return (*super().notes, *self._alarms) if is_checked else super().notes
