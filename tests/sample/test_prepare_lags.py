import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_panel import lagged, small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()
SHARED = Path(__file__).parents[3] / "shared" / "data"
STEPS = np.array([0, 1, 2, 3, 4, 6, 7, 8])  # no unit is seen at step 5
GAPPED = PANEL.assign(year=STEPS[PANEL.year - 2001])


def assert_columns(sample, *expected):
    table = pd.concat(expected, axis=1).dropna()
    np.testing.assert_array_equal(sample.rows, table.index)
    np.testing.assert_allclose(sample.x.T, table)


def with_times(labels):
    return GAPPED.assign(year=pd.Series(labels).take(GAPPED.year).array)


def dates(frequency, start="2001-01-01"):
    return pd.date_range(start, periods=9, freq=frequency)


def test_lags_go_by_time_within_the_unit():
    sample = prepare("y ~ lag(y) + lag(x, 2) + log(lag(age)) + lag(x * age, k=3) | id + year", PANEL, outcome="binary")
    product = lagged(PANEL, "x", 3) * lagged(PANEL, "age", 3)
    assert_columns(sample, lagged(PANEL, "y"), lagged(PANEL, "x", 2), np.log(lagged(PANEL, "age")), product)
    assert (sample.outcome_lags, sample.dynamic_columns) == ({0: 1}, (0,))


def test_an_incomplete_row_still_gives_its_lag():
    frame = PANEL.assign(x=PANEL.x.mask(PANEL.year == 2003))
    sample = prepare("y ~ lag(y) + x | id + year", frame, outcome="binary")
    assert_columns(sample, lagged(frame, "y"), frame.x)
    assert list(sample.period_labels) == [2002, 2004, 2005, 2006, 2007, 2008]
    assert list(np.diff(sample.calendar)) == [2, 1, 1, 1, 1]


TIMES = {
    "every five years": 1960 + 5 * np.arange(9),
    "float quarters": 2001 + np.arange(9) / 4,
    "rounded months": (2001 + np.arange(9) / 12).round(2),
    "numbers as text": [str(k) for k in range(7, 16)],
    "yyyymm": dates("MS", "2001-09-01").strftime("%Y%m").astype(int),
    "yyyyq": [20013, 20014, 20021, 20022, 20023, 20024, 20031, 20032, 20033],
    "yyyymmdd": dates("ME").strftime("%Y%m%d").astype(int),
    **{f"dates {f}": dates(f) for f in ("YS", "YE", "2YS", "6MS", "QE", "MS", "ME", "BME", "W", "4W", "D", "h")},
    "a survey each spring": dates("YS") + pd.to_timedelta([70, 95, 80, 120, 100, 90, 75, 110, 85], unit="D"),
    "days over a clock change": dates("D", "2021-03-25").tz_localize("Europe/Berlin"),
    "date objects": dates("QS").date,
    "periods": pd.period_range("2001Q3", periods=9, freq="Q"),
    "2001Q3": pd.period_range("2001Q3", periods=9, freq="Q").astype(str),
    "2001m7": [f"{date.year}m{date.month}" for date in dates("MS", "2001-07-01")],
    **{f: dates("MS", "2001-07-01").strftime(f) for f in ("%Y-%m", "%b %Y", "%Y-%m-%d", "%d%b%Y")},
    "day first": dates("ME").strftime("%d/%m/%Y"),
    "iso weeks": dates("W", "2020-12-10").strftime("%G-W%V"),
    "school years": [f"{year}/{year - 1999:02d}" for year in range(2001, 2010)],
    "ranges": [f"{year}-{year + 4}" for year in range(1950, 1995, 5)],
    "short ranges": [f"{year}\u2013{(year + 4) % 100:02d}" for year in range(1978, 2023, 5)],
    "age bands": [f"{age} to {age + 9}" for age in range(5, 95, 10)],
    "intervals": pd.interval_range(1950, periods=9, freq=5),
    **{f"excel {f}": (dates(f) - pd.Timestamp("1899-12-30")).days for f in ("YS", "QE", "MS", "ME", "BME")},
    "stata days": (dates("ME") - pd.Timestamp("1960-01-01")).days,
    "yyyy.q": [2001.3, 2001.4, 2002.1, 2002.2, 2002.3, 2002.4, 2003.1, 2003.2, 2003.3],
    "yyyy.mm": dates("MS", "2001-09-01").strftime("%Y.%m").astype(float),
    "yyyyww": [200149, 200150, 200151, 200152, 200201, 200202, 200203, 200204, 200205],
    "iso yyyyww": dates("W", "2020-12-10").strftime("%G%V").astype(int),
    **{f: dates("ME", "2001-09-01").strftime(f).astype(int) for f in ("%d%m%Y", "%m%d%Y")},
    "weeks from new year": pd.date_range("2001-12-03", periods=4, freq="7D").append(dates("7D", "2002-01-01")[:5]),
    "wave10": [f"wave{k}" for k in range(7, 16)],
    "ordered": pd.Categorical(list("ihgfedcba"), categories=list("ihgfedcba"), ordered=True),
    "categorical years": pd.Categorical(np.arange(2001, 2010)),
}


