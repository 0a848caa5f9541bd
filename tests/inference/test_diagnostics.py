import matplotlib
import numpy as np
import panels
import pytest
from scipy.signal import lfilter

import twoway_jax as tw
from twoway_jax.inference.draws import geweke
from twoway_jax.reporting.arviz_export import arviz


@pytest.fixture(scope="module")
def fit():
    return panels.fitted("logit", "posterior")


@pytest.fixture(scope="module")
def exported(fit):
    return fit.to_arviz(effects=True, ape=True)


def test_diagnostics_are_those_of_arviz(fit, exported):
    table, expected = fit.diagnostics(), arviz().summary(exported, var_names="coef", round_to="none")
    for ours, theirs in {"R-hat": "r_hat", "Bulk ESS": "ess_bulk", "MC error, raw": "mcse_mean"}.items():
        np.testing.assert_allclose(table[ours], expected[theirs], rtol=0.01)
    assert expected.index.tolist() == ["coef[lag_y]", "coef[x]"]
    assert (table["MC error"] < table["MC error, raw"] / 2).all()
    moved = np.diff(exported.posterior["coef"], axis=1) != 0
    np.testing.assert_allclose(table["Acceptance"], moved.mean((0, 1)), atol=0.03)
    assert table["Acceptance, units"].x == pytest.approx(float(exported.sample_stats["accept_units"].mean()))


def test_geweke_holds_its_size_under_autocorrelation_and_sees_a_slow_start():
    draws = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, 2000, 400)), axis=1)
    assert (geweke(draws) < 0.05).mean() == pytest.approx(0.05, abs=0.015)
    draws[:, :200] += 2
    assert geweke(draws).mean(0).max() < 0.01
    assert np.isnan(geweke(draws[:, :39])).all()


def test_exported_effects_are_normalised_like_the_table(fit, exported):
    table = fit.fixef()
    for side in ("unit", "period"):
        expected, draws = table.loc[side].query("`Std. Error` > 0"), exported.posterior[f"{side}_effect"]
        assert draws[side].values.tolist() == expected.index.tolist()
        assert (abs(draws.mean(("chain", "draw")).values - expected.Estimate) < 0.2 * expected["Std. Error"]).all()
        from_draws = fit.with_vcov("posterior").fixef()["Std. Error"][side][expected.index]
        np.testing.assert_allclose(from_draws, draws.std(("chain", "draw"), ddof=1))


def test_exported_partial_effects_are_bias_corrected(fit, exported):
    draws, expected = exported.posterior["ape"], fit.ape(posterior="mean", vcov="posterior")
    assert draws["ape_term"].values.tolist() == expected.index.tolist()
    np.testing.assert_allclose(draws.mean(("chain", "draw")), expected.Estimate)
    np.testing.assert_allclose(draws.std(("chain", "draw"), ddof=1), expected["Std. Error"])


def test_arviz_summarises_and_plots_every_variable(fit, exported):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    summary = arviz().summary(exported, kind="stats", round_to="none")
    assert np.isfinite(summary.to_numpy(float)).all() and len(summary) == 4 + fit.n_units + fit.n_periods - 1
    arviz().plot_trace(exported, var_names=["coef", "ape"])
    lengths = [len(line.get_ydata()) for axes in pyplot.gcf().axes for line in axes.lines]
    pyplot.close("all")
    assert lengths.count(exported.posterior.sizes["draw"]) == 4 * exported.posterior.sizes["chain"]


@pytest.mark.parametrize("sampler", ["mh", pytest.param(None, marks=pytest.mark.slow)])
def test_cross_check_runs_independent_chains_that_agree(fit, sampler):
    table = fit.cross_check(sampler)
    np.testing.assert_array_equal(table.Estimate, fit.coef())
    assert table.z.abs().between(1e-6, 4).all() and (table.Difference.abs() < 0.05 * fit.se()).all()
    assert table.attrs["other"].startswith("MH" if sampler else "NUTS")


@pytest.mark.parametrize("name", ["diagnostics", "cross_check", "to_arviz"])
def test_a_fit_without_draws_is_refused(name):
    with pytest.raises(tw.TwowayError, match=f"`{name}`.* works on draws, and method='penalty' makes none"):
        getattr(panels.fitted(), name)()
