"""Start and advance a kernel's chains in compiled programs, until they have mixed, and average them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twoway_jax.core import blocks
from twoway_jax.core.density import Density, Target, blamed_side
from twoway_jax.core.factor.arrow import Arrow, with_least_curvature
from twoway_jax.core.panel import Panel, Params, add
from twoway_jax.rules_of_thumb import LEAST_ESS, MOST_R_HAT
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs
from twoway_jax.runtime.progress import NoBar, bar
from twoway_jax.samplers import mixing
from twoway_jax.samplers.group_mh import GroupMH
from twoway_jax.samplers.kernel import Anchor, Draw, Kernel, carry
from twoway_jax.samplers.nuts import WhitenedNUTS
from twoway_jax.samplers.paper_mh import PaperMH
from twoway_jax.samplers.settings import MH, NUTS, Sampler

CHUNK = 50
# Past this, one chain's rows fill the cache and the cores, and vectorising over chains only costs memory.
_MOST_CELLS_TO_VECTORISE = 2_000
_HEADROOM = 40.0
_FIRST_CHECK = 200
_CELLS_PER_CALL = 50_000_000  # a few seconds' work, so that the progress bar moves and an interrupt is heard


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


class Draws(NamedTuple):
    """The kept draws, each (chains, draws, ...)."""

    common: np.ndarray
    gradient: np.ndarray  # of the log posterior, for the control variates
    stats: dict[str, np.ndarray]
    effects: dict[str, np.ndarray] | None  # side -> (chains, draws, d, G), with `keep_effects`

    @property
    def controlled(self) -> np.ndarray:
        return mixing.controlled(self.common, self.gradient)


@dataclass(frozen=True)
class ChainSetup:
    """All that the chains depend on. Running them twice gives the same draws, so the effects need not be stored."""

    target: Target
    sampler: Sampler
    panel: Panel
    mode: Params
    arrow: Arrow  # at the mode
    pilot: Params
    key: np.ndarray


def _random_starts(key: np.ndarray, n_chains: int, n_common: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts up to two standard errors from the mode, so that R-hat sees chains that do not mix; and raw keys."""
    rng = np.random.default_rng(np.asarray(key))
    return rng.uniform(-2, 2, (n_chains, n_common)), rng.integers(2**32, size=(n_chains, 2), dtype=np.uint32)


class _Run:
    """Chains under way."""

    def __init__(self, setup: ChainSetup) -> None:
        self.panel, self.plan, self.bar = setup.panel, ChainPlan.of(setup.target, setup.sampler), NoBar()
        starts = _random_starts(setup.key, self.plan.chains, setup.mode.common.shape[-1])
        self.start, self.progress = begin(self.plan, self.panel, setup.mode, setup.arrow, setup.pilot, *starts)
        self.n_steps, self.lost = 0, False

    def advance(self, n_steps: int, at_once: int = CHUNK) -> Iterator[Draw]:
        """The next draws, in pieces (chains, draws, ...). It ends early once the chains have run away."""
        at_once = max(1, min(at_once, _CELLS_PER_CALL // (self.panel.y.size * self.plan.chains)))
        last = self.n_steps + n_steps
        while self.n_steps < last and not self.lost:
            count = min(at_once, last - self.n_steps)
            self.progress, draws = advance(
                self.plan, self.panel, self.start, self.progress, np.int64(self.n_steps), np.int64(count)
            )
            self.n_steps += count
            self.bar.update(count)
            draws = jax.tree.map(lambda values, kept=count: np.asarray(values)[:kept].swapaxes(0, 1), draws)
            self.lost = bool((draws.stats["lp"] > np.asarray(self.start.ceiling)).any())
            yield draws

    def warm_up(self) -> None:
        for _ in self.advance(self.plan.kernel.warmup):
            pass


def has_mixed(draws: np.ndarray) -> bool:
    """Whether R-hat and the effective sample size of every parameter pass."""
    return bool(np.all(mixing.r_hat(draws) < MOST_R_HAT) and np.all(mixing.effective_size(draws) >= LEAST_ESS))


def sample(setup: ChainSetup, progress: bool = False) -> tuple[Params, Draws | None, jax.Array | None]:
    """The posterior mean and the draws; or if the chains ran away, the mode and how far each unit's prior climbed."""
    sampler, pieces, effects, n_kept = setup.sampler, [], [], 0
    n_effects = sum(values.size for values in setup.mode.effects.values())
    sampler.check_room(setup.mode.common.size, n_effects, setup.panel.y.size)
    goal = sampler.draws or min(_FIRST_CHECK, sampler.max_draws)
    run = _Run(setup)
    with bar("Sampling", "draws", run.plan.kernel.warmup + goal, progress) as run.bar:
        run.warm_up()
        while n_kept < goal:
            for piece in run.advance(goal - n_kept, 1 if sampler.keep_effects else CHUNK):
                pieces.append(piece)
                if sampler.keep_effects:
                    effects.append(jax.device_get(run.progress.states.params.effects))
            if run.lost:
                return setup.mode, None, prior_gains(run.plan, run.panel, run.start, run.progress.states.params)
            draws, n_kept = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *pieces), goal
            if sampler.draws is None and not has_mixed(draws.common):
                goal = min(goal + max(CHUNK, goal // 4), sampler.max_draws)
                run.bar.total = run.plan.kernel.warmup + goal
    kept_effects = jax.tree.map(lambda *parts: np.stack(parts, 1), *effects) if effects else None
    result = Draws(draws.common, draws.gradient, draws.stats, kept_effects)
    sums = Params(result.common.sum((-3, -2)), run.progress.effect_sums)
    common, n_draws = result.controlled.mean((-3, -2)), np.float64(n_kept * sampler.chains)
    return mean_params(run.plan, setup.panel, run.start, sums, common, n_draws), result, None


def precompile(setup: ChainSetup) -> None:
    """Call the programs that `sample` spends its compilation on."""
    run = _Run(setup)
    advance(run.plan, run.panel, run.start, run.progress, np.int64(0), np.int64(0))
    mean_params(run.plan, run.panel, run.start, setup.mode, setup.mode.common, np.float64(1))


def replay(setup: ChainSetup, n_draws: int) -> Iterator[Params]:
    """Run the chains again, and give each kept draw of all of θ, stacked over the chains."""
    run = _Run(setup)
    run.warm_up()
    for _ in run.advance(n_draws, 1):
        yield run.progress.states.params
