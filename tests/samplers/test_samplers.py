"""The samplers against quadrature, against each other and against ArviZ."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, fitted, simulated
from scipy import special

import twoway_jax as tw
from twoway_jax.reporting import arviz_export
from twoway_jax.samplers import mixing

TINY = pd.DataFrame(
    {
        "id": np.repeat(np.arange(12), 2),
        "year": np.tile([1, 2], 12),
        "y": [2, 0, 1, 3, 0, 1, 4, 2, 1, 1, 0, 2, 5, 3, 1, 0, 2, 2, 0, 3, 1, 4, 3, 1],
        "x": np.random.default_rng(0).normal(size=24).round(2),
    }
)


def tiny_posterior():
    """Mean and spread of β under the Poisson's PE prior, on a grid of β and γ2 − γ1 with each α integrated out.

    The periods' terms are ln Σ_i exp(α_i + ·), a sum over pairs of units, so the integral stays a sum of products.
    """
    beta, gamma, alpha = np.meshgrid(*(np.linspace(-w, w, n) for w, n in ((3, 61), (3, 61), (9, 181))), indexing="ij")
    x, y = TINY["x"].to_numpy().reshape(12, 2), TINY["y"].to_numpy().reshape(12, 2)
    moments = []
    for (x1, x2), (y1, y2) in zip(x, y, strict=True):
        first, second = np.exp(beta * x1 + alpha), np.exp(beta * x2 + alpha + gamma)
        curvature, cross = first + second, 2 * (y1 - first) * (y2 - second)
        density = (
            np.exp(special.xlogy(y1, first) + special.xlogy(y2, second) - curvature - cross / curvature) * curvature
        )
        moments.append([(density * factor).sum(-1) for factor in (1, first, second, first * second)])
    plain, first, second, both = np.moveaxis(moments, 1, 0)
    pairs = (
        (first / plain).sum(0) * (second / plain).sum(0) - (first * second / plain**2).sum(0) + (both / plain).sum(0)
    )
    marginal, grid = (plain.prod(0) * pairs).sum(1), beta[:, 0, 0]
    mean = marginal @ grid / marginal.sum()
    return mean, np.sqrt(marginal @ (grid - mean) ** 2 / marginal.sum())


@pytest.mark.parametrize(
    "sampler", [tw.MH(draws=3000), tw.NUTS(draws=800), tw.MH(blocking="paper", draws=4000)], ids=str
)
@pytest.mark.slow
def test_a_tiny_panel_against_quadrature(sampler):
    fit = tw.fit("y ~ x | id + year", TINY, "poisson", "posterior", correction="PE", bandwidth=1, sampler=sampler)
    mean, spread = tiny_posterior()
    draws = fit._result.draws
    assert abs(draws.common.mean() - mean) < 4 * mixing.monte_carlo_error(draws.common).item()
    assert abs(fit.coef().item() - mean) < 4 * mixing.monte_carlo_error(draws.controlled).item()
    assert fit.se("posterior").item() == pytest.approx(spread, rel=0.06)


def test_the_default_run_stops_once_mixed_and_the_seed_decides_it():
    fit = fitted(method="posterior")
    draws = fit._result.draws
    assert fit.converged
    assert draws.effects is None
    assert mixing.r_hat(draws.common).max() < 1.01
    assert mixing.effective_size(draws.common).min() >= 400
    assert (mixing.monte_carlo_error(draws.controlled) < 0.4 * mixing.monte_carlo_error(draws.common)).all()
    again, other = (tw.fit(FORMULA, simulated(), method="posterior", seed=seed) for seed in (0, 1))
    assert again.coef().equals(fit.coef())
    assert not other.coef().equals(fit.coef())


def test_a_run_that_stops_short_says_so():
    with pytest.warns(tw.TwowayWarning, match="not converged after 20 draws"):
        fit = tw.fit(FORMULA, simulated(), method="posterior", sampler=tw.MH(max_draws=20))
    assert not fit.converged


def test_replayed_effects_equal_stored_ones_and_both_averages_agree():
    fit, stored = fitted(method="posterior"), fitted(method="posterior", sampler=tw.MH(keep_effects=True))
    by_draws = fit.ape(posterior="mean", vcov="posterior")
    pd.testing.assert_frame_equal(by_draws, stored.ape(posterior="mean", vcov="posterior"), rtol=1e-9)
    plug_in = fit.ape()
    assert ((by_draws - plug_in)["Estimate"].abs() < 0.25 * plug_in["Std. Error"]).all()
    np.testing.assert_allclose(by_draws["Std. Error"], plug_in["Std. Error"], rtol=0.2)


def test_a_posterior_repeats_a_unit_of_weight_two():
    data = simulated().assign(w=lambda d: np.where(d["id"] <= 4, 2, 1))
    twice = pd.concat([data, data.query("w == 2").assign(id=lambda d: d["id"] + 60)])
    weighted = tw.fit(FORMULA, data, method="posterior", weights="w")
    np.testing.assert_allclose(weighted.coef(), tw.fit(FORMULA, twice, method="posterior").coef(), rtol=1e-6)
    with pytest.raises(tw.TwowayError, match="whole numbers"):
        tw.fit(FORMULA, data.assign(w=1.5), method="posterior", weights="w")


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_r_hat_and_effective_sizes_equal_arvizs(correlation):
    draws = np.random.default_rng(0).standard_t(5, (4, 501, 1))
    for place in range(1, 501):
        draws[:, place] += correlation * draws[:, place - 1]
    arviz, series = arviz_export.arviz(), draws[..., 0]
    assert mixing.r_hat(draws).item() == pytest.approx(float(arviz.rhat(series)), rel=1e-6)
    for method, options in (("bulk", {}), ("mean", {}), ("tail", {"prob": (0.05, 0.95)})):
        expected = float(arviz.ess(series, method=method, **options))
        assert mixing.effective_size(draws, method).item() == pytest.approx(expected, rel=1e-6)


def test_the_periods_move_freely_when_there_are_as_many_as_units():
    """Noise in the surrogate's learnt slope would make the joint test refuse nearly every move on this panel."""
    sim = tw.simulate("mlogit", 45, 45, replication=15)
    checks = tw.fit(sim.formula, sim.data, "mlogit", "posterior", seed=15).diagnostics().iloc[0]
    assert checks["Acceptance, periods jointly"] > 0.8
    assert checks["Acceptance, periods"] < 0.96, "and not because its steps have shrunk"
