"""One choice of covariance, and the tables of coefficients and averages under it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core.averaging import Request
from twoway_jax.errors import TwowayError, check_choice, suggestion
from twoway_jax.estimators.method import Fitted, Method, Recipe
from twoway_jax.estimators.options import Vcov
from twoway_jax.inference.averages import Settings, average_draws, check_settings
from twoway_jax.inference.notes import cautions
from twoway_jax.inference.tidy import tidy
from twoway_jax.panel.sample import Sample
from twoway_jax.problem.placement import unit_weights

_NAMES = {"model": "model", "iid": "model", "hetero": "hetero", "posterior": "posterior"}


def parse_vcov(vcov: Vcov, method: Method, sample: Sample) -> tuple[str, tuple[str, ...]]:
    """The kind ("model", "hetero", "cluster" or "posterior"), and the columns to cluster by."""
    if not isinstance(vcov, Mapping):
        check_choice('vcov (to cluster, pass {"CRV1": "id"})', vcov, _NAMES)
        if vcov == "posterior" and not method.samples:
            raise TwowayError(f"vcov='posterior' takes the covariance of draws, and method={method.name!r} makes none.")
        return _NAMES[vcov], ()
    if list(vcov) != ["CRV1"] or not isinstance(text := vcov["CRV1"], str):
        raise TwowayError(f'Unknown vcov {vcov!r}: to cluster, pass {{"CRV1": "id"}} or {{"CRV1": "id+year"}}.')
    names = (text,) if text in sample.frame else tuple(name.strip() for name in text.split("+"))
    if len(names) > 2 or len(set(names)) < len(names):
        raise TwowayError(f"Cluster by one column or by two different ones, not by {text!r}.")
    for name in names:
        if name not in sample.frame:
            raise TwowayError(f"There is no column {name!r} to cluster by.{suggestion(name, sample.frame.columns)}")
    return "cluster", names


def settle_vcov(vcov: Vcov, recipe: Recipe, sample: Sample) -> tuple[str, tuple[str, ...]]:
    """As `parse_vcov`, with what the estimator makes of it."""
    kind, clusters = parse_vcov(vcov, recipe.method, sample)
    if recipe.by_unit and kind == "hetero":
        raise TwowayError(
            "Under this correction a unit's scores are dependent, so vcov='hetero' would be too small. "
            "The default, a sandwich over units, is already robust to heteroskedasticity."
        )
    return ("cluster", (sample.unit_name,)) if recipe.by_unit and kind == "model" else (kind, clusters)


@dataclass(frozen=True, eq=False)
class Covariance:
    """One choice of covariance for one fit."""

    fitted: Fitted
    kind: str
    clusters: tuple[str, ...]

    @classmethod
    def of(cls, fitted: Fitted, vcov: Vcov) -> "Covariance":
        sample = fitted.problem.sample
        kind, clusters = settle_vcov(vcov, fitted.recipe, sample)
        if clusters not in ((), (sample.unit_name,)):
            fitted.problem.devices.one_host_only("Clustering by anything but the unit")
        return cls(fitted, kind, clusters)

    @property
    def label(self) -> str:
        names = {"model": "model (inverse information)", "hetero": "heteroskedasticity-robust"}
        return (names | {"posterior": "posterior draws"}).get(self.kind, f"clustered by {' and '.join(self.clusters)}")

    @property
    def described(self) -> str:
        """The label, with how many clusters there are."""
        groupings = self._groupings if self.clusters else []
        counts = [self.fitted.problem.devices.total(copies.sum()) for _, copies, _ in groupings]
        counted = " and ".join(f"{count:,.0f}" for count in counts[: len(self.clusters)])
        return f"{self.label} ({counted} clusters)" if counted else self.label

    @cached_property
    def _groupings(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """Each term of the sandwich: the kept rows' groups, how many copies each group stands for, and a sign."""
        problem = self.fitted.problem
        sample, kept = problem.sample, problem.kept
        weights = (
            np.ones(kept.sum()) if sample.weights is None or problem.has_fractional_weights else sample.weights[kept]
        )
        if self.kind == "hetero":
            return [(np.arange(len(weights)), weights, 1.0)]
        groups = []
        for name in self.clusters:
            codes, levels = pd.factorize(sample.frame[name].iloc[sample.rows[kept]])
            if codes.min() < 0:
                raise TwowayError(
                    f"The cluster column {name!r} is missing in row {sample.rows[kept][codes < 0][0] + 1}."
                )
            if len(levels) < 2:
                raise TwowayError(f"The column {name!r} has one value in the rows used: clustering needs at least two.")
            groups.append(codes)
        # A whole weight counts copies of a unit, and each copy is a cluster of its own.
        by_copy = [name == sample.unit_name and unit_weights(sample) is not None for name in self.clusters]
        if len(groups) == 2:
            groups.append(pd.factorize(groups[0] * (groups[1].max() + 1) + groups[1])[0])
            by_copy.append(any(by_copy))
        groupings = []
        for codes, copied, sign in zip(groups, by_copy, (1.0, 1.0, -1.0), strict=False):
            copies = np.ones(codes.max() + 1)
            copies[codes] = weights if copied else 1.0
            groupings.append((codes, copies, sign))
        return groupings

    def sandwich(self, influences: Iterable[Array]) -> np.ndarray:
        """The covariance of the estimates that have these tables (S, C) of influences."""
        problem = self.fitted.problem
        weights, sums = problem.sample.weights, [[] for _ in self._groupings]  # type: ignore[var-annotated]
        for table in influences:
            rows = (problem.placement.rows(table) * (1.0 if weights is None else weights))[problem.kept]
            for found, (codes, _, _) in zip(sums, self._groupings, strict=True):
                found.append(np.bincount(codes, rows))
        total = np.zeros((len(sums[0]), len(sums[0])))
        for found, (_, copies, sign) in zip(sums, self._groupings, strict=True):
            n_groups, by_group = problem.devices.total(copies.sum()), np.array(found)
            total += sign * n_groups / (n_groups - 1) * problem.devices.total((by_group / copies) @ by_group.T)
        if len(self.clusters) == 2 and np.any(np.diagonal(total) < 0):
            raise TwowayError(
                f"Clustering by {' and '.join(self.clusters)} gives a negative variance, as it can with few "
                "clusters on one side. Cluster by one of them."
            )
        return total

    @cached_property
    def matrix(self) -> np.ndarray:
        """Of the common parameters, (p, p)."""
        estimate = self.fitted.estimate
        if self.kind == "model":
            root = np.asarray(estimate.fitted.arrow.common_root)
            return root @ root.T
        if estimate.draws is not None and self.kind == "posterior":
            return np.atleast_2d(np.cov(np.concatenate(estimate.draws.common).T))
        influence, solved = self.fitted.recipe.method.influence, self.fitted.solved
        return self.sandwich(influence(solved, place) for place in range(len(estimate.params.common)))

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.fitted.problem.names, name="term")

    def changed_to(self, vcov: Vcov) -> "Covariance":
        return Covariance.of(replace(self.fitted, options=replace(self.fitted.options, vcov=vcov)), vcov)

    def notes(self) -> list[str]:
        return [*self.fitted.problem.sample.notes, *cautions(self.fitted)]

    def table(self, level: float) -> pd.DataFrame:
        return tidy(np.array(self.fitted.estimate.params.common), np.sqrt(np.diagonal(self.matrix)), self.index, level)

    def averages(self, requests: Iterable[Request], names: list[str], settings: Settings, level: float) -> pd.DataFrame:
        """The requests' corrected values in `tidy`'s columns, indexed by their labels."""
        fitted = self.fitted
        check_settings(fitted.recipe.method, settings)
        averager, draws = fitted.recipe.method.averager(fitted.solved), None
        if settings.posterior == "mean" or self.kind == "posterior":
            requests = list(requests)
            draws = average_draws(fitted, requests)
        labels, values, variances = [], [], []
        for place, request in enumerate(requests):
            parts = averager(request, settings.bias_rows)
            value = parts.value
            if draws is not None and settings.posterior == "mean":
                # The draws' own spread adds B once more.
                value = draws[..., place].mean() - 2 * (parts.plain - value)
            if draws is not None and self.kind == "posterior":
                variance = draws[..., place].var(ddof=1)
            else:
                variance = parts.variance if self.kind == "model" else self.sandwich([parts.influence()])[0, 0]
            labels.append(request.label)
            values.append(float(value))
            variances.append(float(variance) + (float(parts.population_variance) if settings.population else 0.0))
        index = pd.Index([label[0] for label in labels], name=names[0])
        if len(names) > 1:
            index = pd.MultiIndex.from_tuples(labels, names=names)
        return tidy(np.array(values), np.sqrt(variances), index, level)
