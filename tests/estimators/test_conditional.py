"""The conditional likelihood, against R's survival::clogit(method = "exact") and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from logit_panels import logit_panel, logit_population, true_effects
from scipy.special import expit

import twoway_jax as tw
from twoway_jax.estimators.moments import exact

FORMULA = "y ~ x + d | id + year"
slow = pytest.mark.slow


def fitted(data, formula=FORMULA, **options):
    options |= {"family": "binomial", "trials": "n"} if data["n"].max() > 1 else {}
    return tw.fit(formula, data, method="conditional", offset="shift" if "shift" in data else None, **options)


@pytest.fixture(scope="module")
def data():
    return logit_panel(200, 6)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


@pytest.mark.parametrize(
    ("shape", "effects", "expected"),
    [
        ((200, 6), "id + year + region", [0.8806106421, -0.4091743173, 0.1086639161, 0.1777826634, -248.9473417]),
        ((60, 4, 0, 0.8, 30), "id + year", [0.8391203459, -0.6468765612, 0.0665632225, 0.1175052366, -171.2248805]),
        pytest.param((20, 90, 0, 3), "id", [3.069015582, -0.77748195, 0.17547060, 0.17827932, -380.53323], marks=slow),
        pytest.param((60, 40), "id + year", [0.85470259, -0.59935346, 0.067364752, 0.12040338, -786.87504], marks=slow),
    ],
)
def test_it_is_clogit(shape, effects, expected):
    """The coefficients, their errors and the log-likelihood. R had factors, and a binomial row trial by trial."""
    found = fitted(logit_panel(*shape), f"y ~ x + d | {effects}")
    np.testing.assert_allclose([*found.coef(), *found.se(), found.loglik], expected, rtol=1e-7)


@slow
def test_it_is_clogit_on_the_german_health_panel(shared):
    formula = "I(docvis > 0) ~ I(age**2) + working + hhkids | id + year"
    found = tw.fit(formula, shared("german_health.csv"), method="conditional")
    np.testing.assert_allclose(found.coef(), [0.0016644065, 0.0233982234, 0.0205006870], rtol=1e-6)
    np.testing.assert_allclose(found.se(), [0.00032692706, 0.06703084619, 0.06666693093], rtol=1e-6)
    assert list(found.ape().index) == ["working", "hhkids"]


@slow
def test_matched_pairs_are_a_logit_on_the_differences():
    data = logit_panel(300, 2, kept=1.0).drop(columns="shift")
    found = fitted(data, "y ~ x + d | id", vcov={"CRV1": "state"})
    pairs = data.groupby("id")[["y", "x", "d"]].diff().assign(state=data["state"]).query("abs(y) == 1")
    gaps = pairs[["x", "d"]].mul(pairs["y"], axis=0)
    miss = expit(-gaps @ found.coef())
    inverse = np.linalg.inv(gaps.T * (miss * (1 - miss)) @ gaps)
    parts = gaps.mul(miss, axis=0).groupby(pairs["state"]).sum().to_numpy() @ inverse
    np.testing.assert_allclose(parts.sum(0), 0, atol=1e-7)
    np.testing.assert_allclose(found.vcov("model"), inverse, rtol=1e-7)
    np.testing.assert_allclose(found.vcov(), parts.T @ parts * 40 / 39, rtol=1e-7)
    assert any("only bound the partial effects" in note for note in found.notes)


@pytest.mark.parametrize(
    ("shape", "most_bias"),
    [((3, 6), 0.005), pytest.param((40, 4), 0.01, marks=slow), pytest.param((20, 2, 9), 0.02, marks=slow)],
)
def test_in_the_population_it_finds_the_truth(shape, most_bias):
    data = logit_population(*shape)
    found = fitted(data, weights="chance")
    np.testing.assert_allclose(found.coef(), [0.8, -0.5], rtol=1e-7)
    np.testing.assert_allclose(found.ape()["Estimate"], true_effects(data), rtol=most_bias)


@pytest.mark.parametrize("shape", [(200, 6), pytest.param((50, 24), marks=slow)])
def test_intervals_cover(shape):
    misses = []
    for seed in range(40):
        data = logit_panel(*shape, seed).groupby("id").filter(lambda rows: len(rows) > 1)
        table = pd.concat([(found := fitted(data)).tidy(), found.ape(), found.margins()])
        truth = [0.8, -0.5, *true_effects(data), expit(data["index"]).mean()]
        misses.append((table["Estimate"].to_numpy() - truth) / table["Std. Error"])
    np.testing.assert_array_less(np.abs(np.mean(misses, 0)), 3 / np.sqrt(40))
    np.testing.assert_allclose(np.std(misses, 0), 1, atol=0.3)


def test_the_mean_outcomes_error_is_binomial_unless_the_panel_is_a_sample(fit, data):
    used = data.groupby("id").filter(lambda rows: len(rows) > 1)
    gaps, chances = used["y"] - used["y"].mean(), expit(used["index"])
    two_way = sum((gaps.groupby(used[side]).sum() ** 2).sum() for side in ("id", "year")) - gaps @ gaps
    errors = [len(used) * fit.margins(population=one)["Std. Error"].item() for one in (False, True)]
    np.testing.assert_allclose(errors, np.sqrt([chances @ (1 - chances), two_way]), rtol=0.1)


def test_a_weight_counts_copies(data):
    few = data[data["id"] < 100]
    copied = pd.concat([few[few["copies"] > copy].assign(id=few["id"] + 1000 * copy) for copy in range(3)])
    one, other = fitted(few, weights="copies", weights_type="fweights"), fitted(copied)
    for vcov in ("model", {"CRV1": "id"}, {"CRV1": "state"}):
        np.testing.assert_allclose(one.tidy(vcov=vcov), other.tidy(vcov=vcov), rtol=1e-6)
        np.testing.assert_allclose(one.ape(vcov=vcov), other.ape(vcov=vcov), rtol=1e-6)


def test_a_trait_of_the_unit_added_to_a_regressor_changes_nothing(fit, data):
    other = fitted(data.assign(x=data["x"] + 30 * data["state"], id=-data["id"]))
    np.testing.assert_allclose(pd.concat([other.tidy(), other.ape()]), pd.concat([fit.tidy(), fit.ape()]), rtol=1e-6)


def test_predictions_sum_to_each_units_total(fit, data):
    np.testing.assert_allclose((data["y"] - fit.predict()).groupby(data["id"]).sum(), 0, atol=1e-7)
    units, periods = (fit.fixef().loc[side, "Std. Error"].dropna() for side in ("unit", "period"))
    assert units.min() > 0.7 and 0 < periods.median() < 0.5


def test_a_large_panel_saves_and_pickles_without_its_last_pass(fit, data, tmp_path, monkeypatch):
    monkeypatch.setattr(exact, "_MOST_ROWS_FOR_A_LAST_PASS", 0)
    quick = fitted(data)
    quick.save(tmp_path / "fit.twfit")
    np.testing.assert_allclose(quick.vcov(), fit.vcov(), rtol=1e-4)
    for copy in (tw.load(tmp_path / "fit.twfit"), pickle.loads(pickle.dumps(quick))):
        pd.testing.assert_frame_equal(copy.ape(), quick.ape(), check_exact=True)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"family": "probit"}, "only for a logit"),
        ("y ~ lag(y) + x | id + year", {}, "strictly exogenous"),
        (FORMULA, {"effects": "time"}, "no unit effects"),
        (FORMULA, {"weights": "region + 1"}, "weights vary"),
        (FORMULA, {"vcov": {"CRV1": "year"}}, "whole units"),
    ],
)
def test_what_does_not_suit_is_refused(formula, options, message, data):
    with pytest.raises(tw.TwowayError, match=message):
        fitted(data, formula, **options)


def test_what_has_no_meaning_is_refused(fit):
    for call in (fit.bootstrap, fit.bias_terms, lambda: fit.score_test("x = 0")):
        with pytest.raises(tw.TwowayError, match="no meaning for method='conditional'"):
            call()
