"""The moments of all spells as a function of θ, and its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.estimators.orthogonal import kernels
from twoway_jax.estimators.orthogonal.prior import Prior
from twoway_jax.estimators.orthogonal.spells import LONGEST, Parcel, Spells, n_drawn

_MOST_BYTES_KEPT = 400e6  # of the spells' inverses; the rest are computed again when they are needed


@cache
def _net(n_paths: int) -> np.ndarray:
    """(R, LONGEST + 1) the strata of Sobol's first R points, which are a group under exclusive or."""
    from scipy.stats.qmc import Sobol

    return np.asarray(Sobol(LONGEST + 1, scramble=False).random(n_paths) * n_paths, np.int32)


def with_drawn_paths(spells: Spells, prior: Prior, key: np.ndarray) -> Spells:
    """Draw paths for the spells that have too many to list. They stay fixed as θ moves."""
    problem, sample = spells.problem, spells.problem.sample
    if not n_drawn(problem, spells.parcels[-1].form.chain.length):
        return spells
    # By the unit's label and the spell's place in it, so that no host and no order of the rows matters.
    labels = pd.util.hash_array(sample.unit_labels.astype(str).to_numpy(object))[spells.unit]
    starts = pd.Series(sample.period[spells.first_row]).groupby(spells.unit).rank(method="first")
    names = np.column_stack([labels.astype(np.uint32), starts.to_numpy(np.uint32)])

    def drawn(parcel: Parcel) -> Parcel:
        length = parcel.form.chain.length
        if not (n_paths := n_drawn(problem, length)):
            return parcel
        point, net = parcel.point(prior.theta, prior.centres), _net(n_paths)[:, : length + 1]
        found = kernels.draws(parcel.form, parcel.data, point, names[parcel.spells], prior.nodes, key, net)
        return replace(parcel, data=parcel.data._replace(drawn=found))

    return replace(spells, parcels=tuple(map(drawn, spells.parcels)))


@dataclass(frozen=True, eq=False)
class Equations:
    spells: Spells
    prior: Prior
    ridge: float

    def run(self, parcel: Parcel, theta: np.ndarray) -> Any:
        point = parcel.point(theta, self.prior.centres)
        return kernels.moments(parcel.form, parcel.data, point, self.prior.nodes, np.float64(self.ridge))

    def at(self, theta: np.ndarray) -> "Moments":
        inverses: list[Any] = []

        def run(number: int, parcel: Parcel) -> Any:
            moments, inverse = self.run(parcel, theta)
            inverses.append(inverse if number * inverse.nbytes < _MOST_BYTES_KEPT else None)
            return moments

        by_spell = self.spells.in_theta([found for _, found in self.spells.each(run)])
        return Moments(self, theta, by_spell, self.spells.mean(by_spell), inverses)


@dataclass(frozen=True, eq=False)
class Moments:
    """The equations at one θ."""

    equations: Equations
    theta: np.ndarray
    by_spell: Any  # sparse (n, P)
    mean: np.ndarray  # (P,)
    inverses: list[Any]  # by parcel

    def each(self, program: Callable[[Parcel, kernels.Point, Any], Any]) -> Any:
        """As `Spells.each`, for a program that takes a parcel, its parameters and its inverses."""
        equations = self.equations

        def run(number: int, parcel: Parcel) -> Any:
            inverse = equations.run(parcel, self.theta)[1] if (kept := self.inverses[number]) is None else kept
            return program(parcel, parcel.point(self.theta, equations.prior.centres), inverse)

        return equations.spells.each(run)

    def jacobian(self) -> np.ndarray:
        """(P, P) of the mean."""
        spells, nodes, ridge = self.equations.spells, self.equations.prior.nodes, np.float64(self.equations.ridge)
        total = np.zeros((spells.n_parameters, spells.n_parameters))
        runs = self.each(
            lambda one, point, inverse: kernels.jacobians(one.form, one.data, point, inverse, nodes, ridge)
        )
        for parcel, local in runs:
            slots, weight = parcel.slots[: parcel.size], spells.weight[parcel.spells[: parcel.size], None, None]
            entries = weight * local[:, parcel.places[:, None], parcel.places]
            np.add.at(total.ravel(), (slots[:, :, None] * len(total) + slots[:, None]).ravel(), entries.ravel())
        return spells.problem.devices.total(total)
