import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm
from scipy import stats

import twoway_jax as tw
from twoway_jax.inference.restrictions import linearise, parse_restrictions

NAMES = ["x", "log(x)", "lag(y)", "lag(y, 2)", "b~z", "2~x", "I(age ** 2)", "C(region)[T.a=b]", "x:log(x)"]


@pytest.mark.parametrize(
    ("text", "equations"),
    [
        ("log(x)", [({"log(x)": 1}, 0)]),
        ("lag(y,2) = lag(y), x == -1e-2", [({"lag(y, 2)": 1, "lag(y)": -1}, 0), ({"x": 1}, -0.01)]),
        ("2*2~x - (b~z + 1) / 4 = 3", [({"2~x": 2, "b~z": -0.25}, 3.25)]),
        ("I(age**2) = `x:log(x)` = 1", [({"I(age ** 2)": 1, "x:log(x)": -1}, 0), ({"x:log(x)": 1}, 1)]),
        (["C(region)[T.a=b] = x * 2", "x"], [({"C(region)[T.a=b]": 1, "x": -2}, 0), ({"x": 1}, 0)]),
    ],
)
def test_restrictions_are_read_with_any_term_name(text, equations):
    matrix, values = parse_restrictions(text, NAMES)
    assert matrix.tolist() == [[weights.get(name, 0) for name in NAMES] for weights, _ in equations]
    assert values.tolist() == [value for _, value in equations]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[(text, "Cannot read") for text in ("xx = 0", "x > 0", "x =", "floor(x)", "x ^ 2", "x = 1e999")],
        *[(text, "only linear") for text in ("x * x = 1", "exp(x)")],
        ("x - x = 1", "restricts no parameter"),
        ("x = 0, 2 * x = 1", "repeat or contradict"),
        ("", "no restriction"),
        ({"x": 1}, "are text"),
        (3, "are text"),
    ],
)
def test_unsound_restrictions_are_refused(text, message):
    with pytest.raises(tw.TwowayError, match=message):
        parse_restrictions(text, NAMES)


def test_functions_of_coefficients_have_their_closed_form_gradients():
    names, (b, rho, e) = ["x", "lag(y, 2)", "exp"], (coef := np.array([0.8, -0.5, 0.3]))
    values, jacobian = linearise(["x / (1 - lag(y,2))", "exp(exp) - 1", "maximum(x, 0) * lag(y, 2)**2"], names, coef)
    np.testing.assert_allclose(values, [b / (1 - rho), np.expm1(e), b * rho**2])
    expected = [[1 / (1 - rho), b / (1 - rho) ** 2, 0], [0, 0, np.exp(e)], [rho**2, 2 * b * rho, 0]]
    np.testing.assert_allclose(jacobian, expected)
    refused = {"log(lag(y, 2))": "no finite", "x / 0": "no finite", "x = 1": "wald_test", "2 * 3": "does not change"}
    for text, message in (refused | {"x.real": "Cannot read", "x * 'a'": "Cannot read"}).items():
        with pytest.raises(tw.TwowayError, match=message):
            linearise(text, names, coef)


def test_wald_test_is_that_of_statsmodels_with_dummies():
    fit = panels.fitted("logit", "mle")
    used = panels.simulated().drop(index=fit.dropped.row.astype(int))
    design = pd.concat([used[["lag_y", "x"]], pd.get_dummies(used.id), pd.get_dummies(used.year).iloc[:, 1:]], axis=1)
    model = sm.Logit(used.y.to_numpy(), design.to_numpy(float))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": used.id, "use_correction": False}}
    for vcov, settings, factor in (("model", {}, 1), ({"CRV1": "id"}, clustered, 1 - 1 / fit.n_units)):
        expected = model.fit(disp=False, **settings).wald_test("x1 + x2 = 1, x2 = 1", use_f=False, scalar=True)
        found = fit.wald_test("lag_y + x = 1, x = 1", vcov)
        assert found.statistic == pytest.approx(expected.statistic * factor, rel=1e-4)
        assert (found.df, found["p-value"]) == (2, pytest.approx(stats.chi2.sf(found.statistic, 2)))
    assert found.covariance == "clustered by id"


