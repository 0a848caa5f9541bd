"""Outcomes that arithmetic or single precision has moved off their values."""

import numpy as np
import pytest
from panels import simulated

import twoway_jax as tw
from twoway_jax.sample.outcomes import as_shares
from twoway_jax.sample.prepare import prepare

FORMULA = "y ~ lag(y) + x | id + year"


def blurred(values, size):
    return values + size * np.maximum(values, 1) * np.random.default_rng(0).uniform(-1, 1, len(values))


@pytest.mark.parametrize("size", [1e-15, 1e-7])
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("logit", "binary"),
        ("poisson", "count"),
        ("poisson", "successes"),
        ("ologit", "ordered"),
        ("mlogit", "categorical"),
    ],
)
def test_whole_numbers_up_to_rounding_give_the_same_sample_and_lags(family, kind, size):
    data = simulated(family)
    right, found = (prepare(FORMULA, one, outcome=kind) for one in (data, data.assign(y=blurred(data["y"], size))))
    assert (found.terms, found.categories) == (right.terms, right.categories)
    np.testing.assert_array_equal([found.y, *found.x], [right.y, *right.x])


def test_shares_just_outside_their_range_are_put_at_its_ends():
    data = simulated("logit").assign(y=lambda d: blurred(d["y"], 1e-15))
    y = prepare(FORMULA, data, outcome="share").y
    assert (y.min(), y.max()) == (0, 1)


def test_a_real_fraction_is_refused_and_named_alone():
    data = simulated("poisson").assign(y=lambda d: blurred(d["y"], 1e-15).mask(d.index == 7, 2.001))
    with pytest.raises(tw.TwowayError, match=r"holds 2.001 \(first in row 8\)"):
        tw.fit(FORMULA, data, "poisson")


def test_trials_that_are_whole_up_to_rounding():
    trials = np.array([7 / 25 * 25, 0.29 * 100, 0.1 * 3 / 0.3])
    np.testing.assert_array_equal(as_shares("y", np.array([7.0, 29, 1]), trials, np.arange(3)), 1.0)
