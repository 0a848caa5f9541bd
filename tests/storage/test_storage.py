import json
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import panels
import pytest

import twoway_jax as tw
from twoway_jax.conventions import Conventions
from twoway_jax.estimators.likelihood import corrections
from twoway_jax.families import FAMILIES
from twoway_jax.storage import archive, migrations

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1.twj"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.twj"


def reopened(fit, path, **arguments):
    fit.save(path)
    return tw.load(path, **arguments)


def assert_same(loaded, fit):
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.fixef(), fit.fixef(), rtol=1e-5)
    pd.testing.assert_frame_equal(loaded.dropped, fit.dropped)
    for name in ("method", "correction", "bandwidth", "loglik", "converged", "notes", "vcov_type"):
        assert getattr(loaded, name) == getattr(fit, name)


@pytest.mark.parametrize(
    "method", ["mle", "penalty", "analytical", "jackknife", pytest.param("posterior", marks=pytest.mark.slow)]
)
def test_a_loaded_fit_gives_the_same_results(method, path):
    fit = panels.fitted("logit", method)
    loaded = reopened(fit, path)
    assert_same(loaded, fit)
    pd.testing.assert_frame_equal(loaded.uncorrected.tidy(), fit.uncorrected.tidy(), rtol=1e-12)
    pd.testing.assert_series_equal(loaded.predict(), fit.predict(), rtol=1e-12)
    if method in ("penalty", "jackknife"):
        pd.testing.assert_frame_equal(loaded.ape(), fit.ape(), rtol=1e-10)
    if method == "posterior":
        before, after = (one.to_arviz(effects=True).posterior for one in (fit, loaded))
        np.testing.assert_array_equal(after["coef"], before["coef"])
        np.testing.assert_allclose(after["unit_effect"], before["unit_effect"], atol=1e-8)


def test_the_autoregression_and_a_vector_index_come_back(path):
    for fit in (panels.fitted("gaussian"), panels.fitted("mlogit", "mle")):
        assert_same(reopened(fit, path), fit)


def test_array_offsets_and_weights_and_dropped_terms_come_back(path):
    data = panels.simulated()
    offset, weights = 0.1 * data.group.to_numpy() * (data.year.to_numpy() % 2), 1.0 + data.group
    with pytest.warns(tw.TwowayWarning, match="Dropped group"):
        fit = tw.fit(
            "y ~ x + group | id + year", data, method="mle", offset=offset, weights=weights, weights_type="fweights"
        )
    offset[:] = 0
    assert_same(reopened(fit, path), fit)


@pytest.mark.slow
def test_a_weighted_posterior_keeps_its_copies_of_units(path):
    data, sampler = panels.simulated(n_units=30).assign(w=2), tw.MH(keep_effects=True)
    fit = tw.fit(panels.FORMULA, data, method="posterior", weights="w", sampler=sampler, vcov="posterior")
    assert_same(reopened(fit, path), fit)


@pytest.mark.slow
def test_a_refined_fit_comes_back_with_its_base(path):
    fit = panels.fitted().bootstrap(reps=39)
    loaded = reopened(fit, path)
    assert_same(loaded, fit)
    assert_same(loaded.base, fit.base)
    pd.testing.assert_frame_equal(loaded.ape(), fit.ape())
    assert loaded.wald_test("x").statistic == pytest.approx(fit.tidy()["z value"].x ** 2)


def test_a_later_default_does_not_alter_an_old_fit(path, monkeypatch):
    fit = panels.fitted()
    fit.save(path)
    monkeypatch.setattr(corrections, "_automatic", lambda *_: "GE-2")
    monkeypatch.setattr(corrections, "default_bandwidth", lambda _: 3)
    assert_same(tw.load(path), fit)


def test_the_effects_keep_their_meaning_under_other_centres(path):
    fit = panels.fitted()
    fit.save(path)
    document = archive.read(path)
    document["first_fit"]["centre"] += 1
    for params in (document["first_fit"]["mle"]["params"], document["result"]["estimate"]["params"]):
        params["effects"]["unit"] += params["common"].sum()
    archive.write(path, document)
    assert_same(tw.load(path), fit)


def test_columns_keeps_the_needed_and_the_named(path):
    fit = tw.fit(panels.FORMULA, panels.simulated().assign(secret=1, wanted=2), method="mle", vcov={"CRV1": "group"})
    fit.save(path, columns=["wanted"])
    assert [c["name"] for c in archive.read(path)["frame"]] == ["id", "year", "y", "x", "lag_y", "group", "wanted"]
    pd.testing.assert_series_equal(tw.load(path).se(), fit.se(), rtol=1e-5)
    with pytest.raises(tw.TwowayError, match="no column 'wantd'.*'wanted'"):
        fit.save(path, columns=["wantd"])
    with pytest.raises(tw.TwowayError, match="Unknown option 'column'"):
        fit.save(path, column=[])


