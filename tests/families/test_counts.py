"""The count likelihoods and their samplers, from a mean near zero to one in the trillions."""

from decimal import Decimal, getcontext

import jax
import numpy as np
import pytest
from scipy import stats

from twoway_jax.families import FAMILIES
from twoway_jax.runtime.compiled import in_float64

getcontext().prec = 60
COUNTS = np.array([0, 1, 3, 7, 8, 40, 1e4, 3e9, 1e13])
RATIOS = np.array([1e-9, 0.3, 0.96, 1 + 1e-6, 1.06, 50])


def log_gamma(z):
    """To 25 digits, but for the constant ½ ln 2π."""
    w = z + 200
    series = 1 / (12 * w) - 1 / (360 * w**3) + 1 / (1260 * w**5) - 1 / (1680 * w**7) + 1 / (1188 * w**9)
    return (w - Decimal("0.5")) * w.ln() - w + series - np.prod([z + k for k in range(200)]).ln()


def exact(y, eta, dispersion=None):
    own = y * eta - log_gamma(y + 1) + log_gamma(Decimal(1))
    if dispersion is None:
        return own - eta.exp()
    size = 1 / dispersion
    return own + log_gamma(y + size) - log_gamma(size) + size * size.ln() - (y + size) * (size + eta.exp()).ln()


def grid():
    y, ratio = (part.ravel() for part in np.meshgrid(COUNTS, RATIOS))
    return y, np.log(np.maximum(y, 1) * ratio)


@in_float64
def test_the_poisson_likelihood_keeps_its_digits():
    y, eta = grid()
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda at, y: FAMILIES["poisson"].loglik(y, at, {}))))(eta, y)
    np.testing.assert_allclose(found[0], [float(exact(*map(Decimal, row))) for row in zip(y, eta, strict=True)], 1e-8)
    np.testing.assert_allclose(found[1], y - np.exp(eta), rtol=1e-9)


@in_float64
def test_the_negative_binomial_keeps_its_digits_and_those_of_its_slope_in_the_dispersion():
    y, eta = grid()
    function = jax.value_and_grad(lambda own, at, y: FAMILIES["negbin"].loglik(y, at, {"dispersion": own}))
    function, step = jax.jit(jax.vmap(function, (None, 0, 0))), Decimal("1e-12")
    for dispersion in (1e-12, 1e-4, 0.1, 0.5, 30.0):
        value, slope = function(dispersion, eta, y)
        rows = [tuple(map(Decimal, row)) for row in zip(y, eta, strict=True)]
        low, high = (np.array([exact(*row, Decimal(dispersion) * (1 + k * step)) for row in rows]) for k in (-1, 1))
        np.testing.assert_allclose(value, low.astype(float), rtol=1e-8)
        wanted = (high - low) / (2 * step * Decimal(dispersion))
        np.testing.assert_allclose(slope, wanted.astype(float), rtol=1e-7, atol=1e-12)


@in_float64
@pytest.mark.parametrize(("family", "extra"), [("poisson", {}), ("negbin", {"dispersion": 1e-11})])
def test_draws_follow_the_law_at_any_mean(family, extra):
    size = 40_000
    sample = jax.jit(jax.vmap(lambda key, eta: FAMILIES[family].sample(key, eta, extra), (0, None)))
    for seed, mean in enumerate([3.0, 990.0, 1010.0, 1e6, 1e11]):
        draws = np.asarray(sample(jax.random.split(jax.random.key(seed), size), np.log(mean)))
        variance = mean + extra.get("dispersion", 0) * mean**2
        assert abs(draws.mean() - mean) < 4 * (variance / size) ** 0.5
        assert draws.var() == pytest.approx(variance, rel=0.03)
        if mean < 1e9:
            cuts = np.floor(mean + np.linspace(-1.5, 3, 10) * mean**0.5)
            np.testing.assert_allclose((draws[:, None] <= cuts).mean(0), stats.poisson.cdf(cuts, mean), atol=0.008)
