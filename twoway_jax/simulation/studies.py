"""`study`: a Monte Carlo study, which takes any set of estimators through the steps of `tw.fit` on one design."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twoway_jax.api.fitting import fit_sample
from twoway_jax.api.result import Fit
from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.covariances.choice import check_vcov
from twoway_jax.errors import TwowayError, TwowayWarning, check_choice, check_count, check_flag
from twoway_jax.estimators.bootstrap.replications import check_sizes
from twoway_jax.estimators.failure_causes import Failure, cause_of
from twoway_jax.estimators.methods import CHOICES, method_of, problem_for
from twoway_jax.families import Family, as_family
from twoway_jax.inference.tidy import check_settings
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.runtime.compiled import in_float64, many_fits
from twoway_jax.runtime.memory import check_fits
from twoway_jax.runtime.progress import bar, wants_progress
from twoway_jax.samplers.settings import MH, NUTS, Sampler
from twoway_jax.simulation.designs import PanelDesign
from twoway_jax.simulation.networks import NetworkDesign
from twoway_jax.simulation.report import Checkpoint, Records, Study
from twoway_jax.simulation.scenario import Balanced, DrawnPanel, Scenario
from twoway_jax.simulation.sections import check_iterations, inside

_FIT_OPTIONS = ("method", "correction", "bandwidth", "vcov", "sampler", "seed", "expected", "splits", "ridge")
_MODEL_OPTIONS = ("formula", "family", "predetermined")  # in place of the design's own
_FURTHER_OPTIONS = ("bootstrap", "iterations", "bias_rows")
_SHORT_CHAINS = {"mh": MH(chains=1, warmup=40, draws=150), "nuts": NUTS(chains=1, warmup=100, draws=100)}
DEFAULT_ESTIMATORS: dict[str, dict[str, Any]] = {"Uncorrected": {"method": "mle"}, "Penalty": {"method": "penalty"}}
_TRIAL_PANELS = 20
# Of one panel, by the model and by whether weights are laid out as copies.
_FirstFits = dict[tuple[str, bool], FirstFit]
_BETWEEN_CHECKPOINTS = 25  # replications


def _fixed_length(sampler: str | Sampler) -> Sampler:
    if not isinstance(sampler, MH | NUTS):
        check_choice("sampler", sampler, _SHORT_CHAINS)
        return _SHORT_CHAINS[str(sampler)]
    if sampler.draws is None or sampler.keep_effects:
        raise TwowayError(
            "A study's chains have one fixed length and keep no effects: set `draws`, not `keep_effects`."
        )
    return sampler


@dataclass(frozen=True)
class StudiedEstimator:
    """The options of a fit, and of the bootstrap that may follow it."""

    options: Options
    bias_rows: str = "all"
    bootstrap: int = 0
    iterations: int = 1
    model: str = ""  # how its model departs from the design's

    @classmethod
    def of(cls, scenario: Scenario, given: Mapping[str, Any]) -> "StudiedEstimator":
        """The estimator that a user's options describe, on the scenario's model unless they name another."""
        for name in given:
            check_choice("option", name, _FIT_OPTIONS + _FURTHER_OPTIONS + _MODEL_OPTIONS)
        settings = {name: given[name] for name in _FIT_OPTIONS if name in given}
        check_choice("method", given.get("method", Options.method), CHOICES)
        if CHOICES[given.get("method", Options.method)].samples or "sampler" in given:
            settings["sampler"] = _fixed_length(given.get("sampler", "mh"))
        model = {name: given[name] for name in _MODEL_OPTIONS if name in given}
        settings = {"formula": scenario.formula} | scenario.options | settings | model
        settings["family"] = as_family(settings["family"])
        options = Options(**settings)
        bias_rows = given.get("bias_rows", "all")
        check_settings(method_of(options), AverageSettings(bias_rows=bias_rows))
        check_iterations(given)
        if "bootstrap" not in given:
            return cls(options, bias_rows, model=str(model or ""))
        if "vcov" in given:
            raise TwowayError("`vcov` has no meaning beside `bootstrap`, which gives the standard errors.")
        check_sizes(given["bootstrap"], given.get("iterations", 1), "bootstrap")
        return cls(options, bias_rows, int(given["bootstrap"]), int(given.get("iterations", 1)), str(model or ""))

    def describe(self) -> dict[str, str]:
        """All that its results depend on."""
        settings = {name: getattr(self.options, name) for name in _FIT_OPTIONS}
        settings |= {name: getattr(self, name) for name in _FURTHER_OPTIONS}
        return {name: str(value) for name, value in settings.items()} | ({"model": self.model} if self.model else {})


def read_estimators(scenario: Scenario, estimators: Any) -> dict[str, StudiedEstimator]:
    """A study's `estimators`, checked, by label."""
    example = '{"Penalty": {"method": "penalty"}}'
    if not isinstance(estimators, Mapping) or not estimators:
        raise TwowayError(f"`estimators` must map labels to options, as in {example}, not {estimators!r}.")
    studied = {}
    for label, given in estimators.items():
        if not isinstance(label, str) or not isinstance(given, Mapping):
            raise TwowayError(f"`estimators` must map labels to options, as in {example}, not {label!r} to {given!r}.")
        with inside(f"In the estimator {label!r}"):
            studied[label] = StudiedEstimator.of(scenario, given)
    return studied


