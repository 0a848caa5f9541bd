"""A sample's sets of effects, with the variables on which their groups have slopes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError
from twoway_jax.formula.evaluation import Evaluator
from twoway_jax.formula.trees import variables_in
from twoway_jax.sample.blueprint import Blueprint
from twoway_jax.sample.dynamics import recognise_lags
from twoway_jax.sample.ids import Groups
from twoway_jax.sample.roles import Roles, sets_within
from twoway_jax.sample.sample import EffectSet


def check_slopes(blueprint: Blueprint) -> None:
    """Refuse a slope by group on anything but one column of numbers that does not come from earlier outcomes."""
    history, numeric = blueprint.history, blueprint.categories is None
    for key, slopes in blueprint.formula.slopes.items():
        for node in slopes.variables:
            where, values = f"In {slopes.spelled(key)}, {node.text}", blueprint.evaluator.value(node)
            if isinstance(values, pd.Categorical):
                raise TwowayError(
                    f"{where} holds labels, and a slope needs numbers. For an effect for each combination, write "
                    f"{key.name}^{variables_in(node)[0].column}."
                )
            if not isinstance(values, np.ndarray):
                raise TwowayError(f"{where} gives several columns. List each, as in {key.name}[x, I(x**2)].")
            columns = blueprint.columns_behind(node)
            is_lag = not history.index.repeats_in_time and recognise_lags(history, columns, columns, numeric)
            if is_lag or blueprint.earlier_outcomes(node):
                raise TwowayError(
                    f"{where} comes from an earlier outcome. Put it among the regressors, with one coefficient: the "
                    "corrections here take a variable with a slope for each group as strictly exogenous."
                )


def effect_sets(roles: Roles, groups: dict[str, Groups], evaluator: Evaluator) -> dict[str, EffectSet]:
    """By side, from each side's `groups` in the complete rows."""
    side_of = {key: side for side, key in roles.sides.items()}
    with_intercepts = {key: groups[side] for key, side in side_of.items() if roles.effects_of(key).has_intercept}
    sets = {}
    for key, side in side_of.items():
        effects = roles.effects_of(key)
        holder = key if effects.has_intercept else next(sets_within(with_intercepts, groups[side], but=key), None)
        sets[side] = EffectSet(
            name=key.name,
            codes=groups[side].codes,
            labels=groups[side].labels,
            columns=key.columns,
            term=effects.spelled(key),
            slopes={node.text: evaluator.numbers(node) for node in effects.variables},
            has_intercept=effects.has_intercept,
            intercept_side=None if holder is None else side_of[holder],
        )
    return sets


def slope_notes(sets: dict[str, EffectSet]) -> Iterator[str]:
    """What a reader should know of slopes that have no intercepts beside them."""
    if not any(effects.has_intercept for effects in sets.values()):
        yield "The model has no intercept, since each set after the | has slopes alone. Single brackets give it one."
    for effects in (effects for effects in sets.values() if effects.intercept_side is None):
        names = ", ".join(effects.slopes)
        yield (
            f"The groups of {effects.term} have slopes and no intercepts, so the fit depends on where {names} is zero. "
            f"Write {effects.name}[{names}] if that point has no meaning."
        )
