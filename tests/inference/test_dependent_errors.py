"""Covariances for dependent errors, against fixest's numbers and against dense sums over the pairs of rows."""

import time
import tracemalloc
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import simulated
from scipy.linalg import block_diag

import twoway_jax as tw
from twoway_jax.covariances import dependence
from twoway_jax.covariances.repair import semidefinite

FORMULA, TERMS = "y ~ lag_y + x | id + year", ["lag_y", "x"]
SPACE, ERROR = {"Conley": 400, "lat": "lat", "lon": "lon"}, "Std. Error"


@cache
def places():
    """With gaps, a missing year, places on both sides of the date line, and pairs of 14 members, some with itself."""
    data = simulated("poisson").query("year != 2004").sample(frac=0.9, random_state=0).reset_index(drop=True)
    rng, unit = np.random.default_rng(0), data["id"] - 1
    lon = (rng.uniform(165, 195, 60)[unit] + 180) % 360 - 180
    members = {name: np.array(list("abcdefghijklmn"))[rng.integers(0, 14, 60)][unit] for name in ("o", "d")}
    roams = lon + rng.normal(size=len(data))
    return data.assign(lat=rng.uniform(40, 60, 60)[unit], lon=lon, roams=roams, state=unit // 8, **members)


@cache
def mle():
    return tw.fit(FORMULA, places(), "poisson", "mle")


@cache
def dense_influences():
    used = dense.used_rows(mle(), places())
    model = sm.Poisson(used.y, dense.with_dummies(used, TERMS)).fit(disp=0)
    return used, model.model.score_obs(model.params) @ model.cov_params().to_numpy()[:, :2]


def same(one, other=None):
    return np.equal.outer(one.to_numpy(), (one if other is None else other).to_numpy())


def bartlett(data, lag):
    return np.maximum(1 - abs(np.subtract.outer(*[data.year.to_numpy()] * 2)) / (lag + 1), 0)


def km(data, column="lon"):
    lat, lon = np.radians(data[["lat", column]].to_numpy().T)
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6376 * np.arcsin(np.sqrt(haversine))


LINKS = [
    ({"DK": 2}, lambda d: bartlett(d, 2)),
    ("DK", lambda d: bartlett(d, 1)),
    ({"NW": 3}, lambda d: bartlett(d, 3) * same(d.id)),
    (SPACE, lambda d: km(d) <= 400),
    (SPACE | {"kernel": "bartlett"}, lambda d: np.maximum(1 - km(d) / 400, 0)),
    (SPACE | {"lag": 2}, lambda d: np.where(same(d.year), km(d) <= 400, bartlett(d, 2) * same(d.id))),
    (SPACE | {"lag": 0, "lon": "roams"}, lambda d: same(d.year) & (km(d, "roams") <= 400)),
    ({"dyadic": "o+d"}, lambda d: same(d.o) | same(d.d) | same(d.o, d.d) | same(d.d, d.o)),
]


@pytest.mark.parametrize(("vcov", "links"), LINKS)
def test_each_sums_the_products_of_the_rows_that_it_links(vcov, links, monkeypatch):
    monkeypatch.setattr(dependence, "_PAIRS_AT_ONCE", 50)
    used, influences = dense_influences()
    np.testing.assert_allclose(mle().vcov(vcov), influences.T @ links(used) @ influences, rtol=1e-5)


def test_fixest_gives_the_same_on_the_counties(shared):
    fit = tw.fit("count ~ x | id + year", shared("counties.csv"), "poisson", "mle")
    found = [fit.se(vcov).x for vcov in ({"DK": 2}, {"NW": 2}, SPACE | {"Conley": 250}, {"CRV3": "state"})]
    np.testing.assert_allclose(found, [0.011175172, 0.014847239, 0.010394768, 0.014676795], rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "penalty"])
def test_the_jackknife_is_that_of_fits_without_each_cluster(method):
    data = places()
    fit = tw.fit(FORMULA, data, "poisson", method, vcov={"CRV3": "state"})
    moves = np.array([tw.fit(FORMULA, data[data.state != g], "poisson", method).coef() - fit.coef() for g in range(8)])
    np.testing.assert_allclose(fit.vcov(), 7 / 8 * moves.T @ moves, rtol=1e-3)


def test_a_term_that_one_cluster_identifies_gets_no_small_jackknife_error():
    data = places().eval("law = 1 * ((state == 0) & (year > 2005))")
    fit = tw.fit("y ~ law + x | id + year", data, "poisson", "mle", vcov={"CRV3": "state"})
    assert fit.se().law > 0.9 * abs(fit.coef().law)
    assert any("no estimate of law" in note for note in fit.notes)


@pytest.mark.parametrize("vcov", [{"DK": 1}, {"NW": 1}, SPACE, {"dyadic": "o+d"}, {"CRV3": "state"}])
def test_each_reaches_averages_tests_and_saved_fits(vcov, tmp_path):
    fit = mle().with_vcov(vcov)
    assert fit.ape("x", scale="index")[ERROR].item() == pytest.approx(fit.se().x, rel=1e-6)
    assert fit.wald_test("x").statistic == pytest.approx((fit.coef().x / fit.se().x) ** 2)
    assert fit.margins()[ERROR].item() == pytest.approx(mle().margins()[ERROR].item(), rel=0.3)
    assert fit.vcov_type in str(fit.summary())
    fit.save(tmp_path / "fit.twj", columns=[])
    pd.testing.assert_frame_equal(tw.load(tmp_path / "fit.twj").ape(), fit.ape(), rtol=1e-6)


