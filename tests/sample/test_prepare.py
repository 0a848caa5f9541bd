import numpy as np
import pandas as pd
import pytest
from small_panel import small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()


def with_value(column, row, value):
    return PANEL.assign(**{column: PANEL[column].mask(PANEL.index == row, value)})


def test_a_plain_sample():
    sample = prepare("y ~ x + age | id + year", PANEL, outcome="binary")
    np.testing.assert_array_equal(sample.x, PANEL[["x", "age"]].T)
    np.testing.assert_array_equal(sample.y, PANEL.y)
    np.testing.assert_array_equal(sample.calendar, np.arange(8))
    assert sample.x.flags.c_contiguous
    assert (sample.unit.dtype, sample.period.dtype, sample.y.dtype) == (np.int32, np.int32, np.float64)
    assert (sample.sides, sample.categories, sample.notes) == (("unit", "period"), (0, 1), ())
    assert sample.missing.empty


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: ids,
        lambda ids: ids * 10**15 - 7,
        lambda ids: ids.astype("uint8"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids / 4,
        lambda ids: "p" + ids.astype(str),
        lambda ids: pd.Categorical(ids, categories=range(200, -1, -1)),
    ],
)
def test_ids_of_any_type_get_sorted_labels_that_occur(relabel):
    frame = PANEL.assign(id=relabel(PANEL.id), x=PANEL.x.mask(PANEL.id == 13))
    sample = prepare("y ~ x | id + year", frame, outcome="binary")
    kept = list(frame.id[PANEL.id != 13])
    assert list(sample.unit_labels) == sorted(set(kept))
    assert list(sample.unit_labels[sample.unit]) == kept
    np.testing.assert_array_equal(sample.period_labels[sample.period], PANEL.year[sample.rows])


def test_later_edits_do_not_reach_the_sample():
    frame = PANEL.copy()
    sample = prepare("wage ~ x | id + year", frame, outcome="real")
    frame.loc[:, ["wage", "x"]] = 0.0
    np.testing.assert_array_equal([sample.y, sample.x[0], sample.frame.x], [PANEL.wage, PANEL.x, PANEL.x])


def test_each_row_left_out_has_its_reason():
    frame = PANEL.astype({"id": float, "year": float, "y": float}).assign(w=1.0)
    for row, column in enumerate(["id", "year", "y", "x", "region", "age", "w"]):
        frame.loc[row, column] = None
    frame.loc[7, "w"] = 0
    sample = prepare("y ~ x + region | id + year", frame, outcome="binary", offset="log(age)", weights="w")
    reasons = [f"missing {name}" for name in ("id", "year", "y", "x", "region", "age", "w")] + ["zero weight"]
    assert sample.missing.to_dict() == dict(enumerate(reasons))
    np.testing.assert_array_equal(sample.rows, np.arange(8, len(frame)))
    np.testing.assert_array_equal(sample.offset, np.log(frame.age[8:]))
    assert sample.unit_labels.dtype == np.int64


def test_arrays_and_further_columns_follow_the_rows():
    weights = np.arange(len(PANEL), dtype=float)
    offset = with_value("age", 3, np.nan).age
    sample = prepare("y ~ x | id + year", PANEL, outcome="binary", offset=offset, weights=weights, columns=["kids"])
    assert sample.missing.to_dict() == {0: "zero weight", 3: "missing offset"}
    np.testing.assert_array_equal(sample.weights.values, sample.rows)
    np.testing.assert_array_equal([sample.offset, sample.columns["kids"]], PANEL.loc[sample.rows, ["age", "kids"]].T)


def test_effects_on_one_side():
    alone = prepare("y ~ x | id", PANEL, outcome="binary")
    assert (alone.sides, alone.time_name, alone.calendar) == (("unit",), None, None)
    assert 'time="year"' in alone.calendar_problem
    np.testing.assert_array_equal(alone.period, PANEL.groupby("id").cumcount())
    assert prepare("y ~ x | id + year", PANEL, outcome="binary", effects="time").sides == ("period",)


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y == 1,
        lambda y: y.map({0: "No", 1: "YES"}),
        lambda y: pd.Categorical(y.map(["no", "yes"].__getitem__)),
    ],
)
def test_binary_spellings(recode):
    sample = prepare("y ~ x | id + year", PANEL.assign(y=recode(PANEL.y)), outcome="binary")
    np.testing.assert_array_equal(sample.y, PANEL.y)


def test_ordered_outcomes_keep_their_order_and_labels():
    numbers = prepare("grade ~ x | id + year", PANEL.assign(grade=PANEL.grade * 2.0), outcome="ordered")
    assert [repr(label) for label in numbers.categories] == ["2", "4", "6", "8"]
    words = pd.Categorical.from_codes(PANEL.grade, ["unused", "poor", "fair", "good", "best"], ordered=True)
    labelled = prepare("grade ~ x | id + year", PANEL.assign(grade=words), outcome="ordered")
    assert labelled.categories == ("poor", "fair", "good", "best")
    np.testing.assert_array_equal([numbers.y, labelled.y], [PANEL.grade - 1] * 2)


