"""The split-panel jackknife: halving the periods doubles the bias from the unit effects, and likewise the reverse."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.averages.question import AverageSettings
from twoway_jax.core.averaging import Request, plain_average
from twoway_jax.core.density import Target
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.core.pruning import prune, unpruned
from twoway_jax.errors import Caution, TwowayError, listing
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.mle import CorrectedResult, LikelihoodResult, MaximumLikelihood, group_notes
from twoway_jax.estimators.method import Averages, Record, pack_params, unpack_params
from twoway_jax.preparation.first_fit import FirstFit, why_no_maximum
from twoway_jax.preparation.options import Options
from twoway_jax.problem.halving import Axis, halving_axes
from twoway_jax.problem.placement import padded
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import MOST_DISAGREEMENT, MOST_SHARE_OF_ESTIMATE
from twoway_jax.runtime.compiled import compiled
from twoway_jax.runtime.memory import check_fits
from twoway_jax.solvers.newton import maximise
from twoway_jax.solvers.rank import is_sound

DEFAULT_SPLITS = 5
_BYTES_PER_CELL = 8  # for the masks of two halves, and their copies


class Splitting(NamedTuple):
    """How the jackknife halves the panel."""

    model: Model
    n_splits: int  # of each axis that is halved at random
    by_unit_length: bool  # without a time column, each unit's own rows are halved
    sides: tuple[str, ...]  # what is halved: the periods, the units, or one of the `nodes`


@dataclass(frozen=True, eq=False)
class Halving:
    """What is halved in one problem."""

    splitting: Splitting
    axes: list[Axis]
    nodes: dict[str, np.ndarray]  # (S, C) codes of the columns that are halved and are no side of the layout


class Half(NamedTuple):
    """The fit of one half of the panel."""

    member: np.ndarray  # (S, C)
    params: Params
    share: float  # the jackknife is θ + Σ share (θ − the half's θ)


def _halves(rank: Array, size: Array) -> list[Array]:
    """The two halves share the middle one of an odd number, so that they are equally long."""
    return [rank < (size + 1) // 2, rank >= size // 2]


@compiled
def _members(spec: Splitting, panel: Panel, mle: Params, key: Array) -> Array:
    """(halves, S, C): two for the periods, and two for each random split of anything else."""
    model, layout, rows, members = spec.model, panel.layout, panel.averaged.astype(float), []
    loglik = model.loglik(panel.y, panel.index(model, mle), model.split(mle.common)[1], panel.columns)
    for number, side in enumerate(spec.sides):
        filled = layout.sum(side, rows) > 0
        if side == PERIOD:
            size = layout.spread(UNIT, layout.sum(UNIT, rows)) if spec.by_unit_length else filled.sum()
            members += _halves(layout.spread(PERIOD, jnp.cumsum(filled) - 1), size)
            continue
        # Lots are dealt in the order of the groups' log-likelihoods, so that their names do not matter.
        place = jnp.argsort(jnp.argsort(jnp.where(filled, panel.group_sum(side, loglik), jnp.inf)))
        place += 0 if side == UNIT else number << 24
        lots = jax.vmap(lambda lot: jax.random.uniform(jax.random.fold_in(key, lot), (spec.n_splits,)))(place)
        ranks = jnp.argsort(jnp.argsort(jnp.where(filled, lots.T, jnp.inf)))
        members += [half for rank in ranks for half in _halves(layout.spread(side, rank), filled.sum())]
    return jnp.stack([jnp.broadcast_to(member, rows.shape) for member in members])


def _with_nodes(panel: Panel, nodes: dict[str, Any]) -> Panel:
    further: Any = panel.layout.further | {side: np.broadcast_to(codes, panel.y.shape) for side, codes in nodes.items()}
    sizes = (*panel.layout.sizes, *((side, padded(int(codes.max()) + 1)) for side, codes in nodes.items()))
    return replace(panel, layout=replace(panel.layout, further=further, sizes=sizes))


def _half_panel(model: Model, panel: Panel, member: np.ndarray, common: Array) -> tuple[Panel, Params]:
    """The given rows as a panel of their own, pruned anew, and a starting point."""
    status: Any = np.where(member, unpruned(panel), Status.EMPTY).astype(np.int8)
    return prune(model, replace(panel, status=status), common)


def _halving(options: Options, problem: Problem) -> Halving:
    sample, n_splits = problem.sample, int(options.splits or DEFAULT_SPLITS)
    axes = halving_axes(problem)
    if options.splits is not None and all(axis.in_order for axis in axes):
        raise TwowayError("`splits` has no meaning without time effects: only they call for halves of the units.")
    check_fits(f"`splits={n_splits:,}`", _BYTES_PER_CELL * n_splits * len(axes) * problem.panel.y.size)
    sides = tuple(
        PERIOD if axis.in_order else UNIT if axis.name == sample.unit_name else f"node{place}"
        for place, axis in enumerate(axes)
    )
    nodes = {
        side: problem.placement.table(axis.codes).astype(np.int32)
        for side, axis in zip(sides, axes, strict=True)
        if side not in (UNIT, PERIOD)
    }
    splitting = Splitting(problem.model, n_splits, sample.time_name is None, sides)
    return Halving(splitting, axes, nodes)


def _pairs(halving: Halving) -> list[tuple[Axis, float]]:
    """For each pair of halves, its axis and each one's share."""
    counts = [1 if axis.in_order else halving.splitting.n_splits for axis in halving.axes]
    return [
        (axis, 0.5 * axis.weight / count)
        for axis, count in zip(halving.axes, counts, strict=True)
        for _ in range(count)
    ]


