import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from short_panels import DYNAMIC, short_panel, standard_fit

import twoway_jax as tw


def orthogonal(data, formula=DYNAMIC, family="logit", **options):
    return tw.fit(formula, data, family, "orthogonal", **options)


def test_stayers_are_in_it_but_not_in_the_uncorrected_fit():
    fit, mle = standard_fit(), tw.fit(DYNAMIC, short_panel(), method="mle")
    assert (fit.nobs, fit.n_units) == (1500, 300)
    assert fit.uncorrected.nobs == mle.nobs < 1500
    summary = fit.summary(ape=True)
    np.testing.assert_allclose(summary.coef["Uncorrected"], mle.coef())
    np.testing.assert_allclose(summary.ape["Uncorrected"], mle.ape()["Estimate"])
    assert not any("sensitivity()" in note for note in summary.notes)


def test_a_whole_weight_counts_copies_of_a_unit():
    data = short_panel()
    weighted = orthogonal(data, weights=1 + (data["id"] < 100).to_numpy())
    copied = orthogonal(pd.concat([data, data.query("id < 100").eval("id = id + 1000")]))
    for table in (lambda fit: fit.tidy(), lambda fit: fit.ape(population=True)):
        np.testing.assert_allclose(table(weighted).iloc[:, :2], table(copied).iloc[:, :2], rtol=1e-5)


@pytest.mark.slow
def test_an_offset_moves_its_coefficient_and_a_scale_divides_it():
    data, fit = short_panel(), standard_fit()
    np.testing.assert_allclose(orthogonal(data, offset="0.5 * x").coef(), fit.coef() - [0, 0.5], atol=2e-4)
    np.testing.assert_allclose(orthogonal(data.eval("x = 1e5 * x + 1e7")).coef() * [1, 1e5], fit.coef(), rtol=1e-5)


def test_groups_add_up():
    fit = standard_fit()
    for by in ("region", "year"):
        np.testing.assert_allclose(fit.ape(by=by)["Estimate"].groupby("term", sort=False).mean(), fit.ape()["Estimate"])


@pytest.mark.slow
def test_a_function_of_the_data_averages_to_its_mean():
    fit = standard_fit()
    # A function of the data alone needs no effect, so its average is the sample's, but for the ridge.
    assert fit.average(lambda row: row.y)["Estimate"].item() == pytest.approx(
        short_panel().query("year > 2000")["y"].mean(), abs=1e-3
    )
    assert list(fit.long_run().index) == ["long-run probability"]
    assert fit.wald_test("x = 0")["statistic"] == pytest.approx(fit.tidy().loc["x", "z value"] ** 2)


def test_effects_and_predictions_come_from_the_posteriors():
    fit, data = standard_fit(), short_panel()
    effects, beta = fit.fixef(), fit.coef()
    assert "posterior" in effects.attrs["unit_effects"]
    assert np.isfinite(effects[["Estimate", "Std. Error"]]).all(axis=None)
    assert effects.loc["period", "Std. Error"].iloc[1:].between(0.1, 0.4).all()
    levels = effects["Estimate"]
    index = beta["lag(y)"] * data.groupby("id")["y"].shift() + beta["x"] * data["x"]
    index += levels["unit"].reindex(data["id"]).to_numpy() + levels["period"].reindex(data["year"]).to_numpy()
    np.testing.assert_allclose(fit.predict(type="link"), index, atol=1e-9)
    # Over a posterior that is nearly normal, the logistic curve flattens by a known factor.
    spread = effects.loc["unit", "Std. Error"].reindex(data["id"]).to_numpy()
    np.testing.assert_allclose(fit.predict(), expit(index / np.sqrt(1 + np.pi * spread**2 / 8)), atol=0.01)
    np.testing.assert_allclose(fit.predict(data), fit.predict())


def test_it_is_saved_and_pickled_whole(tmp_path):
    fit = tw.fit(DYNAMIC, short_panel(), method="auto")
    fit.save(tmp_path / "fit.twj")
    for again in (tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(fit))):
        assert str(again.summary(ape=True)) == str(fit.summary(ape=True))
        pd.testing.assert_frame_equal(again.fixef(), fit.fixef())


def test_sensitivity_is_near_a_refit():
    table = standard_fit().sensitivity()
    np.testing.assert_allclose(table["ridge / 10"], orthogonal(short_panel(), ridge=1e-4).coef(), atol=0.005)
    assert standard_fit().sensitivity(ape=True).index.equals(standard_fit().ape().index)


@pytest.mark.slow
def test_the_summary_warns_when_the_working_prior_matters():
    sim = tw.simulate("logit", 3000, 5, dynamic=True, unit_sd=1.5, z_persistence=0, z_unit_loading=0, z_trend_loading=2)
    leaning = orthogonal(sim.data, sim.formula, ridge=3.0)
    assert leaning.sensitivity().iloc[:, -1].max() > 0.5
    assert any("range that sensitivity() gives" in note for note in leaning.notes)


def test_clusters_hold_whole_units():
    fit = standard_fit()
    assert np.isfinite(fit.se({"CRV1": "region"})).all()
    for vcov, message in (
        ({"CRV1": "year"}, "whole units"),
        ({"CRV1": "id+year"}, "whole units"),
        ("hetero", "dependent"),
    ):
        with pytest.raises(tw.TwowayError, match=message):
            fit.ape(vcov=vcov)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: standard_fit().bootstrap(), "no unit's effect"),
        (lambda: standard_fit().score_test("x = 0"), "wald_test"),
        (lambda: standard_fit().bias_terms(), "uncorrected"),
        (lambda: standard_fit().ape(bias_rows="kept"), "bias_rows"),
        (lambda: standard_fit().uncorrected.sensitivity(), "orthogonal"),
        (lambda: orthogonal(short_panel(), family="poisson"), "short list of categories.*analytical"),
        (lambda: orthogonal(short_panel(), effects="time"), "no unit effects"),
        (lambda: orthogonal(short_panel(), "y ~ lag(y):lag(y, 2) + x | id + year"), "rebuild the lags"),
        (lambda: orthogonal(short_panel(), bandwidth=1), "bandwidth"),
        (lambda: orthogonal(short_panel(), ridge=0), "`ridge` must be"),
        (lambda: orthogonal(short_panel(), ridge="small"), "`ridge` must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
@pytest.mark.slow
def test_what_the_spells_cannot_identify_is_named():
    data = short_panel(300, 8).assign(late=lambda d: (d["year"] > 2004) * d["id"] % 2)
    data.loc[data["year"] == 2004, "x"] = np.nan
    with pytest.raises(tw.ConvergenceError, match="cannot estimate 'late'") as raised:
        orthogonal(data, "y ~ lag(y) + x + late | id + year")
    assert raised.value.cause == "The orthogonal estimator cannot estimate 'late'"
    with pytest.raises(tw.ConvergenceError, match=r"lag\(y\)"):
        orthogonal(short_panel(300, 2))


@pytest.mark.slow
def test_effects_alone_are_summarised():
    fit = orthogonal(short_panel(), "y ~ 1 | id + year")
    assert fit.coef().empty and "1,800 rows" in fit.summary().to_text()
