"""The correction of three-way PPML, against the formula with dense matrices and against a known truth."""

import pickle
from functools import cache

import numpy as np
import pytest
from networks import PAIRS, THREE, network
from scipy.special import binom

import twoway_jax as tw
from twoway_jax.simulation.networks import simulate_network

FORMULA = f"y ~ x + z | {THREE}"


@cache
def flows():
    """With gaps, zeros, and a pair that never trades."""
    data = network("negbin").sample(frac=0.93, random_state=0).reset_index(drop=True)
    return data.assign(y=data["y"] * 1.7 * ((data["o"] != 1) | (data["d"] != 2)))


def dense_correction(data, mean):
    """The step in the slopes, and the clustered errors, with a matrix for each pair."""
    codes = {name: data.groupby(name.split("^")).ngroup().to_numpy() for name in ("d^year", "o^year", "o^d")}
    dummies, x = np.hstack([np.eye(own.max() + 1)[own] for own in codes.values()]), data[["x", "z"]].to_numpy()
    root, same_pair = np.sqrt(mean)[:, None], codes["o^d"][:, None] == codes["o^d"]
    within = x - dummies @ np.linalg.lstsq(root * dummies, root * x)[0]

    def profiled(h):
        return np.diag(h) - same_pair * np.outer(h, h) / (same_pair @ h)

    levels = [np.eye(codes[name].max() + 1)[codes[name]] for name in ("d^year", "o^year")]
    scores = data["y"].to_numpy() - mean
    restored = scores
    for own in levels:
        leverage = profiled(mean) @ (same_pair * (own @ np.linalg.pinv(own.T @ profiled(mean) @ own, 1e-10) @ own.T))
        restored = sum(binom(-0.5, k) * np.linalg.matrix_power(-leverage, k) @ restored for k in range(7))

    def penalty(shift):
        moved = mean * np.exp(shift)
        outer = same_pair * np.outer(restored + mean - moved, restored + mean - moved)
        return -0.5 * sum(
            np.trace(np.linalg.pinv(own.T @ profiled(moved) @ own, 1e-10) @ own.T @ outer @ own) for own in levels
        )

    bread = np.linalg.inv(within.T @ (mean[:, None] * within))
    gradient = [(penalty(1e-5 * column) - penalty(-1e-5 * column)) / 2e-5 for column in within.T]
    return bread @ gradient, restored - scores, dummies


def test_the_step_and_the_errors_equal_the_dense_formula():
    fit, data = tw.fit(FORMULA, flows(), "ppml", **PAIRS), flows()
    used = data[fit.uncorrected.predict() > 0]
    assert len(used) == fit.nobs < len(data)
    step, lost, dummies = dense_correction(used, fit.uncorrected.predict()[used.index].to_numpy())
    np.testing.assert_allclose(fit.coef() - fit.uncorrected.coef(), step, rtol=1e-4)

    mean, x = fit.predict()[used.index].to_numpy()[:, None], used[["x", "z"]].to_numpy()
    within = x - dummies @ np.linalg.lstsq(mean**0.5 * dummies, mean**0.5 * x)[0]
    influence = (used[["y"]].to_numpy() - mean + lost[:, None]) * within @ np.linalg.inv(within.T @ (mean * within))
    sums = used[["o", "d"]].assign(a=influence[:, 0], b=influence[:, 1]).groupby(["o", "d"]).sum()
    np.testing.assert_allclose(fit.se(), np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)), rtol=1e-4)
    assert (fit.se() > fit.uncorrected.se()).all()


def test_the_pairs_are_found_in_any_order_and_any_currency(tmp_path):
    named = tw.fit(FORMULA, flows(), "ppml", **PAIRS)
    named.save(tmp_path / "fit.twj")
    found = tw.fit("y ~ x + z | d^year + o^d + o^year", flows().assign(y=lambda d: 1e9 * d["y"]), "ppml")
    assert "within o^d" in found.notes[-1]
    for other in (found, tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(named))):
        np.testing.assert_allclose(other.tidy().iloc[:, :2], named.tidy().iloc[:, :2], rtol=1e-6)


def test_a_weight_of_two_equals_the_pair_twice():
    data = flows().assign(w=lambda d: 1 + (d["o"] + d["d"]) % 2, pair=lambda d: 100 * d["o"] + d["d"])
    twice = data.loc[data.index.repeat(data["w"])].assign(pair=lambda d: 2 * d["pair"] + d.index.duplicated())
    formula, options = "y ~ x + z | o^year + d^year + pair", {"unit": "pair", "time": "year"}
    weighted, repeated = (
        tw.fit(formula, data, "ppml", weights="w", **options),
        tw.fit(formula, twice, "ppml", **options),
    )
    np.testing.assert_allclose(weighted.tidy().iloc[:, :2], repeated.tidy().iloc[:, :2], rtol=1e-6)


def test_ge1_is_refused():
    with pytest.raises(tw.TwowayError, match="three or more sets"):
        tw.fit(FORMULA, flows(), "ppml", correction="GE-1")


@pytest.mark.slow
def test_most_of_the_bias_goes():
    networks = (simulate_network(n_nodes=20, variance_power=0, replication=number) for number in range(150))
    fits = [tw.fit(one.formula, one.data, **one.options) for one in networks]
    corrected, plain = np.array([[fit.coef()["z"] - 1, fit.uncorrected.coef()["z"] - 1] for fit in fits]).T
    noise = plain.std() / np.sqrt(len(fits))
    assert plain.mean() > 4 * noise
    assert abs(corrected.mean()) < 0.25 * plain.mean() + 2 * noise
