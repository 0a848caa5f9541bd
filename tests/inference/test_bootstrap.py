from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from panels import FAMILIES, FORMULA, fitted, simulated

import twoway_jax as tw
from twoway_jax.estimators.bootstrap.replications import Errors, Refinement
from twoway_jax.estimators.bootstrap.resampling import redraw, redrawing_of
from twoway_jax.estimators.method import key_from
from twoway_jax.inference.tidy import table_of

SHORT_PANEL = {"dynamic": True, "lag_coef": 1, "unit_mean": 0.5, "unit_sd": 1.5, "burn_in": 5, "z_sd": 0.7}
SHORT_PANEL |= {"z_persistence": 0, "z_unit_loading": 0.1, "z_period_loading": 0}


@cache
def refined():
    return fitted("logit", "analytical").bootstrap(100, seed=1)


def redrawn(fit, seed=0):
    """The sample's rows, with new outcomes and design columns."""
    problem = fit._result.problem
    spec, lags = redrawing_of(problem)
    with jax.enable_x64(True):
        y, x = redraw(spec, problem.panel, fit._result.params, lags, key_from(seed))
    columns = dict(zip(problem.term_names, problem.placement.rows(x) + problem.centre[:, None], strict=True))
    return problem.sample.frame.iloc[problem.sample.rows].assign(y=problem.placement.rows(y), **columns)


@pytest.mark.slow
@pytest.mark.usefixtures("as_users")
def test_the_bootstrap_removes_most_of_the_mles_bias():
    estimators = {"mle": {"method": "mle"}, "once": {"method": "mle", "bootstrap": 2}}
    estimators["twice"] = estimators["once"] | {"iterations": 2}
    found = tw.study("logit", 60, 10, True, estimators=estimators, replications=400)
    for quantity in ("coef", "ape"):
        bias = found.table().loc[quantity, "lag_y"]["Bias %"]
        assert abs(bias["twice"]) < abs(bias["once"]) < abs(bias["mle"]) / 2
    assert found.table()["Coverage"].xs("once", level="estimator").isna().all()
    assert "no coverage is given" in str(found)


def test_new_panels_keep_the_first_lags_and_the_stayers_and_rebuild_later_lags():
    old, new = simulated("logit"), redrawn(fitted("logit", "analytical"))
    assert (new.y != old.y).mean() > 0.2
    np.testing.assert_allclose(new.x, old.x, atol=1e-12)
    np.testing.assert_allclose(new.lag_y, new.groupby("id").y.shift().fillna(old.lag_y), atol=1e-12)
    stayers = old.groupby("id").y.transform("nunique") == 1
    assert stayers.any() and (new.y == old.y)[stayers].all()


def test_new_outcomes_follow_the_fitted_law_given_the_new_lags():
    fit = fitted("logit", "analytical")
    new = pd.concat([redrawn(fit, seed) for seed in range(100)], ignore_index=True).round({"lag_y": 9})
    residuals = (new.y - fit.predict(new)).groupby(new.lag_y)
    assert (residuals.mean().abs() < 3.5 * residuals.sem()).all()


def test_iterating_cancels_the_error_in_the_bias():
    """An estimator that halves the truth, 1: at each depth its error is half the last one."""
    values = np.broadcast_to(-(0.5 ** np.arange(2.0, 5))[:, None], (4, 3, 1))
    biases = [Refinement.of(Errors(values[:, :depth], np.zeros((4, depth), int))).bias[0] for depth in (1, 2, 3)]
    np.testing.assert_allclose(0.5 - np.array(biases), [0.75, 0.875, 0.9375])


def test_intervals_reflect_skewed_errors_and_leave_failures_out():
    errors = np.append(np.random.default_rng(0).exponential(size=99_999), 1e9)
    refinement = Refinement.of(Errors(errors[:, None, None], (errors > 1e8).astype(int)[:, None]))
    table = table_of(5 - refinement.bias, refinement.covariance, refinement.deviations, pd.Index(["x"]), 0.95)
    np.testing.assert_allclose(table.loc["x", ["2.5%", "97.5%"]], 5 + np.log([0.025, 0.975]), atol=0.05)


def test_a_refined_fit_is_a_whole_fit():
    fit, base = refined(), fitted("logit", "analytical")
    assert fit.base is base and "parametric bootstrap, 100 replications" in str(fit)
    np.testing.assert_allclose(fit.se(), base.se(), rtol=0.25)
    np.testing.assert_allclose(fit.ape()["Std. Error"], base.ape()["Std. Error"], rtol=0.25)
    added, by_base = (one.ape(population=True)["Std. Error"] ** 2 - one.ape()["Std. Error"] ** 2 for one in (fit, base))
    assert (by_base > 1e-5).any()
    np.testing.assert_allclose(added, by_base, rtol=1e-6, atol=1e-12)
    assert (fit.confint()["2.5%"] < fit.coef()).all() and (fit.coef() < fit.confint()["97.5%"]).all()
    assert fit.wald_test("x = 0").iloc[0] == pytest.approx(fit.tidy().loc["x", "z value"] ** 2)
    assert not np.allclose(fit.coef(), base.coef()) and not np.allclose(fit.predict(), base.predict())
    # At the refitted effects, a logit's residuals sum to zero in each unit.
    data = simulated("logit")
    np.testing.assert_allclose((data.y - fit.predict()).groupby(data.id).sum(), 0, atol=1e-6)


