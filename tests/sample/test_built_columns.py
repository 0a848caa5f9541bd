import numpy as np
import pandas as pd
import pytest
from short_panels import short_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = short_panel(300, 7)
PANEL["lag"] = PANEL.groupby("id")["y"].shift()


def by_unit(values):
    return values.groupby(PANEL["id"])


def prepared(column, **further):
    return prepare("y ~ x + built | id + year", PANEL.assign(built=column, **further), outcome="binary")


@pytest.mark.parametrize(
    "column",
    [
        by_unit(PANEL["lag"]).cumsum(),
        by_unit(PANEL["lag"]).cummax(),
        by_unit(PANEL["lag"]).transform(lambda lag: lag.rolling(3).mean()),
        by_unit(PANEL["lag"]).transform(lambda lag: lag.ewm(alpha=0.3).mean()),
        PANEL["lag"].groupby([PANEL["id"], (PANEL["lag"] == 0).cumsum()]).cumsum(),
        PANEL["lag"] * np.random.default_rng(0).normal(size=len(PANEL)),
        PANEL["lag"].mask(PANEL.index % 50 == 3, 0),
    ],
    ids=["experience", "ever", "moving mean", "stock", "duration", "times a lost column", "filled with zeros"],
)
def test_a_summary_of_the_past_is_dynamic_and_named(column):
    sample = prepared(column)
    assert sample.dynamic_columns == (1,)
    assert sample.notes[0].startswith("built is built from earlier values of y")
    with pytest.raises(TwowayError, match="built is built from earlier outcomes"):
        sample.design.feedback()


def test_a_trait_that_the_formula_leaves_out_is_found_as_the_multiplier():
    treated = PANEL["id"] % 2
    sample = prepared(PANEL["lag"] * treated, treated=treated)
    assert sample.notes[0].startswith("built is treated times lag(y)")
    feedback = sample.design.feedback()
    np.testing.assert_array_equal(feedback.multiplier[0] * feedback.table[0, 1], treated[sample.rows])
    assert sample.design.rows_of(PANEL.assign(built=1.0)).x.shape == (2, len(PANEL))  # new rows do not need it


def test_exogenous_columns_with_such_patterns_are_left_alone():
    rng = np.random.default_rng(0)
    never, start = by_unit(PANEL["y"]).transform("max") == 0, rng.integers(2001, 2012, 300)[PANEL["id"]]
    assert never.any()
    for column in (PANEL["year"] >= start, never * PANEL["x"], PANEL["year"] + PANEL["id"], PANEL.index % 97 == 0):
        assert prepared(1.0 * pd.Series(column)).dynamic_columns == ()
    # Nobody has the outcome in the first year, so no event of the second follows it.
    late = PANEL.assign(y=PANEL["y"] * (PANEL["year"] > 2000), event=(PANEL["year"] == 2001) * (PANEL["id"] % 2))
    assert prepare("y ~ x + event | id + year", late, outcome="binary").dynamic_columns == ()
