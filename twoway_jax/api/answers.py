"""The averages and predictions that a fit gives."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from twoway_jax.api.estimates import Estimates, kept, require_of, under
from twoway_jax.api.notes import stamped
from twoway_jax.averages.partial_effects import Variables, chosen_effects
from twoway_jax.averages.partial_effects import margins as margins_at
from twoway_jax.averages.question import AverageSettings, By, Question
from twoway_jax.averages.row_functions import long_run as long_run_requests
from twoway_jax.averages.row_functions import of_function
from twoway_jax.core.quantities import Row
from twoway_jax.errors import TwowayError, check_flag, checks_options
from twoway_jax.inference.contrasts import Contrast
from twoway_jax.inference.restrictions import linearise, named_expressions
from twoway_jax.inference.tidy import answer, interval_names, table_of
from twoway_jax.preparation.options import Vcov
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.set_values import At


@kept
def _table(
    fit: Estimates,
    ask: Callable[..., Question],
    arguments: tuple[Any, ...],
    by: By,
    contrast: Contrast,
    settings: AverageSettings,
    vcov: Vcov | None,
    level: float,
) -> pd.DataFrame:
    question = ask(fit._result.problem, *arguments)
    return answer(fit._result, under(fit, vcov)._covariance, question, settings, level, by, contrast).table


def _long_run(problem: Problem, has_stayers: bool) -> Question:
    requests = [one for one in long_run_requests(problem) if has_stayers or not one.spec.quantity.vanishes_at_limit]
    return Question(requests, ["term"], "Long-run probability")


@checks_options
def ape(
    fit: Estimates,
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
    asked, settings = (variables, at, change, scale, outcome), AverageSettings(posterior, population, bias_rows)
    return stamped(_table(fit, chosen_effects, asked, by, contrast, settings, vcov, level), fit, vcov)


def margins(
    fit: Estimates,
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
    return stamped(_table(fit, margins_at, (at, outcome), by, contrast, chosen, vcov, level), fit, vcov)


@in_float64
def average(
    fit: Estimates,
    fn: Callable[[Row], Any],
    *,
    by: By = None,
    contrast: Contrast = None,
    vcov: Vcov | None = None,
    level: float = 0.95,
    **settings: Any,
) -> pd.DataFrame:
    """The bias-corrected mean of `fn(row)`, a JAX function of one `tw.Row`. The options are those of `ape`."""
    result, label = fit._result, getattr(fn, "__name__", "average").replace("<lambda>", "average")
    question = Question([of_function(result.problem, result.effects().params, fn, label)], ["term"], "Average")
    found = answer(result, under(fit, vcov)._covariance, question, AverageSettings.of(settings), level, by, contrast)
    return stamped(found.table, fit, vcov)


@in_float64
def long_run(
    fit: Estimates,
    *,
    by: By = None,
    contrast: Contrast = None,
    vcov: Vcov | None = None,
    level: float = 0.95,
    **settings: Any,
) -> pd.DataFrame:
    """A dynamic binary model's long-run probability over all units, and the share of it from those who move."""
    require_of(fit, "long_run")
    has_stayers = not fit._result.effects().unit_effects  # or else every unit has a finite effect
    table = _table(fit, _long_run, (has_stayers,), by, contrast, AverageSettings.of(settings), vcov, level)
    return stamped(table, fit, vcov)


@checks_options
@in_float64
def combine(
    fit: Estimates,
    expressions: str | Iterable[str] | Mapping[str, str],
    *,
    vcov: Vcov | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Functions of the coefficients, such as "x / (1 - lag(y))", in `tidy`'s columns, by the delta method.

    Args:
        expressions: one, a list of them, or a dict from a row's name to its expression. They may hold numbers, the
            coefficients' names, arithmetic, and a formula's smooth functions such as exp and log.
        vcov: another covariance than the fit's.
        level: of the intervals.
    """
    result, named = fit._result, named_expressions(expressions)
    values, jacobian = linearise(named.values(), result.problem.names, result.coef)
    matrix, deviations = jacobian @ under(fit, vcov)._matrix @ jacobian.T, result.influence().deviations
    index = pd.Index(list(named), name="term")
    table = table_of(values, matrix, None if deviations is None else deviations @ jacobian.T, index, level)
    table.attrs["quantity"] = "Function of the coefficients"
    return stamped(table, fit, vcov)


@in_float64
def fixef(fit: Estimates) -> pd.DataFrame:
    """The effects with their standard errors; `attrs["normalisation"]` says how their level is fixed."""
    from twoway_jax.inference.fixed_effects import fixed_effects

    require_of(fit, "fixef")
    return fixed_effects(fit._result, fit._covariance)


@checks_options
@in_float64
def predict(
    fit: Estimates,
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
    from twoway_jax.inference.prediction import Uncertainty, predict

    check_flag("se", se)
    require_of(fit, "predict")
    if not se:
        if vcov is not None or level is not None:
            raise TwowayError("`vcov` and `level` are for the predictions' standard errors: add se=True.")
        return predict(fit._result, new, type, outcome)
    fit, level = under(fit, vcov), 0.95 if level is None else level
    interval_names(level)
    require_of(fit, "predict(se=True)")
    return predict(fit._result, new, type, outcome, Uncertainty(fit._covariance, fit._matrix, level))
