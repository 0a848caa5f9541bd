"""The split-panel jackknife: halving the periods doubles the bias from the unit effects, and likewise the reverse."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.core.averaging import Request, plain_average
from twoway_jax.core.density import Target
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, Status
from twoway_jax.core.pruning import prune
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.method import (
    Averaged,
    Averager,
    Estimate,
    Failure,
    Fitted,
    Method,
    Recipe,
    Record,
    Solved,
    Task,
)
from twoway_jax.estimators.mle import MLE
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.steps import conclude_refitted
from twoway_jax.estimators.stored import pack_params, unpack_params
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled
from twoway_jax.solvers.identification import is_sound
from twoway_jax.solvers.newton import maximise

DEFAULT_SPLITS = 5


class Splitting(NamedTuple):
    model: Model
    n_unit_splits: int
    by_unit_length: bool  # without a time column, each unit's own rows are halved


class Half(NamedTuple):
    member: np.ndarray  # (S, C)
    params: Params
    share: float  # the jackknife is θ + Σ share (θ − the half's θ)


def _halves(rank: Array, size: Array) -> list[Array]:
    """The two halves share the middle one of an odd number, so that they are equally long."""
    return [rank < (size + 1) // 2, rank >= size // 2]


@compiled
def _members(spec: Splitting, panel: Panel, mle: Params, key: Array) -> Array:
    """(halves, S, C): first the periods' two, then two for each random split of the units."""
    layout, rows, members = panel.layout, panel.averaged.astype(float), []
    lengths, filled = layout.sum(UNIT, rows), layout.sum(PERIOD, rows) > 0
    if UNIT in layout.sides:
        size = layout.spread(UNIT, lengths) if spec.by_unit_length else filled.sum()
        members += _halves(layout.spread(PERIOD, jnp.cumsum(filled) - 1), size)
    if PERIOD in layout.sides:
        # Lots are dealt in the order of the units' log-likelihoods, so that their names do not matter.
        model, n_units = spec.model, jnp.sum(lengths > 0)
        loglik = model.loglik(panel.y, panel.index(model, mle), model.split(mle.common)[1], panel.columns)
        place = jnp.argsort(jnp.argsort(jnp.where(lengths > 0, panel.group_sum(UNIT, loglik), jnp.inf)))
        lots = jax.vmap(lambda own: jax.random.uniform(jax.random.fold_in(key, own), (spec.n_unit_splits,)))(place)
        ranks = jnp.argsort(jnp.argsort(jnp.where(lengths > 0, lots.T, jnp.inf)))
        members += [half for rank in ranks for half in _halves(layout.spread(UNIT, rank), n_units)]
    return jnp.stack([jnp.broadcast_to(member, rows.shape) for member in members])


def _half_panel(model: Model, panel: Panel, member: np.ndarray, common: Array) -> tuple[Panel, Params]:
    """The given rows as a panel of their own, pruned anew, and a starting point."""
    present = member & (np.asarray(panel.status) != Status.EMPTY)
    return prune(model, replace(panel, status=np.where(present, Status.KEPT, Status.EMPTY).astype(np.int8)), common)  # type: ignore[arg-type]


def _plan(method: Method, options: Options, problem: Problem) -> Recipe:
    sample = problem.sample
    problem.devices.one_host_only("The jackknife")
    if UNIT in sample.sides and sample.calendar is None and sample.time_name is not None:
        raise TwowayError(f"The jackknife halves the periods, so it needs their order. {sample.calendar_problem}")
    if options.splits is not None and sample.sides == (UNIT,):
        raise TwowayError("`splits` has no meaning without time effects: only they call for halves of the units.")
    splitting = Splitting(problem.model, int(options.splits or DEFAULT_SPLITS), sample.time_name is None)
    return Recipe(method, Target(problem.model), splitting)


def _combine(whole: np.ndarray, halves: list[Half], values: list[np.ndarray]) -> np.ndarray:
    return whole + sum(half.share * (whole - value) for half, value in zip(halves, values, strict=True))


def _estimate(recipe: Recipe, task: Task) -> Estimate:
    spec, panel, mle = recipe.settings, task.panel, task.mle.params
    n_period_halves, halves, sound, failed = 2 * (UNIT in panel.layout.sides), [], True, None
    for number, member in enumerate(np.moveaxis(np.asarray(_members(spec, panel, mle, task.key)), -3, 0)):
        found = maximise(spec.model, *_half_panel(spec.model, panel, member, mle.common))
        halves.append(Half(member, found.params, 0.5 if number < n_period_halves else 0.5 / spec.n_unit_splits))
        sound &= is_sound(spec.model, found)
        failed = failed or (None if np.all(sound) else found)
    common: Any = _combine(np.asarray(mle.common), halves, [np.asarray(half.params.common) for half in halves])
    return conclude_refitted(
        recipe, task, mle._replace(common=common), {Failure.HALF: sound}, culprit=failed, own=halves
    )


def _averager(solved: Solved) -> Averager:
    halves, at_estimate = solved.estimate.own, MLE.averager(solved)
    panels = [
        _half_panel(solved.recipe.target.model, solved.panel, half.member, solved.mle.common)[0] for half in halves
    ]

    def corrected(request: Request, bias_rows: str) -> Averaged:
        def plain(panel: Panel, params: Params) -> np.ndarray:
            return np.asarray(plain_average(request.spec, panel, params, request.data, request.member))

        values = [plain(panel, half.params) for panel, half in zip(panels, halves, strict=True)]
        return at_estimate(request, bias_rows)._replace(value=_combine(plain(solved.panel, solved.mle), halves, values))

    return corrected


def _notes(fitted: Fitted) -> list[str]:
    problem = fitted.problem
    if UNIT in problem.sample.sides and fitted.recipe.settings.by_unit_length:
        return ["Without a time column, the jackknife halves each unit's rows in the order of the data."]
    if UNIT in problem.sample.sides and problem.median_length < 0.75 * len(problem.sample.period_labels):
        return ["Most units miss many periods, so halving the periods may not halve them: prefer analytical."]
    return []


def _store(fitted: Fitted) -> Record:
    problem = fitted.problem
    halves = [
        {
            "member": problem.placement.rows(half.member),
            "params": pack_params(problem, half.params),
            "share": half.share,
        }
        for half in fitted.estimate.own
    ]
    return MLE.store(fitted) | {"halves": halves}


def _restore(record: Record, recipe: Recipe, problem: Problem, options: Options) -> tuple[Recipe, Estimate]:
    recipe, estimate = MLE.restore(record, _plan(recipe.method, options, problem), problem, options)
    halves = [
        Half(half["member"][problem.placement.source], unpack_params(problem, half["params"]), half["share"])
        for half in record["halves"]
    ]
    return recipe, estimate._replace(own=halves)


JACKKNIFE = replace(
    MLE,
    name="jackknife",
    title="split-panel jackknife",
    takes=("splits",),
    plan=_plan,
    estimate=_estimate,
    averager=_averager,
    store=_store,
    restore=_restore,
    notes=_notes,
    corrects=True,
)