def test_an_indefinite_covariance_loses_its_negative_eigenvalues():
    with pytest.warns(tw.TwowayWarning, match="negative eigenvalues"):
        fit, (used, influences) = mle().with_vcov(SPACE | {"Conley": 1900}), dense_influences()
    units = np.outer(robust := np.linalg.norm(influences, axis=0), robust)
    values, vectors = np.linalg.eigh(influences.T @ (km(used) <= 1900) @ influences / units)
    assert values[0] < 0
    np.testing.assert_allclose(fit.vcov(), vectors * np.maximum(values, 0) @ vectors.T * units, rtol=1e-4)
    np.testing.assert_allclose(fit.ape(scale="index")[ERROR].loc[TERMS], fit.se(), rtol=1e-4)
    assert "not positive semi-definite" in str(fit.notes) and "wide for the map" in str(fit.notes)


def test_the_repair_of_the_slopes_does_not_depend_on_the_other_parameters():
    matrix = np.array([[1.0, 0.5, 3.0], [0.5, 1.0, 0.0], [3.0, 0.0, 4.0]])
    repaired = semidefinite(matrix, 2, lambda: np.ones(3))
    np.testing.assert_allclose(block_diag(repaired[:2, :2], repaired[2, 2]), block_diag(matrix[:2, :2], 4.0))
    assert np.linalg.eigvalsh(repaired)[0] == pytest.approx(0, abs=1e-12)


def test_a_lone_negative_variance_is_no_standard_error_of_zero():
    """Each unit's and each year's scores cancel."""
    unit, year = np.indices((8, 8)).reshape(2, -1)
    signs = np.array([1, -1] * 4), np.array([1, 1, -1, -1] * 2)
    x, y = (one[unit] * one[year] for one in signs)
    with pytest.raises(tw.TwowayError, match="negative variance"):
        data = pd.DataFrame({"id": unit, "year": year, "x": x, "y": 2 + y})
        tw.fit("y ~ x | id + year", data, "poisson", "mle", vcov={"CRV1": "id+year"})


@pytest.mark.slow
def test_the_jackknife_fits_a_first_stage_again():
    data, formula = places().eval("z = x + lat * (year % 3) / 50"), "y ~ lag_y | id + year | x ~ z"
    fit = tw.fit(formula, data, "poisson", "mle", vcov={"CRV3": "state"})
    moves = np.array([tw.fit(formula, data[data.state != g], "poisson", "mle").coef() - fit.coef() for g in range(8)])
    np.testing.assert_allclose(fit.vcov(), 7 / 8 * moves.T @ moves, rtol=1e-4)


@pytest.mark.parametrize(
    ("vcov", "message"),
    [
        ({"DK": -1}, "whole number"),
        ({"driscoll_kraay": 2}, '{"DK": 2}'),
        ("conley", "cutoff in km"),
        ({"Conley": 100}, "Name the columns"),
        (SPACE | {"Conley": 0}, "positive number"),
        (SPACE | {"lat": "lats"}, "Did you mean 'lat'"),
        (SPACE | {"lat": "lon"}, "between -90 and 90"),
        (SPACE | {"lat": "o"}, "must be numbers"),
        (SPACE | {"lags": 1}, "Did you mean 'lag'"),
        ({"dyadic": "o"}, "two members"),
        ({"dyadic": "o+state"}, "no label in common"),
        ({"CRV3": "state+year"}, "one column"),
    ],
)
def test_bad_input_is_named(vcov, message):
    with pytest.raises(tw.TwowayError, match=message):
        mle().se(vcov)


@pytest.mark.parametrize(
    ("method", "vcov", "message"),
    [
        ("conditional", {"DK": 1}, "cannot link them by period"),
        ("conditional", SPACE | {"lag": 1}, 'Leave "lag" out'),
        ("conditional", SPACE | {"lon": "roams"}, "'roams' varies within one"),
        ("posterior", {"CRV3": "state"}, "chains' own noise"),
    ],
)
def test_a_method_refuses_what_has_no_meaning_for_it(method, vcov, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit("I(y > 1) ~ x | id + year", places(), "logit", method, vcov=vcov)


@pytest.mark.slow
def test_conley_holds_twenty_thousand_places_in_little_memory():
    rng, (unit, year) = np.random.default_rng(0), np.indices((20_000, 20)).reshape(2, -1)
    x, (lat, lon) = rng.normal(size=len(unit)), rng.uniform([25, -125], [49, -67], (20_000, 2))[unit].T
    data = pd.DataFrame({"id": unit, "year": year, "x": x, "lat": lat, "lon": lon, "y": rng.poisson(np.exp(0.3 * x))})
    fit = tw.fit("y ~ x | id + year", data, "poisson", "mle")
    for more in ({"Conley": 100}, {"Conley": 500}, {"Conley": 500, "lag": 2}):
        tracemalloc.start()
        start, error = time.process_time(), fit.se(SPACE | more).x
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{more}: {time.process_time() - start:.1f} CPU s, {peak / 1e6:.0f} MB")
        assert peak < 5e8 and error > 0
    # The errors are independent, and at 100 km the map has hundreds of separate areas.
    assert fit.se(SPACE | {"Conley": 100}).x == pytest.approx(fit.se().x, rel=0.15)