@pytest.mark.parametrize(
    ("column", "base", "categories"),
    [
        ("choice", None, ("bus", "car", "walk")),
        ("choice", "walk", ("walk", "bus", "car")),
        ("grade", "3", (3, 1, 2, 4)),
        ("grade", 3.0, (3, 1, 2, 4)),
        ("answer", "yes", ("yes", "no")),
    ],
)
def test_categorical_outcomes_put_the_base_first(column, base, categories):
    frame = PANEL.assign(answer=PANEL.y.map({0: "no", 1: "yes"}))
    sample = prepare(f"{column} ~ x | id + year", frame, outcome="categorical", base=base)
    assert sample.categories == categories
    assert [categories[int(code)] for code in sample.y] == list(frame[column])


def test_the_outcome_may_be_an_expression():
    sample = prepare("log(wage) ~ x | id + year", PANEL, outcome="real")
    assert (sample.outcome_name, sample.categories) == ("log(wage)", None)
    np.testing.assert_array_equal(sample.y, np.log(PANEL.wage))
    np.testing.assert_array_equal(prepare("I(visits > 0) ~ x | id", PANEL, outcome="binary").y, PANEL.visits > 0)


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ x | id", with_value("x", 16, np.inf), {}, "'x' is infinite in row 17"),
        ("y ~ log(age) | id", with_value("age", 16, 0), {}, r"log\(age\) is infinite in row 17, where age is 0"),
        ("y ~ log(age) | id", with_value("age", 16, -2), {}, "undefined in row 17, where age is -2"),
        ("y ~ x | id + year", pd.concat([PANEL, PANEL[:1]]), {}, f"id {PANEL.id[0]} has year .* row 1 and row 205"),
        ("y ~ x | id", PANEL.assign(x=np.nan), {}, "No row is complete: missing x in 204"),
        ("y ~ x | id", PANEL[:0], {}, "no rows"),
        ("y ~ x | id", PANEL.assign(y=1), {}, "is 1 in every complete row"),
        ("grade ~ x | id", PANEL, {}, "holds 2, 3, 4"),
        ("choice ~ x | id", PANEL, {}, "holds 'bus', 'car', 'walk'"),
        ("choice ~ x | id", PANEL, {"outcome": "ordered"}, "ordered=True"),
        ("wage ~ x | id", PANEL, {"outcome": "categorical"}, "204 categories; the limit is 50"),
        ("wage ~ x | id", PANEL, {"outcome": "ordered"}, "the limit is 50"),
        ("visits ~ x | id", with_value("visits", 4, -1), {"outcome": "count"}, r"-1 \(first in row 5"),
        ("wage ~ x | id", PANEL, {"outcome": "count"}, "whole numbers"),
        ("choice ~ x | id", PANEL, {"outcome": "categorical", "base": "cart"}, "Did you mean 'car'"),
        ("y ~ x | id", PANEL, {"base": 1}, "multinomial"),
        ("y ~ x | id", PANEL, {"effects": "both"}, "needs the time column"),
        ("y ~ x | id", PANEL, {"effects": "units"}, "Did you mean 'unit'"),
        ("y ~ x | id", PANEL, {"time_step": 2}, "time_step needs the periods"),
        ("y ~ lag(x) | id", PANEL, {}, 'time="year"'),
        ("y ~ x | id", with_value("age", 2, -1), {"weights": "age"}, "row 3 has -1"),
        ("y ~ x | id", PANEL, {"weights": "I(1 / union)"}, "infinite"),
        ("y ~ x | id", PANEL, {"weights": "~union"}, "weights='union', without the ~"),
        ("y ~ x | id", PANEL, {"weights": [1, 2]}, "each of the 204 rows"),
        ("y ~ x | id", PANEL, {"offset": PANEL.age[::-1]}, "index of offset differs"),
        ("y ~ x | id", PANEL, {"offset": "region"}, "must hold numbers"),
        ("y ~ x | id", PANEL, {"columns": ["agee"]}, "Did you mean 'age'"),
    ],
)
def test_bad_input_names_its_cause(formula, frame, options, message):
    with pytest.raises(TwowayError, match=message):
        prepare(formula, frame, **{"outcome": "binary"} | options)


def test_many_levels_may_have_effects_but_not_columns():
    ids = np.arange(10_001)
    frame = pd.DataFrame({"id": ids, "day": ids, "y": ids % 2})
    with pytest.raises(TwowayError, match="10,000 columns; the limit is 1,000"):
        prepare("y ~ C(day) | id", frame, outcome="binary")
    assert len(prepare("y ~ 1 | id + day", frame, outcome="binary").period_labels) == 10_001


@pytest.mark.parametrize("typed", ["North", "north.", "\uff4e\uff4f\uff52\uff54\uff48"])
def test_levels_that_look_alike_get_a_note(typed):
    data = PANEL.assign(side=[typed, *np.resize(["north", "south"], len(PANEL) - 1)])
    [note] = prepare("y ~ side | id + year", data, outcome="binary").notes
    assert repr(typed) in note and "'north'" in note and "south" not in note


def test_an_empty_column_is_not_blamed_on_the_calendar():
    with pytest.raises(TwowayError, match=r"missing id in \d+\.$"):
        prepare("y ~ lag(x) | id + year", PANEL.assign(id=np.nan), outcome="binary")
