"""The fixed effects at a root: each unit's posterior, beside the further sets' estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from twoway_jax.covariances.covariance import Covariance
from twoway_jax.estimators.method import Effects
from twoway_jax.estimators.moments.method import MomentResult
from twoway_jax.estimators.moments.orthogonal.prior import Prior, integrate
from twoway_jax.estimators.moments.orthogonal.spells import Spells


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Of the units' effects under the working prior, for centred regressors. NaN for a unit that is not in the fit."""

    centres: np.ndarray  # (d, N)
    offsets: np.ndarray  # (d, G) of the nodes from a unit's centre
    chances: np.ndarray  # (N, G)
    loglik: float  # of all rows, integrated over the prior

    @classmethod
    def of(cls, spells: Spells, prior: Prior, theta: np.ndarray) -> "Posteriors":
        """A unit with several spells has one effect: its prior is the first spell's, and all its rows count."""
        sample, nodes = spells.problem.sample, prior.nodes
        in_time = np.argsort(sample.period[spells.first_row], kind="stable")
        units, firsts = np.unique(spells.unit[in_time], return_index=True)
        centres = np.full((len(sample.unit_labels), len(prior.root)), np.nan)
        centres[units] = prior.centres[in_time[firsts]]
        log_joint = np.tile(np.log(nodes.mass), (len(centres), 1))
        by_node = np.concatenate([part.by_node for part in integrate(spells, theta, centres[spells.unit], nodes)])
        np.add.at(log_joint, spells.unit, by_node)
        highest = log_joint.max(1, keepdims=True)
        chances = np.exp(log_joint - highest)
        by_unit = (highest[:, 0] + np.log(chances.sum(1)))[spells.unit] / np.bincount(spells.unit)[spells.unit]
        chances /= np.where(np.isnan(centres[:, :1]), np.nan, chances.sum(1, keepdims=True))
        centres -= spells.mean_index(theta)
        return cls(centres.T, np.asarray(nodes.root @ nodes.grid), chances, float(spells.mean(by_unit) * spells.count))

    @property
    def means(self) -> np.ndarray:
        """(d, N) the effects' posterior means."""
        return np.asarray(self.centres + self.offsets @ self.chances.T)

    @property
    def variances(self) -> np.ndarray:
        """(d, N) the effects' posterior variances."""
        return np.asarray(self.offsets**2 @ self.chances.T - (self.offsets @ self.chances.T) ** 2)


@dataclass(frozen=True, eq=False)
class IntegratedEffects(Effects):
    """The units' effects as posteriors under the working prior, beside the other sets' estimates."""

    result: MomentResult[Any]
    posteriors: Posteriors
    unit_effects = "posterior means, which are shrunk towards similar units' and so are biased for any one unit"

    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        on_units, on_theta = self.result.layout.split(matrix)
        variances = np.asarray(on_units.power(2) @ np.nan_to_num(self.posteriors.variances).ravel())
        for place in np.flatnonzero(abs(on_units).sum(1) == 0):
            variances[place] = covariance(self.result.influence_of(on_theta[[place]].toarray()))[0, 0]
        source = f"the units' effects are {self.unit_effects}, with their s.d.; the others' errors are"
        return variances, f"{source} {covariance.label}"

    def around(self, units: np.ndarray) -> Iterator[tuple[Any, Any]]:
        posteriors = self.posteriors
        from_means, even = (posteriors.centres - posteriors.means)[:, units], 1 / len(posteriors.chances.T)
        for offset, chances in zip(posteriors.offsets.T, posteriors.chances.T, strict=True):
            yield np.nan_to_num(from_means + offset[:, None]), np.nan_to_num(chances[units], nan=even)
