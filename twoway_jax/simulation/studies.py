"""`study`: a Monte Carlo study of any set of estimators on one design."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twoway_jax.errors import check_count, check_flag
from twoway_jax.families import Family
from twoway_jax.runtime.compiled import in_float64, many_fits
from twoway_jax.runtime.memory import check_fits
from twoway_jax.runtime.progress import bar, wants_progress
from twoway_jax.simulation.designs import PanelDesign
from twoway_jax.simulation.estimators import DEFAULT_ESTIMATORS, read_estimators
from twoway_jax.simulation.networks import NetworkDesign
from twoway_jax.simulation.records import Checkpoint, Records
from twoway_jax.simulation.replications import Runner
from twoway_jax.simulation.report import Study
from twoway_jax.simulation.scenario import Balanced, Scenario

_BETWEEN_CHECKPOINTS = 25  # replications


def balanced(
    family: str | Family,
    ape: bool = True,
    population: bool = True,
    level: bool = False,
    network: bool = False,
    **parameters: Any,
) -> Balanced:
    """The scenario that the arguments of `study` describe."""
    for name, value in (("ape", ape), ("population", population), ("level", level), ("network", network)):
        check_flag(name, value)
    design = (NetworkDesign if network else PanelDesign).of(family, **parameters)
    return Balanced(design, bool(ape), bool(level), bool(population))


@dataclass(frozen=True)
class Plan:
    """A study whose arguments have been checked. See `study`."""

    runner: Runner
    replications: int

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        estimators: Mapping[str, Mapping[str, Any]] | None = None,
        replications: int = 500,
        seed: int = 0,
    ) -> "Plan":
        """The plan for these arguments of `study`."""
        check_count("replications", replications, 2)
        check_count("seed", seed, 0)
        studied = read_estimators(scenario, DEFAULT_ESTIMATORS if estimators is None else estimators)
        check_fits(f"`replications={replications:,}`", 128 * int(replications) * len(studied))
        return cls(Runner(scenario, studied, int(seed)), int(replications))

    @property
    def settings(self) -> dict[str, Any]:
        """All that a replication's results depend on."""
        scenario, estimators = self.runner.scenario, self.runner.estimators
        described = [[label, estimator.describe()] for label, estimator in estimators.items()]
        late = {key: value for key, value in scenario.settings.items() if key in ("ape", "population", "level")}
        early = {key: value for key, value in scenario.settings.items() if key not in late}
        return (
            early | {"estimators": described, "seed": self.runner.seed} | late
        )  # a checkpoint's name keeps this order

    @in_float64
    def run(self, progress: bool, checkpoint: str | os.PathLike | None = None, title: str = "Study") -> Study:
        """Run the replications that the checkpoint lacks."""
        store, runner = None if checkpoint is None else Checkpoint(checkpoint, self.settings), self.runner
        parts = [] if store is None else store.read()
        done, total = sum(len(part.truth) for part in parts), self.replications
        if done < total:
            runner.check()
            fits = sum(1 + one.bootstrap * one.iterations for one in runner.estimators.values())
            with bar(title, "panels", total - done, progress) as shown, many_fits(total * fits):
                for number in range(done, total):
                    parts.append(runner.run(number))
                    if store is not None and (not (number + 1) % _BETWEEN_CHECKPOINTS or number + 1 == total):
                        store.write(parts)
                    shown.update(1)
        quantities = tuple(runner.scenario.replication(runner.seed, 0).truth)
        return Study(runner.scenario, tuple(runner.estimators), quantities, Records.joined(parts, total))


def study(
    family: str | Family = "logit",
    n_units: int = 45,
    n_periods: int = 15,
    dynamic: bool = False,
    *,
    estimators: Mapping[str, Mapping[str, Any]] | None = None,
    replications: int = 500,
    seed: int = 0,
    ape: bool = True,
    level: bool = False,
    population: bool = True,
    network: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **parameters: str | float | Sequence[float],
) -> Study:
    """Fit each estimator to the panels `simulate(..., seed=seed, replication=r)`, for r = 0, 1, 2, ...

    Args:
        estimators: label -> options; by default the MLE and the default penalty. The options are `fit`'s method,
            correction, bandwidth, vcov, sampler, expected, splits, ridge and seed (replication r adds r to it); `ape`'s
            bias_rows; and `bootstrap`, a number of replications to refine by, with its `iterations`.
            A posterior runs one short chain unless its sampler says otherwise.
        ape: study the average partial effects too.
        level: study the mean outcome too, or the second category's share.
        population: judge them against the population's, with `ape(population=True)`'s errors. False judges them
            against each panel's own.
        network: draw the designs of `simulate_network`, with `n_units` nodes.
        progress: show a progress bar. By default, in a terminal or a notebook.
        checkpoint: a file that holds the finished replications. The same call resumes from it, and may ask for more.
        parameters: of the design; see `simulate`.
    """
    sizes = {"n_units": n_units, "n_periods": n_periods, "dynamic": dynamic}
    plan = Plan.of(
        balanced(family, ape, population, level, network, **sizes, **parameters), estimators, replications, seed
    )
    return plan.run(wants_progress(progress), checkpoint)
