"""Instruments by a control function, against dense two-stage least squares, refits and a known truth."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import twoway_jax as tw
from twoway_jax_scenarios import Endogenous

FORMULA = "y ~ x | id + time | d ~ z1"
BY_UNIT = {"CRV1": "id"}


@cache
def _panel():
    """Untidy, with a binary y, a continuous wage, and a second endogenous regressor."""
    rng = np.random.default_rng(0)
    data = Endogenous("logit", 200, n_instruments=2, residual_coef=1.0).draw(rng).data
    shock, z3, noise = rng.normal(size=(3, len(data)))
    data = data.assign(z3=z3, e=z3 + 0.4 * data.z1 + 0.3 * data.d + shock, w=rng.uniform(0.5, 2, len(data)))
    data["wage"] = 0.5 * data.d - data.e + data.x + (data.d - 0.4 * (data.z1 + data.z2)) + shock + noise
    data = data.drop(index=rng.choice(len(data), 60, replace=False))
    return data.assign(z1=data.z1.mask(data.index % 41 == 0), trait=data.id % 7, on=1.0 * (data.d > 0))


@cache
def _fit(method="mle"):
    return tw.fit(FORMULA, _panel(), "logit", method)


def _two_stage(data, regressors, instruments, weights=None):
    """With dummies: the estimates, their covariance clustered by unit and under homoskedasticity, and Sargan's test."""
    data = data.dropna()
    root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())[:, None]
    dummies = np.hstack([pd.get_dummies(data.id), pd.get_dummies(data.time, drop_first=True)]) * root

    def within(names):
        values = data[names].to_numpy() * root
        return values - dummies @ np.linalg.lstsq(dummies, values)[0]

    y, x, z = within(["wage"])[:, 0], within(regressors), within(instruments)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    coef = bread @ fitted.T @ y
    errors, df = y - x @ coef, len(y) - dummies.shape[1] - len(coef)
    sums = pd.DataFrame(fitted * errors[:, None]).groupby(data.id.to_numpy()).sum().to_numpy()
    clustered = bread @ sums.T @ sums @ bread * len(sums) / (len(sums) - 1)
    sargan = df * errors @ z @ np.linalg.lstsq(z, errors)[0] / (errors @ errors)
    return coef, clustered, bread * (errors @ errors) / df, sargan


@pytest.mark.parametrize("weights", [None, pytest.param("w", marks=pytest.mark.slow)])
def test_a_linear_model_is_two_stage_least_squares(weights):
    options = {"weights": weights, "weights_type": "aweights"} if weights else {}
    fit = tw.fit("wage ~ x | id + time | d + e ~ z1 + z2 + z3", _panel(), "gaussian", "mle", vcov=BY_UNIT, **options)
    coef, clustered, *_ = _two_stage(_panel(), ["d", "e", "x"], ["x", "z1", "z2", "z3"], weights)
    np.testing.assert_allclose(fit.coef()[["d", "e", "x"]], coef, rtol=1e-7)
    np.testing.assert_allclose(fit.vcov().iloc[:3, :3], clustered, rtol=1e-6)
    np.testing.assert_allclose(fit.ape().iloc[:, :2], fit.tidy().iloc[:3, :2], rtol=1e-6)
    assert list(fit.first_stage) == ["d", "e"]


def test_a_linear_model_has_the_classical_errors_and_sargans_test():
    fit = tw.fit("wage ~ x | id + time | d + e ~ z1 + z2 + z3", _panel(), "gaussian")
    _, _, classical, sargan = _two_stage(_panel(), ["d", "e", "x"], ["x", "z1", "z2", "z3"])
    np.testing.assert_allclose(fit.se().iloc[:3], np.sqrt(classical.diagonal()), rtol=5e-3)
    assert fit.instrument_tests().loc["overidentification", "statistic"].item() == pytest.approx(sargan, rel=0.01)


def test_an_invalid_instrument_is_named_in_the_summary():
    data = _panel().assign(wage=lambda data: data.wage + 0.5 * data.z2)
    text = str(tw.fit("wage ~ x | id + time | d + e ~ z1 + z2 + z3", data, "gaussian", "mle"))
    assert "the instruments disagree" in text and "each given the others" in text


