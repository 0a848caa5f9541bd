"""The wild bootstrap, and the notes that lead to it."""

import warnings
from functools import cache
from itertools import product

import dense
import numpy as np
import pytest
from panels import simulated

import twoway_jax as tw
from twoway_jax.runtime.compiled import many_fits

FORMULA, BY_STATE = "y ~ law + x | id + year", {"CRV1": "state"}


def with_law(treated):
    """Ten states of six units, of which so many units have a law that does nothing."""
    return simulated("gaussian").eval(f"state = (id - 1) // 6\nlaw = 1 * ((id <= {treated}) & (year > 2005))")


@cache
def linear(treated=30):
    return tw.fit(FORMULA, with_law(treated), "gaussian", "mle", vcov=BY_STATE)


@pytest.mark.parametrize("null", [{"law": 0.2}, {"law": 0.0, "x": 0.75}])
def test_it_equals_the_sign_flips_of_a_restricted_regression(null):
    data, tested = with_law(30), list(null)
    others = np.asarray(dense.with_dummies(data, [name for name in ("law", "x") if name not in null]), float)
    columns = np.column_stack([data.y - data[tested] @ list(null.values()), data[tested]])
    residuals = columns - others @ np.linalg.lstsq(others, columns)[0]
    scores = np.eye(10)[data.state].T @ (residuals[:, :1] * residuals[:, 1:])
    totals = np.array(list(product([1, -1], repeat=10))) @ scores
    statistics = (totals @ np.linalg.inv(scores.T @ scores) * totals).sum(1)
    found = linear().wild_test([f"{name} = {value}" for name, value in null.items()])
    assert found.statistic == pytest.approx(statistics[0], rel=1e-6)
    assert found["p-value"] == np.mean(statistics > statistics[0] - 1e-9)
    assert (found.clusters, found.replications) == (10, 512)


def test_its_interval_ends_where_it_begins_to_reject():
    fit = linear()
    found, nudge = fit.wild_test("law = 0"), fit.se().law / 100
    for end, outwards in ((found["2.5%"], -nudge), (found["97.5%"], nudge)):
        inside, outside = (fit.wild_test(f"law = {end + step}")["p-value"] for step in (-outwards, outwards))
        assert outside <= 0.05 < inside


def test_a_term_of_few_clusters_is_named_and_no_other():
    assert not any("Do not rely" in note for note in linear(30).with_vcov({"CRV1": "id"}).notes)
    [note] = [note for note in linear(6).with_vcov({"CRV1": "id"}).notes if "Do not rely" in note]
    # Each of 6 treated among 60 has 81 times a control's information.
    assert "about 7 for law." in note and 'wild_test("law = 0", cluster="id")' in note and "law" in note.brief
    assert 'cluster="state"' in str(linear(30).notes)


def test_one_treated_cluster_is_too_few_for_any_test():
    assert "too few for any test" in str(linear(6).notes)
    with pytest.warns(tw.TwowayWarning, match="Too few clusters are treated"):
        assert linear(6).wild_test("law = 0")["effective clusters"] == pytest.approx(1.23, abs=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.with_vcov("model").wild_test("law"), "Name one column"),
        (lambda fit: fit.wild_test("law", "state+year"), "Name one column"),
        (lambda fit: fit.wild_test("sigma = 1"), "use `wald_test`"),
        (lambda fit: fit.wild_test("law", reps=5), "at least 99"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call(linear())


def test_the_effect_on_the_treated_is_judged_and_tested_as_the_law_of_one_cohort_is():
    data = with_law(6).eval("first = 2006 * (id <= 6)")
    fit = tw.fit("y ~ did(first) | id + year", data, "gaussian", "mle", vcov={"CRV1": "id"})
    pooled = tw.fit("y ~ law | id + year", data, "gaussian", "mle", vcov={"CRV1": "id"})
    assert "about 7 for att." in str(fit.notes)
    assert fit.wild_test("att = 0.1").statistic == pytest.approx(pooled.wild_test("law = 0.1").statistic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method", "sizes", "n_treated"),
    [
        ("gaussian", "mle", [6] * 10, 5),
        ("logit", "analytical", [6] * 10, 4),
        ("poisson", "mle", [8, 3, 12, 5, 6, 2, 10, 4, 7, 3], 4),
        ("gaussian", "mle", [10] * 6, 3),
    ],
)
@pytest.mark.usefixtures("as_users")
def test_it_holds_its_size_and_rejects_less_than_clustered_errors_do(family, method, sizes, n_treated):
    """The states' shocks are random walks, and the law does nothing."""
    data, rng, p_values = simulated(), np.random.default_rng(0), []
    state = np.repeat(np.arange(len(sizes)), sizes)[data.id - 1]
    data = data.assign(state=state, law=1 * ((state < n_treated) & (data.year > 2005)))
    with many_fits(800), warnings.catch_warnings(action="ignore"):
        for _ in range(800):
            shocks = rng.normal(0, 0.15, (len(sizes), 10)).cumsum(1)[state, data.year - 2001]
            index = 0.3 * data.x.to_numpy() + rng.normal(0, 0.5, 60)[data.id - 1] + shocks
            outcomes = rng.normal(index), rng.logistic(index) > 0, rng.poisson(np.exp(index))
            y = outcomes[["gaussian", "logit", "poisson"].index(family)]
            fit = tw.fit(FORMULA, data.assign(y=y), family, method, vcov=BY_STATE)
            p_values.append([fit.wild_test("law", reps=999)["p-value"], fit.wald_test("law")["p-value"]])
    wild, wald = (np.array(p_values) <= 0.05).mean(0)
    print(f"{family}, {len(sizes)} clusters: wild {wild:.3f}, Wald {wald:.3f}")
    assert 0.03 <= wild <= 0.08 and wild < wald
