"""From the variables that have a slope to loadings that are orthonormal within each group.

So no result depends on a variable's origin or scale, and a year such as 2005 costs no digits.
"""

from dataclasses import dataclass

import numpy as np

from twoway_jax.core.layout import UNIT
from twoway_jax.runtime.devices import ONE_DEVICE, Devices
from twoway_jax.sample.sample import EffectSet, Sample

_ROUNDING = 1e-11  # of a variable's size: so small a spread within a group is none
_LEAST_SCALE = 1e-4  # likewise: rounding over this stays far below what pruning takes for variation


@dataclass(frozen=True)
class SlopeBasis:
    """One set's loadings z = mix (w − means), for its m variables w."""

    means: np.ndarray  # (m, G); zero where no intercept would absorb them
    mix: np.ndarray  # (m, m, G), lower triangular

    @classmethod
    def of(cls, effects: EffectSet, devices: Devices) -> "SlopeBasis":
        """By Gram and Schmidt. `devices` has the hosts that share the set's groups."""
        codes, size, n_slopes = effects.codes, len(effects.labels), len(effects.slopes)
        counts = devices.total(np.bincount(codes, minlength=size))

        def mean(values: np.ndarray) -> np.ndarray:
            return np.asarray(devices.total(np.bincount(codes, values, size)) / counts)

        means, mix = np.zeros((n_slopes, size)), np.zeros((n_slopes, n_slopes, size))
        columns: list[tuple[np.ndarray, np.ndarray]] = []
        for k, values in enumerate(effects.slopes.values()):
            means[k], mix[k, k] = 0.0 if effects.intercept_side is None else mean(values), 1.0
            residual = values - means[k].take(codes)
            spread = np.sqrt(mean(residual**2))
            magnitude, usual = np.hypot(means[k], spread), spread.mean() or 1.0
            for j, (earlier, scale) in enumerate(columns):
                overlap = mean(residual * earlier) * scale
                residual = residual - (overlap * scale).take(codes) * earlier
                mix[k] -= overlap * mix[j]
            spread = np.sqrt(mean(residual**2)) if columns else spread
            # Where nothing varies the loading is zero in the sample, but not at a new value, which is thus recognised.
            scale = 1 / np.where(spread > _ROUNDING * magnitude, spread, np.maximum(usual, _LEAST_SCALE * magnitude))
            mix[k] *= scale
            columns.append((residual, scale))
        return cls(means, mix)

    def moves(self, changes: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """(m, n) how the loadings of rows in the groups `codes` change with the variables."""
        return np.einsum("kjn,jn->kn", self.mix.take(codes, -1), changes)

    def loadings(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """(m, n) for rows in the groups `codes` with these values of the variables."""
        return self.moves(values - self.means.take(codes, -1), codes)


def slope_bases(sample: Sample, devices: Devices) -> dict[str, SlopeBasis]:
    """The basis of each side that has slopes."""
    sloped = {side: effects for side, effects in sample.effects.items() if effects.slopes}
    return {side: SlopeBasis.of(effects, ONE_DEVICE if side == UNIT else devices) for side, effects in sloped.items()}
