"""Draws in ArviZ's container: an InferenceData before version 1, a DataTree since."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from twoway_jax.errors import TwowayError

_CACHE_VARIABLE = "XDG_CACHE_HOME"


def _imported_with_another_cache() -> ModuleType:
    """Before version 1, importing ArviZ writes the day's date in the user's cache folder, and fails if it cannot."""
    before = os.environ.get(_CACHE_VARIABLE)
    try:
        with tempfile.TemporaryDirectory() as folder:
            os.environ[_CACHE_VARIABLE] = folder
            return import_module("arviz")
    except OSError as error:
        raise TwowayError(
            f"Set {_CACHE_VARIABLE} or HOME to a folder that you can write to: ArviZ needs one to start ({error})."
        ) from error
    finally:
        os.environ.pop(_CACHE_VARIABLE, None)
        if before is not None:
            os.environ[_CACHE_VARIABLE] = before


def arviz() -> ModuleType:
    """ArviZ, imported on first use because that is slow, and without its notice of coming changes."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            return import_module("arviz")
        except OSError:
            return _imported_with_another_cache()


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
