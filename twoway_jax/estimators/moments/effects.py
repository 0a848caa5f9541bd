"""The fixed effects beside coefficients that were estimated without the units' effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.estimators.method import Effects
from twoway_jax.estimators.moments.design import BatchedDesign
from twoway_jax.problem.levels import positions

_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class MatchedEffects(Effects):
    """Each unit's effect makes its fitted outcomes sum to its observed ones. The other sets' are part of θ."""

    design: BatchedDesign
    influence: Influence  # of θ
    response: np.ndarray  # (rows,) the derivative of each row's mean in its index
    noise: np.ndarray  # (rows,) each row's part in the variance of its unit's total
    unit_effects = (
        "fitted to each unit's own rows given the coefficients, so they are noisy and biased in a short panel"
    )

    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        """A unit's effect has its own rows' noise, and falls as θ raises its mean index."""
        design, problem, rows = self.design, self.design.problem, self.design.rows
        unit, n_units = problem.sample.unit[rows], len(problem.labels(UNIT))
        by_side, common = positions(problem)
        places = {side: by_side[side][0, : len(problem.labels(side))] for side in (UNIT, *design.spans)}
        on_units = matrix[:, places.pop(UNIT)]
        on_theta = matrix[:, np.concatenate([common[: design.n_slopes], *places.values()])]
        totals = np.bincount(unit, self.response[rows], n_units)
        totals[totals <= 0] = np.nan
        shares = sparse.csr_array(
            (self.response[rows] / totals[unit], (unit, np.arange(len(rows)))), (n_units, len(rows))
        )
        x = problem.sample.x[np.ix_(problem.terms, rows)].T - problem.centre
        carried = on_theta - on_units @ sparse.hstack([sparse.csr_array(shares @ x), shares @ design.incidence], "csr")
        of_theta, step = covariance(self.influence), max(1, _ENTRIES_AT_ONCE // max(design.size, 1))
        pieces = (carried[first : first + step].toarray() for first in range(0, carried.shape[0], step))
        variances = np.concatenate([((piece @ of_theta) * piece).sum(1) for piece in pieces])
        variances += on_units.power(2) @ (np.bincount(unit, self.noise[rows], n_units) / totals**2)
        return variances, f"{covariance.label}; a unit's effect has the noise of its own rows too"
