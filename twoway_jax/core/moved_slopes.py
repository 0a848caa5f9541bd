"""The rows' index with a variable moved that has a slope for each group, for that variable's averages.

Such an average depends on a group's effect through other loadings than the row's own. So its index gets a line for
each of them, and the bias terms and the gradient follow from the same formulas as any other average's.
"""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twoway_jax.core import blocks
from twoway_jax.core.layout import Layout
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, Status, infinite_in
from twoway_jax.core.pruning import identified

_OFF_THE_SPAN, _TIED = 1e-4, 1e-9
# An index at which a mean has reached its limit: in log odds or the like, and in any other unit.
_FAR, _FAR_IN_ANY_UNIT = 35.0, 1e30


def _span_test(layout: Layout, side: str, rows: Array) -> Array:
    """(e, e, G) a matrix that takes to zero just the loadings that these rows (S, C) span."""
    gram = layout.information(side, rows.astype(float)[None, None])
    return blocks.product(gram, blocks.inverse(gram, identified(layout, side, rows))) - blocks.identity_like(gram)


def _is_spanned(test: Array, loadings: Array) -> Array:
    return abs(blocks.apply(test, loadings)).max(0) <= _OFF_THE_SPAN * abs(loadings).max(0)


class Reach(NamedTuple):
    """What the rows of one side's groups say of their effects. The last axis runs over groups, or over any rows.

    Each range (2, ...) has the least and the greatest loading of the first slope; +∞ and −∞ where there is no row.
    """

    by_kept: Array  # (e, e, ...) see `_span_test`
    by_averaged: Array  # likewise, with the rows at a limit
    low: Array  # the range of the rows whose index is −∞
    finite: Array
    high: Array
    is_ordered: Array  # the set has one slope, so that a threshold on it tells all

    @classmethod
    def of(cls, model: Model, panel: Panel, side: str) -> "Reach":
        """For each group of a side that has slopes."""
        layout, loadings = panel.layout, panel.layout.loadings(side)
        assert loadings.slopes is not None
        first, at_low_end = loadings.slopes[0], model.end_of(panel.y, panel.columns) < 0
        at_limit = (panel.status == infinite_in(side, layout)) | (panel.status == Status.SEPARATED.value)

        def range_of(rows: Array) -> Array:
            return jnp.stack([sign * layout.least(side, jnp.where(rows, sign * first, jnp.inf)) for sign in (1, -1)])

        finite = range_of(panel.kept)
        if not loadings.has_intercept:  # a loading of zero adds nothing to the index
            finite = jnp.stack([jnp.minimum(finite[0], 0.0), jnp.maximum(finite[1], 0.0)])
        spans = (_span_test(layout, side, rows) for rows in (panel.kept, panel.averaged))
        low, high = range_of(at_limit & at_low_end), range_of(at_limit & ~at_low_end)
        return cls(*spans, low, finite, high, jnp.full(layout.size(side), len(loadings.slopes) == 1))  # type: ignore[call-arg]

    @property
    def has_limits(self) -> Array:
        """Whether some rows are at a limit."""
        return (self.low[0] < jnp.inf) | (self.high[0] < jnp.inf)

    @property
    def steepness(self) -> Array:
        """1 or −1 where the one slope is +∞ or −∞, and 0 elsewhere."""

        def ascend(first: Array, second: Array, third: Array) -> Array:
            return (first[1] < second[0]) & (first[1] < third[0]) & (second[1] < third[0])

        rising, falling = ascend(self.low, self.finite, self.high), ascend(self.high, self.finite, self.low)
        return self.is_ordered * (1.0 * rising - 1.0 * falling)

    def is_finite(self, loadings: Array) -> Array:
        """Whether z′a is estimated, for loadings z (e, ...)."""
        return _is_spanned(self.by_kept, loadings)

    def varies_along(self, loadings: Array) -> Array:
        """Whether the group's variables move in this direction at all, so that some outcomes would identify it."""
        return _is_spanned(self.by_averaged, loadings)

    def end_at(self, loadings: Array) -> Array:
        """Where z′a is, for loadings z (e, ...): 0 if it is finite, ±1 if it is ±∞, and NaN if that is unknown.

        A group whose outcome never changes is taken to stay as it is, as it would be without slopes.
        """
        place, steepness, has_finite = loadings[-1], self.steepness, self.finite[0] < jnp.inf

        def is_among(rows: Array, opposite: Array, sign: int) -> Array:
            first, last = jnp.where(has_finite, self.finite[::-1], rows)
            above, below = place >= first - _TIED, place <= last + _TIED
            stays = ~has_finite & (opposite[0] == jnp.inf)
            return (rows[0] < jnp.inf) & (stays | (steepness == sign) & above | (steepness == -sign) & below)

        at_limit = jnp.where(is_among(self.low, self.high, -1), -1.0, jnp.nan)
        return jnp.where(self.is_finite(loadings), 0.0, jnp.where(is_among(self.high, self.low, 1), 1.0, at_limit))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SlopeMoves:
    """How the loadings differ from the rows' own. A second line is after a discrete change, or else a derivative."""

    by_side: dict[str, Array]  # (lines, e, S, C)
    is_derivative: bool = field(metadata={"static": True})
    needs_finite_index: bool = field(metadata={"static": True})  # the quantity has no limit of its own


