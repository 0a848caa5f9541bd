"""The design's rank where J leaves it in doubt, and a basis in which nearly collinear columns keep their digits.

J holds squares, so it resolves a column's own part only to 1e-8 of the column. The residuals themselves do to 1e-15.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from twoway_jax.core.buckets import bucketed
from twoway_jax.core.derivatives import Information
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Basis, Panel, Params, Status, add
from twoway_jax.core.pruning import identified
from twoway_jax.formula.trees import Variable, variables_in
from twoway_jax.formula.variables import Values
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.solvers.floors import resting
from twoway_jax.solvers.newton import Maximum, evaluate

# The least share of a column's variance that J can show to be its own: the factor's ridge is a hundredth of this.
LEAST_SHARE = 1e-9
# Under separation the information on a slope dies away as the fit improves, and its variance grows without bound.
_MOST_INFLATION = 1e6
_ROUNDING = 1e-13  # of double precision, with room for what a formula computes and a text file keeps
_FAINTEST = 1e-9  # of a column's spread: the index would lose a smaller part when its terms cancel
_REFINEMENTS = 3


def own_shares(model: Model, found: Maximum, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share (K,) of each column's variance that the effects leave, and that the columns before it leave too."""
    n_terms, size = len(order), model.index_dim * len(order)
    by_category = np.asarray(found.first_profiled)[:size, :size].reshape(
        model.index_dim, n_terms, model.index_dim, n_terms
    )
    total = np.asarray(found.first_diagonal)[:size].reshape(model.index_dim, n_terms).sum(0)
    scale = np.where(total > 0, total, np.inf) ** -0.5
    gram = np.einsum("akaj->kj", by_category) * scale * scale[:, None]
    within, left = np.diagonal(gram).copy(), np.zeros(n_terms)
    for term in order:
        left[term] = gram[term, term]
        if left[term] > LEAST_SHARE:
            gram -= np.outer(gram[term], gram[term]) / left[term]
    return within, left


def separating(model: Model, found: Maximum) -> np.ndarray:
    """(d K,): the slopes whose variance has grown out of all proportion during the search."""
    size = len(found.params.common) - model.n_extras
    with np.errstate(all="ignore"):
        variance = (np.asarray(found.arrow.common_root) ** 2).sum(-1)
        return ~(variance <= _MOST_INFLATION * np.asarray(found.first_variance))[:size]


def is_sound(model: Model, found: Maximum) -> bool:
    """Whether Newton's method reached a proper, finite maximum. On a floor, it need not be a stationary one."""
    smallest = float(found.arrow.smallest_eigenvalue)
    proper = (abs(smallest) if resting(model, found.params).any() else smallest) > 0.1 * LEAST_SHARE
    return bool(found.converged and found.concave and proper and not separating(model, found).any())


def in_index_alone(curvature: Array) -> Information:
    """The pieces of J for least squares with these weights."""
    return Information(curvature, jnp.zeros((0, *curvature.shape[1:])), jnp.zeros((0, 0)))


@bucketed()
@compiled
def _within(_: Model, panel: Panel) -> tuple[Array, dict[str, Array]]:
    """Each column's residual (K, S, C) on the kept rows, and the effects (K, loadings, G) that fit the rest of it."""
    layout, kept = panel.layout, panel.kept.astype(float)[None]
    free = {side: identified(layout, side, panel.kept) for side in layout.sides}
    bare = replace(panel, x=panel.x[:0], free=free, basis=None)
    arrow = arrows.factor(bare, in_index_alone(kept[None]), jnp.zeros(0, bool))

    def of_column(column: Array) -> tuple[Array, dict[str, Array]]:
        def refine(_: Array, fit: Params) -> Params:
            residual = kept * (column - panel.spread(fit.effects))
            return add(fit, arrows.solve(arrow, layout, bare.gather(residual, jnp.zeros(0))))

        zero = Params(jnp.zeros(0), {side: jnp.zeros(free.shape) for side, free in bare.free.items()})
        effects = lax.fori_loop(0, _REFINEMENTS, refine, zero).effects
        return (kept * (column - panel.spread(effects)))[0], effects

    return lax.map(of_column, panel.x)


def net_of_effects(
    problem: Problem, columns: np.ndarray | None = None, rows: np.ndarray | None = None
) -> tuple[np.ndarray, dict[str, Array]]:
    """The least-squares residuals (c, n) of columns on the fixed effects in some rows (n,), and the fitted effects.

    By default the columns and the rows are the panel's own. The residuals are zero in the other rows.
    """
    panel, put = problem.panel, problem.devices.put
    if columns is not None:
        centres = columns.mean(1, keepdims=True) * bool(problem.sample.intercept_sides)
        panel = replace(panel, x=put(problem.placement.table(columns - centres)), basis=None)
    if rows is not None:
        status = np.full(problem.placement.source.shape, Status.EMPTY, np.int8)
        status.ravel()[problem.placement.cell] = np.where(rows, Status.KEPT, Status.SEPARATED)
        panel = replace(panel, status=put(status))
    residuals, effects = _within(problem.model, panel)
    count = len(panel.x)
    return problem.placement.rows(residuals)[:count], {side: fitted[:count] for side, fitted in effects.items()}