def test_a_users_family_and_functions_must_be_passed_again(path):
    mine, functions = replace(FAMILIES["logit"], name="mine"), {"twice": lambda x: 2 * x}
    fit = tw.fit("y ~ lag_y + twice(x) | id + year", panels.simulated(), mine, "mle", functions=functions)
    assert_same(reopened(fit, path, family=mine, functions=functions), fit)
    other_link = replace(mine, loglik=lambda y, eta, extra: jax.nn.log_sigmoid(2 * (2 * y - 1) * eta))
    for arguments, message in [
        ({"functions": functions}, "your own family 'mine'"),
        ({"family": mine}, "your function 'twice'"),
        ({"family": "probit", "functions": functions}, "`name` was 'mine', not 'probit'"),
        ({"family": mine, "functions": {"twice": lambda x: 3 * x}}, "different model: the log-likelihood"),
        ({"family": other_link, "functions": functions}, "different model: the log-likelihood"),
    ]:
        with pytest.raises(tw.TwowayError, match=message):
            tw.load(path, **arguments)


def test_cut_off_and_damaged_files(path):
    whole = FIXTURE.read_bytes()
    for content in (b"", whole[:20], whole[: len(whole) // 2], whole[:-5], whole[:200] + bytes(40) + whole[240:]):
        path.write_bytes(content)
        with pytest.raises(tw.TwowayError, match="cut off or damaged"):
            tw.load(path)


def test_foreign_newer_and_absent_files(path):
    with pytest.raises(tw.TwowayError, match="Cannot read"):
        tw.load(path)
    path.write_text("id,year\n1,2\n")
    with pytest.raises(tw.TwowayError, match="not a saved fit"):
        tw.load(path)
    for name, message in (("other.json", "not a saved fit"), ("twoway_jax.json", "format 99, from a newer")):
        with zipfile.ZipFile(path, "w") as file:
            file.writestr(name, json.dumps({"format": 99}))
        with pytest.raises(tw.TwowayError, match=message):
            tw.load(path)


def test_a_failed_write_leaves_the_earlier_file_whole(path, monkeypatch):
    def no_room(*_, **__):
        raise OSError(28, "No space left on device")

    path.write_text("earlier")
    monkeypatch.setattr(np.lib.format, "write_array", no_room)
    with pytest.raises(tw.TwowayError, match="No space left"):
        panels.fitted().save(path)
    assert path.read_text() == "earlier" and list(path.parent.iterdir()) == [path]


def test_the_first_format_still_opens():
    fit = tw.load(FIXTURE)
    assert (fit.family, fit.method, fit.correction, fit.bandwidth, fit.nobs) == ("logit", "posterior", "SE+AC", 1, 570)
    np.testing.assert_allclose(fit.coef(), [0.804995459, 1.046517559], atol=1e-8)
    np.testing.assert_allclose(fit.se(), [0.23864506, 0.154672535], atol=1e-8)
    np.testing.assert_allclose(fit.ape().Estimate, [0.145799745, 0.181608527], atol=1e-8)
    np.testing.assert_allclose(fit.predict()[:2], [0.348630839, 0.292522491], atol=1e-8)
    np.testing.assert_allclose(fit.to_arviz().posterior["coef"][0, 0], [0.445305657, 0.901913507], atol=1e-8)


@pytest.mark.slow
def test_a_fit_that_auto_bootstrapped_comes_back_with_its_predetermined_regressors(path):
    fit = tw.fit(
        "y ~ lag(y) + x | id + year", panels.simulated(n_units=150, n_periods=7), "logit", "auto", predetermined="x"
    )
    loaded = reopened(fit, path)
    assert fit.refinement and (loaded.refinement, loaded.reason) == (fit.refinement, fit.reason)
    assert_same(loaded, fit)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ did(first) + x | id + year", {"family": "logit"}),
        ("y ~ x | id + year", {"family": "logit", "weights": "size", "weights_type": "aweights"}),
        pytest.param("y ~ x | id[year] + year", {"family": "logit"}, marks=pytest.mark.slow),
        pytest.param("capped ~ x | id + year", {"family": "tobit", "censored": (0, "size")}, marks=pytest.mark.slow),
    ],
)
def test_treatments_weights_slopes_and_limits_come_back(formula, options, path):
    data = panels.simulated()
    data = data.assign(first=np.where(data.group > 0, 2007 + data.group, 0), size=2 + data.group)
    fit = tw.fit(formula, data.assign(capped=np.clip(data.x + 2 * data.y, 0, data["size"])), method="mle", **options)
    assert_same(reopened(fit, path), fit)


def test_every_convention_has_its_value_for_the_released_formats():
    """A convention that no migration names would change the numbers of every file saved before it."""
    named = {*migrations._NOT_IN_FORMAT_1, *migrations._NOT_IN_FORMAT_2}
    assert named == set(Conventions.__dataclass_fields__)
