"""Quasi-differenced moments, against dense formulas and known truths."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import twoway_jax as tw
from twoway_jax.errors import Caution
from twoway_jax_scenarios import Persistent

COUNTS = Persistent(n_units=200, n_periods=5, skipped=0.08)
LINEAR = Persistent("gaussian", n_units=250, n_periods=4, lag_coef=0.5, x_coef=1.0, persistence=0.5, feedback=-0.3)


def fitted(design, number=0, data=None, **options):
    data = design.replication(0, number).data if data is None else data
    options |= {"predetermined": "x"} if design.feedback else {}
    return tw.fit(design.formula, data, design.family, "differenced", **options)


@pytest.fixture(scope="module")
def data():
    return COUNTS.replication(0, 0).data.sort_values(["id", "time"], ignore_index=True)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(COUNTS, data=data)


def assert_recovers(tables, truth):
    """No bias that the replications can show, standard errors of the right size, and intervals that cover."""
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("Estimate", "Std. Error"))
    spread = estimates.std(0, ddof=1)
    np.testing.assert_array_less(np.abs(estimates.mean(0) - truth), 3 * spread / np.sqrt(len(tables)))
    np.testing.assert_allclose(np.median(errors, 0), spread, rtol=0.3)
    assert (np.abs(estimates - truth) < 1.96 * errors).mean() > 0.87


def test_overdispersed_counts_at_three_periods():
    design = Persistent(n_units=300, n_periods=3, lag_coef=0.1, dispersion=0.7)
    fits = [fitted(design, number) for number in range(40)]
    assert_recovers([one.tidy() for one in fits], [0.1, 0.2])
    assert fits[0].uncorrected.coef().iloc[0] < -0.15


def test_a_linear_model_with_a_lag_and_a_predetermined_regressor():
    assert_recovers([fitted(LINEAR, number).tidy() for number in range(100)], [0.5, 1.0, 1.0])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_negative_binomial_gets_its_dispersion_too():
    design = replace(COUNTS, family="negbin", n_units=1000, feedback=0.3, persistence=0.3)
    assert_recovers([fitted(design, number).tidy() for number in range(100)], [0.4, 0.2, 0.5])


def test_with_nothing_to_instrument_a_linear_model_is_least_squares():
    design = replace(LINEAR, lag_coef=0.0, feedback=0.0, n_units=60, skipped=0.2)
    data = design.replication(0, 0).data.groupby("id").filter(lambda rows: len(rows) > 1)
    columns = np.column_stack([data["x"], pd.get_dummies(data["id"]), pd.get_dummies(data["time"], drop_first=True)])
    solver = np.linalg.pinv(columns)
    parts = (solver[0] * (data["y"] - columns @ solver @ data["y"])).groupby(data["id"]).sum()
    found = fitted(design, data=data).tidy().loc["x"]
    assert found["Estimate"] == pytest.approx(solver[0] @ data["y"], rel=1e-9)
    assert found["Std. Error"] == pytest.approx(np.sqrt(parts @ parts * len(parts) / (len(parts) - 1)), rel=1e-9)


def test_the_root_and_the_sandwich_are_those_of_dense_moments(fit, data):
    root = fit._result.root
    sample, rows, instruments = (
        fit._result.problem.sample,
        root.point.equations.design.rows,
        root.point.equations.instruments,
    )
    unit, period, y = sample.unit[rows], sample.period[rows], sample.y[rows]
    later = (unit[:, None] == unit) & (period[:, None] < period)
    later = later / np.maximum(later.sum(1), 1)[:, None]
    dummies = pd.get_dummies(period).to_numpy(float)
    columns = np.column_stack([sample.x[:, rows].T, dummies])
    z = np.column_stack([instruments.columns[:, rows].T, dummies - later @ dummies]) * instruments.weight[rows, None]

    def moments(theta):
        mean = np.exp(columns @ theta)
        return z * (y - mean * (later @ (y / mean)))[:, None]

    jacobian = np.array([moments(root.theta + 1e-20j * step).sum(0).imag * 1e20 for step in np.eye(len(root.theta))])
    parts = pd.DataFrame(moments(root.theta) @ np.linalg.pinv(jacobian, 1e-10)).groupby(unit).sum().to_numpy()[:, :2]
    np.testing.assert_allclose(moments(root.theta).sum(0), 0, atol=1e-7)
    np.testing.assert_allclose(fit.vcov(), parts.T @ parts * fit.n_units / (fit.n_units - 1), rtol=1e-7)


def test_averages_rest_on_the_outcomes_themselves(fit, data):
    used = data.drop(fit.dropped["row"].dropna())
    lag = used.merge(data.assign(time=data["time"] + 1), on=["id", "time"])["y_y"].to_numpy()
    expected = fit.coef().to_numpy() * [np.mean(used["y"] / (1 + lag)), used["y"].mean()]
    np.testing.assert_allclose(fit.ape()["Estimate"], expected, rtol=1e-8)
    residuals = (data["y"] - fit.predict()).groupby(data["id"]).sum()
    np.testing.assert_allclose(residuals, 0, atol=1e-8)


def test_an_average_that_needs_the_units_effects_warns(fit):
    with pytest.warns(tw.TwowayWarning, match="not linear in the outcome's mean"):
        fit.average(lambda row: row.mean(row.eta) ** 2)


def test_a_weight_counts_copies(data):
    weighted = fitted(COUNTS, data=data.assign(copies=1 + (data["id"] < 40)), weights="copies", weights_type="fweights")
    copied = fitted(COUNTS, data=pd.concat([data, data[data["id"] < 40].assign(id=lambda rows: -1 - rows["id"])]))
    np.testing.assert_allclose(weighted.tidy(), copied.tidy(), rtol=1e-6)
    assert weighted._result.strength == pytest.approx(copied._result.strength)


def test_labels_origins_and_the_order_of_rows_change_nothing(fit, data):
    other = data.assign(id=1000 - data["id"], x=data["x"] + 500).sample(frac=1, random_state=0)
    np.testing.assert_allclose(fitted(COUNTS, data=other).tidy(), fit.tidy(), rtol=1e-6)


def test_the_summary_gives_the_instruments_strength(fit):
    assert "first-stage F" in str(fit.summary())
    assert not any(isinstance(note, Caution) for note in fit.notes)


def test_a_random_walk_makes_the_instruments_weak():
    rng, (unit, time) = np.random.default_rng(0), np.indices((200, 4)).reshape(2, -1)
    x = rng.normal(size=(200, 4)).cumsum(1).ravel()
    data = pd.DataFrame({"id": unit, "time": time, "x": x, "y": x + rng.normal(size=800)})
    with pytest.warns(tw.TwowayWarning, match="instruments are weak for x"):
        weak = fitted(replace(LINEAR, lag_coef=0.0), data=data)
    assert any(isinstance(note, Caution) and "weak" in note for note in weak.notes)


def test_it_saves_and_pickles(fit, tmp_path):
    fit.save(tmp_path / "fit.twfit")
    for copy in (tw.load(tmp_path / "fit.twfit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(copy.ape(), fit.ape())


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("I(y > 0) ~ x | id + time", "logit", {}, "exponential or a linear mean"),
        ("y ~ x | id + time", "poisson", {"effects": "time"}, "no unit effects"),
        ("y ~ x | id", "poisson", {"predetermined": "x"}, "which of a unit's rows come later"),
        ("y ~ x | id + time", "poisson", {"vcov": "hetero"}, "CRV1"),
    ],
)
def test_what_does_not_suit_is_refused(formula, family, options, message, data):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(formula, data, family, "differenced", **options)