def test_the_seed_fixes_the_result_and_a_saved_fit_keeps_it(tmp_path):
    pd.testing.assert_frame_equal(refined().base.bootstrap(100, seed=1).tidy(), refined().tidy())
    assert not refined().base.bootstrap(100, seed=2).coef().equals(refined().coef())
    refined().save(tmp_path / "refined.fit")
    loaded = tw.load(tmp_path / "refined.fit")
    pd.testing.assert_frame_equal(loaded.tidy(), refined().tidy())
    pd.testing.assert_frame_equal(loaded.ape(), refined().ape())


def test_a_refined_fit_takes_a_sandwich_with_the_bootstraps_noise_added():
    fit, clustered = refined(), {"CRV1": "id"}
    added = fit.se(clustered) ** 2 - fit.base.se(clustered) ** 2
    np.testing.assert_allclose(added, fit.se() ** 2 / 101, rtol=1e-6)


def test_too_few_replications_give_no_interval():
    with pytest.warns(tw.TwowayWarning, match="needs 199"):
        assert refined().confint(0.99).isna().all(axis=None)


def test_the_refined_long_run_lines_still_differ_by_those_always_at_one():
    data = simulated()
    always = (data.groupby("id")["y"].min() == 1).mean()
    whole, movers = tw.fit(FORMULA, data, method="mle").bootstrap(50).long_run()["Estimate"]
    assert always > 0 and whole - movers == pytest.approx(always)


def test_failed_replications_are_counted():
    sim = tw.simulate("logit", 60, 10, True, z_coef=10)
    with pytest.warns(tw.TwowayWarning, match="bootstrap replications failed"):
        fit = tw.fit(sim.formula, sim.data, method="mle").bootstrap(50)
    assert f"{fit.failures['no MLE']} of the 50" in fit.notes[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.base.bootstrap(1), "`reps`"),
        (lambda fit: fit.base.bootstrap(seed=-1), "`seed`"),
        (lambda fit: fit.base.bootstrap(iterations=9), "at most"),
        (lambda fit: fit.base.bootstrap(iteration=2), "Did you mean 'iterations'"),
        (lambda fit: fit.bootstrap(), "refined already"),
        (lambda fit: fit.score_test("x = 0"), "not refined"),
        (lambda _: tw.fit(FORMULA, simulated(), method="mle", weights=np.full(600, 2)).bootstrap(), "weight"),
        (
            lambda _: tw.fit(
                "y ~ x + I(x**2) | id + year", simulated(), "logit", "analytical", bandwidth=1
            ).bootstrap(),
            "rebuild",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call(refined())


@pytest.mark.slow
def test_other_averages_are_refined_by_the_same_replications():
    fit = refined()

    def slope(row):
        return row.coef["x"] * row.mean(row.eta) * (1 - row.mean(row.eta))

    np.testing.assert_allclose(fit.average(slope).iloc[0], fit.ape().loc["x"], atol=1e-8)
    assert fit.ape(by="group").loc["x"]["Estimate"].mean() == pytest.approx(fit.ape().loc["x", "Estimate"])


@pytest.mark.parametrize("staggered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_lags_are_rebuilt_across_gaps_and_in_interactions(staggered):
    data = simulated("poisson", 150, 12)
    data = data.assign(year=data.year + 12 * (data.id % 8) * staggered).sample(frac=0.8, random_state=0)
    fit = tw.fit("y ~ log1p(lag(y)) + lag(y, 2):x + x | id + year", data, "poisson", "mle")
    new = redrawn(fit)
    outcomes = pd.concat([new, data]).drop_duplicates(["id", "year"]).set_index(["id", "year"]).y
    first, second = (outcomes[list(zip(new.id, new.year - order, strict=True))].to_numpy() for order in (1, 2))
    np.testing.assert_allclose(new["log1p(lag(y))"], np.log1p(first), atol=1e-10)
    np.testing.assert_allclose(new["lag(y, 2):x"], second * new.x, atol=1e-10)


@pytest.mark.slow
def test_a_partial_effect_along_an_interaction_with_the_lag_is_refused():
    fit = tw.fit("y ~ lag_y * x | id + year", simulated(), method="mle").bootstrap(50)
    with pytest.raises(tw.TwowayError, match="average for x moves a term"):
        fit.ape()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_in_every_family_the_refined_mle_is_near_a_corrected_estimate(family):
    # An autoregression has a correction that is consistent at fixed T, where the analytical one leaves half the bias.
    mle, corrected = fitted(family, "mle"), fitted(family, "penalty" if family == "gaussian" else "analytical")
    distances = [((one.coef() - corrected.coef()) / corrected.se()).abs().max() for one in (mle.bootstrap(100), mle)]
    assert distances[0] < 0.6 * distances[1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["penalty", "jackknife"])
def test_every_method_can_be_refined(method):
    base = fitted("logit", method)
    fit = base.bootstrap(50)
    errors = fit._result.errors.values[:, 0, :2]
    np.testing.assert_allclose(errors.std(0), base.se(), rtol=0.4)
    np.testing.assert_allclose(base.coef() - fit.coef(), np.nanmean(errors, 0))
    assert ((fit.coef() - base.coef()).abs() / base.se()).between(1e-3, 1).all()


@pytest.mark.slow
def test_on_a_short_panel_the_refined_lag_is_within_seven_percent():
    estimators = {"plain": {"method": "analytical"}, "refined": {"method": "analytical", "bootstrap": 4}}
    found = tw.study("logit", 1461, 9, estimators=estimators, replications=50, ape=False, **SHORT_PANEL)
    bias = found.table().loc["coef", "lag_y"]["Bias %"]
    assert bias["plain"] < -10 and abs(bias["refined"]) < 7
