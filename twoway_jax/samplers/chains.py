"""The compiled programs that start and advance a kernel's chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.density import Density, Target, blamed_side
from twoway_jax.core.factor.arrow import Arrow, with_least_curvature
from twoway_jax.core.panel import Panel, Params, add
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs
from twoway_jax.samplers.group_mh import GroupMH
from twoway_jax.samplers.kernel import Anchor, Draw, Kernel, carry
from twoway_jax.samplers.nuts import WhitenedNUTS
from twoway_jax.samplers.paper_mh import PaperMH
from twoway_jax.samplers.settings import MH, NUTS, Sampler

CHUNK = 50
# Past this, one chain's rows fill the cache and the cores, and vectorising over chains only costs memory.
_MOST_CELLS_TO_VECTORISE = 2_000
_HEADROOM = 40.0


class ChainPlan(NamedTuple):
    """What the chains' programs are compiled for."""

    target: Target
    kernel: Kernel
    chains: int

    @classmethod
    def of(cls, target: Target, sampler: Sampler) -> "ChainPlan":
        settings: dict[str, Any] = {} if sampler.warmup is None else {"warmup": int(sampler.warmup)}
        kernel: Kernel = GroupMH(**settings)
        if isinstance(sampler, NUTS):
            kernel = WhitenedNUTS(target_accept=sampler.target_accept, **settings)
        elif isinstance(sampler, MH) and sampler.blocking == "paper":
            kernel = PaperMH(**settings)
        return cls(target._replace(as_prior=True), kernel, int(sampler.chains))


class Start(NamedTuple):
    """What stays fixed along the chains."""

    anchor: Anchor
    pilot: Params  # the MLE, for the expected form
    terms_at_mode: Array  # (G,) the units' terms of the log prior
    ceiling: Array  # a log posterior above this marks a chain that has left the mode's basin
    keys: Array  # (chains, 2)


class Progress(NamedTuple):
    """Where the chains stand between two calls."""

    states: Any  # the kernel's, stacked over the chains
    effect_sums: dict[str, Array]  # side -> (d, G), over the chains and their kept draws


def _over_chains(panel: Panel, function: Callable[[Any], Any], chains: Any) -> Any:
    return jax.vmap(function)(chains) if panel.y.size <= _MOST_CELLS_TO_VECTORISE else lax.map(function, chains)


@compiled
def begin(
    plan: ChainPlan, panel: Panel, mode: Params, arrow: Arrow, pilot: Params, offsets: Array, keys: Array
) -> tuple[Start, Progress]:
    """Start the chains around the penalised `mode`, whose factor `arrow` is."""
    density, sides = Density.of(plan.target, panel, pilot), panel.layout.sides
    model, long_side = plan.target.model, sides[0]
    floored = with_least_curvature(arrow, panel, model)
    roots = {long_side: floored.long_root}
    for side in sides[1:]:
        roots[side] = blocks.inverse_root(panel.layout.information(side, arrow.curvature), panel.free[side])

    def side_terms(effects: dict[str, Array]) -> tuple[dict[str, Array], tuple[Array, Array]]:
        rows = density.rows_at(Params(mode.common, effects))
        levels = density.group_terms(rows, blamed_side(panel)), density.total(rows, mode.common)
        return {side: density.side_term(rows, side) for side in sides}, levels

    gradients, (terms, value) = jax.jacrev(side_terms, has_aux=True)(mode.effects)
    anchor = Anchor(mode, floored, roots, gradients)
    # The penalised mode lies below the posterior's, by more the more groups there are and the flatter they are.
    slack = jnp.maximum(-blocks.log_determinant(arrow.long_block, panel.free[long_side]), 0.1).sum()
    states = _over_chains(panel, lambda start: plan.kernel.begin(density, anchor, *start), (offsets, keys))
    start = Start(anchor, pilot, terms, value + slack + _HEADROOM, keys)
    return start, Progress(states, jax.tree.map(jnp.zeros_like, mode.effects))


@compiled_for_long_runs
def advance(
    plan: ChainPlan, panel: Panel, start: Start, progress: Progress, first: Array, count: Array
) -> tuple[Progress, Draw]:
    """Make the steps `first` to `first + count`, at most CHUNK of them. The draws are (CHUNK, chains, ...).

    A step's random numbers depend on its number alone, so the chain does not depend on how it is cut into calls.
    """
    density = Density.of(plan.target, panel, start.pilot)

    @jax.jit
    def step_all(states: Any, number: Array) -> tuple[Any, Draw]:
        # The generators are keyed ciphers, so keys that merely count give independent streams.
        counter = jnp.array([0, 1], jnp.uint32) * number.astype(jnp.uint32)

        def step(chain: tuple[Any, Array]) -> tuple[Any, Draw]:
            return plan.kernel.step(density, start.anchor, chain[0], chain[1] + counter, number)

        return _over_chains(panel, step, (states, start.keys))

    def record(place: Array, state: tuple[Progress, Draw]) -> tuple[Progress, Draw]:
        (states, sums), draws = state
        states, draw = step_all(states, first + place)
        effects = jax.tree.map(lambda values: values.sum(0), states.params.effects)
        sums = add(sums, effects, first + place >= plan.kernel.warmup)
        return Progress(states, sums), jax.tree.map(lambda all_, one: all_.at[place].set(one), draws, draw)

    shapes = jax.eval_shape(step_all, progress.states, first)[1]
    blank = jax.tree.map(lambda shape: jnp.zeros((CHUNK, *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(0, count, record, (progress, blank))


@compiled
def prior_gains(plan: ChainPlan, panel: Panel, start: Start, params: Params) -> Array:
    """(G,) the most that each unit's log prior has gained over the mode in any chain: who is behind a runaway."""
    density = Density.of(plan.target, panel, start.pilot)
    terms = lax.map(lambda point: density.group_terms(density.rows_at(point), blamed_side(panel)), params)
    return terms.max(0) - start.terms_at_mode


@compiled
def mean_params(plan: ChainPlan, panel: Panel, start: Start, sums: Params, common: Array, n_draws: Array) -> Params:
    """The draws' mean from their sums, moved to the given common parameters with the effects carried along."""
    mean, arrow = jax.tree.map(lambda total: total / n_draws, sums), start.anchor.arrow
    identity_root = arrow._replace(common_root=jnp.eye(len(common)))
    return add(mean, carry(Density.of(plan.target, panel, start.pilot), identity_root, common - mean.common))
