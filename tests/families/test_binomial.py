"""Successes out of trials, against the single trials."""

import pickle

import numpy as np
import pandas as pd
import pytest
from panels import simulated
from scipy import stats
from scipy.special import expit

import twoway_jax as tw

STATIC = "y ~ x + lag_y | id + year"


def cells_and_trials():
    rng = np.random.default_rng(0)
    cells = simulated().assign(n=rng.integers(1, 5, 600), lag_y=rng.integers(0, 2, 600))
    single = cells.loc[cells.index.repeat(cells["n"])]
    index = 0.8 * single["x"] + 0.5 * single["lag_y"] + 3 * np.sin(single["id"]) ** 3
    single = single.assign(y=(index + rng.logistic(size=len(single)) > 0) * 1)
    return cells.assign(y=single.groupby(level=0)["y"].sum()), single.reset_index(drop=True)


@pytest.mark.parametrize("method", ["mle", "penalty", "analytical"])
def test_grouped_and_single_trials_agree(method):
    cells, single = cells_and_trials()
    grouped = tw.fit(STATIC, cells, "binomial", method, trials="n")
    apart = tw.fit(STATIC, single, "logit", method, repeats=True)
    assert grouped.nobs < 600, "some unit must always or never succeed"
    np.testing.assert_allclose(grouped.tidy().iloc[:, :2], apart.tidy().iloc[:, :2], rtol=1e-5)
    np.testing.assert_allclose(grouped.se({"CRV1": "id"}), apart.se({"CRV1": "id"}), rtol=1e-5)
    np.testing.assert_allclose(grouped.ape().iloc[:, :2], apart.ape().iloc[:, :2], rtol=1e-5)
    np.testing.assert_allclose(grouped.predict(cells.drop(columns=["n", "y"])), apart.predict(cells), atol=1e-6)


def test_the_likelihood_is_the_binomial_law_and_survives_saving(tmp_path):
    cells = cells_and_trials()[0].assign(failed=lambda d: d["n"] - d["y"])
    fit = tw.fit(STATIC, cells, "binomial", "mle", trials="y + failed")
    assert fit.loglik == pytest.approx(stats.binom.logpmf(cells["y"], cells["n"], fit.predict()).sum())
    fit.save(tmp_path / "fit.twj", columns=[])
    for again in (tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(again.ape(), fit.ape())


def test_a_bootstrap_rebuilds_the_lagged_count():
    rng, periods, y = np.random.default_rng(0), [], np.zeros(60)
    for _, rows in simulated(n_periods=11).groupby("year"):
        y = rng.binomial(8, expit(0.15 * y - 0.6 + 0.8 * rows["x"].to_numpy()))
        periods.append(rows.assign(y=y))
    fit = tw.fit("y ~ lag(y) + x | id + year", pd.concat(periods), "binomial", trials=8)
    np.testing.assert_allclose(fit.bootstrap(99).se(), fit.se(), rtol=0.25)


def test_rows_without_trials_are_left_out():
    cells = cells_and_trials()[0]
    cells.loc[3, ["y", "n"]] = 0
    dropped = tw.fit(STATIC, cells, "binomial", "mle", trials="n").dropped
    assert dropped.set_index("row").loc[3, "reason"] == "no trials"


@pytest.mark.parametrize(
    ("change", "family", "trials", "message"),
    [
        ({}, "binomial", None, "needs `trials`.*'logit'"),
        ({}, "poisson", "n", "no meaning for the family 'poisson'"),
        ({}, "binomial", 2, "successes in 'y', out of 2 trials"),
        ({}, "binomial", 2.5, "whole number"),
        ({"n": 4.5}, "binomial", "n", "whole numbers from 1 up, but row 1 has 4.5"),
        ({"y": lambda d: d["y"] / d["n"]}, "binomial", "n", "count and not the share"),
    ],
)
def test_mistakes_with_trials(change, family, trials, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(STATIC, cells_and_trials()[0].assign(**change), family, trials=trials)
