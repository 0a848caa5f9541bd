"""Draws in ArviZ's container: an InferenceData before version 1, a DataTree since."""

import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np


def arviz() -> ModuleType:
    """ArviZ, imported on first use because that is slow, and without its notice of coming changes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as module
    return module


def to_arviz(variables: Sequence[tuple[str, str, list[Any], np.ndarray]], stats: dict[str, np.ndarray]) -> Any:
    """A variable is a name, its dimension, that dimension's labels, and its draws (chains, draws, labels)."""
    groups = {
        "posterior": {name: draws for name, _, _, draws in variables},
        "sample_stats": {name: values.copy() for name, values in stats.items()},
    }
    labels = {
        "coords": {dimension: along for _, dimension, along, _ in variables},
        "dims": {name: [dimension] for name, dimension, _, _ in variables},
    }
    if arviz().__version__.startswith("0."):
        return arviz().from_dict(**groups, **labels)
    return arviz().from_dict(groups, **labels)
