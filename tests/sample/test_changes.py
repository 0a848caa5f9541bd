import numpy as np
import pandas as pd
import pytest
from small_panel import lagged, small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()
FUNCTIONS = {"cube": lambda x: x**3, "band": lambda x: pd.cut(x, [0, 30, 45, 99], labels=["young", "mid", "old"])}


def prepared(terms):
    sample = prepare(f"y ~ {terms} | id + year", PANEL, outcome="binary", functions=FUNCTIONS)
    return sample, {change.label: change for change in sample.design.changes()}


def in_full(sample, change, values):
    full = np.zeros_like(sample.x)
    full[list(change.columns)] = values
    return full


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("age + I(age**2) + x:age", ["age", "x"]),
        ("log(income) + I(log(income)**2)", ["log(income)"]),
        ("log(income) + income", ["income"]),
        ("lag(y, 1) + x + lag(x) + lag(log(age))", ["lag(y, 1)", "x", "lag(x)", "lag(log(age))"]),
        ("region * x", ["region[T.north]", "region[T.south]", "x"]),
        ("C(kids) + C(kids):x", ["C(kids)[T.1]", "C(kids)[T.2]", "x"]),
        ("C(region, Treatment('south'))", [f"C(region, Treatment('south'))[T.{k}]" for k in ("east", "north")]),
        ("I(age > 40) + I(region == 'east')", ["I(age > 40)", "I(region == 'east')"]),
        ("I((age > 40) & (x > 0))", ["I((age > 40) & (x > 0))"]),
        ("C(age // 20)", ["C(age // 20)[T.2]"]),
        ("band(age)", ["band(age)[T.mid]", "band(age)[T.old]"]),
        ("1", []),
    ],
)
def test_one_change_for_each_variable_or_level(terms, labels):
    assert list(prepared(terms)[1]) == labels


def test_a_plain_variable_costs_nothing():
    _, changes = prepared("x + union + log(income) + I(age > 40)")
    assert [change.columns for change in changes.values()] == [(0,), (1,), (2,), (3,)]
    assert [changes[label].slope.tolist() for label in ("x", "log(income)")] == [[[1.0]]] * 2
    for label in ("union", "I(age > 40)"):
        assert (changes[label].low.tolist(), changes[label].high.tolist()) == ([[0.0]], [[1.0]])
    assert changes["log(income)"].variable == "income"


def test_slopes_are_exact():
    sample, changes = prepared("age + I(age**2) + age:x + age:log(age) + I(age > 40) + log(income):x")
    age, one = PANEL.age, np.ones(len(PANEL))
    expected = [one, 2 * age, PANEL.x, np.log(age) + 1, 0 * one, 0 * one]
    np.testing.assert_allclose(in_full(sample, changes["age"], changes["age"].slope), expected, rtol=1e-14)
    np.testing.assert_array_equal(changes["log(income)"].slope, [PANEL.x])


@pytest.mark.parametrize(
    "terms",
    [
        "bs(age, df=5, extrapolation='extend') * region",
        "cr(log(age), df=4) + age",
        "poly(age, 3):x + scale(age) + center(age):union",
        "cube(age / 10) + sqrt(age) + exp(-age / 30) + log1p(age) + abs(age - 40) + I(x / age) + I(2**(age / 9))",
        "np.maximum(age, 40) + np.minimum(30, age) + tanh(age / 40) + sin(age) + cos(age) + arcsinh(age) + log10(age)",
    ],
)
def test_slopes_match_differences_of_predicted_rows(terms):
    sample, changes = prepared(terms)
    above, below = (sample.design.rows_of(PANEL.assign(age=PANEL.age + step)).x for step in (1e-5, -1e-5))
    slope = in_full(sample, changes["age"], changes["age"].slope)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-4, atol=1e-6)


def test_a_spline_has_slopes_at_its_bounds():
    bounded, extended = (prepared(f"bs(age, df=4{option})")[1]["age"] for option in ("", ", extrapolation='extend'"))
    np.testing.assert_allclose(bounded.slope, extended.slope)
    assert bounded.slope[-1, PANEL.age.argmax()] == pytest.approx(3 / (PANEL.age.max() - PANEL.age.median()), rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "label", "column", "low", "high"),
    [
        ("union * x + union:region", "union", "union", 0, 1),
        ("region * x + I(region == 'south'):age", "region[T.south]", "region", "east", "south"),
        ("C(kids, Sum) * age", "C(kids, Sum)[T.2]", "kids", 0, 2),
        ("I(age > 40) * x", "I(age > 40)", "age", 30, 50),
    ],
)
def test_discrete_changes_match_predicted_rows(terms, label, column, low, high):
    sample, changes = prepared(terms)
    change = changes[label]
    at_low, at_high = (sample.design.rows_of(PANEL.assign(**{column: value})).x for value in (low, high))
    np.testing.assert_allclose(in_full(sample, change, change.high - change.low), at_high - at_low)
    moving = list(change.columns)
    assert not np.delete(at_low - sample.x, moving, axis=0).any()  # a row at a third level must leave it
    np.testing.assert_allclose(np.broadcast_to(change.low, at_low[moving].shape), at_low[moving])


def test_a_lag_is_a_variable_of_its_own():
    sample, changes = prepared("x + lag(x) + lag(x**2)")
    assert changes["x"].columns == (0,)
    np.testing.assert_allclose(changes["lag(x)"].slope[1], 2 * lagged(PANEL, "x")[sample.rows])


def test_an_infinite_slope_is_an_error():
    with pytest.raises(TwowayError, match=r"slope of sqrt\(kids\).* infinite in row \d+, where kids is 0"):
        prepared("sqrt(kids)")


@pytest.mark.parametrize("past", ["lag(y)", "past"])
def test_changes_after_a_given_outcome(past):
    frame = PANEL.assign(past=lagged(PANEL, "y"))
    design = prepare(f"y ~ {past} * x + {past}:union | id + year", frame, outcome="binary").design
    for outcome in (0, 1):
        of_past, of_x, of_union = design.changes(after=outcome)
        np.testing.assert_array_equal(of_past.high, next(design.changes()).high)
        assert of_x.slope.tolist() == [[1], [outcome]]
        assert (of_union.high - of_union.low).sum() == outcome
