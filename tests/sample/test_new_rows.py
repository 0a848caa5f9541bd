import numpy as np
import pandas as pd
import pytest
from small_panel import lagged, small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()
FULL = small_panel(keep=1).sort_values(["id", "year"], ignore_index=True)


def test_fitted_rows_come_back_with_the_fitted_state():
    formula = "choice ~ lag(choice) + bs(age, df=4) + scale(x) * region | id + year"
    sample = prepare(formula, PANEL, outcome="categorical", base="car", offset="log(income)", columns=["kids"])
    some = sample.rows[:3]
    new = sample.design.rows_of(PANEL.loc[some].drop(columns="choice"))
    np.testing.assert_allclose(new.x, sample.x[:, :3])
    np.testing.assert_array_equal([new.offset, new.columns["kids"]], [sample.offset[:3], sample.columns["kids"][:3]])
    np.testing.assert_array_equal([new.unit, new.period], [sample.unit[:3], sample.period[:3]])


def test_incomplete_and_unseen_rows_keep_their_place():
    sample = prepare("y ~ x + region | id + year", PANEL, outcome="binary")
    frame = pd.DataFrame({"id": [13, 999, 10], "year": [2002, 2001, 2050], "x": [1, None, 3], "region": "south"})
    new = sample.design.rows_of(frame)
    np.testing.assert_array_equal(new.x.T, [[1, 0, 1], [np.nan] * 3, [3, 0, 1]])
    assert (list(new.unit), list(new.period), new.missing.to_dict()) == ([1, -1, 0], [1, 0, -1], {1: "missing x"})
    assert np.isnan(sample.design.rows_of(frame.assign(x=np.nan)).x).all()
    assert list(sample.design.rows_of(frame.astype({"id": str})).unit) == [1, -1, 0]


@pytest.mark.parametrize("step", [None, "wave"])
def test_lags_come_from_the_new_rows_and_then_from_the_fitted_ones(step):
    sample = prepare("y ~ lag(wage) | id + year", FULL[FULL.year < 2006], outcome="binary", time_step=step)
    frame = FULL.assign(wage=FULL.wage.mask(FULL.year >= 2005, -FULL.wage))
    for first in (2005, 2006):
        expected = lagged(frame.assign(wage=frame.wage.mask(frame.year < first, FULL.wage)), "wage")
        new = sample.design.rows_of(frame[frame.year >= first])
        np.testing.assert_array_equal(new.x[0], expected[frame.year >= first])


def test_new_rows_keep_the_fitted_step():
    sample = prepare("y ~ lag(x) | id + year", FULL, outcome="binary")
    new = sample.design.rows_of(pd.DataFrame({"id": 10, "year": [2010, 2012, 2014], "x": 1.0}))
    assert np.isnan(new.x).all()


def test_scenarios_may_repeat_a_row_unless_it_gives_a_lag():
    sample = prepare("y ~ lag(x) + x | id + year", FULL, outcome="binary")
    scenarios = pd.DataFrame({"id": 10, "year": [2002, 2002], "x": [5.0, 6.0]})
    np.testing.assert_array_equal(sample.design.rows_of(scenarios).x, [[FULL.x[0]] * 2, [5, 6]])
    with pytest.raises(TwowayError, match="id 10 has year 2002 more than once"):
        sample.design.rows_of(pd.concat([scenarios, scenarios[:1].assign(year=2003)]))


def test_a_column_is_read_as_the_fitted_one_was():
    frame = PANEL.assign(reply=PANEL.kids.map({0: "maybe", 1: "no", 2: "yes"}))
    sample = prepare("y ~ reply | id", frame, outcome="binary")
    assert sample.design.rows_of(pd.DataFrame({"id": 10, "reply": ["yes", "no"]})).x.tolist() == [[0, 1], [1, 0]]


def test_an_array_offset_must_be_given_again():
    design = prepare("y ~ x | id", PANEL, outcome="binary", offset=PANEL.age.to_numpy()).design
    with pytest.raises(TwowayError, match="give offset="):
        design.rows_of(PANEL)
    assert list(design.rows_of(PANEL[:2], offset=[1, 2]).offset) == [1, 2]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PANEL.assign(region="west"), "not seen: 'west'"),
        (PANEL.assign(kids=7), "not seen: 7"),
        (PANEL.drop(columns="kids"), "no column 'kids'"),
        (PANEL.assign(age=99), "beyond upper"),
        (PANEL.assign(age="old"), "needs numbers"),
        (PANEL.assign(year=PANEL.year + 0.5), "fitted calendar"),
    ],
)
def test_bad_new_rows_name_their_cause(frame, message):
    sample = prepare("y ~ lag(y) + region + C(kids) + bs(age, df=4) | id + year", PANEL, outcome="binary")
    with pytest.raises(TwowayError, match=message):
        sample.design.rows_of(frame.loc[sample.rows])


def test_trials_cost_their_empty_rows_and_new_rows_need_none():
    frame = PANEL.assign(failed=PANEL.kids)
    sample = prepare("y ~ x | id + year", frame, outcome="successes", trials="y + failed")
    trials = frame.y + frame.failed
    assert sample.missing.to_dict() == dict.fromkeys(np.flatnonzero(trials == 0), "no trials")
    np.testing.assert_array_equal(sample.columns["trials"], trials[trials > 0])
    assert sample.design.rows_of(frame[["id", "year", "x"]]).missing.empty


def test_an_outcome_of_two_levels_gives_new_rows_their_lags():
    frame = PANEL.assign(y=pd.Categorical.from_codes(PANEL.y, ["out", "in"]))
    sample = prepare("y ~ lag(y) | id + year", frame, outcome="binary")
    assert "The event is y = 'in'" in sample.notes[0]
    np.testing.assert_array_equal(sample.design.rows_of(frame.astype({"y": str})).x[:, sample.rows], sample.x)
