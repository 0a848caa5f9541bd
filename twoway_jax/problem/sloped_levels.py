"""The effects of the sets that have slopes, in the data's own units: for their table, and for new rows."""

import jax
import numpy as np
from scipy import sparse

from twoway_jax.core.layout import UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.moved_slopes import Reach
from twoway_jax.core.panel import Panel
from twoway_jax.problem.placement import padded
from twoway_jax.problem.problem import Problem
from twoway_jax.problem.redundancy import Membership
from twoway_jax.runtime.compiled import compiled


@compiled
def _reach(spec: tuple[Model, str], panel: Panel) -> Reach:
    return Reach.of(spec[0], panel, spec[1])


@compiled
def _ends(_: None, reach: Reach, loadings: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    return reach.end_at(loadings), reach.varies_along(loadings), reach.steepness, reach.has_limits


def _ends_in_rows(problem: Problem, side: str, rows: Membership) -> list[np.ndarray]:
    on_host, codes = problem.devices.own_part if side == UNIT else np.asarray, rows.codes
    some = np.arange(padded(len(codes)))
    reach = jax.tree.map(
        lambda part: on_host(part)[..., codes.take(some, mode="clip")], _reach((problem.model, side), problem.panel)
    )
    loadings = rows.loadings.take(some, -1, mode="clip")
    return [np.asarray(part)[: len(codes)] for part in _ends(None, reach, loadings)]


def membership_at(problem: Problem, side: str, codes: np.ndarray, values: np.ndarray | None) -> Membership:
    """Of rows in the groups `codes`, with these values (slopes, m) of the side's variables if it has any."""
    loadings = np.ones((int(problem.sample.effects[side].has_intercept), len(codes)))
    if values is not None:
        loadings = np.vstack([loadings, problem.bases[side].loadings(values, codes)])
    return Membership(codes, loadings, len(problem.labels(side)))


def limits_in_rows(problem: Problem, side: str, rows: Membership) -> np.ndarray:
    """(m,) 0 where the group's effect on a row is finite, ±1 where it is ±∞, and NaN where it is unknown."""
    ends, varies, *_ = _ends_in_rows(problem, side, rows)
    return np.where(varies, ends, np.nan)


def free_effects(problem: Problem, side: str) -> np.ndarray:
    """(e, G) the effects that the kept rows identify within their group."""
    on_host = problem.devices.own_part if side == UNIT else np.asarray
    return on_host(problem.panel.free[side])[:, : len(problem.labels(side))]


def reported_limits(problem: Problem, side: str) -> np.ndarray:
    """(e, G) 0 for an intercept or a slope that is finite, else what is reported in its place: ±inf or NaN."""
    effects, free = problem.sample.effects[side], free_effects(problem, side)
    origins = membership_at(problem, side, np.arange(free.shape[1]), np.zeros(problem.bases[side].means.shape))
    at_zero, _, steepness, has_limits = _ends_in_rows(problem, side, origins)
    signs = np.where(steepness == 0, np.nan, steepness) * np.ones(free.shape)
    if effects.has_intercept:
        signs[0] = at_zero
    signs[free & (free.all(0) | ~has_limits)] = 0.0
    return np.where(np.abs(signs) == 1, np.copysign(np.inf, signs), signs)


def in_data_units(problem: Problem, starts: dict[str, int], size: int) -> sparse.csr_array:
    """From the effects on the loadings to intercepts, and slopes on the variables as they are in the data.

    Both have `size` levels, with each side's from its place in `starts` on, loading by loading.
    """
    matrix = sparse.eye_array(size, format="csr")
    for side, basis in problem.bases.items():
        effects = problem.sample.effects[side]
        n_slopes, n_groups = basis.means.shape
        places = starts[side] + np.arange(effects.width * n_groups).reshape(-1, n_groups)[-n_slopes:]
        mix = basis.mix * free_effects(problem, side)[-n_slopes:, None]
        columns, lines = np.broadcast_arrays(places[:, None], places[None])
        others = sparse.diags_array(1.0 - np.isin(np.arange(size), places))
        matrix = others @ matrix + sparse.csr_array((mix.ravel(), (lines.ravel(), columns.ravel())), (size, size))
        if (holder := effects.intercept_side) is not None:  # its intercepts take what centring the variables moved
            group = np.empty(len(problem.labels(holder)), int)
            group[problem.codes(holder)] = effects.codes
            centring = np.einsum("kjg,jg->kg", mix, basis.means)[:, group]
            lines = np.broadcast_to(starts[holder] + np.arange(len(group)), centring.shape)
            matrix -= sparse.csr_array((centring.ravel(), (lines.ravel(), places[:, group].ravel())), (size, size))
    return matrix
