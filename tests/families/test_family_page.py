"""The code on the docs' page about families, held against dense fits and the truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[2] / "docs" / "families.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def rows_used(page, fit):
    return page["data"].drop(index=fit.dropped["row"].astype(int))


@pytest.mark.parametrize(
    ("name", "truth"),
    [("events", {"x": 0.6}), ("hours", {"x": 0.6, "sigma": 1.5}), ("purchases", {"x": 0.6, "delta": 0.5})],
)
def test_each_corrected_fit_is_near_the_truth_and_nearer_than_its_mle(page, name, truth):
    fit = page[name]
    misses = [((one.coef() - pd.Series(truth)) / fit.se()).abs().max() for one in (fit, fit.uncorrected)]
    assert misses[0] < min(2.5, misses[1])


@pytest.mark.parametrize("name", ["passes", "sales", "rates", "spending", "modes"])
def test_each_further_example_is_near_the_truth(page, name):
    fit = page[name]
    truth = [0.6, -0.6, -1] if name == "modes" else [0.6]
    assert ((fit.coef() - truth).abs() < 3 * fit.se()).all()


def test_the_cloglog_mle_is_that_of_statsmodels_with_dummies(page):
    fit = page["events"].uncorrected
    used = rows_used(page, fit)
    design = pd.concat([used["x"], pd.get_dummies(used["id"]), pd.get_dummies(used["year"]).iloc[:, 1:]], axis=1)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    expected = sm.GLM(used["event"].to_numpy(float), design.to_numpy(float), family).fit(method="newton", tol=1e-10)
    np.testing.assert_allclose([fit.coef()["x"], fit.se()["x"]], [expected.params[0], expected.bse[0]], rtol=1e-5)


def test_the_tobit_mle_maximises_scipys_likelihood_and_its_effect_has_the_closed_form(page):
    fit = page["hours"].uncorrected
    used = rows_used(page, fit)
    effects = fit.predict(type="link")[used.index] - fit.coef()["x"] * used["x"]

    def loss(at):
        eta, y = at[0] * used["x"] + effects, used["hours"]
        return -np.where(y > 0, stats.norm.logpdf(y, eta, at[1]), stats.norm.logcdf(0, eta, at[1])).sum()

    found = optimize.minimize(loss, [0.5, 1.0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    np.testing.assert_allclose([*fit.coef(), fit.loglik], [*found.x, -found.fun], rtol=1e-6)
    uncensored = stats.norm.cdf(fit.predict(type="link") / fit.coef()["sigma"])
    assert fit.ape().loc["x", "Estimate"] == pytest.approx(fit.coef()["x"] * uncensored.mean())


def test_a_column_of_the_family_has_a_partial_effect(page):
    fit, w = page["purchases"].uncorrected, page["data"]["w"]
    scaled = (fit.predict(type="link") * np.exp(-fit.coef()["delta"] * w)).clip(-40, 40)
    expected = -fit.coef()["delta"] * np.mean(scaled * stats.norm.pdf(scaled))
    assert fit.ape().loc["w", "Estimate"] == pytest.approx(expected)
