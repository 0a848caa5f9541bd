"""Stacks of panels that share one layout, which is how studies and bootstraps run."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from twoway_jax.core.averaging import Request
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel
from twoway_jax.core.pruning import prune, unpruned
from twoway_jax.estimators.method import Failure
from twoway_jax.solvers.newton import Maximum, maximise

T = TypeVar("T")

# A stack is mapped over, one panel at a time: a larger one saves only the calls' overhead, and costs memory.
_MOST_PANELS, _MOST_CELLS = 25, 500_000
CAUSES = {
    Failure.MLE: "no MLE",
    Failure.PENALTY: "no penalised maximum",
    Failure.RUNAWAY: "a chain ran away",
    Failure.HALF: "no MLE in a half",
    Failure.CONSTRAINT: "a constraint is broken",
    Failure.CURVATURE: "no standard errors",
    Failure.ROOT: "no corrected estimate",
}


def stack_size(panel: Panel, count: int) -> int:
    """One size for all the stacks that `count` panels make, so that each program compiles once."""
    most = max(1, min(_MOST_PANELS, _MOST_CELLS // panel.y.size))
    return -(-count // -(-count // most))


def repeat(tree: T, size: int) -> T:
    """Give every array but the scalars a leading axis."""

    def stacked(leaf: Any) -> Any:
        return jax.device_put(np.broadcast_to(leaf, (size, *np.shape(leaf)))) if np.ndim(leaf) else leaf

    return jax.tree.map(stacked, tree)


def repeat_requests(requests: list[Request], size: int) -> list[Request]:
    return [one._replace(data=repeat(one.data, size), member=repeat(one.member, size)) for one in requests]


def fit_anew(model: Model, panel: Panel, common: Array | np.ndarray) -> tuple[Panel, Maximum]:
    """Prune a panel whose outcomes are new, and find its MLE from the given common parameters."""
    panel, start = prune(model, replace(panel, status=unpruned(panel)), common)  # type: ignore[arg-type]
    return panel, maximise(model, panel, start)


def count_failures(codes: np.ndarray) -> pd.Series:
    counts = {cause: int(np.sum(codes == failure)) for failure, cause in CAUSES.items()}
    return pd.Series(counts, name="Failed").rename_axis("cause")


def describe_failures(counts: pd.Series) -> str:
    return ", ".join(f"{cause}: {count}" for cause, count in counts.items() if count)
