"""Leads, differences, ranges of lags, and the hints for other packages' spellings."""

import re

import numpy as np
import pandas as pd
import pytest
from small_panel import lagged, small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()


def design(terms, frame=PANEL, outcome="wage", **options):
    return prepare(f"{outcome} ~ {terms} | id + year", frame, outcome="real", **options)


def test_leads_and_differences_go_by_the_calendar():
    sample = design("lead(x) + diff(log(age)) + diff(x, 2) + lag(lead(age, 2))")
    log_change = np.log(PANEL.age / lagged(PANEL, "age"))
    expected = [lagged(PANEL, "x", -1), log_change, PANEL.x - lagged(PANEL, "x", 2), lagged(PANEL, "age", -1)]
    table = pd.concat(expected, axis=1)
    np.testing.assert_array_equal(sample.rows, table.dropna().index)
    np.testing.assert_allclose(sample.x.T, table.dropna())
    assert sample.dynamic_columns == ()
    assert "missing lead(x)" in set(sample.missing)
    np.testing.assert_allclose(sample.design.rows_of(PANEL[:30]).x.T, table.mask(table.isna().any(axis=1))[:30])


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("lag(x, 1:3)", "lag(x, 1) + lag(x, 2) + lag(x, 3)"),
        ("age + lag(x, -1:1)", "age + lead(x, 1) + x + lag(x, 1)"),
        ("lead(x, [1, 2]) + age", "lead(x, 1) + lead(x, 2) + age"),
        ("lag(x, k=range(1, 3))", "lag(x, 1) + lag(x, 2)"),
        ("lag(x, c(1, 3))", "lag(x, 1) + lag(x, 3)"),
        ("log(lag(age, 0:1)):union", "log(age):union + log(lag(age, 1)):union"),
        ("lag(x * age, 0:1)", "I(x * age) + lag(x * age, 1)"),
        ("lag(x, 1:3) - lag(x, 2)", "lag(x, 1) + lag(x, 3)"),
        ("age + lag(x, 1) - lag(x, 1:2)", "age"),
        ("lag(`net pay`, 1:2)", "lag(`net pay`, 1) + lag(`net pay`, 2)"),
    ],
)
def test_a_range_stands_for_each_of_its_lags(short, long):
    first, second = (design(terms, PANEL.assign(**{"net pay": PANEL.x})) for terms in (short, long))
    assert first.terms == second.terms
    np.testing.assert_array_equal(first.x, second.x)


def test_a_difference_has_a_partial_effect_of_its_own():
    changes = {change.label: change for change in design("x + diff(x) + I(diff(x)**2) + lead(x)").design.changes()}
    assert {label: change.columns for label, change in changes.items()} == {
        "x": (0,),
        "diff(x)": (1, 2),
        "lead(x)": (3,),
    }


def test_what_makes_a_model_dynamic():
    assert design("x + diff(lag(wage))").dynamic_columns == (1,)
    assert design("x + wage", outcome="lead(wage)").outcome_lags == {1: 1}
    growth = design("lag(diff(wage)) + x", outcome="diff(wage)")
    source = growth.design.feedback().source[0]
    assert growth.outcome_lags == {0: 1}
    assert (source >= 0).any()
    np.testing.assert_allclose(growth.x[0, source >= 0], growth.y[source[source >= 0]])


def test_a_users_function_keeps_its_name():
    sample = design("diff(x, age)", functions={"diff": lambda a, b: a - b})
    np.testing.assert_allclose(sample.x[0], PANEL.x - PANEL.age)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lead(wage)", "later value of the outcome"),
        ("x:log(lead(wage, 2))", "later value of the outcome"),
        ("diff(wage)", "contains the outcome"),
        ("lead(past)", "cannot be a regressor"),
        ("lag(x, -1)", "write lead(x)"),
        ("lag(x, 1:5000)", "5,000 values"),
        ("lag(x, range(10**9))", "not allowed"),
        ("lag(x, range(1000000000))", "more than 1,000"),
        ("l(x, 1)", "Write lag(x, 1)."),
        ("l(x, 1:2)", "Write lag(x, [1, 2])."),
        ("f(x)", "Write lead(x)."),
        ("d(x)", "Write diff(x)."),
        ("factor(kids)", "Write C(kids)."),
        ("L.x", "Write lag(x)."),
        ("age + L2.x", "Write lag(x, 2)."),
        ("L(1/3).x", "Write lag(x, 1:3)."),
        ("F.x", "Write lead(x)."),
        ("D.x", "Write diff(x)."),
        ("D2.x", "Write diff(diff(x))."),
        ("LD.x", "Write lag(diff(x))."),
        ("i.kids", "Write C(kids)."),
        ("c.x#c.age", "Write x:age."),
        ("c.x##i.kids", "Write x*C(kids)."),
        ("c.age##c.age", "Write age + I(age**2)."),
        ("ib2005.year#union", "Write C(year, Treatment(2005)):C(union)."),
        ("i(year, bin=2)", "i() takes one or two columns"),
        ("i(year, union, ref=1999)", "reference 1999 is not among"),
        ("log(i(year, union))", "a term of its own"),
    ],
)
def test_refusals_say_what_to_write(terms, message):
    with pytest.raises(TwowayError, match=re.escape(message)):
        design(terms, PANEL.assign(past=lagged(PANEL, "wage")))


def test_a_column_may_be_called_as_in_stata():
    assert design("L.x + log(d.age)", PANEL.assign(**{"L.x": PANEL.x, "d.age": PANEL.age})).terms == (
        "L.x",
        "log(d.age)",
    )


def test_a_name_may_differ_in_letter_case():
    options = {"outcome": "real", "offset": "AGE", "time": "Year"}
    sample = prepare("Wage ~ lag(X) + C(Region) | ID + year^Union", PANEL, **options)
    plain = prepare("wage ~ lag(x) + C(region) | id + year^union", PANEL, outcome="real", offset="age", time="year")
    np.testing.assert_array_equal(sample.x, plain.x)
    assert sum("was taken" in note for note in sample.notes) == 7
    assert sample.columns_of("REGION^Kids") == ("region", "kids")
    new = sample.design.rows_of(PANEL.rename(columns=str.upper))
    np.testing.assert_array_equal(new.x[:, sample.rows], sample.x)
    with pytest.raises(TwowayError, match="'age', 'AGE': write one"):
        design("Age", PANEL.assign(AGE=1))