def _combine(whole: np.ndarray, halves: list[Half], values: list[np.ndarray]) -> np.ndarray:
    return whole + sum(half.share * (whole - value) for half, value in zip(halves, values, strict=True))


def _errors(result: LikelihoodResult) -> np.ndarray:
    """Of the MLE. A quasi-likelihood's J has no scale, so there they come from a sandwich over the units."""
    if not result.problem.model.family.quasi:
        return np.asarray(np.linalg.norm(np.asarray(result.mle.arrow.common_root), axis=1))
    sample = result.problem.sample
    weights = sample.weights.values
    return np.array([np.linalg.norm(np.bincount(sample.unit, weights * rows)) for rows in result.influence().rows()])


def _disagreement(result: "JackknifeResult") -> list[str]:
    """The halves must be alike. Trends, and variables that move in one half alone, make them differ by far."""
    problem, mle = result.problem, np.asarray(result.mle.params.common)
    errors = _errors(result)
    first, second = (np.array([half.params.common for half in result.halves[start::2]]) for start in (0, 1))
    gaps = np.abs(first - second) / (2 * errors)  # each half has twice the variance
    moved = np.abs(result.coef - mle) > np.maximum(errors, MOST_SHARE_OF_ESTIMATE * np.abs(mle))
    # A lag's MLE can rightly be off by its whole size.
    slopes = moved[: len(mle) - problem.model.n_extras].reshape(problem.model.index_dim, len(problem.terms))
    slopes[:, problem.dynamic_columns] = False
    if not len(wild := np.flatnonzero(moved | (gaps.max(0) > MOST_DISAGREEMENT))):
        return []
    described = (
        f"{problem.names[term]} is {first[pair, term]:.3g} and {second[pair, term]:.3g} in the halves of "
        f"{_pairs(result.method.halving)[pair][0].name}, and {mle[term]:.3g} in the whole"
        for term, pair in zip(wild, gaps.argmax(0)[wild], strict=True)
    )
    text = (
        f"The jackknife's halves disagree with each other or with the whole panel ({listing(described, 3)}). It "
        "assumes that they are alike, so do not rely on these estimates: use method='auto' or 'analytical'."
    )
    return [Caution(text, "The jackknife's halves disagree, so its estimates are unreliable.")]


@dataclass(frozen=True, eq=False)
class JackknifeResult(CorrectedResult):
    """The MLE, extrapolated from its values in halves of the panel."""

    method: "Jackknife"
    halves: list[Half]

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        def plain(panel: Panel, params: Params) -> np.ndarray:
            return np.array([plain_average(one.spec, panel, params, one.data, one.member) for one in requests])

        model, panel, mle = self.problem.model, self.problem.panel, self.mle.params
        in_halves = [plain(_half_panel(model, panel, half.member, mle.common)[0], half.params) for half in self.halves]
        return super().average(requests, settings)._replace(values=_combine(plain(panel, mle), self.halves, in_halves))

    def notes(self) -> list[str]:
        problem, splitting, notes = self.problem, self.method.halving.splitting, _disagreement(self) + group_notes(self)
        if PERIOD in splitting.sides and splitting.by_unit_length:
            notes.append("Without a time column, the jackknife halves each unit's rows in the order of the data.")
        elif PERIOD in splitting.sides and problem.median_length < 0.75 * len(problem.sample.period_labels):
            text = "Most units miss many periods, so halving the periods may not halve them: prefer analytical."
            notes.append(Caution(text))
        return notes

    def record(self) -> Record:
        rows = self.problem.placement.rows
        halves = [
            {"member": rows(half.member), "params": pack_params(self.problem, half.params), "share": half.share}
            for half in self.halves
        ]
        return super().record() | {"halves": halves}


@dataclass(frozen=True)
class Jackknife(MaximumLikelihood):
    """The split-panel jackknife of Fernández-Val and Weidner (2016)."""

    halving: Halving = field(kw_only=True, compare=False)

    name = "jackknife"
    title = "split-panel jackknife"
    takes = ("splits",)
    corrects = True
    result_type = JackknifeResult

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> "Jackknife":
        return cls(Target(problem.model), halving=_halving(options, problem))

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> JackknifeResult:
        model, panel, mle, pairs = self.target.model, first.problem.panel, first.mle.params, _pairs(self.halving)
        members, halves = _members(self.halving.splitting, _with_nodes(panel, self.halving.nodes), mle, key), []
        for number, member in enumerate(np.asarray(members)):
            found = maximise(model, *_half_panel(model, panel, member, mle.common))
            if not is_sound(model, found):
                raise Failure.HALF.error(
                    "The jackknife fails on one half of the panel.",
                    "Use method='analytical', which needs no halves. "
                    f"In that half: {' '.join(why_no_maximum(first.problem, found)).strip()}",
                )
            halves.append(Half(member, found.params, pairs[number // 2][1]))
        common: Any = _combine(np.asarray(mle.common), halves, [np.asarray(half.params.common) for half in halves])
        return self.conclude_refitted(first, mle._replace(common=common), halves=halves)  # type: ignore[no-any-return]

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> JackknifeResult:
        problem = first.problem
        halves = [
            Half(half["member"][problem.placement.source], unpack_params(problem, half["params"]), half["share"])
            for half in record["halves"]
        ]
        return cls.settle(options, problem).restored(record, first, halves=halves)  # type: ignore[no-any-return]
