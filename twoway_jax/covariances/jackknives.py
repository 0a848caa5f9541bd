"""The cluster jackknife CRV3: by fitting again, or over a network's pairs in one step."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from twoway_jax.covariances.covariance import Influence
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.errors import Caution, listing


class PairJackknife(Sandwich):
    """The sum of squares of the estimates' moves when each pair is left out and its nodes' effects are fitted again."""

    suits_mle = False

    @property
    def label(self) -> str:
        return f"jackknife over {self.clusters[0]}"

    def sampling(self, influence: Influence) -> np.ndarray:
        assert influence.left_out is not None
        return super().sampling(replace(influence, rows=influence.left_out))


class ClusterJackknife(Sandwich):
    """(G − 1)/G times the sum of squares of the coefficients' moves when each cluster is left out.

    Any other estimate takes these moves through its slopes on the coefficients, and the rest of its error as clustered.
    """

    @property
    def label(self) -> str:
        return f"jackknife over {self.clusters[0]}"

    @cached_property
    def _moves(self) -> np.ndarray:
        """(p, G), with NaN for a coefficient that has no estimate without the cluster."""
        problem = self.problem
        assert self.fitted is not None
        clusters = np.full(len(problem.kept), -1)
        clusters[problem.kept] = self._ways[0].codes
        return self.fitted.moves(clusters)

    @cached_property
    def _gains(self) -> np.ndarray:
        """(p, G) what the jackknife adds to the clusters' sums. A lost coefficient counts as zero (Hansen 2022)."""
        moves, [count] = self._moves, self.counts
        assert self.fitted is not None
        sums = np.array([self._sums(rows)[0] for rows in self.fitted.influence.rows()]).reshape(moves.shape)
        return np.asarray(np.where(np.isnan(moves), self.fitted.coef[:, None], -moves) * (1 - 1 / count) - sums)

    def _squares(self, sums: Iterable[list[np.ndarray]], influence: Influence) -> np.ndarray:
        gains = self._gains
        assert self.fitted is not None
        if len(gains) and influence is not self.fitted.influence:
            gains = influence.slopes_on(self.fitted.influence) @ gains
        if len(gains):
            sums = ([plain + gain] for [plain], gain in zip(sums, gains, strict=True))
        return super()._squares(sums, influence)

    def notes(self, shares: Iterable[tuple[str, np.ndarray]]) -> list[str]:
        lost = [name for name, moves in zip(self.problem.names, self._moves, strict=True) if np.isnan(moves).any()]
        if not lost:
            return super().notes(shares)
        text = (
            f"Without one of the clusters there is no estimate of {listing(lost)}. The jackknife takes it as zero "
            "there, so its standard error is about as large as the estimate, and says little."
        )
        return [*super().notes((term, rows) for term, rows in shares if term not in lost), Caution(text)]