def test_the_errors_are_those_of_both_stages_stacked():
    """The second stage's derivatives in the first stage's slopes come from refits with a stored residual."""
    fit, data = _fit(), _panel()
    residual = data.d - fit.first_stage.predict()

    def answers(found):
        return pd.concat([found.tidy(), found.ape(["d", "x"]), found.margins(at={"d": [1.0]})]).to_numpy()[:, :2].T

    def second_stage(moved=0.0):
        return answers(tw.fit("y ~ d + x + v | id + time", data.assign(v=residual - moved), "logit", "mle"))

    (values, errors), step = second_stage(), 1e-4
    slopes = np.array([(second_stage(step * data[name])[0] - values) / step for name in ("x", "z1")]).T
    added = np.diagonal(slopes @ fit.first_stage.vcov().to_numpy()[:2, :2] @ slopes.T)
    assert (added > 0.05 * errors**2).all()
    np.testing.assert_allclose(answers(fit), [values, np.sqrt(errors**2 + added)], rtol=1e-3)


def test_a_sandwich_counts_the_first_stage_in_units_whose_outcome_never_varies():
    data = _panel().dropna()
    data = data[data.groupby("id").y.transform("std") > 0]
    stayers = data.assign(id=data.id + 1000, y=0.0, z1=3 * data.z1, d=data.d + 0.8 * data.z1)[data.id < 25]
    noisy = stayers.assign(d=stayers.d + 20 * np.random.default_rng(0).normal(size=len(stayers)))
    with pytest.warns(tw.TwowayWarning, match="weak"):
        fit = tw.fit(FORMULA, pd.concat([data, noisy]), "logit", "mle", vcov=BY_UNIT)
    first, (_, _, loading) = fit.first_stage.tidy().loc["z1"], fit.coef()
    assert fit.se()["d"] > 0.9 * abs(loading * first["Std. Error"] / first["Estimate"])


def test_a_short_logit_recovers_the_truth():
    errors = []
    for number in range(25):
        data, truth = Endogenous("logit", 200, residual_coef=1.0).replication(0, number)
        fit = tw.fit(FORMULA, data, "logit", "analytical")
        lines = {"coef": fit.tidy().loc["d"], "ape": fit.ape().loc["d"]}
        errors.append([(line["Estimate"] - truth[kind, "d"]) / line["Std. Error"] for kind, line in lines.items()])
    assert (np.abs(np.mean(errors, 0)) < 0.6).all() and (np.abs(np.std(errors, 0) - 1) < 0.35).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [("probit", "auto"), ("logit", "conditional"), ("poisson", "differenced"), ("poisson", "jackknife")],
)
def test_each_estimator_recovers_the_truth_with_surplus_instruments(family, method):
    scenario = Endogenous(family, 4000, n_instruments=2)
    data, truth = scenario.draw(np.random.default_rng(10))
    fit = tw.fit(scenario.formula, data, family, method)
    for kind, table in (("coef", fit.tidy()), ("ape", fit.ape())):
        assert abs(table.loc["d", "Estimate"] - truth[kind, "d"]) < 3 * table.loc["d", "Std. Error"]
    assert fit.instrument_tests().loc["overidentification", "p-value"].item() > 0.001


def test_the_first_stage_is_a_fit_on_the_same_rows():
    fit = _fit()
    plain = tw.fit("d ~ x + z1 | id + time", _panel(), "gaussian", "mle", vcov=BY_UNIT)
    pd.testing.assert_frame_equal(fit.first_stage.tidy(), plain.tidy())
    strength = fit.instrument_tests().loc[("first-stage F", "d"), "statistic"]
    assert strength == pytest.approx(plain.tidy().loc["z1", "z value"] ** 2)
    assert f"{strength:.1f} for d" in str(fit) and "missing z1" in set(fit.dropped["reason"])
    assert plain.first_stage is None


def test_terms_built_from_the_regressor_or_the_outcome_stay_out_of_the_first_stage():
    data = _panel().assign(y=lambda data: data.y.mask(data.index % 50 == 0))
    fit = tw.fit("y ~ lag(y) + x + I(d**2) + d:x | id + time | d ~ z1", data, "logit", "mle")
    assert list(fit.first_stage.coef().index) == ["x", "z1", "sigma"]
    assert fit.first_stage.nobs <= len(data) - fit.dropped["reason"].str.startswith("missing").sum()
    assert list(fit.ape().index) == ["d", "lag(y)", "x"] and any("leaves out lag(y)" in note for note in fit.notes)


