"""Run a study's estimators on one stack of simulated panels, through the steps that `tw.fit` takes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from twoway_jax.core.averaging import Request
from twoway_jax.core.panel import Panel
from twoway_jax.errors import TwowayError
from twoway_jax.estimators.fitting import make_recipe
from twoway_jax.estimators.method import Failure, Recipe, Solved, Task
from twoway_jax.estimators.options import Options
from twoway_jax.estimators.set_up import read_sample, set_up
from twoway_jax.estimators.steps import key_from
from twoway_jax.inference import bootstrap
from twoway_jax.inference.bootstrap import Errors, Refinement, Resampler
from twoway_jax.inference.covariance import settle_vcov
from twoway_jax.inference.effects import partial_effects
from twoway_jax.inference.stacks import fit_anew, repeat, repeat_requests, stack_size
from twoway_jax.problem.problem import Problem
from twoway_jax.simulation.contenders import Contender, about
from twoway_jax.simulation.designs import Design, Tables
from twoway_jax.simulation.records import LEVEL, Records

_TRIAL_PANELS = 20
# A sandwich's terms: the axes of the (T, N) table that a group spans, and a sign.
_SANDWICHES = {"id": ((-2,), 1.0), "time": ((-1,), 1.0)}
Sandwich = list[tuple[tuple[int, ...], float]]


def _template(design: Design, options: Options, seed: int) -> Problem:
    """The problem of the first panel that shows every parameter; the others differ from it in y and x alone."""
    reason = ""
    for replication in range(_TRIAL_PANELS):
        try:
            sample = read_sample(options, design.frame(design.draw(seed, replication)))
            # The data cannot show that a latent outcome's lag is one, but the default bandwidth depends on it.
            problem = set_up(options, replace(sample, dynamic_columns=tuple(range(len(design.lag_coef)))))
        except TwowayError as error:
            reason = str(error)
            continue
        if problem.names == list(design.coef.index):
            return problem
        reason = "Some category never occurs."
    raise TwowayError(f"None of the design's first {_TRIAL_PANELS} panels can be fitted. In the last: {reason}")


def _sandwich_terms(options: Options, problem: Problem, recipe: Recipe) -> Sandwich:
    """Empty for the model's own covariance."""
    kind, clusters = settle_vcov(options.vcov, recipe, problem.sample)
    if not set(clusters) <= set(_SANDWICHES):
        raise TwowayError(f"A study clusters by id, by time or by both, not by {' and '.join(clusters)}.")
    if kind == "hetero":
        return [((), 1.0)]
    return [_SANDWICHES[name] for name in clusters] + [((), -1.0)] * (len(clusters) == 2)


class _Entry(NamedTuple):
    contender: Contender
    recipe: Recipe
    sandwich: Sandwich
    resampler: Resampler | None


def _sandwich(entry: _Entry, panel: Panel, influence: jax.Array) -> np.ndarray:
    rows = np.asarray(influence)
    kept, total = np.asarray(panel.kept), np.zeros(len(rows))
    for axes, sign in entry.sandwich:
        n_groups = kept.any(axes, keepdims=True).sum((1, 2))
        total += sign * n_groups / (n_groups - 1) * (rows.sum(axes, keepdims=True) ** 2).sum((1, 2))
    return total