@pytest.mark.parametrize("kind", TIMES)
def test_each_kind_of_time_gives_the_same_lags(kind):
    frame = with_times(TIMES[kind])
    sample = prepare("y ~ lag(x) | id + year", frame, outcome="binary")
    assert_columns(sample, lagged(GAPPED, "x"))
    np.testing.assert_array_equal(sample.calendar[sample.period], GAPPED.year[sample.rows])
    assert list(sample.period_labels[sample.period]) == list(frame.year[sample.rows])
    assert "some steps have no rows" in sample.notes[-1]
    np.testing.assert_array_equal(sample.design.rows_of(frame[:9]).x[0], lagged(GAPPED, "x")[:9])


def test_a_missing_mark_is_not_a_period():
    frame = PANEL.assign(year=PANEL.year.astype(str).mask(PANEL.index == 3, "NA"))
    sample = prepare("y ~ lag(x) | id + year", frame, outcome="binary")
    assert_columns(sample, lagged(PANEL.drop(3), "x"))
    assert sample.missing[3] == "missing year"


def test_time_step():
    assert_columns(prepare("y ~ lag(x) | id + year", GAPPED, outcome="binary", time_step="wave"), lagged(PANEL, "x"))
    doubled = PANEL.assign(year=PANEL.year * 2)
    assert_columns(prepare("y ~ lag(x, 2) | id + year", doubled, outcome="binary", time_step="1"), lagged(PANEL, "x"))


@pytest.mark.parametrize(
    ("frame", "step", "message"),
    [
        (PANEL, 2, "2002, 2004, 2006, 2008 of 'year' do not fall on steps of 2"),
        (PANEL, 0, "positive number"),
        (PANEL, "waves", "positive number"),
        (PANEL.assign(year=(PANEL.year - 1998) ** 2), None, 'No row is complete.*time_step="wave"'),
        (PANEL.assign(year=np.sqrt(PANEL.year - 2000)), None, "no regular step"),
        (with_times(dates("MS").strftime("%d/%m/%Y")), None, "unclear"),
        (with_times(["2001Q1", "2001q1", *(f"{2002 + k}Q1" for k in range(7))]), None, "several ways"),
    ],
)
def test_bad_calendars_name_their_cause(frame, step, message):
    with pytest.raises(TwowayError, match=message):
        prepare("y ~ lag(x) | id + year", frame, outcome="binary", time_step=step)


def test_an_unclear_order_matters_only_to_lags():
    frame = with_times(["pre", "post", "late", "a", "b", "c", "d", "e", "f"])
    sample = prepare("y ~ x | id + year", frame, outcome="binary")
    assert sample.calendar is None
    assert "ordered categorical" in sample.calendar_problem
    with pytest.raises(TwowayError, match="order in time of 'year' is unclear"):
        prepare("y ~ lag(x) | id + year", frame, outcome="binary")


def test_a_sparse_panel_costs_memory_by_its_rows():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(5_000), 2)
    frame = pd.DataFrame({"id": ids, "year": ids + np.tile([1, 0], 5_000), "y": rng.normal(size=10_000)})
    tracemalloc.start()
    sample = prepare("y ~ lag(y) | id + year", frame, outcome="real")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_columns(sample, lagged(frame, "y"))
    assert peak < 500 * len(frame)


