"""Bring a document of an earlier format up to the current one."""

from typing import Any

import numpy as np

Document = dict[str, Any]

# The fields of `Conventions` that each format's fits were made without. Format 1 lacks those of format 2 as well.
_NOT_IN_FORMAT_1 = (
    "merge_look_alike_ids",
    "read_coded_dates",
    "search_for_lags",
    "refuse_tilde",
    "references_in_products",
    "event_effects_by_period",
    "move_all_levels",
    "require_paired_rows",
    "identify_by_movement",
    "effect_noise_in_partial_effects",
    "bootstrap_keeps_sandwich",
)
_NOT_IN_FORMAT_2: list[str] = [
    "find_built_columns",
    "orthogonal_within_units",
    "orthogonal_samples_by_data",
    "infers_pairs",
    "repairs_covariances",
    "round_outcomes",
]


def _from_1(document: Document) -> Document:
    document["options"]["plain"]["legacy"] = True
    return document | {"format": 2, "index": None, "separated": np.zeros(0, int), "basis": False}


def _from_2(document: Document) -> Document:
    """The release's rules become conventions, so that the fit keeps the numbers that it was saved with."""
    options, result = document["options"], document.pop("estimates")
    lacking = [*_NOT_IN_FORMAT_2, *(_NOT_IN_FORMAT_1 if options["plain"].pop("legacy", False) else ())]
    options["conventions"], recipe = dict.fromkeys(lacking, False), result.pop("recipe")
    first_fit = {key: document.pop(key) for key in ("dropped_terms", "separated", "basis")}
    first_fit |= {key: result.pop(key) for key in ("names", "n_kept", "centre", "mle")}
    result["target"] = {key: recipe[key] for key in ("correction", "bandwidth", "expected", "autoregression")}
    result["bootstrap"] = document.pop("refinement")
    chosen = {"method": recipe["method"], "reason": recipe.get("reason")}
    return document | chosen | {"format": 3, "first_fit": first_fit, "result": result}


_STEPS = {1: _from_1, 2: _from_2}


def migrated(document: Document) -> Document:
    """The document in the current format."""
    while document["format"] in _STEPS:
        document = _STEPS[document["format"]](document)
    return document
