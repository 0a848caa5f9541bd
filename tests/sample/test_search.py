"""A column of lags is found, or spoken of, whatever the unit and the time that it goes by."""

import numpy as np
import pandas as pd
import pytest

from twoway_jax import TwowayError
from twoway_jax.conventions import Conventions
from twoway_jax.sample.prepare import prepare

RNG = np.random.default_rng(0)
OUTCOMES = RNG.integers(2, size=(150, 9))
PANEL = pd.DataFrame(
    {
        "id": np.repeat(np.arange(150), 8),
        "year": np.tile(np.arange(2001, 2009), 150),
        "y": OUTCOMES[:, 1:].ravel(),
        "past": OUTCOMES[:, :-1].ravel(),
        "dummy": RNG.integers(2, size=1200),
        "x": RNG.normal(size=1200),
    }
).assign(
    region=lambda d: d.id % 3,
    cell=lambda d: "r" + d.region.astype(str) + "_" + d.year.astype(str),
    code=lambda d: 10 * d.year + d.region,
    uneven=lambda d: np.array([0, 2, 5, 7, 10, 12, 15, 17])[d.year - 2001],
    gapped=lambda d: np.array([84, 85, 86, 87, 88, 89, 91, 94])[d.year - 2001],
    date=lambda d: pd.to_datetime(d.year.astype(str)) + pd.to_timedelta(RNG.integers(300, size=1200), unit="D"),
    o=lambda d: d.id // 10,
    d=lambda d: d.id % 10,
)
SHUFFLED = PANEL.sample(frac=1, random_state=0)


def sample_of(sets, frame, terms="past + dummy + x", **options):
    return prepare(f"y ~ {terms} | {sets}", frame, outcome="binary", **options)


def only(*columns, frame=SHUFFLED):
    return frame[["id", "y", "past", "dummy", "x", *columns]]


@pytest.mark.parametrize(
    ("sets", "frame", "options", "said"),
    [
        ("id", SHUFFLED, {}, 'time="year"'),
        ("id", only(frame=PANEL), {}, "order of the data"),
        ("id", only("date"), {}, "order of date"),
        ("id + cell", SHUFFLED, {}, 'time="year"'),
        ("id + cell", only("cell", frame=PANEL), {}, "order of the data"),
        ("id + code", SHUFFLED, {}, 'time="year"'),
        ("id + region^year", SHUFFLED, {}, 'time="year"'),
        ("id + uneven", only("uneven"), {}, 'time_step="wave"'),
        ("id + gapped", SHUFFLED, {}, 'time_step="wave"'),
        ("id + date", only("date"), {"effects": "unit"}, "order of date"),
        ("id", SHUFFLED, {"time": "date"}, "order of date"),
        ("year + id", SHUFFLED, {}, 'unit="id", time="year"'),
        ("o^year + d^year + o^d", SHUFFLED, {}, 'unit="o^d", time="year"'),
    ],
)
def test_a_lag_column_brings_its_own_order(sets, frame, options, said):
    sample = sample_of(sets, frame, **options)
    assert sample.notes[0].startswith("past comes from")
    assert said in sample.notes[0]
    assert sample.outcome_lags == {0: 1}
    np.testing.assert_array_equal(sample.calendar[sample.period], PANEL.year[frame.index] - 2001)
    np.testing.assert_array_equal(sample.unit, frame.id)
    assert sample.pairing_problem(1) is None
    # As a saved fit sets it up again.
    again = sample_of(sets, frame[[*sample.index_columns, "y", "past", "dummy", "x"]], **options)
    assert (again.notes, again.time_name) == (sample.notes, sample.time_name)
    np.testing.assert_array_equal(sample.design.rows_of(frame).unit, sample.unit)
    assert not sample_of(sets, frame, "dummy + x", **options).notes


def test_what_the_user_set_is_kept_and_the_lag_is_named():
    stepped = sample_of("id + uneven", only("uneven"), time_step=1)
    assert 'past comes from an earlier y under time_step="wave", which the correction misses' in stepped.notes[0]
    assert 'has no pair of rows to go by. For uneven waves, pass time_step="wave"' in stepped.pairing_problem(1)
    assert stepped.pairing_problem(2) is None
    assert 'under unit="id"' in sample_of("year + id", PANEL, unit="year").notes[0]
    assert sample_of("id", PANEL, conventions=Conventions(search_for_lags=False)).dynamic_columns == ()


