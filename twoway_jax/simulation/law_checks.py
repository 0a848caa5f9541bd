"""Hold each of a family's functions against its log-likelihood, by summing or integrating over the outcome."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core import law
from twoway_jax.core.derivatives import RowDerivatives, differentiate
from twoway_jax.core.model import Columns, Model
from twoway_jax.families.outcomes import limit_values
from twoway_jax.runtime.compiled import compiled

_TOLERANCE = 1e-4
_N_DRAWS = 50_000
_CHANCE_DISTANCE = 2.5 / _N_DRAWS**0.5  # a right sampler's Kolmogorov distance exceeds it once in 100,000 times
_MOST_ATOMS = 200
_DISTANCES = np.geomspace(1e-13, 1e9, 500)  # from a point at which a density may peak or end
_NEAR, _FAR = (-4.0, -2.0, 0.0, 2.0, 4.0), (-40.0, -10.0, 10.0, 40.0)  # moves of the index


class Rows(NamedTuple):
    """The S rows at which a family is tried, each a line of a table with one column."""

    eta: np.ndarray  # (d, S, 1)
    extras: np.ndarray
    columns: dict[str, np.ndarray]  # (S, 1) each

    def widened(self, width: int) -> "Rows":
        """With each row repeated along its line."""
        return Rows(self.eta.repeat(width, -1), self.extras, {k: v.repeat(width, -1) for k, v in self.columns.items()})


class CheckOutcome(NamedTuple):
    """What one check found."""

    check: str
    passed: bool
    finding: str


class _Law(NamedTuple):
    """Each (S, C), with the outcomes in increasing order."""

    y: np.ndarray
    mass: np.ndarray
    is_atom: np.ndarray
    rows: RowDerivatives


def _at(model: Model, y: Array, rows: Rows) -> RowDerivatives:
    columns: Columns = jax.tree.map(jnp.asarray, rows.columns)
    return differentiate(lambda eta: model.loglik(y, eta, jnp.asarray(rows.extras), columns), jnp.asarray(rows.eta))


_derivatives = compiled(_at)


@compiled
def _higher_derivatives(model: Model, y: Array, rows: Rows) -> tuple[RowDerivatives, RowDerivatives]:
    """The rows' derivatives, and the change in each as the index and the extra parameters all rise."""
    point = rows.eta, rows.extras
    ones = jax.tree.map(jnp.ones_like, point)
    return jax.jvp(lambda eta, extras: _at(model, y, Rows(eta, extras, rows.columns)), point, ones)


@compiled
def _quadrature(model: Model, eta: Array, extras: Array, columns: Columns) -> tuple[Array, Array]:
    assert model.family.quadrature is not None
    nodes, weights = model.lift(model.family.quadrature, eta, extras, columns)
    return nodes[..., 0].T, weights[..., 0].T


