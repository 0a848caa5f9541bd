"""Bad input and failed searches end in an error that names the cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from panels import FORMULA, fitted, simulated

import twoway_jax as tw


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "logitt"}, "Did you mean 'logit'"),
        ({"method": "bayes"}, "Unknown method 'bayes'"),
        ({"correction": "GE1"}, "Did you mean 'GE-1'"),
        ({"bandwith": 1}, "Did you mean 'bandwidth'"),
        ({"bandwidth": -1}, "`bandwidth` must be a whole number"),
        ({"bandwidth": 10}, "no two periods are more than 9"),
        ({"bandwidth": 1, "correction": "SE"}, "no cross-time term"),
        ({"bandwidth": 1, "effects": "time"}, "without unit effects"),
        ({"method": "mle", "correction": "SE"}, "`correction` has no meaning"),
        ({"method": "mle", "expected": True}, "`expected` has no meaning"),
        ({"sampler": "nuts"}, "`sampler` has no meaning"),
        ({"splits": 3}, "`splits` has no meaning"),
        ({"first_cutoff": 1.0}, "has no cutoffs"),
        ({"family": "probit", "correction": "PE"}, "'PE' does not suit.*'probit'"),
        ({"correction": "AR"}, "'AR' does not suit"),
        ({"vcov": "posterior"}, "makes none"),
        ({"vcov": {"CRV1": "idd"}}, "Did you mean 'id'"),
        ({"vcov": {"CRV2": "id"}}, "Unknown vcov"),
        ({"seed": 1.5}, "`seed` must be"),
    ],
)
def test_options(options, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(FORMULA, simulated(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tw.MH(blocking="random"), "Unknown blocking"),
        (lambda: tw.NUTS(chains=0), "`chains` must be"),
        (lambda: tw.Family("own", lambda y, eta, extra: eta, "continuous"), "Unknown outcome"),
        (lambda: fitted().ape(posterior="mean"), "makes none"),
        (lambda: fitted().ape(by="groups"), "Did you mean 'group'"),
        (lambda: fitted().long_run(populaton=True), "Did you mean 'population'"),
        (lambda: fitted().tidy(level=95), "between 0 and 1"),
        (lambda: fitted().average(lambda row: row.x["z"]), "`row.x` has"),
        (lambda: fitted("poisson").long_run(), "binary outcome"),
        (lambda: tw.fit(FORMULA, simulated().assign(y=lambda d: d["id"] % 2)), "No row carries information"),
    ],
)
def test_calls(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call()


@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda y, eta, extra: jnp.stack([eta, eta]), r"one number for a row, but its result has the shape \(2,\)"),
        (lambda y, eta, extra: eta if y else -eta, "fails on one row"),
        (lambda y, eta, extra: jnp.log(eta - 100), "not finite at the start"),
        (lambda y, eta, extra: -jnp.log1p((y - eta) ** 2), "not concave in the effect"),
    ],
)
def test_broken_likelihoods(loglik, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(FORMULA, simulated("gaussian"), tw.Family("own", loglik, "real"))


@pytest.mark.slow
def test_a_dispersion_that_heads_for_zero_is_named():
    data = simulated("poisson").assign(y=lambda d: 3 + d.index % 7 % 2)
    with pytest.raises(tw.ConvergenceError, match="dispersion"):
        tw.fit(FORMULA, data, "negbin")


def test_an_optimiser_that_runs_away_names_the_unit():
    data = simulated()
    # Scores that alternate in sign make S + 2 C negative.
    data.loc[data["id"] == 17, "y"] = np.tile([0, 1], 5)
    with pytest.raises(tw.ConvergenceError, match=r"ran away.*unit .*17.*SE\+AC"):
        tw.fit(FORMULA, data, correction="GE-2", bandwidth=1)


def test_an_autoregression_without_a_local_maximum_says_so():
    data = simulated("gaussian")
    estimates, messages = [], []
    # At a unit root the corrected likelihood has a local maximum in about half of all samples.
    for seed in range(10):
        data["y"] = np.random.default_rng(seed).normal(size=(60, 10)).cumsum(1).ravel()
        data["lag_y"] = data["y"].groupby(data["id"]).shift(fill_value=0.0)
        try:
            estimates.append(tw.fit(FORMULA, data, "gaussian").coef()["lag_y"])
        except tw.ConvergenceError as error:
            messages.append(str(error))
    assert messages and estimates
    assert all("no local maximum" in message for message in messages)
    np.testing.assert_allclose(estimates, 1, atol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: tw.fit(data, FORMULA), "formula comes first"),
        (lambda data: tw.fit(FORMULA, data, cluster="id"), 'vcov={"CRV1": "id"}'),
        (lambda data: tw.fit("y ~ L.y | id + year", data), r"Write lag\(y\)"),
        (lambda data: tw.fit("y ~ L2.x | id + year", data), r"Write lag\(x, 2\)"),
        (lambda data: tw.fit("y ~ i.group | id + year", data), r"Write C\(group\)"),
    ],
)
def test_habits_from_other_packages_get_a_hint(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call(simulated())


def test_lags_over_what_looks_like_the_unit_get_a_note():
    fit = tw.fit("y ~ lag(y) + x | year + id", simulated(n_units=110), method="mle")
    assert any("the unit comes first" in note for note in fit.notes)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(tw.TwowayWarning, match="Dropped") as caught:
        tw.fit("y ~ x + I(2 * x) | id + year", simulated(), method="mle")
    assert caught[0].filename == __file__
