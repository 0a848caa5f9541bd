"""Which models and which rows the estimator takes."""

from dataclasses import replace

import numpy as np

from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Status
from twoway_jax.errors import ConvergenceError
from twoway_jax.estimators.moments.orthogonal.lengths import cut, moment_work, n_drawn, padded_lengths, subsample_size
from twoway_jax.estimators.moments.orthogonal.paths import Chain
from twoway_jax.problem.patterns import emptied_cells
from twoway_jax.problem.problem import SEPARATES, Problem

_USUAL_NODES = {1: 20, 2: 80, 3: 200, 4: 250}  # by the effect's dimension


def chain_of(problem: Problem) -> Chain:
    """How the lags link a spell's rows, for spells of any length, which is left at 0."""
    if not problem.dynamic_columns:
        return Chain(0, problem.model.support)
    classes = problem.sample.design.feedback().classes(problem.terms)
    return Chain(0, problem.model.support, tuple(classes), tuple(classes.values()))


def relative_cost(problem: Problem) -> float:
    """Roughly what a fit and its partial effects cost, in multiples of the analytical correction's, from shapes alone.

    It is for a problem that it suits. Its constants are measured times, in microseconds of one core.
    """
    model, total, lengths = problem.model, problem.devices.total, cut(with_stayers(problem))[2]
    dim, chain, n_spells = model.index_dim, chain_of(problem), int(total(len(lengths)))
    sampled = subsample_size(n_spells, len(problem.names) + problem.n_further_effects) / max(n_spells, 1)
    n_averages = max(len(problem.terms), 1) * (model.support if model.outcome.labelled else 1)
    work = 0.0
    for length, count in zip(*np.unique(padded_lengths(problem, lengths), return_counts=True), strict=True):
        n_local = dim * (length + len(problem.dynamic_columns) + 1) + model.n_extras
        # In passes: the search and the averages take all spells; the prior, derivatives and sensitivity the subsample.
        on_all = (3.2 if sampled < 0.125 else 4.5) + n_averages / 25 + bool(n_drawn(problem, length))
        on_sample = 6 + 0.65 * n_local + 0.8 * min(n_averages, n_local)
        one_pass = count * moment_work(problem, chain._replace(length=int(length)), _USUAL_NODES[dim])
        work += one_pass * (on_all + sampled * on_sample)
    analytical = 8e4 + 2e4 * n_averages * dim**1.5 + total(len(problem.kept)) * dim * (0.4 + 0.15 * n_averages)
    return float(2 + total(work) / analytical)


def check_lags(problem: Problem) -> None:
    """A lag that the MLE had to drop would leave the paths without their dynamics."""
    for term in (problem.sample.terms[column] for column in problem.sample.dynamic_columns):
        if problem.dropped_terms.get(term) == SEPARATES:
            raise ConvergenceError(
                f"The orthogonal moments cannot identify {term!r}: with the unit effects it predicts some outcomes "
                "perfectly, as a lag always does in spells of two rows. It needs spells of three or more."
            )


def with_stayers(pruned: Problem) -> Problem:
    """Keep the units whose outcome never varies too, in the periods and groups whose effects are finite."""
    back = pruned.status == Status.INFINITE_UNIT
    for side in pruned.further_sides:
        back &= (pruned.devices.total(pruned.group_sizes(side)) > 0)[pruned.codes(side)]
    for name, reason in pruned.dropped_terms.items():
        if reason == SEPARATES:
            back &= ~emptied_cells(pruned, name)[1]
    status = np.array(pruned.devices.own_part(pruned.panel.status))
    status[(status == Status.INFINITE_UNIT) & ~back[pruned.placement.source]] = Status.INFINITE_PERIOD
    status[status == Status.INFINITE_UNIT] = Status.KEPT
    devices, free = pruned.devices, dict(pruned.panel.free)
    if pruned.sample.conventions.orthogonal_within_units:  # or the effects would not absorb age in the stayers' rows
        has_rows = np.zeros(devices.own_part(free[UNIT]).shape, bool)
        has_rows[:, pruned.sample.unit[pruned.kept | back]] = True
        free[UNIT] = devices.put(has_rows)
    return replace(pruned, panel=replace(pruned.panel, status=devices.put(status), free=free, closure=None))