def test_what_a_lagged_outcome_is():
    def terms(column, kind):
        sample = prepare(f"{column} ~ lag({column}) | id + year", PANEL, outcome=kind)
        return sample.terms, sample.outcome_lags, sample.dynamic_columns

    assert terms("choice", "categorical") == (("lag(choice)[T.car]", "lag(choice)[T.walk]"), {}, (0, 1))
    assert terms("kids", "categorical") == (("lag(kids)[T.1]", "lag(kids)[T.2]"), {}, (0, 1))
    assert terms("grade", "ordered") == (("lag(grade)",), {0: 1}, (0,))
    logs = prepare("log(wage) ~ np.log(lag(wage)) + lag(log(wage), 2) + lag(wage) | id + year", PANEL, outcome="real")
    assert (logs.outcome_lags, logs.dynamic_columns) == ({0: 1, 1: 2}, (0, 1, 2))


@pytest.mark.parametrize(
    ("outcome", "kind", "order", "build", "lags"),
    [
        ("y", "binary", 1, lambda lag: lag, {1: 1}),
        ("y", "binary", 2, lambda lag: lag, {1: 2}),
        ("wage", "real", 1, lambda lag: lag.astype("float32"), {1: 1}),
        ("grade", "ordered", 1, lambda lag: (lag >= 3) * 1, {}),
        ("choice", "categorical", 1, lambda lag: (lag == "car") * 1, {}),
        ("visits", "count", 1, np.log1p, {}),
        ("wage", "real", 1, np.log, {}),
        ("wage", "real", 1, lambda lag: (lag > 1) * 1, {}),
    ],
)
def test_columns_built_from_an_earlier_outcome_are_recognised(outcome, kind, order, build, lags):
    frame = small_panel(units=200)
    frame["past"] = build(lagged(frame, outcome, order))
    sample = prepare(f"{outcome} ~ x + past + past:x + union | id + year", frame, outcome=kind)
    assert (sample.outcome_lags, sample.dynamic_columns) == (lags, (1, 2))
    assert sample.notes[0].startswith("past equals lag(" if lags else "past is a function of lag(")


def test_coincidences_are_not_recognised():
    frame = small_panel(units=200)
    nearly = lagged(frame, "y")
    flipped = [nearly[nearly == value].index[-1] for value in (0, 1)]
    nearly[flipped] = 1 - nearly[flipped]
    frame = frame.assign(nearly=nearly, one=1.0, rare=frame.index == 5, trend=frame.year + frame.x / 100)
    sample = prepare("y ~ nearly + one + rare | id + year", frame, outcome="binary")
    assert (sample.outcome_lags, sample.dynamic_columns) == ({}, (0,))  # a lag with two typos still follows the past
    assert prepare("trend ~ year + rare + age | id + year", frame, outcome="real").dynamic_columns == ()


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), keep=st.floats(0.5, 1), text_ids=st.booleans())
@pytest.mark.slow
def test_row_order_labels_and_incomplete_rows_change_nothing(seed, keep, text_ids):
    frame = small_panel(keep=keep, seed=seed).sort_values(["id", "year"], ignore_index=True)
    padded = pd.concat([frame, pd.DataFrame({"id": [10, 999, None], "year": [2009, 2003, 2003]}, dtype=float)])
    other = padded.assign(id=padded.id.map("u{:04.0f}".format, na_action="ignore") if text_ids else padded.id + 5)
    first, second = (
        prepare("y ~ lag(y) + region + scale(x) | id + year", data, outcome="binary")
        for data in (frame, other.sample(frac=1, random_state=seed))
    )
    order = np.lexsort((second.period, second.unit))
    np.testing.assert_allclose(second.x[:, order], first.x, atol=1e-12)
    np.testing.assert_array_equal([second.unit[order], second.period[order]], [first.unit, first.period])


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared panels")
def test_real_panels():
    psid = prepare("lfp ~ lag_lfp + kids0_2 + age | id + year", pd.read_csv(SHARED / "psid.csv"), outcome="binary")
    assert (psid.outcome_lags, psid.dynamic_columns, len(psid.rows)) == ({0: 1}, (0,), 13_149)
    choices = prepare("choice ~ was_b + z | id + year", pd.read_csv(SHARED / "choices.csv"), outcome="categorical")
    assert (choices.outcome_lags, choices.dynamic_columns) == ({}, (0,))
    health = prepare("newhsat ~ working | id + year", pd.read_csv(SHARED / "german_health.csv"), outcome="ordered")
    assert (list(health.calendar), health.dynamic_columns) == ([0, 1, 2, 3, 4, 7, 10], ())