@dataclass(frozen=True, eq=False)
class Runner:
    """What all of a study's replications share."""

    scenario: Scenario
    estimators: dict[str, StudiedEstimator]
    seed: int

    def _check(self, estimator: StudiedEstimator) -> None:
        options, reason = estimator.options, ""
        for number in range(_TRIAL_PANELS):
            try:
                sample = self.scenario.sample(options, self.scenario.replication(self.seed, number).data)
                problem = problem_for(options, sample)
            except TwowayError as error:
                reason = str(error)
                continue
            planned = method_of(options).plan(options, problem)
            check_vcov(options.vcov, planned.traits, problem)
            if estimator.bootstrap:
                require("bootstrap", Traits(problem, planned.traits))
            return
        raise TwowayError(f"None of the design's first {_TRIAL_PANELS} panels can be fitted. In the last: {reason}")

    def check(self) -> None:
        """Refuse the estimators that do not suit the design."""
        for label, estimator in self.estimators.items():
            with inside(f"In the estimator {label!r}"):
                self._check(estimator)

    def _fit(self, options: Options, model: str, draw: DrawnPanel, firsts: _FirstFits) -> Fit:
        """The estimators of one model share its sample and its MLE."""
        method = method_of(options)
        if (first := firsts.get((model, method.samples))) is not None:
            result, reason = method.run(options, first)
            return Fit(method.as_run(options, first, result), first, result, reason)
        sample = self.scenario.sample(options, draw.data)
        fit = fit_sample(options, sample)
        if fit._first.problem.sample is sample:  # a first stage would have added to it, and to the result
            firsts[model, method.samples] = fit._first
        return fit

    def _measured(
        self, estimator: StudiedEstimator, draw: DrawnPanel, number: int, firsts: _FirstFits
    ) -> tuple[np.ndarray, Failure, int]:
        """(4, quantities) with NaN for any that the fit lacks; the failure; and how many bootstrap panels failed."""
        options, blank = replace(estimator.options, seed=estimator.options.seed + number), np.full(4, np.nan)
        try:
            fit = self._fit(options, estimator.model, draw, firsts)
            if estimator.bootstrap:
                fit = fit.bootstrap(estimator.bootstrap, options.seed, iterations=estimator.iterations, progress=False)
            found = self.scenario.measure(fit, list(draw.truth), estimator.bias_rows)
            if not all(np.isfinite(found[key][:2]).all() for key in draw.truth if key in found):
                raise Failure.CURVATURE.error("An estimate or its standard error is not finite.")
        except TwowayError as error:
            return np.tile(blank[:, None], len(draw.truth)), cause_of(error), 0
        lost = int(fit.failures.sum()) if estimator.bootstrap else 0
        return np.array([found.get(key, blank) for key in draw.truth]).T, Failure.NONE, lost

    def run(self, number: int) -> Records:
        """One replication."""
        draw, firsts = self.scenario.replication(self.seed, number), _FirstFits()
        with warnings.catch_warnings(action="ignore", category=TwowayWarning):
            outcomes = [self._measured(estimator, draw, number, firsts) for estimator in self.estimators.values()]
        tables, failures, lost = map(np.array, zip(*outcomes, strict=True))
        parts = (np.array(list(draw.truth.values())), *tables.swapaxes(0, 1), failures, lost)
        return Records(*(part[None] for part in parts))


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
class StudyPlan:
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
    ) -> "StudyPlan":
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
        # A checkpoint's name keeps this order.
        return early | {"estimators": described, "seed": self.runner.seed} | late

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
    plan = StudyPlan.of(
        balanced(family, ape, population, level, network, **sizes, **parameters), estimators, replications, seed
    )
    return plan.run(wants_progress(progress), checkpoint)
