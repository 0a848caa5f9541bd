"""The options that summaries, tables and plots share."""

from collections.abc import Collection, Iterable, Mapping
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api import answers, staggered
from twoway_jax.api.estimates import Estimates
from twoway_jax.api.events import event_names
from twoway_jax.api.notes import treated
from twoway_jax.averages.partial_effects import partial_effects
from twoway_jax.averages.question import AverageSettings
from twoway_jax.errors import TwowayError, check_choice, check_count
from twoway_jax.reporting.labels import Labels, checked_labels
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.changes import variable_label
from twoway_jax.sample.set_values import model_variables

ApeChoice = bool | Mapping[str, Any]

_USUAL_LEVEL = 0.95
_MOST_DIGITS = 17


def ape_options(ape: ApeChoice, level: float = _USUAL_LEVEL, option: str = "ape") -> dict[str, Any] | None:
    """The keywords for the method of `Fit` that `option` names; None if its table is not wanted."""
    if isinstance(ape, Mapping):
        known = {
            *signature(staggered.att if option == "att" else getattr(answers, option)).parameters,
            *AverageSettings.__dataclass_fields__,
        }
        for name in ape:
            check_choice(f"option in `{option}`", name, sorted(known - {"fit", "level", "settings"}))
    elif not isinstance(ape, bool | np.bool_):
        raise TwowayError(f"`{option}` must be True or False, or options such as {{'by': 'region'}}, not {ape!r}.")
    elif not ape:
        return None
    return (dict(ape) if isinstance(ape, Mapping) else {}) | ({} if level == _USUAL_LEVEL else {"level": level})


@in_float64
def lacks_partial_effects(fit: Estimates) -> bool:
    """Whether the family has partial effects but no variable of this model does, as with did() alone."""
    problem = fit._result.problem
    return problem.model.has_mean and not any(partial_effects(problem))


def without_cells(fit: Estimates, table: pd.DataFrame, but: Collection[str] = ()) -> pd.DataFrame:
    """A table of coefficients without those that hold the `did` term, which `att` sums up."""
    if fit._adoption is None:
        return table
    problem = fit._result.problem
    places = np.arange(problem.model.index_dim)[:, None] * len(problem.terms) + treated(fit).columns
    return table.drop(table.index[places.ravel()].difference(list(but)))


def names_in(fit: Estimates) -> list[str]:
    """All that any of a fit's tables and plots may show a label for, so that one dict of labels serves them all."""
    described, sample = fit._description, fit._result.problem.sample
    changes = (change.label for change in sample.design.changes())
    variables = map(variable_label, model_variables(sample.design.blueprint))
    others = [described.outcome, *described.effects.values(), *event_names(fit), *map(str, sample.frame.columns)]
    return list(dict.fromkeys([*fit._terms, *changes, *variables, *others]))


def labels_for(fit: Estimates, labels: Labels | None) -> Labels:
    """The option `labels`, each of which must be for something of this fit."""
    return checked_labels(labels, names_in(fit) if labels else ())


def checked_digits(digits: int | None) -> int | None:
    """The option `digits`, if it is a number of decimals that can be shown."""
    if digits is not None:
        check_count("digits", digits, 0)
        if digits > _MOST_DIGITS:
            raise TwowayError(f"`digits` may be at most {_MOST_DIGITS}. `to_csv` gives the numbers unrounded.")
    return digits


def terms_of(tables: Iterable[pd.DataFrame | None]) -> list[str]:
    """The first part of each row's key in these tables."""
    return [term for table in tables if table is not None for term in table.index.get_level_values(0)]
