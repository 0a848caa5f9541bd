"""The tobit and the zero-truncated Poisson, against dense fits and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, simulated
from scipy import optimize, stats

import twoway_jax as tw

LIMITS = ("least", "most")


def capped():
    """Limits that differ by row. The first unit is always at its lower limit, and the second at its upper."""
    data = simulated("gaussian").assign(least=lambda d: -1.0 + d["year"] % 2, most=lambda d: 2.0 + d["id"] % 3)
    latent = data["y"] + 100 * (data["id"] == 2) - 100 * (data["id"] == 1)
    return data.assign(y=latent.clip(data["least"], data["most"]), lag_y=1.0 * (data["lag_y"] > 0))


@pytest.fixture(scope="module")
def fit():
    return tw.fit(FORMULA, capped(), "tobit", "mle", censored=LIMITS)


def dummies(data):
    columns = [data[["lag_y", "x"]], pd.get_dummies(data["id"]), pd.get_dummies(data["year"], drop_first=True)]
    return pd.concat(columns, axis=1).to_numpy(float)


def test_the_mle_with_limits_by_row_is_that_of_scipy_with_dummies(fit):
    assert {1, 2} <= set(fit.dropped["unit"])
    used = capped().drop(index=fit.dropped["row"].astype(int))
    design, y, low, high = dummies(used), used["y"].to_numpy(), used["y"] == used["least"], used["y"] == used["most"]

    def loss(at):
        z = (y - design @ at[1:]) / at[0]
        return -np.select([low, high], stats.norm.logcdf([z, -z]), stats.norm.logpdf(z) - np.log(at[0])).sum()

    start = np.append(1.0, np.linalg.lstsq(design, y)[0])
    found = optimize.minimize(
        loss, start, method="L-BFGS-B", bounds=[(0.1, None)] + [(None, None)] * design.shape[1], tol=1e-12
    )
    np.testing.assert_allclose([*fit.coef(), fit.loglik], [*found.x[[1, 2, 0]], -found.fun], rtol=1e-3)


def test_the_three_partial_effects_have_their_closed_forms(fit):
    data, (lag, slope, sigma) = capped(), fit.coef()
    low, high = ((data[limit] - fit.predict(type="link")) / sigma for limit in LIMITS)
    expected = {
        "observed": slope * np.mean(stats.norm.cdf(high) - stats.norm.cdf(low)),
        "latent": slope,
        "uncensored": slope / sigma * np.mean(stats.norm.pdf(low) - stats.norm.pdf(high)),
    }
    assert list(fit.ape().index) == ["lag_y", "x"]
    for outcome, value in expected.items():
        assert fit.ape(outcome=outcome).loc["x", "Estimate"] == pytest.approx(value)
    assert fit.ape(outcome="latent").loc["lag_y", "Estimate"] == pytest.approx(lag)


def test_a_unit_that_never_leaves_a_limit_is_predicted_there(fit):
    stayers = capped().query("id <= 2")
    np.testing.assert_allclose(fit.predict()[stayers.index], stayers["y"], atol=1e-12)
    np.testing.assert_allclose(fit.predict(stayers.assign(most=9.0))[stayers["id"] == 2], 9.0)


def test_the_limits_are_saved(fit, tmp_path):
    fit.save(tmp_path / "tobit.twj")
    for again in (tw.load(tmp_path / "tobit.twj"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(again.predict(), fit.predict())


def test_an_outcome_that_misses_its_limit_by_rounding_is_at_it(fit):
    data = capped().assign(y=lambda d: (d["y"] + 0.1) * 3 / 3 - 0.1)
    assert (data["y"] != capped()["y"])[capped()["y"] == data["most"]].any() or (data["y"] < data["least"]).any()
    np.testing.assert_allclose(tw.fit(FORMULA, data, "tobit", "mle", censored=LIMITS).coef(), fit.coef(), rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("tobit", {}, r"below its lower limit, 0.*maximum\(y, 0\)"),
        ("tobit", {"censored": (None, 1)}, "above its upper limit"),
        ("tobit", {"censored": (3, 0)}, "lower limit comes first"),
        ("tobit", {"censored": ("most", "least")}, "row 1 has the limits"),
        ("tobit", {"censored": 0}, r"must be \(lower, upper\)"),
        ("tobit", {"censored": (None, np.inf)}, "gaussian"),
        ("tobit", {"censored": ("least", "mots")}, "Did you mean 'most'"),
        ("gaussian", {"censored": (0, 3)}, "choose 'tobit'"),
        ("gamma", {}, "above 0"),
    ],
)
def test_wrong_limits_are_named(family, options, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(FORMULA, capped(), family, **options)


def test_zeros_under_a_truncated_count_point_to_the_hurdle():
    with pytest.raises(tw.TwowayError, match="rows where y > 0.*hurdle"):
        tw.fit(FORMULA, simulated("poisson"), "ztpoisson")


@pytest.mark.slow
def test_the_truncated_poisson_is_that_of_statsmodels_and_units_of_ones_stay_at_one():
    from statsmodels.discrete.truncated_model import TruncatedLFPoisson

    data = simulated("poisson").assign(y=lambda d: d["y"].mask(d["id"] == 1, 1)).query("y > 0")
    fit = tw.fit(FORMULA, data, "ztpoisson", "mle")
    used = data.drop(index=data.index[fit.dropped["row"].astype(int)])
    expected = TruncatedLFPoisson(used["y"].to_numpy(), dummies(used)).fit(
        method="bfgs", maxiter=2000, gtol=1e-7, disp=0
    )
    np.testing.assert_allclose([fit.coef(), fit.se()], [expected.params[:2], expected.bse[:2]], rtol=2e-3)
    np.testing.assert_allclose(fit.predict()[data["id"] == 1], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "penalty"])
@pytest.mark.usefixtures("as_users")
def test_a_tobit_at_five_periods_is_within_two_percent(method):
    sim = tw.simulate("tobit", 20_000, 5, sigma=1.5, unit_sd=1, z_unit_loading=0.2)
    fit = tw.fit(sim.formula, sim.data, "tobit", method)
    assert fit.uncorrected.coef()["sigma"] < 0.9 * 1.5
    np.testing.assert_allclose([*fit.coef(), *fit.ape()["Estimate"]], [*sim.coef, *sim.sample_ape], rtol=0.02)
