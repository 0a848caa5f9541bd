"""From estimates and their influence to the table in which every one is reported."""

import math
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.averages.question import AverageSettings, By, Question, count_rows, grouped
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.averaging import LARGEST_AVERAGE
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.covariances.wald import wald
from twoway_jax.errors import TwowayError, listing, warn
from twoway_jax.estimators.method import Averages, Method, Result
from twoway_jax.estimators.methods import check_takes
from twoway_jax.inference.contrasts import Contrast, Differences, Label, differences

_DRAWS = 50_000


def interval_names(level: float) -> tuple[str, str]:
    """The heads of an interval's two columns, such as 2.5% and 97.5%."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise TwowayError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return f"{50 * (1 - level):g}%", f"{50 * (1 + level):g}%"


def two_sided_p(z: np.ndarray) -> np.ndarray:
    """Under the normal law. The standard library serves here, because SciPy takes half a second to import."""
    tails = map(math.erfc, (np.abs(z) / math.sqrt(2)).ravel().tolist())
    return np.fromiter(tails, float, z.size).reshape(z.shape)


def tidy(estimates: np.ndarray, errors: np.ndarray, index: pd.Index, level: float = 0.95) -> pd.DataFrame:
    """Estimates with their normal tests and intervals."""
    lower, upper = interval_names(level)
    estimates, errors = np.asarray(estimates, float), np.asarray(errors, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimates / errors
    margin = -NormalDist().inv_cdf((1 - float(level)) / 2) * errors
    columns = {"Estimate": estimates, "Std. Error": errors, "z value": z, "Pr(>|z|)": two_sided_p(z)}
    return pd.DataFrame(columns | {lower: estimates - margin, upper: estimates + margin}, index)


def exponentiated(table: pd.DataFrame, count: int | None = None) -> pd.DataFrame:
    """A `tidy` table with its first `count` rows, by default all, as ratios: of odds in a logit, of rates in counts.

    The interval's ends are exponentiated, the standard error is the delta method's, and the test is still of no effect.
    """
    ratios, rows = table.copy(), table.index[:count]
    columns = ["Estimate", *table.columns[-2:]]
    with np.errstate(over="ignore"):
        ratios.loc[rows, columns] = np.exp(table.loc[rows, columns])
    ratios.loc[rows, "Std. Error"] *= ratios.loc[rows, "Estimate"]
    ratios.attrs["exponentiated"] = list(rows)
    return ratios


def check_settings(method: type[Method], settings: AverageSettings) -> None:
    """Refuse the settings of an average that have no meaning for the method."""

    if settings.bias_rows == "kept":
        check_takes(method, "bias_rows")


def _bootstrap_interval(values: np.ndarray, errors: np.ndarray, deviations: np.ndarray, level: float) -> np.ndarray:
    """The basic bootstrap interval (q, 2), with the deviations scaled to the standard errors."""
    if len(deviations) < (least := int(np.ceil(round(2 / (1 - level), 6))) - 1):  # the extremes reach the quantiles
        message = f"An interval at the level {level:g} needs {least} successful replications, so it is left out."
        warn(message)
        return np.full((len(values), 2), np.nan)
    spread = deviations.std(0, ddof=1)
    scaled = deviations * errors / np.where(spread > 0, spread, np.inf)
    return np.asarray(values - np.quantile(scaled, [0.5 + level / 2, 0.5 - level / 2], axis=0, method="weibull")).T


def table_of(
    values: np.ndarray, matrix: np.ndarray, deviations: np.ndarray | None, index: pd.Index, level: float
) -> pd.DataFrame:
    """Estimates with the covariance `matrix` in `tidy`'s columns. A bootstrap's `deviations` shape the intervals."""
    errors = np.sqrt(np.maximum(np.diagonal(matrix), 0.0))
    table = tidy(values, errors, index, level)
    if deviations is not None:
        table[list(interval_names(level))] = _bootstrap_interval(values, errors, deviations, level)
    return table


class Answer(NamedTuple):
    """A table in `tidy`'s columns, and the covariance of its estimates."""

    table: pd.DataFrame
    covariance: np.ndarray


def _index(labels: list[Label], names: list[str]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index([label[0] for label in labels], name=names[0])


def tabulated(
    averages: Averages,
    labels: list[Label],
    names: list[str],
    covariance: Covariance,
    level: float,
    contrast: Differences | None = None,
    population: bool = False,
) -> Answer:
    """The table of any estimates that have an influence, or of their differences with the test that all are zero."""
    values, influence = averages
    if contrast is not None:
        labels, values, influence = contrast.labels, contrast.matrix @ values, influence.combined(contrast.matrix)
    matrix = covariance(influence, population)
    table = table_of(values, matrix, influence.deviations, _index(labels, names), level)
    if contrast is not None:
        table.attrs["test"] = wald(values, matrix, None).entries()
    return Answer(table, matrix)


def answer(
    result: Result,
    covariance: Covariance,
    question: Question,
    settings: AverageSettings,
    level: float,
    by: By = None,
    contrast: Contrast = None,
) -> Answer:
    """A question's corrected averages, within the groups of `by`, or the differences that `contrast` asks for."""
    problem = result.problem
    interval_names(level)
    check_settings(type(result.method), settings)
    if settings.posterior == "mean":
        require("posterior='mean'", Traits(problem, result.traits))
    requests, names, title, left_out = question if by is None else grouped(problem, by, question)
    labels = [request.label or (problem.sample.outcome_name,) for request in requests]
    names = names or ["term"]
    compared = (
        None if contrast is None else differences(labels, names, contrast, None if by is None else len(names) - 1)
    )
    averages = result.average(requests, settings)
    if not (is_finite := np.abs(averages.values) < LARGEST_AVERAGE).all():
        raise TwowayError(
            f"{title} has no finite value for {listing(labels[int(np.argmin(is_finite))])} with this estimator. Keep "
            "set values near the data. An elasticity also needs a mean that stays above zero, in any part of the "
            "panel that the estimator fits again: try method='penalty', or leave `scale` out."
        )
    table, matrix = tabulated(averages, labels, names, covariance, level, compared, settings.population)
    table.attrs["quantity"] = title if compared is None else f"Difference in {title[0].lower()}{title[1:]}"
    if compared is None:
        table.attrs["rows_averaged"] = dict(zip(table.index, count_rows(problem, requests), strict=True))
    if left_out:
        table.attrs["left_out"] = dict(left_out)
    return Answer(table, matrix)


def uniform_critical_value(covariance: np.ndarray, level: float) -> float:
    """The quantile of the largest |z| among normal estimates with this covariance: the sup-t band's multiplier."""
    errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    varies = errors > 0
    pointwise = NormalDist().inv_cdf((1 + level) / 2)
    if varies.sum() < 2:
        return pointwise
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies]))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(values))) @ root  # one band for one fit
    return max(pointwise, float(np.quantile(np.abs(draws).max(1), level)))


def with_uniform_band(answer: Answer, level: float) -> pd.DataFrame:
    """The answer's table, with intervals that cover all its rows at once. Its covariance is that of a ratio's log."""
    table, critical = answer.table.copy(), uniform_critical_value(answer.covariance, level)
    margins = np.outer(critical * np.sqrt(np.maximum(np.diagonal(answer.covariance), 0)), [-1, 1])
    estimates = table[["Estimate"]].to_numpy()
    table[table.columns[-2:]] = estimates * np.exp(margins) if table.attrs.get("exponentiated") else estimates + margins
    table.attrs["critical value"] = critical
    return table
