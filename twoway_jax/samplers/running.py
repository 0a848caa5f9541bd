"""Run the chains until they have mixed, and average them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from twoway_jax.core.density import Target
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.panel import Panel, Params
from twoway_jax.rules_of_thumb import LEAST_ESS, MOST_R_HAT
from twoway_jax.runtime.progress import NoBar, bar
from twoway_jax.samplers import chains, mixing
from twoway_jax.samplers.chains import CHUNK, ChainPlan
from twoway_jax.samplers.kernel import Draw
from twoway_jax.samplers.settings import Sampler

_FIRST_CHECK = 200
_CELLS_PER_CALL = 50_000_000  # a few seconds' work, so that the progress bar moves and an interrupt is heard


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
        self.start, self.progress = chains.begin(self.plan, self.panel, setup.mode, setup.arrow, setup.pilot, *starts)
        self.n_steps, self.lost = 0, False

    def advance(self, n_steps: int, at_once: int = CHUNK) -> Iterator[Draw]:
        """The next draws, in pieces (chains, draws, ...). It ends early once the chains have run away."""
        at_once = max(1, min(at_once, _CELLS_PER_CALL // (self.panel.y.size * self.plan.chains)))
        last = self.n_steps + n_steps
        while self.n_steps < last and not self.lost:
            count = min(at_once, last - self.n_steps)
            self.progress, draws = chains.advance(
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
                return setup.mode, None, chains.prior_gains(run.plan, run.panel, run.start, run.progress.states.params)
            draws, n_kept = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *pieces), goal
            if sampler.draws is None and not has_mixed(draws.common):
                goal = min(goal + max(CHUNK, goal // 4), sampler.max_draws)
                run.bar.total = run.plan.kernel.warmup + goal
    kept_effects = jax.tree.map(lambda *parts: np.stack(parts, 1), *effects) if effects else None
    result = Draws(draws.common, draws.gradient, draws.stats, kept_effects)
    sums = Params(result.common.sum((-3, -2)), run.progress.effect_sums)
    common, n_draws = result.controlled.mean((-3, -2)), np.float64(n_kept * sampler.chains)
    return chains.mean_params(run.plan, setup.panel, run.start, sums, common, n_draws), result, None


def precompile(setup: ChainSetup) -> None:
    """Call the programs that `sample` spends its compilation on."""
    run = _Run(setup)
    chains.advance(run.plan, run.panel, run.start, run.progress, np.int64(0), np.int64(0))
    chains.mean_params(run.plan, run.panel, run.start, setup.mode, setup.mode.common, np.float64(1))


def replay(setup: ChainSetup, n_draws: int) -> Iterator[Params]:
    """Run the chains again, and give each kept draw of all of θ, stacked over the chains."""
    run = _Run(setup)
    run.warm_up()
    for _ in run.advance(n_draws, 1):
        yield run.progress.states.params