def test_a_shift_across_gaps_is_noted_and_a_true_lag_is_not():
    gapped = PANEL.sample(frac=0.8, random_state=1).sort_index()
    assert len(sample_of("id + year", gapped).notes) == 1
    shifted = sample_of("id + year", gapped.assign(past=gapped.groupby("id").y.shift()))
    assert "also where that row is not one step earlier" in shifted.notes[0]
    assert shifted.time_name == "year"


@pytest.mark.parametrize(
    ("sets", "frame", "options"),
    [
        ("id + year", PANEL.assign(past=PANEL.past.mask(PANEL.index % 50 == 3, 1 - PANEL.past)), {}),
        ("id", only(frame=PANEL.sample(frac=0.85, random_state=0).sort_index()), {}),
        ("o + year", PANEL, {"repeats": True}),
    ],
)
def test_a_column_that_is_nearly_a_lag_is_named(sets, frame, options):
    (note,) = sample_of(sets, frame, **options).notes
    assert note.startswith("past equals the previous y")


def test_a_name_is_the_last_clue():
    frame = SHUFFLED.rename(columns={"past": "y_lag"})
    assert "y_lag is named like a lag" in sample_of("o + year", frame, "y_lag", repeats=True).notes[0]


@pytest.mark.parametrize(
    ("time", "message"),
    [(PANEL.date, "dates of their own"), (PANEL.year * 2 - (PANEL.year > 2001), 'two complete rows.*time_step="wave"')],
)
def test_lags_that_leave_nothing_name_the_time_column(time, message):
    with pytest.raises(TwowayError, match=message):
        sample_of("id + when", PANEL.assign(when=time), "lag(y)")


def test_drifting_excel_serials_are_named():
    serials = PANEL.year.map(dict(zip(range(2001, 2009), 37000 + 365 * np.arange(8) + np.arange(8) ** 2, strict=True)))
    with pytest.raises(TwowayError, match="Excel's date serials"):
        sample_of("id + year", PANEL.assign(year=serials), "lag(y)")


def test_adjoining_ranges_of_unequal_length_follow_each_other():
    spans = np.array(["1948-54", "1955-59", "1960-69", "1970-74", "1975-79", "1980-89", "1990-94", "1995-2001"])
    sample = sample_of("id + year", PANEL.assign(year=spans[PANEL.year - 2001]), "lag(y)")
    np.testing.assert_array_equal(sample.x[0], PANEL.past[PANEL.year > 2001])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_odd_spaces_do_not_split_a_unit(dtype):
    ids = "firm " + PANEL.id.astype(str)
    odd = ids.mask(PANEL.year == 2003, ids.str.replace(" ", "\xa0")).mask(PANEL.year == 2005, ids + "\u200b ")
    frame = PANEL.assign(id=odd.astype(dtype))
    sample = sample_of("id + year", frame, "lag(y)")
    assert (set(sample.unit_labels), len(sample.y)) == (set(ids), 150 * 7)
    assert "look alike" in sample.notes[0]
    assert (sample.design.rows_of(frame[frame.year == 2003]).unit >= 0).all()
    assert (
        len(sample_of("id + year", frame, "x", conventions=Conventions(merge_look_alike_ids=False)).unit_labels) == 450
    )


@pytest.mark.parametrize(("low", "high"), [(0.1, 1), (2, 30), (1e4, 1e6)])
def test_an_offset_that_was_not_logged_gets_a_note(low, high):
    rng = np.random.default_rng(0)
    people = rng.uniform(low, high, len(PANEL))
    frame = PANEL.assign(y=rng.poisson(5 * people / high), people=people, size=np.log(people) + 3)
    assert "log(people)" in prepare("y ~ x | id + year", frame, outcome="count", offset="people").notes[0]
    assert not prepare("y ~ x | id + year", frame, outcome="count", offset="size").notes


def test_a_column_of_leads_is_noted():
    frame = PANEL.assign(following=PANEL.groupby("id").y.shift(-1))
    assert sample_of("id + year", frame, "x + following").notes[0].startswith("following equals lead(y)")


@pytest.mark.parametrize("sets", ["id", "id + experience"])
def test_a_years_dummy_is_no_function_of_deflated_wages(sets):
    wage = np.random.default_rng(0).integers(100, 300, len(PANEL)) / 1.0371 ** (PANEL.year - 2000)
    frame = PANEL.assign(y=wage, experience=PANEL.year - 2000 + PANEL.id % 7, d2003=PANEL.year == 2003)
    assert prepare(f"y ~ d2003 + x | {sets}", frame, outcome="real").notes == ()