@dataclass(frozen=True, kw_only=True)
class MovedPanel(Panel):
    """A panel whose index has the lines of some `SlopeMoves`. It keeps just the rows where all of them are known."""

    moves: SlopeMoves
    ends: Array  # (lines, S, C): ±1 where the line is infinite, else 0

    @property
    def _shares(self) -> Array:
        """(lines, S, C) how much of the row's own index each line holds."""
        return (self.ends == 0) * jnp.array([1.0, 1.0 - self.moves.is_derivative])[: len(self.ends), None, None]

    def _loadings(self, side: str) -> Array:
        """(lines, e, S, C)."""
        observed = self._shares[:, None] * self.layout.loadings(side).to_effect(jnp.ones((1, *self.y.shape)))
        return observed + (self.ends == 0)[:, None] * self.moves.by_side.get(side, 0.0)

    def in_index(self, side: str, effects: Array) -> Array:
        return blocks.apply(self._loadings(side), effects)

    def index(self, model: Model, params: Params) -> Array:
        lines = self._shares * super().index(model, params) + self.ends * (
            _FAR if model.outcome.unitless else _FAR_IN_ANY_UNIT
        )
        for side, moves in self.moves.by_side.items():
            lines += (self.ends == 0) * blocks.apply(moves, self.layout.spread(side, params.effects[side]))
        return jnp.where(self.kept, lines, 0.0)

    def gather(self, by_index: Array, by_extras: Array) -> Params:
        by_index = jnp.where(self.ends == 0, by_index, 0.0)
        gradient = super().gather(blocks.inner(self._shares, by_index)[None], by_extras)
        for side, moves in self.moves.by_side.items():
            gradient.effects[side] += self.layout.sum(side, blocks.apply(blocks.transpose(moves), by_index))
        return gradient

    def index_variance(self, variances: dict[str, Array]) -> Array:
        def of_side(side: str) -> Array:
            loadings, variance = self._loadings(side), self.layout.spread(side, variances[side])
            return blocks.product(loadings, blocks.product(variance, blocks.transpose(loadings)))

        return jnp.stack([of_side(side) for side in variances]).sum(0)


def _ends_on_side(model: Model, panel: Panel, side: str, moves: SlopeMoves, observed_end: Array) -> Array:
    """(lines, S, C) where one side's part of each line is: 0, ±1 or NaN, as in `Reach.end_at`."""
    layout = panel.layout
    reach = jax.tree.map(partial(layout.spread, side), Reach.of(model, panel, side))
    observed = layout.loadings(side).to_effect(jnp.ones((1, *panel.y.shape)))
    lines: list[Array] = []
    for number, move in enumerate(moves.by_side[side]):
        if number and moves.is_derivative:  # at a limit the mean is flat, whatever the slope
            is_flat = (lines[0] != 0) & (not moves.needs_finite_index)
            end = jnp.where(is_flat | reach.is_finite(move), 0.0, jnp.nan)
        else:
            is_own_limit = (move == 0).all(0) & (panel.status == infinite_in(side, layout))
            end = jnp.where(is_own_limit, observed_end, reach.end_at(observed + move))
        lines.append(jnp.where(reach.varies_along(move), end, jnp.nan))
    return jnp.stack(lines)


def with_moved_slopes(model: Model, panel: Panel, moves: SlopeMoves | None) -> Panel:
    """The panel that an average under these moves runs on. A row drops out if its group's slope is not identified."""
    if moves is None:
        return panel
    observed_end = jnp.where(model.end_of(panel.y, panel.columns) < 0, -1.0, 1.0)
    by_side = jnp.stack([_ends_on_side(model, panel, side, moves, observed_end) for side in moves.by_side])
    ends = jnp.where((by_side > 0).any(0) & (by_side < 0).any(0), jnp.nan, jnp.sign(by_side.sum(0)))
    # A row that something else holds at its limit stays there.
    by_slopes = jnp.stack([panel.status == infinite_in(side, panel.layout) for side in moves.by_side]).any(0)
    is_level = jnp.array([True, not moves.is_derivative])[: len(ends), None, None]
    ends = jnp.where(panel.kept | by_slopes | jnp.isnan(ends), ends, is_level * observed_end)
    is_known = ((ends == 0) if moves.needs_finite_index else ~jnp.isnan(ends)).all(0)
    status = jnp.where(panel.averaged & is_known, Status.KEPT.value, Status.EMPTY.value).astype(jnp.int8)
    parts = {one.name: getattr(replace(panel, status=status), one.name) for one in fields(panel)}
    return MovedPanel(**parts, moves=moves, ends=jnp.where(is_known, ends, 0.0))