def _grid(model: Model, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights (S, C) between the outcome's ends, dense near them, the index and zero."""
    eta = rows.eta[0]
    lowest, highest = (end + 0 * eta for end in limit_values(model.ends, rows.columns))
    lowest = np.maximum(lowest, 0.0) if model.outcome.positive else lowest
    anchors = np.nan_to_num(
        [0 * eta, np.exp(eta) if model.outcome.unitless else eta, lowest, highest], posinf=0, neginf=0
    )
    edges = np.sort(np.clip(np.hstack([*(anchors - _DISTANCES), *(anchors + _DISTANCES)]), lowest, highest))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[..., None] / 2
    return (edges[:, :-1, None] + half * (1 + nodes)).reshape(len(eta), -1), (half * weights).reshape(len(eta), -1)


def _law(model: Model, rows: Rows, draws: np.ndarray | None) -> _Law:
    """The outcome's law as `loglik` has it, on points that carry all of its mass."""
    n_rows, seen = rows.eta.shape[1], np.unique([] if draws is None else draws)
    is_atom = np.array(True)
    if model.outcome.has_trials:
        trials = model.trials(rows.columns)
        successes = np.arange(trials.max() + 1)
        y, widths = np.minimum(successes / trials, 1.0), 1.0 * (successes <= trials)
    elif model.outcome.discrete or 0 < len(seen) <= _MOST_ATOMS:  # as a real outcome's brackets are
        y, widths = np.tile(model.values if model.outcome.discrete else seen, (n_rows, 1)), 1.0
    else:
        nodes, widths = _grid(model, rows)
        ends = [np.broadcast_to(end, (n_rows, 1)) for end in limit_values(model.ends, rows.columns)]
        y = np.hstack([np.maximum(ends[0], nodes[:, :1] - 1), nodes, np.minimum(ends[1], nodes[:, -1:] + 1)])
        widths, is_atom = (
            np.hstack([np.isfinite(ends[0]), widths, np.isfinite(ends[1])]),
            model.end_of(y, rows.columns) != 0,
        )
    derivatives = jax.device_get(_derivatives(model, y, rows.widened(y.shape[1])))
    mass, is_atom = np.nan_to_num(widths * np.exp(derivatives.value), posinf=0.0), np.broadcast_to(is_atom, y.shape)
    # The end of a range that is not censored, such as an amount's zero, may have a probability or just a density.
    if model.family.censored_at == (None, None) and np.allclose((mass * ~is_atom).sum(1), 1, atol=_TOLERANCE):
        mass = mass * ~is_atom
    return _Law(y, mass, is_atom, derivatives)


def _worst(found: np.ndarray, expected: np.ndarray | float, scale: np.ndarray | float) -> tuple[bool, float, float]:
    """Whether all agree, and the pair that differs most."""
    found, expected = np.broadcast_arrays(found, expected)
    gaps = np.nan_to_num(np.abs(found - expected) / scale, nan=np.inf)
    return bool(gaps.max() < _TOLERANCE), found.flat[gaps.argmax()], expected.flat[gaps.argmax()]


def _total(exact: _Law) -> CheckOutcome:
    passed, total, _ = _worst(exact.mass.sum(1), 1.0, 1.0)
    advice = "Keep every constant in `loglik`, declare any limit in `censored_at`, or set quasi=True."
    failure = f"the probabilities add up to {total:.6g}. {advice}"
    return CheckOutcome("total", passed, "the probabilities add up to one" if passed else failure)


def _mean(model: Model, rows: Rows, exact: _Law) -> CheckOutcome:
    given, implied = np.asarray(law.means(model, *rows))[0, :, 0], (exact.mass * exact.y).sum(1)
    passed, one, other = _worst(given, implied, (exact.mass * np.abs(exact.y)).sum(1))
    failure = f"`mean` gives {one:.6g} where `loglik` implies {other:.6g}"
    return CheckOutcome("mean", passed, "`mean` agrees with `loglik`" if passed else failure)


def _sample(draws: np.ndarray, exact: _Law) -> CheckOutcome:
    reached = exact.y + 1e-9 * np.abs(exact.y) * exact.is_atom
    shares = (
        np.array([np.searchsorted(*line, "right") for line in zip(np.sort(draws), reached, strict=True)]) / _N_DRAWS
    )
    # A node of a density stands for the outcomes on both sides of it.
    below = exact.mass.cumsum(1) - exact.mass * ~exact.is_atom / 2
    # The grid repeats a limit, without mass, before the point that holds the limit's own.
    is_repeat = np.append(np.diff(exact.y) == 0, np.zeros((len(below), 1), bool), 1)
    place = np.unravel_index(np.where(is_repeat, 0.0, np.abs(shares - below)).argmax(), below.shape)
    passed = bool(abs(shares[place] - below[place]) < _CHANCE_DISTANCE)
    failure = f"{shares[place]:.1%} of draws are at most {exact.y[place]:.4g}, where `loglik` has {below[place]:.1%}"
    return CheckOutcome("sample", passed, "`sample` agrees with `loglik`" if passed else failure)


def _expectations(model: Model, rows: Rows, exact: _Law) -> CheckOutcome:
    def moments(weights: np.ndarray, at: RowDerivatives) -> np.ndarray:
        score, curvature = np.asarray(at.score)[0], np.asarray(at.curvature)[0, 0]
        return np.where(weights != 0, weights * np.array([score**0, score, score**2, curvature]), 0.0).sum(-1)

    nodes, weights = jax.device_get(_quadrature(model, *rows))
    given = moments(weights, _derivatives(model, nodes, rows.widened(nodes.shape[1])))
    implied = moments(exact.mass, exact.rows)
    passed, one, other = _worst(given, implied, implied[2] ** np.array([[0], [0.5], [1], [1]]))
    failure = f"`quadrature` gives {one:.6g} for a moment of the score, where `loglik` implies {other:.6g}"
    return CheckOutcome("quadrature", passed, "`quadrature` agrees with `loglik`" if passed else failure)


def _shape(model: Model, rows: Rows, outcomes: np.ndarray, unit: np.ndarray | float) -> Iterator[CheckOutcome]:
    """Concavity near the rows' indices and finite derivatives far from them, at some outcomes (S, C)."""
    moves = np.repeat([*_NEAR, *_FAR], outcomes.shape[1])
    y, wide = np.tile(outcomes, len(_NEAR) + len(_FAR)), rows.widened(len(moves))
    wide = wide._replace(eta=wide.eta + unit * moves)
    at, change = jax.device_get(_higher_derivatives(model, y, wide))

    def first(wrong: np.ndarray) -> str:
        place = np.unravel_index(np.where(wrong, np.abs(moves), np.inf).argmin(), y.shape)
        return f"at y = {y[place]:.4g} and eta = {wide.eta[0][place]:.4g}"

    least = np.linalg.eigvalsh(np.nan_to_num(np.moveaxis(at.curvature, (0, 1), (-2, -1))))[..., 0]
    convex = (least * unit**2 < -1e-8) & np.isin(moves, _NEAR)
    failure = f"`loglik` is not concave in `eta` {first(convex)}, which the estimators need"
    yield CheckOutcome("concavity", not convex.any(), failure if convex.any() else "`loglik` is concave in `eta`")
    broken = ~np.isfinite(np.vstack([part.reshape(-1, *y.shape) for part in (*at, *change)])).all(0)
    advice = "Work with logs, as norm.logcdf does, and keep both branches of a jnp.where finite."
    failure = f"`loglik` or a derivative is not finite {first(broken)}. {advice}"
    yield CheckOutcome(
        "tails", not broken.any(), failure if broken.any() else "the derivatives are finite far in the tails"
    )


def _quasi_findings(model: Model, rows: Rows) -> Iterator[CheckOutcome]:
    means = np.asarray(law.means(model, *rows))[0]
    at = jax.device_get(_derivatives(model, means, rows))
    passed, step, _ = _worst(at.score[0] / at.curvature[0, 0], 0.0, 1.0)
    failure = f"for an outcome that equals `mean`, `loglik` peaks about {step:.3g} away from the index"
    yield CheckOutcome("mean", passed, "`loglik` peaks where `mean` equals the outcome" if passed else failure)
    outcomes = np.append(means, [end for end in model.ends if isinstance(end, int | float)])
    yield from _shape(model, rows, np.tile(outcomes, (len(means), 1)), 1.0)


def findings(model: Model, rows: Rows, key: np.ndarray) -> Iterator[CheckOutcome]:
    """Every check that the family's functions allow."""
    family = model.family
    if family.quasi:
        yield from _quasi_findings(model, rows)
        return
    draws = None if family.sample is None else np.asarray(law.draws(model, key, *rows.widened(_N_DRAWS)))
    exact = _law(model, rows, draws)
    yield (total := _total(exact))
    if total.passed and family.mean is not None:
        yield _mean(model, rows, exact)
    if total.passed and draws is not None:
        yield _sample(draws, exact)
    if total.passed and family.quadrature is not None:
        yield _expectations(model, rows, exact)
    shares = exact.mass.cumsum(1) / exact.mass.sum(1, keepdims=True)
    quantiles = np.take_along_axis(exact.y, (shares[..., None] >= [0.001, 0.1, 0.5, 0.9, 0.999]).argmax(1), 1)
    unit = 1.0 if model.outcome.unitless or not total.passed else np.ptp(quantiles, axis=1).max() / 6
    yield from _shape(model, rows, quantiles, unit)
