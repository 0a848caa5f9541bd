import jax
import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, simulated
from short_panels import DYNAMIC, short_panel, standard_fit

import twoway_jax as tw
from twoway_jax.estimators.auto import candidates
from twoway_jax.estimators.methods import problem_for
from twoway_jax.estimators.moments.orthogonal.method import Orthogonal
from twoway_jax.families import as_family
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import read_sample
from twoway_jax_scenarios import OutcomeFeedback, Trends, Untidy

STATIC, COUNTS = "y ~ x | id + year", "y ~ log1p(lag(y)) + x | id + year"


def movers(n_units, n_periods, support=2):
    """A panel whose units all count as informative. Its first period gives a lag, unless `year > 0` is asked for."""
    rng, (unit, year) = np.random.default_rng(0), np.indices((n_units, n_periods + 1)).reshape(2, -1)
    y = rng.integers(support, size=(n_units, n_periods + 1))
    y[:, 2] = (y[:, 1] + rng.integers(1, support, n_units)) % support
    return pd.DataFrame({"id": unit, "year": year, "y": y.ravel(), "x": rng.normal(size=y.size), "firm": unit // 10})


def choice(formula, data, family, **options):
    """The method that `auto` would run and its reason, without running it."""
    options = Options(formula, as_family(family), "auto", **options)
    with jax.enable_x64(True):
        sample = read_sample(options, data if "lag" in formula else data[data.year > 0])
        method, reason = next(candidates(options, problem_for(options, sample)))
    return method.name, reason


@pytest.mark.parametrize(
    ("family", "formula", "n_periods", "fewest", "method"),
    [
        ("logit", DYNAMIC, 5, 50, "orthogonal"),
        ("probit", DYNAMIC, 9, 81, "orthogonal"),
        ("probit", STATIC, 5, 150, "orthogonal"),
        ("ologit", STATIC, 8, 256, "orthogonal"),
        ("logit", STATIC, 8, 18, "conditional"),
        ("poisson", COUNTS, 5, 50, "differenced"),
        ("negbin", COUNTS, 20, 60, "differenced"),
    ],
)
def test_an_estimator_for_short_panels_is_taken_from_its_threshold_on(family, formula, n_periods, fewest, method):
    support = 2 if family in ("logit", "probit") else 3
    found = [choice(formula, movers(n, n_periods, support), family)[0] for n in (fewest - 1, fewest)]
    assert found == ["analytical", method]


@pytest.mark.parametrize(
    ("family", "formula", "n_periods", "options", "method"),
    [
        ("logit", DYNAMIC, 5, {"bandwidth": 1}, "analytical"),
        ("logit", DYNAMIC, 5, {"predetermined": ["x"]}, "analytical"),
        ("logit", STATIC, 5, {"predetermined": ["x"]}, "analytical"),
        ("logit", DYNAMIC, 5, {"vcov": {"CRV1": "id+year"}}, "analytical"),
        ("logit", DYNAMIC, 5, {"vcov": {"CRV1": "firm"}}, "orthogonal"),
        ("logit", "y ~ x | id + firm^year", 5, {"time": "year"}, "analytical"),
        ("logit", DYNAMIC, 3, {"bandwidth": 1}, "penalty"),
        ("logit", DYNAMIC, 4, {"bandwidth": 1}, "analytical"),
        ("logit", "y ~ x | id[year] + year", 8, {}, "penalty"),
        ("poisson", STATIC, 5, {}, "penalty"),
        ("poisson", STATIC, 5, {"predetermined": ["x"]}, "differenced"),
        ("poisson", COUNTS, 5, {"bandwidth": 1}, "analytical"),
        ("gaussian", DYNAMIC, 5, {}, "penalty"),
        ("gaussian", DYNAMIC, 5, {"predetermined": ["x"]}, "differenced"),
        ("ppml", STATIC, 5, {}, "analytical"),
    ],
)
def test_the_model_and_the_options_decide_too(family, formula, n_periods, options, method):
    assert choice(formula, movers(300, n_periods), family, **options)[0] == method


def test_a_short_wide_panel_gets_the_orthogonal_estimator():
    fit = tw.fit(DYNAMIC, short_panel(), method="auto")
    assert (fit.method, standard_fit().reason) == ("orthogonal", None)
    assert "auto' chose 'orthogonal'" in fit.summary().notes[0]
    np.testing.assert_array_equal(fit.coef(), standard_fit().coef())


def test_an_estimator_that_costs_too_much_is_passed_over_and_priced():
    method, reason = choice(DYNAMIC, movers(1000, 6, 5), "mlogit")
    assert method == "analytical"
    assert 'method="orthogonal" would leave less bias, but would take about' in reason


def test_a_failure_of_the_first_choice_is_told(monkeypatch):
    def fail(*_):
        raise tw.ConvergenceError("The moments have no root.", "Try another method.")

    monkeypatch.setattr(Orthogonal, "fit", fail)
    fit = tw.fit(DYNAMIC, short_panel(), method="auto")
    assert fit.method == "analytical"
    assert "'orthogonal' failed (The moments have no root)" in fit.reason


def test_the_options_of_one_method_are_refused():
    with pytest.raises(tw.TwowayError, match=r"`ridge` has no meaning.*orthogonal"):
        tw.fit(DYNAMIC, short_panel(), method="auto", ridge=0.01)


def test_overdispersed_counts_get_clustered_standard_errors_and_poisson_counts_do_not():
    scenario = Untidy("poisson", 300)
    data = scenario.replication(0, 0).data
    fit = tw.fit(scenario.formula, data, "poisson", "auto")
    assert "clustered by id" in fit.reason
    pd.testing.assert_series_equal(fit.se(), fit.se({"CRV1": "id"}))
    assert fit.se()["x"] > 1.2 * fit.se("model")["x"]
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.5 * data.x))
    assert tw.fit(scenario.formula, data, "poisson", "auto").vcov_type.startswith("model")


