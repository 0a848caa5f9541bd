from functools import cache

import numpy as np
import pandas as pd
import pytest

import twoway_jax as tw
from twoway_jax import simulate, study
from twoway_jax.simulation.studies import Runner

# The shape of the other tests' panels, so that compiled programs are shared.
DESIGN = {"n_units": 60, "n_periods": 10, "dynamic": True}
ESTIMATORS = {"mle": {"method": "mle"}, "analytical": {"method": "analytical"}}
REPORTED = ["Estimate", "Std. Error", "2.5%", "97.5%"]


@cache
def logit_study():
    return study("logit", **DESIGN, estimators=ESTIMATORS, replications=400, seed=1)


def assert_equals_fit(found, label, replication, fit, population=True, rtol=1e-5):
    recorded, effects = found.estimates().xs((replication, label))[REPORTED], fit.ape(population=population)
    effects.index = [key if isinstance(key, str) else f"{key[1]}~{key[0]}" for key in effects.index]
    expected = pd.concat({"coef": fit.tidy(), "ape": effects})[REPORTED]
    assert len(recorded) == len(expected)
    np.testing.assert_allclose(recorded.loc[expected.index], expected, rtol, 1e-6)


@pytest.mark.parametrize("label", ESTIMATORS)
def test_a_replication_is_a_fit_of_the_simulated_frame(label):
    sim = simulate("logit", **DESIGN, seed=1, replication=37)
    fit = tw.fit(sim.formula, sim.data, **sim.options, **ESTIMATORS[label])
    assert_equals_fit(logit_study(), label, 37, fit)
    assert sim.coef.index.equals(fit.coef().index) and sim.ape.index.equals(fit.ape().index)


def test_corrected_intervals_cover_and_uncorrected_ones_do_not():
    table = logit_study().table()
    coverage = table["Coverage"].xs("analytical", level="estimator")
    assert len(coverage) == 4 and (coverage - 0.95).abs().max() < 3 * np.sqrt(0.95 * 0.05 / 400)
    assert table.loc[("coef", "lag_y", "mle"), "Coverage"] < 0.6


def test_the_table_and_its_simulation_errors_agree_with_resampling():
    recorded = logit_study().estimates().xs(("mle", "coef", "z"), level=[1, 2, 3])
    rows = np.vstack([np.arange(400), np.random.default_rng(0).integers(400, size=(2000, 400))])
    errors, se = recorded["Estimate"].to_numpy()[rows] - 1, recorded["Std. Error"].to_numpy()[rows]
    measures = {
        "Bias %": 100 * errors.mean(1),
        "SD": errors.std(1, ddof=1),
        "SE/SD": se.mean(1) / errors.std(1, ddof=1),
        "Coverage": (np.abs(errors) < 1.959964 * se).mean(1),
        "RMSE": np.sqrt((errors**2).mean(1)),
    }
    line = logit_study().table().loc["coef", "z", "mle"]
    for name, values in measures.items():
        assert line[name] == pytest.approx(values[0])
        assert line[f"{name} ±"] == pytest.approx(values[1:].std(), rel=0.1)


