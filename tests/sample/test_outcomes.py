"""Outcomes that are coded otherwise than their family expects."""

import re

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, fitted, simulated

import twoway_jax as tw


@pytest.mark.parametrize(
    ("name", "codes", "expression"),
    [
        ("y", [1, 2], "I(y == 2)"),
        ("y", [-1, 1], "I(y == 1)"),
        ("y", ["idle", "working"], "I(y == 'working')"),
        ("in work", [1, 2], "I(`in work` == 2)"),
    ],
)
def test_another_coding_gets_an_expression_that_works(name, codes, expression):
    data = simulated().assign(**{name: np.array(codes)[simulated()["y"]]})
    with pytest.raises(tw.TwowayError, match=re.escape(expression)):
        tw.fit(FORMULA.replace("y", f"`{name}`", 1), data)
    np.testing.assert_allclose(tw.fit(FORMULA.replace("y", expression, 1), data).coef(), fitted().coef())


@pytest.mark.parametrize("levels", [["out", "in"], [1, 2], ["out", "in", "unused"]])
def test_a_factors_second_level_is_the_event(levels):
    data = simulated().assign(y=lambda d: pd.Categorical.from_codes(d["y"], levels))
    fit = tw.fit(FORMULA, data)
    np.testing.assert_allclose(fit.coef(), fitted().coef())
    assert any(f"y = {levels[1]!r}" in note for note in fit.notes)


@pytest.mark.parametrize("levels", [["yes", "no"], [1, 0]])
def test_a_factor_whose_levels_say_which_is_the_event_keeps_their_meaning(levels):
    data = simulated().assign(y=lambda d: pd.Categorical.from_codes(1 - d["y"], levels))
    np.testing.assert_allclose(tw.fit(FORMULA, data).coef(), fitted().coef())


@pytest.mark.parametrize(
    ("family", "outcome", "message"),
    [
        ("poisson", "exp(x)", "choose the family 'ppml'"),
        ("logit", "I(1 / (1 + exp(x)))", "choose the family 'fractional'"),
        ("logit", "x", r"I\(x > 0\), or choose another family, such as 'gaussian'"),
        ("fractional", "I(100 / (1 + exp(x)))", "For percentages"),
        ("ppml", "x", "numbers from 0 up"),
    ],
)
def test_an_outcome_outside_the_support_is_pointed_to_its_family(family, outcome, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(f"{outcome} ~ lag_y | id + year", simulated(), family)