def residual_triangle(problem: Problem, columns: np.ndarray | None = None) -> tuple[np.ndarray, dict[str, Array]]:
    """R (K, K), with R'R the covariance of the columns' residuals in the kept rows."""
    residuals, effects = net_of_effects(problem, columns)
    rows = residuals[:, problem.kept]
    triangle = np.linalg.qr(rows.T, mode="r") / np.sqrt(problem.n_kept)
    return np.pad(triangle, ((0, len(rows) - len(triangle)), (0, 0))), effects


def _coarseness(values: Values) -> float:
    """How far rounding in the data may have moved a variable off an identity, relative to its size."""
    if isinstance(values, pd.Categorical):
        return 1.0
    values = np.asarray(values, float)[:: 1 + len(values) // 2000]
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(values):
        return 1.0
    whole, leading = not np.any(values % 1), 10.0 ** np.floor(np.log10(values))
    with np.errstate(over="ignore"):
        single = 1e-5 * np.array_equal(values.astype(np.float32), values)
    for step in (leading / 10.0**decimals for decimals in range(12)):
        if np.allclose(np.round(values / step) * step, values, rtol=1e-15, atol=0):
            # Fractions are often differences of larger numbers, whose rounding they inherit.
            return max(single, float((2 if whole else 100) * np.linalg.norm(step) / np.linalg.norm(values)))
    return single


def examine(problem: Problem, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks (K,) of the columns that the effects absorb, and that earlier ones in `order` span, up to rounding."""
    triangle, blueprint = residual_triangle(problem)[0], problem.sample.design.blueprint
    x = problem.sample.x[problem.terms][:, problem.kept]
    size, spread = np.sqrt((x**2).mean(1)), x.std(1)
    absorbed, spanned = np.zeros((2, len(x)), bool)
    kept: list[int] = []
    used: set[Variable] = set()
    for place in order:
        # Powers and products of variables that are in already are exact, however coarse those are.
        new = set(variables_in(*blueprint.layout.factors([problem.terms[place]]))) - used
        coarseness = max((_coarseness(blueprint.evaluator.column(variable)) for variable in new), default=0.0)
        noise = np.clip(coarseness * size[place], _FAINTEST * spread[place], LEAST_SHARE**0.5 * spread[place])
        noise += _ROUNDING * (size[place] + abs(problem.centre[place]))
        small = np.asarray(np.linalg.qr(triangle[:, [*kept, place]], mode="r"))
        left, weights = abs(small[-1, -1]), np.abs(np.linalg.solve(small[:-1, :-1], small[:-1, -1]))
        if np.linalg.norm(triangle[:, place]) <= noise:
            absorbed[place] = True
        elif left <= noise + _ROUNDING * weights @ size[kept]:
            spanned[place] = True
        else:
            kept.append(place)
            used |= new
    return absorbed, spanned


def is_plainly_absorbed(problem: Problem, values: np.ndarray) -> bool:
    """Whether the values (n,) are constant within the groups of one set. It takes all the rows, so one host."""
    sides = problem.sample.intercept_sides if problem.devices.n_hosts == 1 else ()
    return any(problem.is_constant_within(side, values, problem.kept) for side in sides)


def is_absorbed(problem: Problem, values: np.ndarray) -> bool:
    """Whether the effects together span the values (n,). They stand in for a column, so nothing new is compiled."""
    if is_plainly_absorbed(problem, values):
        return True
    devices, x = problem.devices, np.array(problem.devices.own_part(problem.panel.x))
    x[0] = problem.placement.table(values - devices.total(values.sum()) / devices.total(len(values)))
    found = evaluate(problem.model, replace(problem.panel, x=devices.put(x)), problem.start)
    return bool(own_shares(problem.model, found, np.arange(len(problem.terms)))[0][0] <= LEAST_SHARE)


def with_basis(problem: Problem) -> Problem:
    """The same problem, whose factors go through orthogonal columns. Its design must have full rank."""
    triangle, effects = residual_triangle(problem)
    mix = np.tril(np.linalg.inv(triangle).T)
    basis = Basis(mix, {side: np.tensordot(mix, fitted, 1) for side, fitted in effects.items()})  # type: ignore[arg-type,misc]
    return replace(problem, panel=replace(problem.panel, basis=jax.device_put(basis)))
