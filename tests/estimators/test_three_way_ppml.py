"""PPML on networks, against the formulas with dense matrices, a published example and a known truth."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from networks import PAIRS, THREE, network
from scipy.special import binom

import twoway_jax as tw
from twoway_jax import simulate_network
from twoway_jax_scenarios import Gravity

FORMULA = f"y ~ x + z | {THREE}"
DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


@cache
def flows():
    """With gaps, zeros, and a pair that never trades."""
    data = network("negbin").sample(frac=0.93, random_state=0).reset_index(drop=True)
    both = 100 * data[["o", "d"]].min(axis=1) + data[["o", "d"]].max(axis=1)
    return data.assign(y=data["y"] * 1.7 * ((data["o"] != 1) | (data["d"] != 2)), both=both)


@cache
def three_way():
    return tw.fit(FORMULA, flows(), "ppml", **PAIRS)


def dummies(data, name):
    return pd.get_dummies(data.groupby(name.split("^")).ngroup()).to_numpy(float)


def within(data, mean, effects):
    root, x = np.sqrt(mean)[:, None], data[["x", "z"]].to_numpy()
    return x - effects @ np.linalg.lstsq(root * effects, root * x)[0]


def check_against_dense(fit, pairs, pair_effects, nodes):
    """`pair_effects(data)` are the pairs' columns, and `nodes(data)` has for each set each node's columns."""
    data = flows()[fit.uncorrected.predict() > 0]
    mean, y = fit.uncorrected.predict()[data.index].to_numpy(), data["y"].to_numpy()
    by_pair, of_pairs, sets = dummies(data, pairs), pair_effects(data), nodes(data)
    same_pair, effects = by_pair @ by_pair.T, np.hstack([of_pairs, dummies(data, "o^year"), dummies(data, "d^year")])

    def profiled(h):
        loaded = h[:, None] * of_pairs
        return np.diag(h) - loaded @ np.linalg.pinv(of_pairs.T @ loaded, 1e-13) @ loaded.T

    def spread(node, curvature):
        return same_pair * (node @ np.linalg.pinv(node.T @ curvature @ node, 1e-10) @ node.T)

    def penalty(shift):
        scores, curvature = y - mean * np.exp(shift), profiled(mean * np.exp(shift))
        terms = [[scores @ spread(node, curvature) @ scores for node in one] for one in sets]
        return -0.5 * sum(sum(one) * len(one) / (len(one) - 1) for one in terms)

    x = within(data, mean, effects)
    gradient = [(penalty(1e-4 * column) - penalty(-1e-4 * column)) / 2e-4 for column in x.T]
    step = np.linalg.solve(x.T @ (mean[:, None] * x), gradient)

    corrected, curvature = fit.predict()[data.index].to_numpy(), profiled(mean)
    x = within(data, corrected, effects)
    for kind, power in (("CRV1", -0.5), ("CRV3", -1.0)):
        scores = y - corrected
        for node in (node for one in sets for node in one):
            leverage, term = curvature @ spread(node, curvature), y - mean
            for order in range(1, 33):
                term = leverage @ term
                scores += abs(binom(power, order) if power > -1 else 1) * term
        sums = by_pair.T @ (scores[:, None] * x) @ np.linalg.inv(x.T @ (corrected[:, None] * x))
        expected = np.sqrt((sums**2).sum(0) * len(sums) / (len(sums) - 1))
        np.testing.assert_allclose(fit.se(vcov={kind: pairs}), expected, rtol=1e-4)
    return step


def years_of(data, column):
    return [dummies(data, "year") * (data[[column]].to_numpy() == country) for country in range(10)]


def directed(data):
    return [years_of(data, "o"), years_of(data, "d")]


def test_the_step_and_the_errors_equal_the_dense_formula():
    fit = three_way()
    assert fit.nobs < len(flows())
    step = check_against_dense(fit, "o^d", lambda data: dummies(data, "o^d"), directed)
    np.testing.assert_allclose(fit.coef() - fit.uncorrected.coef(), step, rtol=1e-4)
    assert fit.vcov_type == "clustered by o^d"
    assert any('vcov={"CRV3": "o^d"}' in note for note in fit.notes)


def test_the_jackknife_reaches_averages_and_saved_fits(tmp_path):
    clustered, wide = three_way(), three_way().with_vcov({"CRV3": "d^o"})
    assert (wide.ape()["Std. Error"] > 1.05 * clustered.ape()["Std. Error"]).all()
    assert wide.uncorrected.vcov_type == "clustered by o^d"
    wide.save(tmp_path / "fit.twj")
    for other in (tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(wide))):
        np.testing.assert_allclose(other.tidy().iloc[:, :2], wide.tidy().iloc[:, :2], rtol=1e-6)
    with pytest.raises(tw.TwowayError, match="three or more sets"):
        tw.fit(FORMULA, flows(), "ppml", correction="GE-1")


@pytest.mark.slow
def test_a_weight_of_two_equals_the_pair_twice():
    data = flows().assign(w=lambda d: 1 + (d["o"] + d["d"]) % 2, pair=lambda d: 100 * d["o"] + d["d"])
    twice = data.loc[data.index.repeat(data["w"])].assign(pair=lambda d: 2 * d["pair"] + d.index.duplicated())
    formula, options = "y ~ x + z | o^year + d^year + pair", {"unit": "pair", "time": "year"}
    weighted, repeated = (
        tw.fit(formula, data, "ppml", weights="w", **options),
        tw.fit(formula, twice, "ppml", **options),
    )
    np.testing.assert_allclose(weighted.tidy().iloc[:, :2], repeated.tidy().iloc[:, :2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sets", ["year^d + d^o + year^o", "o^year + year^d + pair", "sends + receives + pair"])
def test_the_pairs_are_found_in_any_spelling_and_any_currency(sets):
    data = flows().eval("y = 1e9 * y\npair = 100 * o + d\nsends = 10000 * o + year\nreceives = 10000 * d + year")
    found = tw.fit(f"y ~ x + z | {sets}", data, "ppml")
    np.testing.assert_allclose(found.tidy().iloc[:, :2], three_way().tidy().iloc[:, :2], rtol=1e-6)


@pytest.mark.slow
def test_symmetric_pairs_have_a_country_for_a_node():
    def countries(data):
        return [[np.hstack(parts) for parts in zip(*directed(data), strict=True)]]

    fit = tw.fit("y ~ x + z | o^year + d^year + both", flows(), "ppml")
    step = check_against_dense(fit, "both", lambda data: dummies(data, "both"), countries)
    np.testing.assert_allclose(fit.coef() - fit.uncorrected.coef(), step, rtol=1e-4)


@pytest.mark.slow
def test_pairs_without_effects_get_the_errors_alone(tmp_path):
    def levels(data):
        return [list(dummies(data, name).T[..., None]) for name in ("o^year", "d^year")]

    fit = tw.fit("y ~ x + z | o^year + d^year", flows(), "ppml")
    check_against_dense(fit, "o^d", lambda data: np.zeros((len(data), 1)), levels)
    np.testing.assert_allclose(fit.coef(), fit.uncorrected.coef(), rtol=1e-8)
    assert fit.vcov_type == "clustered by o^d"
    assert any("the correction is zero" in note for note in fit.notes)
    fit.save(tmp_path / "fit.twj")
    np.testing.assert_allclose(tw.load(tmp_path / "fit.twj").se(), fit.se())


@pytest.mark.slow
def test_the_pairs_trends_are_profiled_out_of_the_leverage():
    def trends(data):
        return np.hstack([dummies(data, "o^d"), dummies(data, "o^d") * (data[["year"]].to_numpy() - 2003)])

    fit = tw.fit("y ~ x + z | o^year + d^year + o^d[year]", flows(), "ppml", **PAIRS)
    check_against_dense(fit, "o^d", trends, directed)


@pytest.mark.slow
def test_a_rate_weighted_by_its_base_equals_the_flow_with_an_offset():
    data = flows().assign(base=lambda d: np.random.default_rng(0).uniform(100, 900, len(d)))
    rate = tw.fit(f"I(y / base) ~ x + z | {THREE}", data, "ppml", weights="base")
    flow = tw.fit(FORMULA, data, "ppml", offset="log(base)")
    np.testing.assert_allclose(rate.tidy().iloc[:, :2], flow.tidy().iloc[:, :2], rtol=1e-6)


@pytest.mark.slow
def test_home_sales_bring_the_jackknife_and_may_share_one_label():
    data = Gravity(n_countries=15).replication(0, 0).data
    data["shared"] = data["pair"].where(data["exporter"] != data["importer"], -1)
    apart, together = (
        tw.fit(f"trade ~ agreement | exporter^year + importer^year + {pairs}", data, "ppml")
        for pairs in ("pair", "shared")
    )
    assert apart.vcov_type == "jackknife over pair"
    assert abs(apart.coef() - apart.uncorrected.coef()).item() > 1e-3
    np.testing.assert_allclose(together.coef(), apart.coef(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "manufactures.csv.gz").exists(), reason="needs the panel of trade in manufactures")
def test_the_example_of_weidner_and_zylkin():
    fit = tw.fit("trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp", DATA / "manufactures.csv.gz", "ppml")
    np.testing.assert_allclose(fit.coef(), 0.170372, atol=1e-6)
    np.testing.assert_allclose(fit.se(), 0.041956, rtol=0.03)


@pytest.mark.slow
def test_most_of_the_bias_goes():
    networks = (simulate_network(n_nodes=20, variance_power=0, replication=number) for number in range(150))
    fits = [tw.fit(one.formula, one.data, **one.options) for one in networks]
    corrected, plain = np.array([[fit.coef()["z"] - 1, fit.uncorrected.coef()["z"] - 1] for fit in fits]).T
    noise = plain.std() / np.sqrt(len(fits))
    assert plain.mean() > 4 * noise
    assert abs(corrected.mean()) < 0.25 * plain.mean() + 2 * noise


def test_countries_that_are_named_on_both_sides_make_pairs():
    data = flows().assign(o=lambda d: "c" + d["o"].astype(str), d=lambda d: "c" + d["d"].astype(str))
    fit = tw.fit("y ~ x + z | year + o + d", data, "ppml")
    assert "o^d" in fit.vcov_type
    assert (fit.se() / fit.uncorrected.se({"CRV1": "o^d"})).between(1, 2).all()
