import numpy as np
import pytest
from short_panels import DYNAMIC, short_panel, standard_fit

import twoway_jax as tw
from twoway_jax.estimators.orthogonal import roots


def test_a_short_wide_panel_gets_the_orthogonal_estimator():
    fit = tw.fit(DYNAMIC, short_panel(), method="auto")
    assert (fit.method, standard_fit().reason) == ("orthogonal", None)
    assert "auto' chose 'orthogonal'" in fit.summary().notes[0]
    np.testing.assert_array_equal(fit.coef(), standard_fit().coef())


@pytest.mark.parametrize(
    ("sizes", "formula", "options", "method", "reason"),
    [
        ((40, 12), DYNAMIC, {}, "analytical", "informative units"),
        ((40, 12), "y ~ x | id + year", {}, "analytical", "informative units"),
        ((80, 2), "y ~ x | id + year", {}, "penalty", "overshoot"),
        ((300, 5), DYNAMIC, {"bandwidth": 1}, "analytical", "predetermined"),
        ((300, 5), DYNAMIC, {"vcov": {"CRV1": "id+year"}}, "analytical", "whole units"),
        ((300, 5), DYNAMIC, {"family": "poisson"}, "analytical", "does not apply"),
        ((300, 5), DYNAMIC, {"family": "gaussian"}, "penalty", "linear"),
        ((300, 5), "y ~ x | id + year", {"family": "ppml"}, "analytical", "quasi"),
    ],
)
def test_elsewhere_it_takes_another_and_says_why(sizes, formula, options, method, reason):
    data = short_panel(*sizes)
    fit = tw.fit(formula, data, method="auto", **options)
    assert fit.method == method
    assert reason in fit.reason
    np.testing.assert_array_equal(fit.tidy(), tw.fit(formula, data, method=method, **options).tidy())


def test_a_failure_of_the_first_choice_is_told(monkeypatch):
    monkeypatch.setattr(roots, "_MOST_STEPS", 1)
    with pytest.raises(tw.ConvergenceError, match="no root"):
        tw.fit(DYNAMIC, short_panel(), method="orthogonal")
    fit = tw.fit(DYNAMIC, short_panel(), method="auto")
    assert fit.method == "analytical"
    assert "'orthogonal' failed (The orthogonal moments have no root" in fit.reason


def test_the_options_of_one_method_are_refused():
    with pytest.raises(tw.TwowayError, match=r"`ridge` has no meaning.*orthogonal"):
        tw.fit(DYNAMIC, short_panel(), method="auto", ridge=0.01)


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
