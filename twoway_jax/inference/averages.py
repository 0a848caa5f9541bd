"""Bias-corrected averages with their standard errors, for any per-row quantity and any estimator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from twoway_jax.core.averaging import Adjusting, Adjustment, Average, Averaging, adjustment, average, plain_average
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.errors import TwowayError, check_choice, suggestion
from twoway_jax.estimators import jackknife, posterior
from twoway_jax.estimators.estimate import Estimate, Recipe, chain_setup, key_from
from twoway_jax.estimators.fitting import Fitted
from twoway_jax.estimators.problem import Problem
from twoway_jax.inference.covariance import Covariance
from twoway_jax.inference.tidy import tidy


class Request(NamedTuple):
    """One average to take."""

    label: tuple[Any, ...]
    spec: Averaging
    data: Any
    member: np.ndarray | None = None  # (S, C), to average over some of the rows


@dataclass(frozen=True)
class Settings:
    posterior: str = "plug-in"
    population: bool = False
    bias_rows: str = "all"

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Settings":
        for name in settings:
            check_choice("option", name, (*cls.__dataclass_fields__, "by", "vcov", "level"))
        return cls(**settings)

    def __post_init__(self) -> None:
        check_choice("posterior", self.posterior, ("plug-in", "mean"))
        check_choice("bias_rows", self.bias_rows, ("all", "kept"))
        if not isinstance(self.population, bool | np.bool_):
            raise TwowayError(f"`population` must be True or False, not {self.population!r}.")


@dataclass(frozen=True, eq=False)
class Averager:
    """Takes corrected averages at one estimate, of one panel or a stack of them."""

    recipe: Recipe
    panel: Panel
    mle: Params
    estimate: Estimate

    @cached_property
    def _adjustment(self) -> Adjustment | None:
        target, analytical = self.recipe.target, self.recipe.method == "analytical"
        if target.correction == "flat" and not analytical:
            return None
        spec = Adjusting(target.model, target.bandwidth if analytical else 0, analytical)
        return adjustment(spec, self.panel, self.estimate.params)

    @cached_property
    def _half_panels(self) -> list[Panel]:
        model = self.recipe.target.model
        return [
            jackknife.half_panel(model, self.panel, half.member, self.mle.common)[0] for half in self.estimate.halves
        ]

    def _jackknifed(self, request: Request) -> np.ndarray:
        def plain(panel: Panel, params: Params) -> np.ndarray:
            return np.asarray(plain_average(request.spec, panel, params, request.data, request.member))

        halves = list(self.estimate.halves)
        values = [plain(panel, half.params) for panel, half in zip(self._half_panels, halves, strict=True)]
        return jackknife.combine(plain(self.panel, self.mle), halves, values)

    def corrected(self, request: Request, bias_rows: str = "all") -> tuple[np.ndarray, Average]:
        """The reported value (the plug-in one for a posterior), and the parts behind it."""
        params, arrow = self.estimate.params, self.estimate.fitted.arrow
        parts = average(request.spec, self.panel, params, request.data, request.member, arrow, self._adjustment)
        if self.estimate.halves:
            return self._jackknifed(request), parts
        bias = np.asarray(parts.spread_bias) + np.asarray(parts.drift_bias)
        if bias_rows == "kept":
            bias = bias / np.maximum(parts.kept_share, np.finfo(float).tiny)
        return np.asarray(parts.value) - bias, parts


def averager_of(fitted: Fitted) -> Averager:
    return Averager(fitted.recipe, fitted.problem.panel, fitted.mle.params, fitted.estimate)


def parameter_draws(fitted: Fitted) -> Iterator[Params]:
    """Each draw of all of θ, stacked over the chains: from storage, or else by running the chains again."""
    estimate, draws = fitted.estimate, fitted.estimate.draws
    fitted.problem.devices.one_host_only("Averaging over the draws of the effects")
    assert draws is not None and estimate.mode is not None
    n_draws, shift = draws.common.shape[1], jax.device_get(estimate.shift)
    if (stored := draws.effects) is not None:
        effects = ({side: values[:, place] for side, values in stored.items()} for place in range(n_draws))
        unshifted = ((draws.common[:, place], own) for place, own in enumerate(effects))
    else:
        key = key_from(fitted.options.seed)
        setup = chain_setup(fitted.recipe, fitted.problem.panel, estimate.mode, fitted.mle.params, key)
        replayed = map(jax.device_get, posterior.replay(setup, n_draws))
        unshifted = ((params.common + (0.0 if shift is None else shift.common), params.effects) for params in replayed)
    for common, own in unshifted:
        yield Params(common, own if shift is None else jax.tree.map(np.add, own, shift.effects))  # type: ignore[arg-type]


def average_draws(fitted: Fitted, requests: list[Request]) -> np.ndarray:
    """Δ at each draw, uncorrected: (chains, draws, requests)."""
    requests = [request._replace(data=jax.device_put(request.data)) for request in requests]

    def at(params: Params) -> list[float]:
        panel, params = fitted.problem.panel, jax.device_put(params)
        return [float(plain_average(one.spec, panel, params, one.data, one.member)) for one in requests]

    values = [
        [at(jax.tree.map(lambda part, c=chain: part[c], draw)) for chain in range(len(draw.common))]
        for draw in parameter_draws(fitted)
    ]
    return np.array(values).swapaxes(0, 1)


def grouped(problem: Problem, by: Any, requests: Iterable[Request]) -> Iterator[Request]:
    """Repeat each request for each value of the column `by`."""
    sample = problem.sample
    problem.devices.one_host_only("`by`")
    if not isinstance(by, str):
        raise TwowayError(
            f"`by` must name one column, not {by!r:.60}. For several, make a column of their combinations."
        )
    if by not in sample.frame:
        raise TwowayError(f"`by` must name a column, and there is no {by!r}.{suggestion(by, sample.frame.columns)}")
    averaged = problem.status <= Status.INFINITE_PERIOD
    codes, levels = pd.factorize(sample.frame[by].iloc[sample.rows].where(averaged), sort=True)
    if (unknown := averaged & (codes < 0)).any():
        raise TwowayError(f"The column {by!r} is missing in row {sample.rows[unknown][0] + 1}: give that row a group.")
    labels = sample.frame[by].iloc[sample.rows[[int(np.argmax(codes == code)) for code in range(len(levels))]]].tolist()
    table = codes[problem.placement.source]
    for request in requests:
        for code, label in enumerate(labels):
            member = table == code if request.member is None else (table == code) & request.member
            yield request._replace(label=(*request.label, label), member=member)


def _check(fitted: Fitted, settings: Settings) -> None:
    method = fitted.recipe.method
    if settings.posterior == "mean" and method != "posterior":
        raise TwowayError(f"posterior='mean' averages over draws, and method={method!r} makes none.")
    if settings.bias_rows == "kept" and method == "jackknife":
        raise TwowayError("`bias_rows` has no meaning for the jackknife, which estimates no bias term by rows.")


def report(
    covariance: Covariance, requests: Iterable[Request], names: list[str], settings: Settings, level: float
) -> pd.DataFrame:
    """The requests' corrected values in `tidy`'s columns, indexed by their labels."""
    fitted = covariance.fitted
    _check(fitted, settings)
    averager, draws = averager_of(fitted), None
    if settings.posterior == "mean" or covariance.kind == "posterior":
        requests = list(requests)
        draws = average_draws(fitted, requests)
    labels, values, variances = [], [], []
    for place, request in enumerate(requests):
        value, parts = averager.corrected(request, settings.bias_rows)
        if draws is not None and settings.posterior == "mean":
            # The draws' own spread adds B once more.
            value = draws[..., place].mean() - 2 * (float(parts.value) - value)
        if draws is not None and covariance.kind == "posterior":
            variance = draws[..., place].var(ddof=1)
        else:
            variance = parts.variance if covariance.kind == "model" else covariance.sandwich([parts.gradient])[0, 0]
        labels.append(request.label)
        values.append(float(value))
        variances.append(float(variance) + (float(parts.population_variance) if settings.population else 0.0))
    index = pd.Index([label[0] for label in labels], name=names[0])
    if len(names) > 1:
        index = pd.MultiIndex.from_tuples(labels, names=names)
    return tidy(np.array(values), np.sqrt(variances), index, level)
