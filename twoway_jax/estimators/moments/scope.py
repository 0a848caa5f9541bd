"""Which rows the moment estimators take, and what their cost grows with."""

from dataclasses import replace

import numpy as np

from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Status
from twoway_jax.problem.patterns import emptied_cells
from twoway_jax.problem.problem import SEPARATES, Problem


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


def columns_per_row(problem: Problem) -> float:
    """How many of the Jacobian's columns a row adds to, which the cost of a pass grows with."""
    return len(problem.terms) + min(problem.median_length, problem.n_further_effects)
