from functools import cache

import numpy as np
import pandas as pd
import panels
import pytest
from scipy.stats import chi2, f

import twoway_jax as tw
from twoway_jax.api.events import estimated
from twoway_jax.cli import main
from twoway_jax.sample.events import Event

YEARS = [1990, 1991, 1995, 1996, 2000]


@cache
def data():
    """Half of the units are treated from 1996, and gain 1 from then on."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(200), 5), "year": np.tile(YEARS, 200)})
    treated = frame["id"] % 2
    index = rng.normal(0, 0.5, 200)[frame["id"]] + treated * (frame["year"] >= 1996)
    since = frame["year"].map(dict(zip(YEARS, range(-3, 2), strict=True))).where(treated == 1, -1000)
    return frame.assign(y=(index + rng.logistic(size=1000) > 0).astype(int), treated=treated, since=since)


@cache
def study(term="i(year, treated, ref=1995)"):
    return tw.fit(f"y ~ {term} | id + year", data())


@pytest.mark.parametrize("ape", [False, True])
def test_the_plot_has_each_period_at_its_distance_and_the_reference_at_zero(ape):
    fit = study()
    table = fit.ape(level=0.9) if ape else fit.tidy(0.9)
    (axes,) = fit.plot("event", ape=ape, level=0.9).axes
    points, reference = (line for line in axes.lines if line.get_marker() == "o")
    places = points.get_xdata()
    assert np.diff(places).tolist() == [1, 4, 1, 4] and reference.get_xydata().tolist() == [[places[2], 0]]
    np.testing.assert_allclose(np.delete(points.get_ydata(), 2), table["Estimate"].iloc[:4])
    bars = [bar[:, 1] for bar in axes.collections[0].get_segments() if len(bar)]
    np.testing.assert_allclose(bars, table[["5%", "95%"]].iloc[:4])
    assert [label.get_text() for label in axes.get_xticklabels()][::2] == ["1990", "1995", "2000"]


def test_the_pretrend_is_the_joint_test_of_the_earlier_periods():
    fit, clusters = study(), {"CRV1": "id"}
    b, variance = fit.coef().to_numpy()[:2], fit.vcov(clusters).to_numpy()[:2, :2]
    test, statistic = fit.pretrend_test(vcov=clusters), b @ np.linalg.solve(variance, b)
    # As for did(), clusters make it Hotelling's F.
    expected = f.sf(statistic * (fit.n_units - 2) / (2 * (fit.n_units - 1)), 2, fit.n_units - 2)
    assert test[["statistic", "df", "p-value"]].tolist() == pytest.approx([statistic, 2, expected])
    assert (plain := fit.pretrend_test())["p-value"] == pytest.approx(chi2.sf(plain["statistic"], 2))
    assert test["periods"] == "1990, 1991"
    assert fit.pretrend_test(before=1991)["p-value"] == pytest.approx(fit.tidy()["Pr(>|z|)"].iloc[0])


def test_the_pretrend_does_not_depend_on_how_the_study_is_written():
    expected = study().pretrend_test()["statistic"]
    assert study("i(since, ref=[-1, -1000])").pretrend_test()["statistic"] == pytest.approx(expected)
    assert study("i(since, ref=[-3, -1000])").pretrend_test()["statistic"] == pytest.approx(expected)
    from_the_first = study("i(year, treated, ref=1990)")
    assert from_the_first.pretrend_test(before=1996)["statistic"] == pytest.approx(expected)
    with pytest.raises(tw.TwowayError, match="first treated one as `before`"):
        from_the_first.pretrend_test()


def test_each_outcome_has_its_own_path_without_the_dropped_terms():
    event = Event("t", "t", {1: "t::1", 3: "t::3"}, (2,), {1: 1.0, 2: 2.0, 3: 3.0})
    coefficients = pd.Index(["b~x", "b~t::1", "c~x", "c~t::1", "price"])
    assert estimated(event, coefficients) == {"b": {1: "b~t::1"}, "c": {1: "c~t::1"}}
    effects = pd.MultiIndex.from_product([["x", "t::3"], [0, 1]])
    assert estimated(event, effects) == {0: {3: ("t::3", 0)}, 1: {3: ("t::3", 1)}}


def test_the_command_tests_and_draws(tmp_path, capsys):
    data().to_csv(tmp_path / "a.csv", index=False)
    flags = ["--pretrend-test", "1991", "--plot", "event", str(tmp_path / "a.svg"), "--label", "year=Wave"]
    assert main(["fit", str(tmp_path / "a.csv"), study().formula, *flags]) == 0
    assert f"{study().pretrend_test(before=1991)['p-value']:.4g}" in capsys.readouterr().out.split("Pre-trend test")[1]
    assert "Wave" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panels.fitted().plot("event"), r"Write one as i\(year"),
        (lambda: panels.fitted().pretrend_test(), "has no event study"),
        (lambda: study().pretrend_test("year"), "choose from year:treated"),
        (lambda: study().pretrend_test(before=1993), "must be a period of year:treated"),
        (lambda: study().pretrend_test(before=1990), "No period before"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call()
