"""The code on the docs' page about families, held against dense fits and the truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import twoway_jax as tw

pytestmark = pytest.mark.slow  # each example compiles a family of its own


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[2] / "docs" / "families.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def rows_used(page, fit):
    return page["data"].drop(index=fit.dropped["row"].astype(int))


@pytest.mark.parametrize(
    ("name", "truth"),
    [("spells", {"x": 0.6, "shape": 1.5}), ("incomes", {"x": 0.6, "sigma": 0.8})],
)
def test_each_corrected_fit_is_near_the_truth_and_nearer_than_its_mle(page, name, truth):
    fit = page[name]
    misses = [((one.coef() - pd.Series(truth)) / fit.se()).abs().max() for one in (fit, fit.uncorrected)]
    assert misses[0] < min(2.5, misses[1])


def test_the_tobit_is_near_the_truth_on_average_and_nearer_than_its_mle(page):
    truth, rng, index = np.array([0.6, 1.5]), np.random.default_rng(1), page["index"]
    panels = [page["data"].assign(hours=np.clip(index + rng.normal(0, 1.5, len(index)), 0, 3)) for _ in range(9)]
    fits = [page["hours"], *(tw.fit(page["hours"].formula, one, "tobit", censored=(0, 3)) for one in panels)]
    error_of_mean = page["hours"].se() / np.sqrt(len(fits))
    corrected, mle = (
        np.max(np.abs(np.mean([one.coef() for one in chosen], 0) - truth) / error_of_mean)
        for chosen in (fits, [fit.uncorrected for fit in fits])
    )
    assert corrected < 2.5 < mle


@pytest.mark.parametrize("name", ["passes", "sales", "rates", "modes"])
def test_each_further_example_is_near_the_truth(page, name):
    fit = page[name]
    truth = [0.6, -0.6, -1] if name == "modes" else [0.6]
    assert ((fit.coef() - truth).abs() < 3 * fit.se()).all()


def weibull_loglik(eta, shape, data):
    law = stats.weibull_min(shape, scale=np.exp(eta))
    return np.where(data["months"] < data["limit"], law.logpdf(data["months"]), law.logsf(data["months"]))


def bracket_loglik(eta, sigma, data):
    edges, law = np.array([-np.inf, -1, 0, 1, 2, np.inf]), stats.norm(eta, sigma)
    return np.log(law.cdf(edges[data["bracket"] + 1]) - law.cdf(edges[data["bracket"]]))


@pytest.mark.parametrize(("name", "loglik"), [("spells", weibull_loglik), ("incomes", bracket_loglik)])
def test_the_mle_maximises_scipys_likelihood(page, name, loglik):
    fit = page[name].uncorrected
    used = rows_used(page, fit)
    effects = fit.predict(type="link")[used.index] - fit.coef()["x"] * used["x"]

    def loss(at):
        return -loglik(at[0] * used["x"] + effects, at[1], used).sum()

    found = optimize.minimize(loss, [0.5, 1.0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    np.testing.assert_allclose([*fit.coef(), fit.loglik], [*found.x, -found.fun], rtol=1e-6)


def test_the_check_passes_and_shows_the_correction_at_work(page):
    bias = page["check"].bias["Bias"].xs("shape", level="term")
    assert page["check"].passed and abs(bias["analytical"]) < 0.4 * bias["mle"]


def test_a_column_of_the_family_has_a_partial_effect(page):
    def loglik(y, eta, extra):
        return page["norm"].logcdf((2 * y - 1) * eta * page["jnp"].exp(-extra["delta"] * extra["w"]))

    w = np.random.default_rng(2).uniform(-1, 1, len(page["data"]))
    data = page["data"].assign(w=w, y=page["index"] + np.exp(0.5 * w) * page["rng"].normal(size=len(w)) > 0)
    family = tw.Family("hetprobit", loglik, "binary", extra={"delta": 0.0}, columns=["w"])
    fit = tw.fit("y ~ x | id + year", data, family, "mle")
    scaled = (fit.predict(type="link") * np.exp(-fit.coef()["delta"] * w)).clip(-40, 40)
    expected = -fit.coef()["delta"] * np.mean(scaled * stats.norm.pdf(scaled))
    assert fit.ape().loc["w", "Estimate"] == pytest.approx(expected)