def test_a_covariance_of_too_few_clusters_is_refused():
    fit = tw.fit(panels.FORMULA, panels.simulated().eval("half = id % 2"), method="mle", vcov={"CRV1": "half"})
    with pytest.raises(tw.TwowayError, match="not positive definite"):
        fit.wald_test("x, lag_y")


def test_score_test_is_nil_at_the_posterior_mean_and_near_wald_beside_it():
    fit = panels.fitted("logit", "posterior")
    coef, se = fit.coef(), fit.se()
    # Without the add-on in the score, the first statistic would be about 4.
    assert fit.score_test(f"lag_y = {coef.lag_y}, x = {coef.x}").statistic < 0.03
    for vcov in ("model", {"CRV1": "id"}, "posterior"):
        null = f"lag_y = {coef.lag_y - 1.5 * se.lag_y}"
        found = fit.score_test(null, vcov)
        # The draws' variance divides a distance, but multiplies a score.
        rescaling = (fit.se(vcov).lag_y / se.lag_y) ** 4 if vcov == "posterior" else 1
        assert found.statistic == pytest.approx(rescaling * fit.wald_test(null, vcov).statistic, rel=0.15)
        assert (found.df, found.prior, found.covariance) == (1, "SE+AC", fit.with_vcov(vcov).vcov_type)
        assert 0 < found["Monte Carlo error"] < 0.1


@pytest.mark.slow
def test_score_test_of_another_method_takes_the_automatic_prior():
    found = panels.fitted("logit", "mle").score_test("x = 0.8")
    assert found.prior == "SE+AC (chosen by auto)"
    assert found.statistic == pytest.approx(panels.fitted("logit", "posterior").score_test("x = 0.8").statistic)


def test_score_test_refuses_what_it_cannot_hold():
    with pytest.raises(tw.TwowayError, match="only tie them to each other"):
        panels.fitted().score_test("x = lag_y")
    with pytest.raises(tw.TwowayError, match="break a parameter's constraint"):
        panels.fitted("gaussian").score_test("sigma = -1")


@pytest.mark.slow
def test_score_test_is_that_of_the_exact_integrated_likelihood():
    """Under a flat prior a Poisson's unit effects integrate out to the conditional likelihood."""
    data = panels.simulated("poisson")
    fit = tw.fit("y ~ x | id", data, "poisson", correction="flat")
    share = np.exp(0.3 * data.x) / np.exp(0.3 * data.x).groupby(data.id).transform("sum")
    centred = data.x - (share * data.x).groupby(data.id).transform("sum")
    information = (data.y.groupby(data.id).transform("sum") * share * centred**2).sum()
    assert fit.score_test("x = 0.3").statistic == pytest.approx((data.y @ centred) ** 2 / information, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_both_tests_hold_their_size():
    truth, found = "lag_y = 0.5, x = 0.8", []
    for seed in range(200):
        fit = tw.fit(panels.FORMULA, panels.simulated(seed=seed), seed=seed)
        tests = {"Wald": fit.wald_test, "score": fit.score_test, "uncorrected Wald": fit.uncorrected.wald_test}
        found.append({name: test(truth)["p-value"] for name, test in tests.items()})
    rejections = pd.DataFrame({level: (pd.DataFrame(found) < level).sum() for level in (0.05, 0.1)})
    print(rejections / len(found))
    for level, counts in rejections.items():
        lowest, highest = stats.binom.interval(0.99, len(found), level)
        assert counts[["Wald", "score"]].between(lowest, highest).all() and counts["uncorrected Wald"] > highest


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_score_test_holds_its_size_in_a_short_dynamic_probit():
    fits = (
        tw.fit(panels.FORMULA, panels.simulated("probit", 167, 8, seed), "probit", seed=seed) for seed in range(200)
    )
    rejected = sum(fit.score_test("lag_y = 0.5, x = 0.8")["p-value"] < 0.05 for fit in fits)
    print(rejected / 200)
    lowest, highest = stats.binom.interval(0.95, 200, 0.05)
    assert lowest <= rejected <= highest