def test_a_prediction_holds_the_residual_fixed():
    fit, data = _fit(), _panel().dropna()
    index = fit.predict(type="link")[data.index]
    moved = fit.predict(data.assign(d=data.d + 1).drop(columns="z1")[::-1], type="link")
    np.testing.assert_allclose(moved[::-1], index + fit.coef()["d"])
    with pytest.warns(tw.TwowayWarning, match="from the fitted row"):
        assert fit.predict(_panel()[_panel().z1.isna()]).isna().all()
    with pytest.raises(tw.TwowayError, match="first stage"):
        fit.predict(se=True)
    with pytest.raises(tw.TwowayError, match="wald_test"):
        fit.score_test("d = 0")


def test_a_fit_saves_pickles_and_compares(tmp_path):
    fit = _fit("analytical")
    fit.save(tmp_path / "fit.twj", columns=[])
    for again in (tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.tidy(), fit.tidy())
        pd.testing.assert_frame_equal(again.uncorrected.tidy(), _fit().tidy())
    assert "residual(d)" in tw.compare(fit, fit.first_stage).to_text()


@pytest.mark.slow
def test_a_bootstrap_and_a_posterior_keep_the_first_stage():
    stored = _panel().assign(v=_panel().d - _fit().first_stage.predict())
    for method, then in (("analytical", lambda fit: fit.bootstrap(40)), ("posterior", lambda fit: fit)):
        vcov = "posterior" if method == "posterior" else "model"
        fit = then(tw.fit(FORMULA, stored, "logit", method, vcov=vcov))
        plain = then(tw.fit("y ~ d + x + v | id + time", stored, "logit", method, vcov=vcov))
        np.testing.assert_allclose(fit.coef(), plain.coef(), rtol=1e-4)
        assert (fit.se().to_numpy() > 1.02 * plain.se().to_numpy()).all()


def test_weak_instruments_and_doubtful_regressors_get_a_caution():
    with pytest.warns(tw.TwowayWarning, match="instruments are weak for d"):
        weak = tw.fit("y ~ x | id + time | d ~ z3", _panel(), "logit", "mle")
    assert "The instruments are weak." in tw.compare(weak).to_text()
    assert any("on is binary" in note for note in tw.fit("y ~ x | id + time | on ~ z1", _panel(), "logit", "mle").notes)
    linear = tw.fit("wage ~ lag(on) | id + time | on ~ z1 + trait", _panel(), "gaussian", "mle")
    notes = " ".join(linear.notes)
    assert "binary" not in notes and "takes lag(on) to be strictly" in notes and "instrument trait (absorbed" in notes


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | id + time | d + e ~ z1", "too few instruments: 1 for 2"),
        ("y ~ x | id + time | d ~ trait", r"none for 1 .* trait \(absorbed"),
        ("y ~ x | id + time | d ~ I(2 * x)", r"I\(2 \* x\) \(spanned"),
        ("y ~ x | id + time | trait ~ z1", "fixed effects absorb trait"),
        ("y ~ x | id + time | I(x + z1) ~ z1", "no residual"),
        ("y ~ x | id + time | d + I(2 * d) ~ z1 + z2", "do not identify the model"),
        ("y ~ x + d | id + time | d ~ z1", "only in the third part"),
        ("y ~ x | id + time | d ~ x", "both a regressor and an instrument"),
        ("y ~ x | id + time | d ~ I(d**2)", "built from an endogenous"),
        ("y ~ x | id + time | d ~ lag(y)", "predetermined"),
        ("y ~ x | id + time | lag(y) ~ z1", "ordinary regressors"),
        ("y ~ x | id + time | d ~ 1", "needs a regressor and an instrument"),
        ("y ~ x | d ~ z1", "the fixed effects and then"),
        ("y ~ x + [d ~ z1] | id + time", "Write instruments as"),
    ],
)
def test_a_model_that_instruments_cannot_serve_is_refused(formula, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(formula, _panel(), "logit", "mle")
