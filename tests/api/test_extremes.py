"""Huge counts, a dispersion at its bound, and effects alone."""

import numpy as np
import pytest
from panels import simulated

import twoway_jax as tw

STATIC = "y ~ x + lag_y | id + year"


def counts(level, dispersion=0.0, seed=0):
    """x has a coefficient of one, and lag_y, which is noise here, of zero."""
    data, rng = simulated(seed=seed), np.random.default_rng(seed)
    mixing = rng.gamma(1 / dispersion, dispersion, len(data)) if dispersion else 1
    mean = np.exp(level + data["x"] + np.sin(data["id"]) / 2) * mixing
    return data.assign(y=rng.poisson(mean), lag_y=rng.normal(size=len(data)))


@pytest.mark.parametrize("level", [20, 28])
@pytest.mark.parametrize(("family", "dispersion"), [("poisson", 0.0), ("negbin", 0.5)])
@pytest.mark.slow
def test_huge_counts_recover_the_truth(family, dispersion, level):
    fit = tw.fit(STATIC, counts(level, dispersion), family)
    assert (np.abs(fit.coef() - [1, 0, dispersion][: len(fit.coef())]) < 3.5 * fit.se()).all()


def sparse(dispersion, seed):
    return counts(-0.5, dispersion, seed)


@pytest.mark.parametrize("method", ["penalty", "analytical"])
@pytest.mark.slow
def test_a_dispersion_whose_mle_is_zero_is_corrected(method):
    fits = [tw.fit(STATIC, sparse(0.1, seed), "negbin", method) for seed in range(12)]
    from_zero = [fit for fit in fits if fit.uncorrected.coef()["dispersion"] < 1e-9]
    assert len(from_zero) >= 3
    assert all("lower bound" in " ".join(fit.notes) for fit in from_zero)
    assert np.mean([fit.coef()["dispersion"] for fit in fits]) == pytest.approx(0.1, abs=0.04)


@pytest.mark.slow
def test_a_penalty_may_take_the_dispersion_from_inside_to_its_bound():
    designs = (tw.simulate("negbin", 400, 4, seed=seed, dispersion=0.3) for seed in range(10))
    fits = [tw.fit(sim.formula, sim.data, "negbin") for sim in designs]
    assert sum(1e-6 < fit.uncorrected.coef()["dispersion"] < 0.08 for fit in fits) >= 3
    np.testing.assert_allclose(np.mean([fit.coef() for fit in fits], 0), [1, 0.3], atol=0.05)


def test_a_negative_binomial_at_its_bound_is_the_poisson():
    fit, poisson = (tw.fit(STATIC, sparse(0.0, 0), family, "mle") for family in ("negbin", "poisson"))
    np.testing.assert_allclose(fit.coef(), [*poisson.coef(), 0], atol=1e-8)
    assert fit.loglik == pytest.approx(poisson.loglik, rel=1e-10)
    assert "'poisson'" in " ".join(fit.notes)


def test_a_bootstrap_keeps_the_replications_at_the_bound():
    assert not tw.fit(STATIC, sparse(0.1, 0), "negbin").bootstrap(reps=10).failures.any()


def test_the_gaussian_scale_gets_the_correction_for_degrees_of_freedom():
    fit = tw.fit(STATIC, simulated("gaussian").assign(lag_y=lambda d: np.cos(d.index)), "gaussian")
    assert fit.coef()["sigma"] == pytest.approx(fit.uncorrected.coef()["sigma"] * (600 / (600 - 70)) ** 0.5, rel=1e-6)


def test_effects_alone_fit_the_margins_of_counts(tmp_path):
    data = counts(1.0)
    fit = tw.fit("y ~ 1 | id + year", data, "poisson", "mle")
    by_unit, by_year = (data.groupby(name)["y"].transform("sum") for name in ("id", "year"))
    fit.save(tmp_path / "fit.twj")
    for one in (fit, tw.load(tmp_path / "fit.twj")):
        np.testing.assert_allclose(one.predict(), by_unit * by_year / data["y"].sum(), rtol=1e-8)
        assert np.isfinite(one.fixef()["Estimate"]).all()
        assert "600 rows" in one.summary(ape=True).to_text()
