"""Averages that are as insensitive to the working prior as the coefficients are."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from twoway_jax.core.averaging import Request, plain_average
from twoway_jax.core.panel import Params
from twoway_jax.estimators.moments.method import Means
from twoway_jax.estimators.moments.orthogonal import kernels
from twoway_jax.estimators.moments.orthogonal.batches import picked
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations
from twoway_jax.estimators.moments.orthogonal.requests import Requests
from twoway_jax.estimators.moments.orthogonal.spells import SpellBlock

_FEWEST_FOR_A_GRADIENT = 300  # of a subsample's spells that have rows in an average


def _calls(
    equations: OrthogonalEquations, block: SpellBlock, theta: np.ndarray, requests: Requests, with_gradients: bool
) -> Iterator[tuple[np.ndarray, kernels.Contribution]]:
    spells, problem, nodes = equations.spells, equations.spells.problem, equations.prior.nodes
    at = block.locals_at(theta, equations.prior.centres)
    spec = kernels.SpellAveraging(block.form, tuple(problem.dynamic_columns), requests.quantities, with_gradients)
    shared = (theta[: len(problem.names)], nodes, np.float64(equations.ridge), requests.constants)

    def inputs(positions: np.ndarray) -> Any:
        rows, (data, local) = block.rows[positions], picked((block.data, at))(positions)
        x = problem.sample.x[problem.terms[:, None], rows[:, None]] - problem.centre[:, None]
        return data, local, x, requests.stacks(block.form.chain, rows, data.present)

    passes = (1 + len(requests.order) / 4) * (3 if with_gradients else 1)
    return spells.calls(
        block, lambda *batch: kernels.contributions(spec, *batch, shared), inputs, len(nodes.mass), passes
    )


def _sums(
    equations: OrthogonalEquations,
    theta: np.ndarray,
    requests: Requests,
    with_gradients: bool,
    by_row: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each spell's totals (n, q), and the gradients (q, P) of their mean. `by_row` (q, rows) gets posterior means."""
    spells, places = equations.spells, np.argsort(requests.order)
    totals, gradients = [], np.zeros((len(places), len(theta)))
    for block, weights in zip(spells.blocks, spells.by_block(spells.weight), strict=True):
        for positions, found in _calls(equations, block, theta, requests, with_gradients):
            totals.append(found.total[:, places])
            if by_row is not None:
                present = block.data.present[positions]
                by_row[:, block.rows[positions][present]] = found.posterior.swapaxes(0, 1)[places][:, present]
            if found.by_local is not None and found.by_common is not None:
                by_local = (weights[positions, None, None] * found.by_local).swapaxes(0, 1).reshape(len(places), -1)
                gradients += by_local @ block.loadings_of(positions)
                gradients[:, : found.by_common.shape[-1]] += np.tensordot(weights[positions], found.by_common, 1)
    return np.concatenate(totals), spells.problem.devices.total(gradients[places])


def spell_means(
    equations: OrthogonalEquations,
    theta: np.ndarray,
    params: Callable[[], Params],
    asked: list[Request],
    population: bool,
) -> Means:
    """The requests' means, from one pass over the spells. The rows' deviations are those of their posterior means."""
    spells, problem, sampled = equations.spells, equations.spells.problem, equations.on_subsample
    requests, total = Requests.of(problem, asked), problem.devices.total
    weights = problem.sample.weights.values
    n_rows = total([weights @ member for member in requests.members])
    sizes = np.column_stack(
        [np.bincount(spells.of_row[member & problem.kept], minlength=len(spells.length)) for member in requests.members]
    )
    sampled_sizes = sizes[sampled.spells.numbers]
    is_sampled = sampled is not equations and total((sampled_sizes > 0).sum(0)).min() >= _FEWEST_FOR_A_GRADIENT

    by_row = np.zeros((len(asked), len(weights))) if population else None
    by_spell, of_all = _sums(equations, theta, requests, not is_sampled, by_row)
    values = spells.mean(by_spell) * spells.count / n_rows
    for place, (request, member) in enumerate(zip(asked, requests.members, strict=True)):
        if not request.spec.quantity.vanishes_at_limit and (outside := total(weights @ (member & ~problem.kept))):
            at_limit = problem.devices.put((member & ~problem.kept)[problem.placement.source])
            mean = float(plain_average(request.spec, problem.panel, params(), request.data, at_limit))
            values[place] += outside / n_rows[place] * mean

    @cache
    def gradients() -> np.ndarray:
        if not is_sampled:
            return np.asarray(of_all * spells.count / n_rows[:, None])
        found = _sums(sampled, theta, requests, True)[1]
        return np.asarray(
            found * (spells.mean(sizes) / sampled.spells.mean(sampled_sizes) * spells.count / n_rows)[:, None]
        )

    def own_parts(place: int) -> np.ndarray:
        return weights * spells.on_rows((by_spell[:, place] - sizes[:, place] * values[place]) / n_rows[place])

    if by_row is None:
        return Means(values, gradients, own_parts, None)
    shares = np.array(requests.members) * weights / n_rows[:, None]
    return Means(values, gradients, own_parts, shares * (by_row - total((shares * by_row).sum(1))[:, None]))
