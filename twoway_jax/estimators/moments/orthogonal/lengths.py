"""Cut the rows into spells, and say from their lengths how many paths they have and how much work a fit is."""

import numpy as np

from twoway_jax.estimators.moments.orthogonal.paths import Chain
from twoway_jax.estimators.moments.scope import with_stayers
from twoway_jax.problem.problem import Problem

LONGEST = 32  # a longer run of rows is cut in pieces, which costs at most one row's information in sixteen
_MOST_LISTED, _DRAWN = 2_200, 256
_WORTH_A_PROGRAM = 3e6  # so many paths, spared in each pass over the spells
_FEWEST_SAMPLED, _SAMPLED_FOR_A_PARAMETER, _SAMPLED_BY_ROOT = 500, 30, 12
_USUAL_NODES = {1: 20, 2: 80, 3: 200, 4: 250}  # by the effect's dimension


def n_drawn(problem: Problem, length: int) -> int:
    """How many paths are drawn for a spell; 0 where all are listed."""
    model = problem.model
    if model.support**length <= _MOST_LISTED // model.index_dim + 300 * (model.index_dim > 2):
        return 0
    return _DRAWN * min(model.index_dim, 2)


def cut(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kept rows by unit and time, where each spell starts among them, and its length."""
    sample, rows = problem.sample, np.flatnonzero(problem.kept)
    rows = rows[np.lexsort((sample.period[rows], sample.unit[rows]))]
    breaks = np.diff(sample.unit[rows], prepend=-1) != 0
    if problem.dynamic_columns:
        assert sample.calendar is not None
        breaks |= np.diff(sample.calendar[sample.period[rows]], prepend=0) != 1
    run, starts = np.cumsum(breaks) - 1, np.flatnonzero(breaks)
    lengths = np.diff(starts, append=len(rows))[run]
    piece = (np.arange(len(rows)) - starts[run]) * -(-lengths // LONGEST) // lengths
    starts = np.flatnonzero(breaks | (np.diff(piece, prepend=0) != 0))
    return rows, starts, np.diff(starts, append=len(rows))


def padded_lengths(problem: Problem, lengths: np.ndarray) -> np.ndarray:
    """Shorter spells join longer ones, unless a program of their own would repay its compilation."""
    counts = np.bincount(lengths)
    padded, longer = np.zeros(len(counts), int), 0

    def work(length: int) -> float:
        return length * (n_drawn(problem, length) or problem.model.support**length / 8 + 32) / 4

    for length in np.flatnonzero(counts)[::-1].tolist():
        alike = longer and bool(n_drawn(problem, length)) == bool(n_drawn(problem, longer))
        if not alike or counts[: length + 1].sum() * (work(longer) - work(length)) > _WORTH_A_PROGRAM:
            longer = length
        padded[length] = longer
    return np.asarray(padded[lengths])


def moment_work(problem: Problem, chain: Chain, n_nodes: int) -> float:
    """What one spell's moment costs, in units of about a microsecond of one core."""
    drawn = n_drawn(problem, chain.length)
    n_paths, dim = drawn or chain.support**chain.length, problem.model.index_dim
    table = chain.n_cells * n_nodes * 0.02 * dim
    paths = drawn * chain.n_cells * (0.001 + n_nodes * 1e-4) + n_paths * n_nodes * 0.004
    return float(5 + table + paths + n_nodes**2 * (n_paths * 5e-5 + n_nodes * 1e-4))


def subsample_size(n_spells: int, n_parameters: int) -> int:
    """How many spells give the working prior and the derivatives, which need not be as precise as the estimates."""
    size = max(_FEWEST_SAMPLED, _SAMPLED_FOR_A_PARAMETER * n_parameters, int(_SAMPLED_BY_ROOT * n_spells**0.5))
    return size if 1.5 * size < n_spells else n_spells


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
