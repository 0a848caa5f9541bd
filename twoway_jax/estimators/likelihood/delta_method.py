"""Influences and corrected averages from J, for the methods that estimate every fixed effect."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import blocks
from twoway_jax.core.autoregression import power_sums, unit_priors
from twoway_jax.core.averaging import Adjusting, Average, Request, adjustment, averages, weighted_deviations
from twoway_jax.core.buckets import bucketed
from twoway_jax.core.density import Target
from twoway_jax.core.derivatives import row_derivatives
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Panel, Params
from twoway_jax.core.quantities import PartialEffect
from twoway_jax.covariances.covariance import EffectNoise, HiddenSets, Influence
from twoway_jax.covariances.population import population_covariance
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.solvers.newton import Maximum

_LEAST_RESIDUAL_SHARE = 0.05  # a row that all but fixes its effect shows too little of its noise to scale up further


@bucketed()
@compiled
def _influence(target: Target, panel: Panel, params: Params, arrow: Arrow, gradient: Params) -> Array:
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


@bucketed()
@compiled
def _effect_noise(spec: HiddenSets, panel: Panel, params: Params, gradient: Params) -> tuple[Array, Array]:
    """The fields of an `EffectNoise`, as tables."""
    model, layout = spec.model, panel.layout
    rows = row_derivatives(model, panel, panel.y, panel.index(model, params), model.split(params.common)[1])
    score, curvature = (jnp.where(panel.kept, part, 0.0) for part in (rows.score, rows.curvature))
    weighted = panel.weigh(curvature)
    inverses = {side: blocks.inverse(layout.information(side, weighted), panel.free[side]) for side in layout.sides}

    def step(pulls: dict[str, Array]) -> Array:
        """The move of each row's index when the hidden effects alone answer a gradient. Two sweeps are close enough."""
        moved = jnp.zeros_like(score)
        for side in spec.sides * min(len(spec.sides), 2):
            left = pulls[side] - layout.to_groups(side, blocks.apply(weighted, moved))
            moved += layout.to_rows(side, blocks.apply(inverses[side], left))
        return moved

    residual_share = jnp.ones(panel.y.shape)
    for side, inverse in inverses.items():
        whole_row = not spec.counts_copies or (side == UNIT and panel.row_weight is None)
        n_directions = 1 if side in layout.sloped else jnp.maximum(panel.free[side].sum(0), 1)
        per_direction = layout.index_variance(side, inverse / n_directions)
        residual_share *= 1 - blocks.trace_of_product(per_direction, weighted if whole_row else curvature)
    # Under a penalty a group's scores do not quite sum to zero, and what they sum to is no noise.
    centred = score - blocks.apply(
        curvature, step({side: layout.to_groups(side, panel.weigh(score)) for side in spec.sides})
    )
    loading = step(gradient.effects)
    restored = blocks.inner(loading, centred) / jnp.sqrt(jnp.maximum(residual_share, _LEAST_RESIDUAL_SHARE))
    return blocks.inner(loading, score), restored


class PluggedIn(NamedTuple):
    """Averages at an estimate of all of θ."""

    plain: np.ndarray  # (q,) without their bias terms
    bias: np.ndarray  # (q,)
    influence: Influence
    with_coef: np.ndarray  # (q, p) their covariance with the common parameters under the model


@dataclass(frozen=True, eq=False)
class DeltaMethod:
    """The errors of smooth functions of θ, from their gradients and the factor of J."""

    problem: Problem
    target: Target
    params: Params
    information: Maximum
    refits: bool  # J was taken at other effects than those of `params`, and gradients are taken there too

    def coordinate(self, position: int) -> Params:
        """The gradient of one common parameter."""
        gradient = jax.tree.map(lambda values: np.zeros(values.shape), self.params)
        gradient.common[position] = 1.0
        return gradient  # type: ignore[no-any-return]

    def rows(self, gradient: Params) -> np.ndarray:
        """(n,) each row's unweighted part in the error of a function with this gradient."""
        at = self.information
        return self.problem.placement.rows(_influence(self.target, self.problem.panel, at.params, at.arrow, gradient))

    def influence(self) -> Influence:
        """Of the common parameters."""
        root = np.asarray(self.information.arrow.common_root)
        return Influence(
            rows=lambda: (self.rows(self.coordinate(place)) for place in range(len(root))),
            model=lambda: root @ root.T,
            slopes=lambda: np.eye(len(root)),
        )

    def _model_covariance(self, parts: list[Average]) -> np.ndarray:
        """Each gradient times each other's J⁻¹ gradient. The variances come whitened, which keeps more digits."""
        devices, found = self.problem.devices, np.zeros((len(parts), len(parts)))
        for side in (None, *self.params.effects) if len(parts) > 1 else ():
            on_host = devices.own_part if side == UNIT else np.asarray
            gradients, directions = (
                np.array([on_host(one.common if side is None else one.effects[side]).ravel() for one in vectors])
                for vectors in ([part.gradient for part in parts], [part.direction for part in parts])
            )
            found += devices.total(gradients @ directions.T) if side == UNIT else gradients @ directions.T
        np.fill_diagonal(found, [float(part.variance) for part in parts])
        return (found + found.T) / 2

    def averages(self, requests: list[Request], adjusting: Adjusting | None, bias_rows: str) -> PluggedIn:
        """Δ at the estimate, and the bias terms that `adjusting` asks for."""
        problem, panel, at = self.problem, self.problem.panel, self.information
        adjusted = adjusting and adjustment(adjusting, panel, self.params)

        def at_point(point: Params) -> list[Average]:
            return list(averages(requests, panel, point, at.arrow, adjusted))

        def effect_noise(hidden: HiddenSets) -> Iterator[EffectNoise]:
            for part in spread:
                yield EffectNoise(*map(problem.placement.rows, _effect_noise(hidden, panel, at.params, part.gradient)))

        def population() -> np.ndarray:
            tables = (weighted_deviations(one.spec, panel, at.params, one.data, one.member) for one in requests)
            return population_covariance(problem, np.array([problem.placement.rows(table) for table in tables]))

        parts = at_point(self.params)
        spread = at_point(at.params) if self.refits else parts
        bias = np.array([float(part.spread_bias) + float(part.drift_bias) for part in parts])
        if bias_rows == "kept":
            bias /= np.maximum([float(part.kept_share) for part in parts], np.finfo(float).tiny)
        adds_noise = problem.sample.conventions.effect_noise_in_partial_effects or not all(
            isinstance(one.spec.quantity, PartialEffect) for one in requests
        )
        influence = Influence(
            rows=lambda: (self.rows(part.gradient) for part in spread),
            model=lambda: self._model_covariance(spread),
            effect_noise=effect_noise if adds_noise else None,
            population=population,
            slopes=lambda: with_coef @ np.asarray(at.arrow.profiled),
        )
        with_coef = np.array([part.direction.common for part in spread])
        return PluggedIn(np.array([float(part.value) for part in parts]), bias, influence, with_coef)
