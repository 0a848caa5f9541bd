"""What the fixed effects absorb must not matter, and a column that the model rules out must show."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from short_panels import DYNAMIC, short_panel, standard_fit

import twoway_jax as tw

FAMILIES = [
    "logit",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("probit", "cloglog", "ologit", "oprobit", "mlogit")),
]


def ageing():
    """An unbalanced panel in which age and a trait go with the unit effects. `s` has three categories."""
    data = short_panel()
    rng, trait = np.random.default_rng(1), data.groupby("id")["x"].transform("mean")
    data["age"] = np.round(40 + 15 * trait) + data["id"] % 7 + data["year"] - 2000
    data["s"] = data["y"] * (1 + (rng.random(len(data)) < 0.5))
    return data.assign(trait=5 * trait).query("year < 2005 or id % 4 > 0")


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_centring_a_square_or_adding_a_trait_changes_nothing(family):
    y = "s" if family in ("ologit", "oprobit", "mlogit") else "y"
    raw, *others = (
        tw.fit(f"{y} ~ lag({y}) + {terms} | id + year", ageing(), family, "orthogonal")
        for terms in ("I(age**2) + x", "I((age - 44)**2) + x", "I(age**2) + I(x + trait)")
    )
    for other in others:
        assert np.all(np.abs(other.coef().to_numpy() - raw.coef()) < 0.1 * raw.se())
        np.testing.assert_allclose(other.se(), raw.se(), rtol=0.03)
    if family == "logit":
        assert list(raw.ape().index) == ["lag(y)", "x"]


def test_margins_and_contrasts_agree_with_partial_effects_also_after_loading(tmp_path):
    fit = standard_fit()
    fit.save(tmp_path / "fit.twj")
    contrast = fit.margins(at={"lag(y)": [0, 1]}, contrast="reference")
    np.testing.assert_allclose(contrast.iloc[0, :2].astype(float), fit.ape().loc["lag(y)"].iloc[:2], rtol=1e-6)
    again = tw.load(tmp_path / "fit.twj").margins(at={"lag(y)": [0, 1]}, contrast="reference")
    pd.testing.assert_frame_equal(again, contrast)


@pytest.mark.slow
def test_an_effect_at_set_values_is_the_slope_of_the_margins():
    fit = standard_fit()
    slope = fit.margins(at={"x": [0.4995, 0.5005]}, contrast="sequential").iloc[0, :2].astype(float) / 1e-3
    np.testing.assert_allclose(fit.ape("x", at={"x": 0.5}).iloc[0, :2].astype(float), slope, rtol=1e-4)


@pytest.mark.slow
def test_the_effect_on_the_treated_is_the_true_one_also_after_loading(tmp_path):
    rng, (unit, year) = np.random.default_rng(0), np.indices((6000, 5)).reshape(2, -1)
    first = np.array([0, 2, 3])[unit % 3]
    is_treated, index = (first > 0) & (year >= first), rng.normal(size=6000)[unit] + 0.2 * first - 0.1 * year
    data = pd.DataFrame({"id": unit, "year": 2000 + year, "first": np.where(first > 0, 2000 + first, np.nan)})
    data["y"] = 1 * (index + is_treated + rng.logistic(size=len(unit)) > 0)
    fit = tw.fit("y ~ did(first) | id + year", data, "logit", "orthogonal")
    truth = (expit(index + 1) - expit(index))[is_treated].mean()
    found, error = fit.att().iloc[0, :2]
    assert abs(found - truth) < 3 * error < 0.2 * truth
    fit.save(tmp_path / "fit.twj")
    pd.testing.assert_frame_equal(tw.load(tmp_path / "fit.twj").att("event"), fit.att("event"))


def test_a_step_for_an_added_column_is_the_wider_fit_when_its_coefficient_is_zero():
    data = short_panel().assign(noise=np.random.default_rng(2).normal(size=1800))
    wider = tw.fit(DYNAMIC.replace("+ x", "+ x + noise"), data, "logit", "orthogonal")
    with jax.enable_x64(True):
        (rows,) = standard_fit()._result.score_influence(wider._first.problem).rows()
    assert abs(rows.sum() - wider.coef()["noise"]) < 0.05 * wider.se()["noise"]
    by_unit = np.bincount(wider._first.problem.sample.unit, rows)
    assert np.linalg.norm(by_unit) == pytest.approx(wider.se()["noise"], rel=0.05)


def test_the_rounding_in_a_demeaned_regressor_is_no_covariate_of_the_working_prior():
    data = short_panel().assign(x=lambda d: d["x"] - d["x"].groupby(d["id"]).transform("mean"))
    plain, scaled = (tw.fit("y ~ x | id + year", data.assign(x=k * data["x"]), "logit", "orthogonal") for k in (1, 7))
    np.testing.assert_allclose(7 * scaled.tidy().iloc[0, :2], plain.tidy().iloc[0, :2], rtol=1e-6)
