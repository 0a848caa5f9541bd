"""A multinomial's regressors that vary by alternative, against a dense conditional logit and a known truth."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import twoway_jax as tw

FORMULA = "y ~ x | id + year"
MODES, PRICES = ["bus", "car", "walk"], ["p_bus", "p_car", "p_walk"]
PRICE = {"price": PRICES}


def trips(n_units=20, n_periods=30, seed=0):
    rng = np.random.default_rng(seed)
    unit, period = np.indices((n_units, n_periods)).reshape(2, -1)
    alpha, x = rng.normal(0, 0.3, (n_units, 3))[unit], rng.normal(size=unit.size)
    prices = 0.5 * alpha + rng.normal(2, 0.8, (unit.size, 3))
    utility = alpha - prices + np.outer(x, [0, 0.5, -0.3])
    y = np.array(MODES)[np.argmax(utility + rng.gumbel(size=utility.shape), axis=1)]
    data = pd.DataFrame({"id": unit, "year": period, "y": y, "x": x} | dict(zip(PRICES, prices.T, strict=True)))
    return data, softmax(utility, axis=1)


def conditional_logit(data):
    """Newton's method on (rows, alternatives, columns), with the price last."""
    own = dense.with_dummies(data, ["x"]).to_numpy()
    design = np.concatenate([np.kron(np.eye(3)[None, :, 1:], own[:, None]), data[PRICES].to_numpy()[..., None]], -1)
    chosen, theta = data["y"].to_numpy()[:, None] == np.array(MODES), np.zeros(design.shape[-1])
    for _ in range(12):
        p = softmax(design @ theta, axis=1)
        centred = design - (p[..., None] * design).sum(1, keepdims=True)
        inverse = np.linalg.inv(np.tensordot(p[..., None] * centred, centred, ((0, 1), (0, 1))))
        theta += inverse @ centred[chosen].sum(0)
    reported = [0, own.shape[1], -1]
    return theta[reported], np.sqrt(np.diagonal(inverse))[reported], p


def test_the_mle_equals_a_conditional_logit_with_dummies():
    data = trips()[0]
    fit = tw.fit(FORMULA, data, "mlogit", "mle", alternatives=PRICE)
    coef, se, p = conditional_logit(data)
    assert list(fit.coef().index) == ["car~x", "walk~x", "price"]
    np.testing.assert_allclose([fit.coef(), fit.se()], [coef, se], rtol=1e-6)
    np.testing.assert_allclose([fit.predict(), fit.predict(data)], [p, p], atol=1e-7)
    np.testing.assert_allclose(fit.predict(type="link"), np.log(p[:, 1:] / p[:, :1]), atol=1e-6)
    own_and_cross = coef[-1] * (np.diag(p.mean(0)) - p.T @ p / len(p))
    np.testing.assert_allclose(fit.ape()["Estimate"].unstack().loc[PRICES, MODES], own_and_cross, rtol=1e-6)


def test_the_base_and_the_spelling_change_nothing(tmp_path):
    data = trips()[0]
    listed = tw.fit(FORMULA, data, "mlogit", alternatives=PRICE)
    assert listed.correction == "SE"
    assert "price is p_bus for bus, p_car for car, p_walk for walk." in listed.notes
    listed.save(tmp_path / "fit.twj", columns=[])
    differences = data.assign(p_car=data["p_car"] - data["p_bus"], p_walk=data["p_walk"] - data["p_bus"])
    factor = data.assign(y=pd.Categorical(data["y"], MODES[::-1]))
    for other in (
        tw.load(tmp_path / "fit.twj"),
        tw.fit(FORMULA, data, "mlogit", alternatives=PRICE, base="walk"),
        tw.fit(FORMULA, factor, "mlogit", alternatives={"price": PRICES[::-1]}, base="bus"),
        tw.fit(FORMULA, differences, "mlogit", alternatives={"price": {"walk": "p_walk", "car": "p_car", "bus": None}}),
    ):
        np.testing.assert_allclose(other.tidy().loc["price"][:2], listed.tidy().loc["price"][:2], rtol=1e-5)


def test_the_default_recovers_a_known_truth():
    data, p = trips(6000, 10)
    fit = tw.fit(FORMULA, data, "mlogit", alternatives=PRICE)
    assert fit.uncorrected.coef()["price"] < -1.1
    np.testing.assert_allclose(fit.coef(), [0.5, -0.3, -1], atol=0.04)
    assert fit.ape().loc[("p_car", "car"), "Estimate"] == pytest.approx(-np.mean(p[:, 1] * (1 - p[:, 1])), rel=0.06)


@pytest.mark.parametrize(
    ("family", "alternatives", "message"),
    [
        ("logit", PRICE, "choose 'mlogit'"),
        ("mlogit", PRICES, "must be a dict"),
        ("mlogit", {"price": "p_car"}, "needs a list"),
        ("mlogit", {"price": PRICES[:2]}, "has 2 columns, but the outcome has the 3 categories 'bus', 'car', 'walk'"),
        ("mlogit", {"price": {"bus": "p_bus", "cab": "p_car", "walk": None}}, "give one for each"),
        ("mlogit", {"price": ["p_bus"] * 3}, "moves no choice"),
        ("mlogit", {"price": ["p_bus", "p_cab", "p_walk"]}, "no column 'p_cab'"),
        ("mlogit", {"p_bus": PRICES}, "rename the coefficient"),
        ("mlogit", {"price": [None, "id", "year"]}, "do not identify 'price'"),
    ],
)
def test_mistakes_with_alternatives(family, alternatives, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(FORMULA, trips()[0], family, alternatives=alternatives)
