"""The terms and the inferred orders, through whole fits."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, fitted, simulated
from scipy.special import expit

import twoway_jax as tw

PANEL = simulated()


def reloaded(fit, folder):
    fit.save(folder / "fit.npz")
    return tw.load(folder / "fit.npz")


def test_a_factors_effect_moves_every_row_from_the_reference_to_the_level():
    data = PANEL.assign(job=np.random.default_rng(0).choice(["a", "b", "c"], len(PANEL)))
    fit = tw.fit("y ~ job | id + year", data, method="mle")
    at = {level: fit.predict(data.assign(job=level)) for level in "abc"}
    np.testing.assert_allclose(fit.ape()["Estimate"], [(at[level] - at["a"]).mean() for level in "bc"], atol=1e-7)


def test_an_event_study_equals_its_dummies(tmp_path):
    data = PANEL.assign(treated=PANEL.id % 2, phase=(PANEL.year - 2001) // 4)
    fit = tw.fit("y ~ i(phase, treated, ref=1) | id + year", data, method="mle")
    by_hand = tw.fit("y ~ I(treated * (phase == 0)) + I(treated * (phase == 2)) | id + year", data, method="mle")
    np.testing.assert_allclose(fit.coef(), by_hand.coef())
    untreated = fit.predict(data.assign(treated=0)).to_numpy()
    with np.errstate(divide="ignore"):
        index = np.log(untreated / (1 - untreated))
    expected = pd.Series({name: (expit(index + value) - untreated).mean() for name, value in fit.coef().items()})
    for one in (fit, reloaded(fit, tmp_path)):
        assert list(one.ape().index) == ["phase::0:treated", "phase::2:treated"]
        np.testing.assert_allclose(one.ape()["Estimate"], expected, atol=1e-7)


def test_leads_and_differences_are_saved(tmp_path):
    fit = tw.fit("y ~ lead(X) + diff(x) | id + year", PANEL, method="mle")
    again = reloaded(fit, tmp_path)
    assert list(again.ape().index) == ["lead(X)", "diff(x)"]
    np.testing.assert_allclose(again.predict(PANEL), fit.predict())


@pytest.mark.parametrize("time", ["uneven", "cell"])
def test_a_lag_column_is_corrected_whatever_its_periods_are_called(time, tmp_path):
    names = np.array([0, 2, 5, 7, 10, 12, 15, 17, 20, 22] if time == "uneven" else list("qwertzuiop"))
    data = PANEL.assign(year=names[PANEL.year - 2001])
    fit = tw.fit(FORMULA, data, method="penalty")
    for one in (fit, reloaded(fit, tmp_path)):
        np.testing.assert_allclose(one.coef(), fitted().coef(), rtol=1e-6)
        np.testing.assert_allclose(one.ape(), fitted().ape(), rtol=1e-5)
