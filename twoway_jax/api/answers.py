"""The questions that a fit answers: averages, predictions and tests."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from twoway_jax.api.estimates import Estimates
from twoway_jax.averages.groups import By
from twoway_jax.averages.margins import margins
from twoway_jax.averages.partial_effects import Variables, chosen_effects
from twoway_jax.averages.question import Question
from twoway_jax.averages.row_functions import long_run, of_function
from twoway_jax.averages.settings import AverageSettings
from twoway_jax.core.quantities import Row
from twoway_jax.errors import TwowayError, check_flag, checks_options
from twoway_jax.inference.averaging import answer, table_of
from twoway_jax.inference.contrasts import Contrast
from twoway_jax.inference.restrictions import linearise, named_expressions
from twoway_jax.inference.tidy import interval_names
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.description import stamped
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.set_values import At


@dataclass(frozen=True, eq=False, repr=False)
class Answers(Estimates):
    """The part of `Fit` that goes from coefficients to answers."""

    def _answer(
        self, question: Question, by: By, contrast: Contrast, settings: AverageSettings, vcov: Vcov | None, level: float
    ) -> pd.DataFrame:
        fit = self._under(vcov)
        return stamped(answer(self._result, fit._covariance, question, settings, level, by, contrast).table, fit)

    @checks_options
    @in_float64
    def ape(
        self,
        variables: Variables = None,
        *,
        at: At = None,
        change: Any = None,
        scale: str = "response",
        outcome: Any = None,
        by: By = None,
        contrast: Contrast = None,
        posterior: str = "plug-in",
        population: bool = False,
        bias_rows: str = "all",
        vcov: Vcov | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Bias-corrected average partial effects, by variable, in `tidy`'s columns.

        A 0/1 variable or a factor gets a discrete change, and any other a derivative. Squares, splines and interactions
        move with their variable. `attrs["left_out"]` says which variables the data do not identify, and why.

        Args:
            variables: one name or several. By default all.
            at: values to set in every row first, as in `margins`.
            change: a discrete change instead: a pair (from, to), a step from each row's own value, or "sd".
            scale: "semi-elasticity" is the effect on the log of the mean, and "elasticity" that per log unit of the
                variable. "index" is the effect on the linear index.
            outcome: as in `margins`.
            by: a column, or several; each of their values gets its own averages.
            contrast: differences between the groups or the values, as in `margins`.
            posterior: "plug-in" evaluates at the posterior mean; "mean" averages over the draws.
            population: add the variance from sampling the units and periods.
            bias_rows: divide the bias terms by "all" averaged rows, or by the "kept" ones as alpaca does.
            vcov: another covariance than the fit's.
            level: of the intervals.
        """
        settings = AverageSettings(posterior, population, bias_rows)

        def table() -> pd.DataFrame:
            question = chosen_effects(self._result.problem, variables, at, change, scale, outcome)
            return self._answer(question, by, contrast, settings, vcov, level)

        if any(option is not None for option in (variables, at, change, outcome)) or scale != "response":
            return table()
        if (key := repr((by, contrast, settings, vcov, level))) not in self._kept_effects:
            self._kept_effects[key] = table()
            del self._kept_effects[key].attrs["fit"]  # a fit that held itself would keep its memory past its use
        return stamped(self._kept_effects[key].copy(), self._under(vcov))

    @in_float64
    def margins(
        self,
        at: At = None,
        *,
        outcome: Any = None,
        by: By = None,
        contrast: Contrast = None,
        vcov: Vcov | None = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """Bias-corrected average predictions in `tidy`'s columns, by category for an ordered or categorical outcome.

        Args:
            at: variable -> the values to give it in every row, while all else stays as observed: numbers, labels,
                "mean", "median", "quartiles" or "range". Several variables give every combination. A name alone
                stands for its range.
            outcome: some of the categories; or one of the family's further means, such as a tobit's "latent".
            by: a column, or several; each of their values gets its own averages.
            contrast: give differences, each value against the "reference" (the first), "pairwise" or "sequential".
                They are taken between the groups of `by`, or else the values in `at`. To choose, write a dict such as
                {"age": "sequential"}; two entries give differences of differences. `attrs["test"]` has the Wald test
                that all are zero.
            vcov: another covariance than the fit's.
            level: of the intervals.
            settings: `posterior`, `population` and `bias_rows`, as in `ape`.
        """
        chosen = AverageSettings.of(settings, "at", "outcome")
        return self._answer(margins(self._result.problem, at, outcome), by, contrast, chosen, vcov, level)

    @in_float64
    def average(
        self,
        fn: Callable[[Row], Any],
        *,
        by: By = None,
        contrast: Contrast = None,
        vcov: Vcov | None = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """The bias-corrected mean of `fn(row)`, a JAX function of one `tw.Row`. The options are those of `ape`."""
        label = getattr(fn, "__name__", "average").replace("<lambda>", "average")
        request = of_function(self._result.problem, self._result.effects().params, fn, label)
        question = Question([request], ["term"], "Average")
        return self._answer(question, by, contrast, AverageSettings.of(settings), vcov, level)

    @in_float64
    def long_run(
        self,
        *,
        by: By = None,
        contrast: Contrast = None,
        vcov: Vcov | None = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """A dynamic binary model's long-run probability over all units, and the share of it from those who move."""
        requests = long_run(self._result.problem)
        if self._result.effects().unit_effects:  # every unit has a finite effect, so none is a stayer for good
            requests = [one for one in requests if not one.spec.quantity.vanishes_at_limit]
        question = Question(requests, ["term"], "Long-run probability")
        return self._answer(question, by, contrast, AverageSettings.of(settings), vcov, level)

    @checks_options
    @in_float64
    def combine(
        self, expressions: str | Iterable[str] | Mapping[str, str], *, vcov: Vcov | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Functions of the coefficients, such as "x / (1 - lag(y))", in `tidy`'s columns, by the delta method.

        Args:
            expressions: one, a list of them, or a dict from a row's name to its expression. They may hold numbers, the
                coefficients' names, arithmetic, and a formula's smooth functions such as exp and log.
            vcov: another covariance than the fit's.
            level: of the intervals.
        """
        fit, result, named = self._under(vcov), self._result, named_expressions(expressions)
        values, jacobian = linearise(named.values(), result.problem.names, result.coef)
        matrix, deviations = jacobian @ fit._matrix @ jacobian.T, result.influence().deviations
        index = pd.Index(list(named), name="term")
        table = table_of(values, matrix, None if deviations is None else deviations @ jacobian.T, index, level)
        table.attrs["quantity"] = "Function of the coefficients"
        return stamped(table, fit)

    @in_float64
    def fixef(self) -> pd.DataFrame:
        """The effects with their standard errors; `attrs["normalisation"]` says how their level is fixed."""
        from twoway_jax.inference.fixed_effects import fixed_effects

        self._result.problem.devices.one_host_only("`fixef`")
        return fixed_effects(self._result, self._covariance)

    @checks_options
    @in_float64
    def predict(
        self,
        new: Any = None,
        type: str = "response",
        *,
        se: bool = False,
        outcome: Any = None,
        vcov: Vcov | None = None,
        level: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean ("response") or the index ("link") for each row of the fitted data, or of new data.

        Args:
            new: a frame or a file. By default the fitted data.
            type: "response" or "link".
            se: give `tidy`'s columns, with standard errors that include those of the row's fixed effects, and intervals
                for the mean. A row with an infinite fixed effect has none.
            outcome: as in `margins`.
            vcov: with `se`, another covariance than the fit's.
            level: with `se`, of the intervals; 0.95 by default.
        """
        from twoway_jax.inference.prediction import Errors, predict

        check_flag("se", se)
        self._result.problem.devices.one_host_only("`predict`")
        if not se:
            if vcov is not None or level is not None:
                raise TwowayError("`vcov` and `level` are for the predictions' standard errors: add se=True.")
            return predict(self._result, new, type, outcome)
        fit, level = self._under(vcov), 0.95 if level is None else level
        interval_names(level)
        return predict(self._result, new, type, outcome, Errors(fit._covariance, fit._matrix, level))

    @in_float64
    def wald_test(self, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
        """Test restrictions written as text, such as "kids0_2 = kids3_5, age = 0" or "x / (1 - lag(y)) = 1"."""
        from twoway_jax.inference.hypotheses import wald_test

        fit = self._under(vcov)
        return wald_test(fit._result.problem.names, fit._result.coef, fit._matrix, fit.vcov_type, restrictions)

    @cached_property
    def _kept_effects(self) -> dict[str, pd.DataFrame]:
        """The full tables of partial effects by their options, since each may have cost a run of the chains."""
        return {}

    @property
    def _default_ape(self) -> pd.DataFrame:
        return self.ape()