def test_without_the_population_each_panel_has_its_own_truth():
    found = study("logit", **DESIGN, estimators={"mle": {"method": "mle"}}, replications=25, population=False)
    sim = simulate("logit", **DESIGN, replication=7)
    assert_equals_fit(found, "mle", 7, tw.fit(sim.formula, sim.data, method="mle"), population=False)
    np.testing.assert_allclose(found.estimates().xs((7, "mle", "ape"))["True"], sim.sample_ape)


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path, monkeypatch):
    options = {**DESIGN, "estimators": ESTIMATORS, "seed": 1, "checkpoint": tmp_path / "study.npz"}
    run, started = Runner.run, []

    def interrupted_once(runner, first):
        started.append(first)
        if len(started) == 60:
            raise KeyboardInterrupt
        return run(runner, first)

    monkeypatch.setattr(Runner, "run", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        study("logit", **options, replications=100)
    resumed = study("logit", **options, replications=100)
    assert started == [*range(60), *range(50, 100)]
    monkeypatch.undo()
    pd.testing.assert_frame_equal(resumed.estimates(), logit_study().estimates().loc[:99], check_exact=True)
    assert study("logit", **options, replications=30).replications == 30
    with pytest.raises(tw.TwowayError, match="differs in its seed"):
        study("logit", **options | {"seed": 2})


def test_another_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(tw.TwowayError, match="not a study's checkpoint"):
        study(checkpoint=path)
    assert path.read_text() == "mine"


def test_failed_replications_are_those_that_fit_refuses(capsys):
    design = DESIGN | {"z_coef": 12}
    found = study("logit", **design, estimators={"mle": {"method": "mle"}}, replications=25, progress=True)
    failed = found.estimates()["Estimate"].xs(("mle", "coef", "z"), level=[1, 2, 3]).isna()
    assert 0 < failed.sum() < 25
    assert found.failures().loc["mle", "no MLE"] == failed.sum() == found.table()["Failed"].iloc[0]
    assert f"mle failed in {failed.sum()} of 25 (no MLE" in str(found)
    assert "/25" in capsys.readouterr().err
    with pytest.raises(tw.ConvergenceError):
        sim = simulate("logit", **design, replication=int(failed.idxmax()))
        tw.fit(sim.formula, sim.data, method="mle")


@pytest.mark.slow
@pytest.mark.slow
def test_a_refined_replication_is_a_refined_fit():
    refining = {"method": "analytical", "bootstrap": 50}
    found = study("logit", **DESIGN, estimators={"refined": refining}, replications=25)
    sim = simulate("logit", **DESIGN, replication=3)
    assert_equals_fit(found, "refined", 3, tw.fit(sim.formula, sim.data, method="analytical").bootstrap(50, seed=3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 1}, "`replications`"),
        ({"ape": "no"}, "`ape`"),
        ({"estimators": ["mle"]}, "map labels to options"),
        ({"estimators": {"a": {"metod": "mle"}}}, "'a'.*Did you mean 'method'"),
        ({"estimators": {"a": {"method": "mle", "correction": "SE"}}}, "`correction` has no meaning"),
        ({"estimators": {"a": {"correction": "AR"}}}, "'a'.*does not suit"),
        ({"estimators": {"a": {"method": "posterior", "sampler": tw.MH()}}}, "`draws`"),
        ({"estimators": {"a": {"method": "posterior", "bootstrap": 9}}}, "`bootstrap` does not suit"),
        ({"estimators": {"a": {"iterations": 2}}}, "without `bootstrap`"),
        ({"estimators": {"a": {"vcov": {"CRV1": "w"}}}}, "Cannot cluster by 'w'"),
        ({"unit_mean": 50}, "first 20 panels.*1 in every complete row"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(tw.TwowayError, match=message):
        study("logit", **DESIGN | arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("logit", {"method": "jackknife"}),
        ("logit", {"vcov": {"CRV1": "id+time"}}),
        ("logit", {"method": "posterior", "sampler": tw.MH(chains=1, warmup=40, draws=150)}),
        ("ologit", {"bandwidth": 1}),
        ("mlogit", {"correction": "PML"}),
        ("poisson", {"method": "mle", "vcov": "hetero"}),
        ("gaussian", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_every_kind_of_replication_is_a_fit(family, options):
    found = study(family, **DESIGN, estimators={"it": options}, replications=25)
    sim = simulate(family, **DESIGN, replication=2)
    fit = tw.fit(sim.formula, sim.data, **sim.options, **options, seed=2)
    assert_equals_fit(found, "it", 2, fit)
    assert sim.coef.index.equals(fit.coef().index) and sim.ape.index.equals(fit.ape().index)