@dataclass(frozen=True, eq=False)
class Runner:
    """What all of a study's stacks share."""

    design: Design
    seed: int
    population: bool
    size: int
    problem: Problem
    panel: Panel  # stacked, like the requests
    requests: list[Request]
    entries: list[_Entry]

    @classmethod
    def of(
        cls, design: Design, contenders: dict[str, Contender], seed: int, count: int, ape: bool, population: bool
    ) -> "Runner":
        problem = _template(design, next(iter(contenders.values())).options, seed)
        size, requests, entries = stack_size(problem.panel, count), list(partial_effects(problem)) if ape else [], []
        for label, contender in contenders.items():
            try:
                recipe, resampler = make_recipe(contender.options, problem), None
                if contender.bootstrap:
                    bootstrap.check_possible(problem, recipe)
                    resampler = Resampler.of(problem, recipe, requests, contender.bias_rows, size)
                entries.append(
                    _Entry(contender, recipe, _sandwich_terms(contender.options, problem, recipe), resampler)
                )
            except TwowayError as error:
                raise about(label, error) from None
        panel, requests = repeat(problem.panel, size), repeat_requests(requests, size)
        return cls(design, seed, population, size, problem, panel, requests, entries)

    def _stacked(self, drawn: list[Tables]) -> tuple[Panel, np.ndarray]:
        """The panels, and the common parameters to start from."""
        problem, size = self.problem, self.size
        y = np.stack([tables.y.T.ravel() for tables in drawn])
        y = y if problem.sample.categories is None else np.searchsorted(np.array(problem.sample.categories), y)
        x = np.stack([tables.x[-len(problem.terms) :].swapaxes(1, 2) for tables in drawn])
        x = x.reshape(size, len(problem.terms), -1) - problem.centre[:, None]
        y_table, x_table = problem.placement.table(y).astype(self.panel.y.dtype), problem.placement.table(x)
        starts = np.stack([problem.model.start(own, len(problem.terms)) for own in y])
        return replace(self.panel, y=jax.device_put(y_table), x=jax.device_put(x_table)), starts

    def run(self, first: int) -> Records:
        """The replications from `first` on. Estimators that share a fit or a bootstrap compute it once."""
        numbers = range(first, first + self.size)
        drawn = [self.design.draw(self.seed, number) for number in numbers]
        panel, mle = fit_anew(self.problem.model, *self._stacked(drawn))
        fits: dict[tuple[Recipe, int], Solved] = {}
        errors: dict[tuple[Recipe, int, str, int], Errors] = {}
        outcomes = {}
        for place, entry in sorted(enumerate(self.entries), key=lambda item: -item[1].contender.iterations):
            contender, recipe = entry.contender, entry.recipe
            fit_name, seeds = (recipe, contender.options.seed), [contender.options.seed + number for number in numbers]
            if fit_name not in fits:
                found = recipe.method.estimate(recipe, Task(panel, mle, np.stack([key_from(seed) for seed in seeds])))
                fits[fit_name] = Solved(recipe, panel, mle.params, found)
            own_errors, name = None, (*fit_name, contender.bias_rows, contender.bootstrap)
            if entry.resampler is not None:
                if name not in errors:
                    errors[name] = _bootstrap(entry.resampler, contender, fits[fit_name], seeds)
                own_errors = Errors(*(part[:, :, : contender.iterations] for part in errors[name]))
            with np.errstate(all="ignore"):  # failed replications hold anything
                outcomes[place] = self._outcome(entry, fits[fit_name], own_errors)
        by_estimator = zip(*(outcomes[place] for place in sorted(outcomes)), strict=True)
        return Records(np.stack([self._truth(tables) for tables in drawn]), *(np.stack(one, 1) for one in by_estimator))

    def _truth(self, tables: Tables) -> np.ndarray:
        if not self.requests:
            return self.design.coef.to_numpy()
        effects = self.design.ape if self.population else self.design.mean_effects(tables).ravel()
        return np.append(self.design.coef, effects)

    def _outcome(self, entry: _Entry, solved: Solved, errors: Errors | None) -> tuple[np.ndarray, ...]:
        """One estimator's part of the `Records`."""
        found, n_common, method = solved.estimate, len(self.problem.names), entry.recipe.method
        averager = method.averager(solved)
        averages = [averager(request, entry.contender.bias_rows) for request in self.requests]
        values = np.column_stack([found.params.common, *(parts.value for parts in averages)])
        added = np.zeros(values.shape)
        if self.population and averages:
            added[:, n_common:] = np.column_stack([parts.population_variance for parts in averages])
        failure, lost = np.array(found.failure), np.zeros(self.size, int)
        if errors is not None:
            se, bounds = np.full(values.shape, np.nan), np.full((self.size, 2, values.shape[1]), np.nan)
            for place in np.flatnonzero(failure == Failure.NONE):
                own = Errors(errors.values[place], errors.failure[place])
                lost[place] = np.count_nonzero(own.first_failure)
                if not bootstrap.enough_succeeded(own):
                    failure[place] = np.bincount(own.first_failure)[1:].argmax() + 1
                    continue
                refinement = Refinement.of(own, added[place])
                values[place] -= refinement.bias
                se[place], bounds[place] = refinement.se, refinement.interval(values[place], LEVEL)
        else:
            if entry.sandwich:
                tables = [method.influence(solved, place) for place in range(n_common)]
                tables += [parts.influence() for parts in averages]
                variances = [_sandwich(entry, solved.panel, table) for table in tables]
            else:
                variances = [(np.asarray(found.fitted.arrow.common_root) ** 2).sum(-1)]
                variances += [np.asarray(parts.variance) for parts in averages]
            se = np.sqrt(np.column_stack(variances) + added)
            bounds = values[:, None] + ndtri(0.5 + LEVEL / 2) * np.stack([-se, se], 1)
        failure[(failure == Failure.NONE) & ~np.isfinite(values + se).all(1)] = Failure.CURVATURE
        for part in (values, se, bounds):
            part[failure != Failure.NONE] = np.nan
        return values, se, bounds[:, 0], bounds[:, 1], failure, lost


def _bootstrap(resampler: Resampler, contender: Contender, fit: Solved, seeds: list[int]) -> Errors:
    world = resampler.world(fit.panel, fit.estimate.params)
    parts = [
        resampler.errors(fit.panel, world, [(seed, number) for seed in seeds], contender.iterations)
        for number in range(contender.bootstrap)
    ]
    return Errors(*(np.stack(part, 1) for part in zip(*parts, strict=True)))
