import itertools

import numpy as np
import pandas as pd
import pytest

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

TRADE = pd.DataFrame(
    [row for row in itertools.product(["FR", "DE", "IT"], ["FR", "DE", "IT"], range(2008, 2012)) if row[0] != row[1]],
    columns=["o", "d", "year"],
).assign(
    y=np.random.default_rng(0).normal(size=24),
    x=np.random.default_rng(1).normal(size=24),
    id=lambda d: d.o + d.d,
    decade=lambda d: d.year // 10,
)


def sample_of(right, data=TRADE, **options):
    return prepare(f"y ~ {right}", data, outcome="real", **options)


def names(sample):
    return {side: effects.name for side, effects in sample.effects.items()}


def test_a_network_has_a_group_for_each_combination():
    sample = sample_of("lag(y) | o^year + d ^ year + o^d", unit="d^o", time="year")
    assert list(names(sample).items()) == [("unit", "o^d"), ("set1", "o^year"), ("set2", "d^year")]
    rows = TRADE.iloc[sample.rows]
    effects = sample.effects["set1"]
    assert list(effects.labels[effects.codes]) == list(rows.o + "^" + rows.year.astype(str))
    assert list(effects.labels[:2]) == ["DE^2009", "DE^2010"]
    np.testing.assert_array_equal(sample.x[0], TRADE.groupby("id").y.shift().dropna())
    assert (sample.index_columns, sample.repeats) == (("o", "d", "year"), False)


@pytest.mark.parametrize(
    ("sets", "options", "expected", "time"),
    [
        ("id + o^year", {}, {"unit": "id", "set1": "o^year"}, None),
        ("year + id", {"unit": "id"}, {"unit": "id", "period": "year"}, "year"),
        ("year + id", {"time": "year"}, {"unit": "id", "period": "year"}, "year"),
        ("o + d + year", {"time": "year"}, {"unit": "o", "period": "year", "set1": "d"}, "year"),
        ("id + year + o^year", {}, {"unit": "id", "set1": "o^year"}, "year"),
        ("id + o + year", {}, {"unit": "id", "period": "year"}, "year"),
        ("o + id + year", {}, {"unit": "id", "period": "year"}, "year"),
        ("o^d + d^o + id", {}, {"unit": "o^d"}, None),
        ("o^year", {"unit": "id", "time": "year"}, {"set1": "o^year"}, "year"),
        ("id + o^year", {"effects": "unit"}, {"unit": "id"}, None),
    ],
)
def test_sides(sets, options, expected, time):
    sample = sample_of(f"x | {sets}", **options)
    assert (list(names(sample).items()), sample.time_name) == (list(expected.items()), time)


def test_a_finer_set_stands_in_for_the_unit_while_lags_cross_it():
    sample = sample_of("lag(y) | id + id^decade", time="year")
    assert (names(sample), sample.unit_name, len(sample.y)) == ({"unit": "id^decade"}, "id^decade", 18)
    assert "effects of id are left out" in sample.notes[0]


def test_columns_called_unit_and_period_keep_out_of_the_sides():
    sample = sample_of("x | o + year + unit", TRADE.rename(columns={"d": "unit"}))
    assert names(sample) == {"unit": "o", "period": "year", "set1": "unit"}


def test_labels_that_hold_the_separator_stay_apart():
    data = pd.DataFrame({"a": ["p^q", "p"] * 2, "b": ["r", "q^r"] * 2, "y": [1.0, 2, 3, 5]})
    assert sample_of("1 | a^b", data).unit_labels.is_unique


def test_repeats_need_the_flag_only_in_a_plain_panel():
    with pytest.raises(TwowayError, match=r"o FR has year 2008 more than once.*repeats=True"):
        sample_of("x | o + year")
    assert sample_of("x | o + year", repeats=True).repeats
    assert sample_of("x | o + year + d").repeats
    assert not sample_of("x | id + year", repeats=True).repeats


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("lag(x) | o + year", {"repeats": True}, r"more than once.*lag\(x\) has no single value"),
        ("lag(x) | id + o^year", {}, "time="),
        ("x | id + o:year", {}, r"write o\^year"),
        ("x | id", {"time": "o^year"}, "one column"),
        ("x | year", {"time": "year"}, "both the unit and the time"),
        ("x | o + d + year", {"effects": "unit"}, "only the sets"),
        ("x | id", {"unit": ["o", "d"]}, r"joined by '\^'"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(TwowayError, match=message):
        sample_of(right, **options)


def test_a_missing_part_costs_the_row_and_other_groups_are_coded_on_request():
    data = TRADE.assign(o=TRADE.o.mask(TRADE.index == 0), decade=TRADE.decade.mask(TRADE.index == 1))
    sample = sample_of("x | id + o^year", data)
    assert sample.missing.to_dict() == {0: "missing o"}
    np.testing.assert_array_equal(sample.codes_of("d^decade"), data[1:].groupby(["d", "decade"]).ngroup().fillna(-1))
    assert list(sample.labels_of("o^year", np.array([0, 1]))) == [None, "FR^2009"]


def test_new_rows_find_their_groups():
    sample = sample_of("lag(y) | o^d + o^year", time="year")
    new = pd.DataFrame({"o": ["FR", "FR", "US"], "d": "DE", "year": [2011.0, 2012.0, 2011.0]})
    rows = sample.design.rows_of(new)
    assert list(rows.effects["set1"]) == [sample.effects["set1"].labels.get_loc("FR^2011"), -1, -1]
    assert list(rows.effects["unit"]) == [sample.unit_labels.get_loc("FR^DE")] * 2 + [-1]
    np.testing.assert_array_equal(rows.x[0], [TRADE.y[2], TRADE.y[3], np.nan])
