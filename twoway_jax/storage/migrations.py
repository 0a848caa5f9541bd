"""Bring a document of an earlier format up to the current one."""

from typing import Any

import numpy as np

Document = dict[str, Any]


def _from_1(document: Document) -> Document:
    """Such a fit is set up by its own release's rules, so that it keeps the numbers that it was saved with."""
    document["options"]["plain"]["legacy"] = True
    document["estimates"]["recipe"]["by_unit"] = bool(document["estimates"]["recipe"]["autoregression"])
    return document | {"format": 2, "index": None, "separated": np.zeros(0, int), "basis": False}


_STEPS = {1: _from_1}


def migrated(document: Document) -> Document:
    while document["format"] in _STEPS:
        document = _STEPS[document["format"]](document)
    return document
