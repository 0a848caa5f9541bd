"""Covariances of the estimates, and of any function of them through its gradient."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core import arrow as arrows
from twoway_jax.core.arrow import Arrow
from twoway_jax.core.autoregression import power_sums, unit_priors
from twoway_jax.core.compiled import compiled
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Panel, Params
from twoway_jax.data.sample import Sample
from twoway_jax.errors import TwowayError, check_choice, suggestion
from twoway_jax.estimators.fitting import Fitted
from twoway_jax.estimators.options import Vcov
from twoway_jax.estimators.placement import unit_weights

_NAMES = {"model": "model", "iid": "model", "hetero": "hetero", "posterior": "posterior"}


@compiled
def influence(target: Target, panel: Panel, params: Params, arrow: Arrow, gradient: Params) -> Array:
    """gradient' J⁻¹ times each row's unweighted score in θ, (S, C)."""
    model, direction = target.model, arrows.solve(arrow, panel.layout, gradient)

    def row_objectives(at: Params) -> Array:
        rows = model.loglik(panel.y, panel.index(model, at), model.split(at.common)[1], panel.columns)
        if (spec := target.autoregression) is None:
            return rows
        # The penalty centres each unit's score, so every row takes its share of it.
        layout, kept = panel.layout, panel.kept.astype(float)
        shares = {side: 1 / jnp.maximum(panel.group_sum(side, kept), 1.0) for side in layout.sides}
        effects = panel.spread(shares) - (len(shares) - 1) / panel.weigh(kept).sum()
        priors = unit_priors(panel, power_sums(spec, at.common)) / jnp.maximum(layout.sum(UNIT, kept), 1.0)
        return rows + layout.spread(UNIT, priors) + effects * jnp.log(at.common[spec.scale])

    return jnp.where(panel.kept, jax.jvp(row_objectives, (params,), (direction,))[1], 0.0)


def unit_vector(params: Params, position: int) -> Params:
    """The gradient of one common parameter."""
    zeros = jax.tree.map(lambda values: np.zeros(values.shape), params)
    zeros.common[..., position] = 1.0
    return zeros


def parse_vcov(vcov: Vcov, method: str, sample: Sample) -> tuple[str, tuple[str, ...]]:
    """The kind ("model", "hetero", "cluster" or "posterior"), and the columns to cluster by."""
    if not isinstance(vcov, Mapping):
        check_choice('vcov (to cluster, pass {"CRV1": "id"})', vcov, _NAMES)
        if vcov == "posterior" and method != "posterior":
            raise TwowayError(f"vcov='posterior' takes the covariance of draws, and method={method!r} makes none.")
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


@dataclass(frozen=True, eq=False)
class Covariance:
    """One choice of covariance for one fit."""

    fitted: Fitted
    kind: str
    clusters: tuple[str, ...]

    @classmethod
    def of(cls, fitted: Fitted, vcov: Vcov) -> "Covariance":
        sample = fitted.problem.sample
        kind, clusters = parse_vcov(vcov, fitted.recipe.method, sample)
        if fitted.recipe.target.autoregression is not None:
            if kind == "model":
                kind, clusters = "cluster", (sample.unit_name,)
            elif kind == "hetero":
                raise TwowayError(
                    "Under the AR correction a unit's scores are dependent, so vcov='hetero' would be too small. "
                    "The default, a sandwich over units, is already robust to heteroskedasticity."
                )
        if clusters not in ((), (sample.unit_name,)):
            fitted.problem.devices.one_host_only("Clustering by anything but the unit")
        return cls(fitted, kind, clusters)

    @property
    def label(self) -> str:
        names = {"model": "model (inverse information)", "hetero": "heteroskedasticity-robust"}
        return (names | {"posterior": "posterior draws"}).get(self.kind, f"clustered by {' and '.join(self.clusters)}")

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

    def sandwich(self, gradients: list[Params]) -> np.ndarray:
        """The covariance of the functions of θ that have these gradients."""
        problem, estimate = self.fitted.problem, self.fitted.estimate
        weights, sums = problem.sample.weights, [[] for _ in self._groupings]  # type: ignore[var-annotated]
        for gradient in gradients:
            table = influence(
                self.fitted.recipe.target, problem.panel, estimate.params, estimate.fitted.arrow, gradient
            )
            rows = (problem.placement.rows(table) * (1.0 if weights is None else weights))[problem.kept]
            for found, (codes, _, _) in zip(sums, self._groupings, strict=True):
                found.append(np.bincount(codes, rows))
        total = np.zeros((len(gradients), len(gradients)))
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
        return self.sandwich([unit_vector(estimate.params, place) for place in range(len(estimate.params.common))])
