"""`study`: a Monte Carlo study of any set of estimators on one design."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from twoway_jax.errors import check_count, check_flag
from twoway_jax.families import Family
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.runtime.memory import check_fits
from twoway_jax.runtime.progress import bar, wants_progress
from twoway_jax.simulation.batches import Runner
from twoway_jax.simulation.contenders import DEFAULT_ESTIMATORS, Contender, read_estimators
from twoway_jax.simulation.designs import Design
from twoway_jax.simulation.networks import NetworkDesign
from twoway_jax.simulation.records import Checkpoint, Records
from twoway_jax.simulation.report import Study
from twoway_jax.simulation.singly import Quantities


@dataclass(frozen=True)
class Plan:
    """A study whose arguments have been checked. See `study`."""

    design: Design
    contenders: dict[str, Contender]
    replications: int
    seed: int
    ape: bool
    population: bool
    level: bool = False

    @classmethod
    def of(
        cls,
        family: str | Family,
        estimators: Mapping[str, Mapping[str, Any]] | None = None,
        replications: int = 500,
        seed: int = 0,
        ape: bool = True,
        population: bool = True,
        level: bool = False,
        network: bool = False,
        **parameters: Any,
    ) -> "Plan":
        check_count("replications", replications, 2)
        check_count("seed", seed, 0)
        for name, value in (("ape", ape), ("population", population), ("level", level), ("network", network)):
            check_flag(name, value)
        design = (NetworkDesign if network else Design).of(family, **parameters)
        contenders = read_estimators(design, DEFAULT_ESTIMATORS if estimators is None else estimators)
        check_fits(f"`replications={replications:,}`", 64 * int(replications) * len(contenders) * len(design.coef))
        return cls(design, contenders, int(replications), int(seed), bool(ape), bool(population), bool(level))

    @property
    def settings(self) -> dict[str, Any]:
        """All that a replication's results depend on."""
        estimators = [[label, contender.describe()] for label, contender in self.contenders.items()]
        choices = {"seed": self.seed, "ape": self.ape, "population": self.population} | (
            {"level": True} if self.level else {}
        )
        return asdict(self.design) | {"estimators": estimators} | choices

    @in_float64
    def runner(self) -> Runner:
        """This refuses the estimators that do not suit the design."""
        return Runner.of(
            self.design,
            self.contenders,
            self.seed,
            self.replications,
            Quantities(self.ape, self.level, self.population),
        )

    @in_float64
    def run(self, progress: bool, checkpoint: str | os.PathLike | None = None, title: str = "Study") -> Study:
        store = None if checkpoint is None else Checkpoint(checkpoint, self.settings)
        parts = [] if store is None else store.read()
        done, total = sum(len(part.truth) for part in parts), self.replications
        if done < total:
            runner = self.runner()
            with bar(title, "panels", total - done, progress) as shown:
                for first in range(done, total, runner.size):
                    parts.append(runner.run(first))
                    if store is not None:
                        store.write(parts)
                    shown.update(min(runner.size, total - first))
        return Study(self.design, tuple(self.contenders), Records.joined(parts, total), self.level)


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
    plan = Plan.of(family, estimators, replications, seed, ape, population, level, network, **sizes, **parameters)
    return plan.run(wants_progress(progress), checkpoint)
