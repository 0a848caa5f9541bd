"""Real panels against a separate dense implementation (reference_values.json) and R's alpaca 0.3.4."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twoway_jax as tw

HERE = Path(__file__).parents[1] / "fixtures"
CASES = json.loads((HERE / "reference_values.json").read_text())
ALPACA = pd.read_csv(HERE / "alpaca_values.csv").groupby(["family", "bandwidth", "method"])
STATIC = "lfp ~ kids0_2 + kids3_5 + kids6_17 + log(husband_income) | id + year"
DYNAMIC = STATIC.replace("~", "~ lag_lfp +")


def named(case):
    """Most of a case's time is compiling, so the quick suite takes those that share the static logit's programs."""
    is_quick = (case["family"], case["bandwidth"]) == ("logit", 0) and case["method"] != "posterior"
    name = "{family}-{method}-{correction}-{bandwidth}".format(**case)
    return pytest.param(case, id=name, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("case", [named(case) for case in CASES])
def test_reference_values(case, shared):
    data = shared(case["data"]).query(case["rows"]) if case["rows"] else shared(case["data"])
    options = {"correction": case["correction"] or "auto", "bandwidth": case["bandwidth"]}
    fit = tw.fit(case["formula"], data, case["family"], case["method"], **({} if case["method"] == "mle" else options))
    assert fit.converged
    assert fit.nobs == case["rows_used"]
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    ape = fit.ape().xs(case["ape_outcome"], level="outcome") if "ape_outcome" in case else fit.ape()
    found = {"coef": fit.coef(), "se": fit.se(), "ape": ape["Estimate"], "ape_se": ape["Std. Error"]}
    for quantity, values in found.items():
        errors = pd.Series(case["ape_se" if quantity.startswith("ape") else "se"])
        gaps = (values[errors.index] - pd.Series(case[quantity])).abs() / errors
        tolerance = 0.002 if case["method"] != "posterior" else 0.15 if quantity == "ape" else 0.05
        assert (gaps <= tolerance).all(), (quantity, gaps)


@pytest.mark.parametrize(
    ("family", "bandwidth", "method"),
    [pytest.param(*key, marks=() if key[0] == "logit" else pytest.mark.slow) for key in ALPACA.groups],
)
def test_alpaca(family, bandwidth, method, shared):
    expected = ALPACA.get_group((family, bandwidth, method)).set_index("term")
    options = {} if method == "mle" else {"bandwidth": bandwidth}
    fit = tw.fit(DYNAMIC if bandwidth else STATIC, shared("psid.csv"), family, method, **options)
    np.testing.assert_allclose(fit.coef()[expected.index], expected["coef"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(
        fit.ape(bias_rows="kept")["Estimate"][expected.index], expected["ape"], rtol=0, atol=1e-5
    )
    if (family, method) == ("logit", "mle"):
        np.testing.assert_allclose(fit.se({"CRV1": "id"}), expected["se_clustered"] * np.sqrt(664 / 663), rtol=1e-5)


def test_long_run_participation(shared):
    overall, movers = tw.fit(DYNAMIC, shared("psid.csv"), method="mle").long_run()["Estimate"]
    assert movers == pytest.approx(0.2623, abs=5e-5)
    assert overall == pytest.approx(movers + 676 / 1461)


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family"), [("newhsat", "ologit"), ("docvis", "poisson"), ("docvis", "negbin")])
@pytest.mark.usefixtures("optimised")
def test_whole_health_panel_by_penalty_and_posterior(outcome, family, shared):
    formula, data = f"{outcome} ~ hhinc + hhkids + working | id + year", shared("german_health.csv")
    penalty, posterior = (tw.fit(formula, data, family, method) for method in ("penalty", "posterior"))
    assert posterior.converged
    slopes = ["hhinc", "hhkids", "working"]
    assert ((penalty.coef() - posterior.coef()).abs() < penalty.se())[slopes].all()