@pytest.mark.slow
def test_the_bootstrap_with_feedback_recovers_what_the_correction_alone_misses():
    scenario = OutcomeFeedback(n_units=8000)
    data, truth = scenario.replication(0, 0).data, [0.8, 0.5]
    fit = tw.fit(scenario.formula, data, method="auto", predetermined=["x"])
    assert "bootstrap" in fit.refinement and "responds about linearly" in " ".join(fit.notes)
    assert (fit.base.coef() < 0.87 * np.array(truth)).all()
    np.testing.assert_allclose(fit.coef(), truth, rtol=0.12)


def test_no_bootstrap_follows_where_the_bias_is_small_beside_the_standard_error():
    fit = tw.fit(DYNAMIC, short_panel(40, 12), method="auto")
    assert (fit.method, fit.refinement) == ("analytical", None) and "it needs 144" in fit.reason


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, 'method="auto", which takes the orthogonal estimator'),
        ({"predetermined": ["x"]}, "call .bootstrap(iterations=2)"),
        (
            {"predetermined": ["x"], "weights": "two", "weights_type": "fweights"},
            "A bootstrap cannot remove it: a weight",
        ),
    ],
)
def test_advice_on_the_remaining_bias_can_be_followed(options, advice):
    scenario = OutcomeFeedback(n_units=8000)
    data = scenario.replication(0, 0).data.assign(two=2)
    assert advice in " ".join(tw.fit(scenario.formula, data, method="analytical", **options).notes)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.usefixtures("as_users")
def test_with_unit_trends_it_leaves_little_of_a_large_bias(family):
    scenario = Trends(family, 12_000, 10)
    fit = tw.fit(scenario.formula, scenario.replication(0, 0).data, family, "auto")
    assert fit.uncorrected.coef()["x"] > 1.25
    assert fit.coef()["x"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_study_runs_the_fits_that_a_user_would():
    design = {
        "n_units": 300,
        "n_periods": 5,
        "dynamic": True,
        "unit_sd": 1,
        "unit_shape": "skewed",
        "z_unit_loading": 0,
    }
    estimators = {"auto": {"method": "auto"}, "wide": {"method": "orthogonal", "ridge": 0.1}}
    records = tw.study(estimators=estimators, replications=2, **design).records
    sim = tw.simulate(replication=1, **design)
    for place, options in enumerate(estimators.values()):
        fit = tw.fit(sim.formula, sim.data, **options)
        np.testing.assert_allclose(records.se[1, place], [*fit.se(), *fit.ape(population=True)["Std. Error"]])
    with pytest.raises(tw.TwowayError, match="lag_threshold"):
        tw.study("ologit", dynamic=True, estimators={"o": {"method": "orthogonal"}})


def test_it_passes_over_a_correction_that_the_covariance_does_not_suit():
    robust, plain = (
        tw.fit(FORMULA, simulated("gaussian"), "gaussian", "auto", vcov=one) for one in ("hetero", "model")
    )
    assert (plain.correction, robust.method, robust.vcov_type) == ("AR", "analytical", "heteroskedasticity-robust")
    assert "vcov='hetero' does not suit it" in robust.reason
