"""What is dropped as collinear does not depend on a column's origin, and what is kept keeps its digits."""

import numpy as np
import pytest
from panels import simulated

import twoway_jax as tw

CUBIC = "y ~ v + I(v**2) + I(v**3) | id + year"


@pytest.mark.parametrize(
    ("family", "method", "spread"),
    [("logit", "penalty", 10), ("logit", "penalty", 1), ("mlogit", "mle", 10), ("gaussian", "mle", 10)],
)
def test_a_raw_cubic_in_large_numbers_equals_the_centred_one(family, method, spread):
    data = simulated(family).assign(v=lambda d: (spread * d["x"]).round(3))
    raw, centred = (tw.fit(CUBIC, data.assign(v=data["v"] + origin), family, method) for origin in (2000, 0))
    last = raw.coef().index.str.contains("3")
    np.testing.assert_allclose(raw.tidy().iloc[last, :2], centred.tidy().iloc[last, :2], rtol=1e-5)
    np.testing.assert_allclose(raw.se("hetero")[last], centred.se("hetero")[last], rtol=1e-5)
    np.testing.assert_allclose(raw.ape().iloc[:, :2], centred.ape().iloc[:, :2], rtol=1e-5)


def test_a_huge_part_that_the_effects_absorb_does_not_hide_the_rest():
    data = simulated()
    fits = [
        tw.fit(
            "y ~ v + lag_y + I(x**2) | id + year",
            data.assign(v=data["x"] + size * (data["id"] + data["year"])),
            correction="SE",
        )
        for size in (1e5, 0)
    ]
    np.testing.assert_allclose(fits[0].tidy().iloc[:, :2], fits[1].tidy().iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize(
    "stored",
    [lambda v: v, lambda v: v.astype(np.float32), lambda v: v.round(1), lambda v: v.map("{:.8g}".format).astype(float)],
)
def test_an_identity_is_found_through_the_datas_rounding(stored):
    data = simulated().assign(people=lambda d: 1e4 * np.exp(d["x"]), each=lambda d: 3e4 * np.exp(np.cos(d.index)))
    data["total"] = data["people"] * data["each"]
    data = data.assign(**{name: stored(data[name]) for name in ("people", "each", "total")})
    with pytest.warns(tw.TwowayWarning, match=r"log\(each\) .spanned"):
        tw.fit("y ~ log(total) + log(people) + log(each) | id + year", data, method="mle")


@pytest.mark.parametrize(
    "term", ["treated:post", "I(treated * post)", "treated:I(year > 2004)", "I(age**2)", "age:treated", "cohort:post"]
)
def test_a_variable_that_the_effects_absorb_has_no_partial_effect(term):
    data = simulated().assign(treated=lambda d: d["id"] % 2, post=lambda d: (d["year"] > 2004) * 1)
    data = data.assign(age=data["year"] - 1960 - data["id"] % 17, cohort=data["id"] % 5)
    assert tw.fit(f"y ~ x + {term} | id + year", data, method="mle").ape().index.tolist() == ["x"]


def test_a_variable_that_varies_keeps_its_partial_effect_without_a_term_of_its_own():
    data = simulated().assign(treated=lambda d: d["id"] % 2, z=lambda d: np.cos(d.index))
    fit = tw.fit("y ~ x + z:treated | id + year", data, method="mle")
    p = fit.predict()
    assert fit.ape().index.tolist() == ["x", "z"]
    assert fit.ape()["Estimate"]["z"] == pytest.approx((fit.coef().iloc[1] * data["treated"] * p * (1 - p)).mean())
