"""The fixed effects at a root: each unit's posterior, and the further sets' estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.estimators.moments.orthogonal.prior import Prior, integrate
from twoway_jax.estimators.moments.orthogonal.spells import Spells


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Of the units' effects under the working prior, for centred regressors. NaN for a unit that is not in the fit."""

    centres: np.ndarray  # (d, N)
    offsets: np.ndarray  # (d, G) of the nodes from a unit's centre
    chances: np.ndarray  # (N, G)

    @property
    def means(self) -> np.ndarray:
        """(d, N) the effects' posterior means."""
        return np.asarray(self.centres + self.offsets @ self.chances.T)

    def around_means(self, units: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each node: its distance (d, m) from these units' means, and its chance (m,)."""
        from_means = (self.centres - self.means)[:, units]
        for offset, chances in zip(self.offsets.T, self.chances.T, strict=True):
            yield (
                np.nan_to_num(from_means + offset[:, None]),
                np.nan_to_num(chances[units], nan=1 / len(self.offsets.T)),
            )

    @property
    def variances(self) -> np.ndarray:
        """(d, N) the effects' posterior variances."""
        return np.asarray(self.offsets**2 @ self.chances.T - (self.offsets @ self.chances.T) ** 2)


@dataclass(frozen=True, eq=False)
class Solution:
    """What θ and the working prior imply for the fixed effects and the likelihood."""

    spells: Spells
    prior: Prior
    theta: np.ndarray

    def further_effects(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """side -> (..., d, G), from anything (..., P) that is laid out like θ."""
        problem, effects = self.spells.problem, {}
        used = len(problem.names)
        for side in problem.further_sides:
            size = problem.model.index_dim * len(problem.labels(side))
            effects[side] = theta[..., used : used + size].reshape(*theta.shape[:-1], problem.model.index_dim, -1)
            used += size
        return effects

    @cached_property
    def _integrated(self) -> tuple[Posteriors, float]:
        """A unit with several spells has one effect: its prior is the first spell's, and all its rows count."""
        spells, prior = self.spells, self.prior
        sample, nodes = spells.problem.sample, prior.nodes
        in_time = np.argsort(sample.period[spells.first_row], kind="stable")
        units, firsts = np.unique(spells.unit[in_time], return_index=True)
        centres = np.full((len(sample.unit_labels), len(prior.root)), np.nan)
        centres[units] = prior.centres[in_time[firsts]]
        log_joint = np.tile(np.log(nodes.mass), (len(centres), 1))
        by_node = np.concatenate([part.by_node for part in integrate(spells, self.theta, centres[spells.unit], nodes)])
        np.add.at(log_joint, spells.unit, by_node)
        highest = log_joint.max(1, keepdims=True)
        chances = np.exp(log_joint - highest)
        by_unit = (highest[:, 0] + np.log(chances.sum(1)))[spells.unit] / np.bincount(spells.unit)[spells.unit]
        chances /= np.where(np.isnan(centres[:, :1]), np.nan, chances.sum(1, keepdims=True))
        centres -= spells.mean_index(self.theta)
        return Posteriors(centres.T, np.asarray(nodes.root @ nodes.grid), chances), spells.mean(by_unit) * spells.count

    @property
    def posteriors(self) -> Posteriors:
        """The units' effects given their rows."""
        return self._integrated[0]

    @property
    def loglik(self) -> float:
        """Integrated over the working prior."""
        return float(self._integrated[1])

    @cached_property
    def params(self) -> Params:
        """With the posterior means for the units' effects."""
        problem, theta = self.spells.problem, self.theta
        devices, layout = problem.devices, problem.panel.layout

        def laid_out(side: str, values: np.ndarray) -> Any:
            size = layout.size(side) // (devices.n_hosts if side == UNIT else 1)
            return devices.put(np.pad(values, [(0, 0), (0, size - values.shape[1])]), by_unit=side == UNIT)

        effects = {UNIT: np.nan_to_num(self.posteriors.means), **self.further_effects(theta)}
        common: Any = theta[: len(problem.names)]
        return Params(common, {side: laid_out(side, values) for side, values in effects.items()})
