"""Standard errors where J or a plain sandwich would mislead."""

import pickle
from functools import cache
from itertools import combinations

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from networks import PAIRS, THREE, network
from panels import FORMULA, fitted, simulated
from statsmodels.discrete.conditional_models import ConditionalLogit

import twoway_jax as tw

BY_ID = {"CRV1": "id"}
ERROR = "Std. Error"


def mean_outcome(row):
    return row.mean(row.eta)


@cache
def sparse_counts():
    data = simulated("poisson")
    return data.assign(y=np.random.default_rng(0).binomial(data.y, 0.08))


@cache
def sparse_fit(method="penalty"):
    return tw.fit("y ~ x | id", sparse_counts(), "poisson", method)


def test_sparse_counts_have_the_conditional_likelihoods_information():
    data, fit = sparse_counts(), sparse_fit()
    share = np.exp(fit.coef().x * data.x)
    share /= share.groupby(data.id).transform("sum")
    centred = data.x - (share * data.x).groupby(data.id).transform("sum")
    information = (data.y.groupby(data.id).transform("sum") * share * centred**2).sum()
    assert fit.se().x == pytest.approx(information**-0.5, rel=1e-6)


@pytest.mark.parametrize("vcov", ["model", "hetero", BY_ID])
def test_sparse_counts_have_the_errors_of_the_mle_which_is_the_conditional_estimator(vcov):
    penalty, mle = sparse_fit(), sparse_fit("mle")
    np.testing.assert_allclose(penalty.se(vcov), mle.se(vcov), rtol=1e-4)
    np.testing.assert_allclose(penalty.ape(vcov=vcov)[ERROR], mle.ape(vcov=vcov)[ERROR], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("vcov", ["model", "posterior"])
def test_so_does_their_posterior(vcov):
    posterior, mle = sparse_fit("posterior").with_vcov(vcov), sparse_fit("mle")
    np.testing.assert_allclose(posterior.se(), mle.se(), rtol=0.08)
    np.testing.assert_allclose(posterior.ape()[ERROR], mle.ape()[ERROR], rtol=0.08)
    assert posterior.average(mean_outcome)[ERROR].item() == pytest.approx(
        sparse_counts().y.sum() ** 0.5 / 600, rel=1e-3
    )


def test_a_stored_fit_keeps_the_point_where_its_errors_are_taken():
    fit = sparse_fit()
    again = pickle.loads(pickle.dumps(fit))
    assert again.loglik == fit.loglik < fit.uncorrected.loglik
    pd.testing.assert_frame_equal(again.ape(vcov=BY_ID), fit.ape(vcov=BY_ID), rtol=1e-9)
    pd.testing.assert_frame_equal(again.fixef(), fit.fixef(), rtol=1e-9)


@pytest.mark.slow
def test_rare_binary_events_are_treated_like_sparse_counts():
    data = simulated(n_units=60, n_periods=20)
    data["y"] *= np.random.default_rng(0).random(len(data)) < 0.1
    fit = tw.fit("y ~ x | id", data)
    used = dense.used_rows(fit, data)
    conditional = ConditionalLogit(used.y, used[["x"]], groups=used.id).fit(disp=0)
    assert fit.se().x == pytest.approx(conditional.bse.x, rel=0.05)


def test_a_clustered_mean_count_has_the_variance_of_the_residuals():
    """The mean fitted count is the mean count, whose variance the residuals give once their leverage is undone."""
    data, fit = sparse_counts(), sparse_fit("mle")
    mean = fit.predict()
    expected = ((data.y - mean) ** 2 / (1 - mean / mean.groupby(data.id).transform("sum"))).sum() ** 0.5 / len(data)
    assert fit.average(mean_outcome, vcov=BY_ID)[ERROR].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["logit", pytest.param("mlogit", marks=pytest.mark.slow)])
@pytest.mark.parametrize("clusters", ["id", "year", "id+year", "pair", "pair+year", "group^year"])
def test_under_a_true_model_a_level_has_one_error_however_it_is_clustered(family, clusters):
    fit = tw.fit(FORMULA, simulated(family).eval("pair = id // 2"), family)
    errors = [fit.average(mean_outcome, vcov=vcov)[ERROR].item() for vcov in ("model", "hetero", {"CRV1": clusters})]
    np.testing.assert_allclose(errors[1:], errors[0], rtol=0.3 if "^" in clusters else 0.12)


def test_a_level_clustered_by_state_counts_the_shocks_that_a_state_shares():
    data, rng = simulated("gaussian").eval("state = (id - 1) // 5"), np.random.default_rng(0)
    data["y"] = data.x + rng.normal(size=(12, 10))[data.state, data.year - 2001] + rng.normal(size=len(data))
    fit = tw.fit("y ~ x | id + year", data, "gaussian", "mle", vcov={"CRV1": "state"})
    assert fit.average(mean_outcome)[ERROR].item() == pytest.approx((1 / 120 + 1 / 600) ** 0.5, rel=0.2)


@pytest.mark.slow
def test_whole_weights_give_a_level_the_clustered_error_of_the_copies():
    data = simulated().eval("w = 1 + (id % 2)")
    copies = pd.concat([data, data.query("w == 2").eval("id = id + 100")], ignore_index=True)
    weighted, copied = tw.fit(FORMULA, data, weights="w", vcov=BY_ID), tw.fit(FORMULA, copies, vcov=BY_ID)
    pd.testing.assert_frame_equal(weighted.long_run(), copied.long_run(), rtol=1e-5)


def test_three_ways_and_combinations_count_each_linked_pair_of_rows_once():
    data = simulated().eval("batch = (id + year) % 7")
    fit = tw.fit(FORMULA, data, method="mle")
    used = dense.used_rows(fit, data)
    model = sm.Logit(used.y, dense.with_dummies(used, ["lag_y", "x"])).fit(disp=0)
    influences = pd.DataFrame(model.model.score_obs(model.params) @ model.cov_params().to_numpy()[:, :2], used.index)

    def sandwich(columns):
        sums = influences.groupby([used[name] for name in columns]).sum().to_numpy()
        return len(sums) / (len(sums) - 1) * sums.T @ sums

    np.testing.assert_allclose(fit.vcov({"CRV1": "group^year"}), sandwich(["group", "year"]), rtol=1e-5)
    ways = [chosen for size in (1, 2, 3) for chosen in combinations(["id", "year", "batch"], size)]
    expected = sum((-1) ** (len(chosen) + 1) * sandwich(chosen) for chosen in ways)
    np.testing.assert_allclose(fit.vcov({"CRV1": "id+year+batch"}), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("sets", "options"), [(THREE, PAIRS), ("o + d", {"repeats": True})])
def test_population_variance_sums_over_the_pairs_of_rows_that_share_a_group(sets, options):
    data = network("poisson")
    fit = tw.fit(f"y ~ x + z | {sets}", data, "poisson", "mle", **options)
    effects = fit.coef().x * fit.predict().to_numpy()
    codes = [data.groupby(name.strip().split("^")).ngroup().to_numpy() for name in sets.split("+")]
    linked, deviations = np.any([group[:, None] == group for group in codes], 0), (effects - effects.mean()) / len(data)
    added = fit.ape(population=True).loc["x", ERROR] ** 2 - fit.ape().loc["x", ERROR] ** 2
    assert added == pytest.approx(deviations @ linked @ deviations, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("vcov", ["hetero", BY_ID])
def test_a_bootstrap_keeps_the_fits_sandwich(vcov):
    fit = tw.fit("y ~ x | id + year", simulated("negbin"), "poisson", vcov=vcov)
    refined = fit.bootstrap(39)
    assert refined.vcov_type == fit.vcov_type and fit.se().x > 1.2 * fit.se("model").x
    for found, expected in ((refined.tidy(), fit.tidy()), (refined.ape(), fit.ape())):
        np.testing.assert_allclose(found[ERROR], expected[ERROR], rtol=0.03)
        assert ((found["97.5%"] - found["2.5%"]) / found[ERROR]).between(3, 6).all()
    np.testing.assert_allclose(refined.se(), refined.tidy()[ERROR])


def test_a_bootstrap_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(tw.TwowayError, match="reps=1,000,000,000,000.*memory"):
        fitted().bootstrap(10**12)


def test_averages_count_their_rows():
    assert fitted().ape().attrs["rows_averaged"] == {"lag_y": 600, "x": 600}
    assert fitted().ape(by="group").attrs["rows_averaged"]["x", 2] == 200


@pytest.mark.parametrize(
    ("vcov", "advice"),
    [
        *((name, 'vcov="hetero"') for name in ("robust", "HC1", "White")),
        *((name, 'vcov={"CRV1": "id"}') for name in ("cluster", "id", "~id", {"cluster": "id"})),
        ({"CRV1": ["id", "year"]}, 'vcov={"CRV1": "id\\+year"}'),
        ({"CRV1": "id+id"}, "different columns"),
        ("bootstrap", "call `.bootstrap"),
        (3, 'Choose "model"'),
    ],
)
def test_other_spellings_of_vcov_get_ours(vcov, advice):
    with pytest.raises(tw.TwowayError, match=advice):
        tw.fit(FORMULA, simulated(), vcov=vcov)


@pytest.mark.slow
@pytest.mark.usefixtures("as_users")
def test_a_study_has_a_fits_clustered_level_and_it_matches_the_spread():
    design = {"family": "poisson", "n_units": 1500, "n_periods": 6, "unit_mean": -2}  # some 130 events
    study = tw.study(**design, estimators={"a": {"vcov": BY_ID}}, replications=300, level=True, population=False)
    assert study.table()["SE/SD"].between(0.88, 1.12).all()
    panel = tw.simulate(**design)
    level = tw.fit(panel.formula, panel.data, "poisson", vcov=BY_ID).average(mean_outcome)
    np.testing.assert_allclose(study.estimates().loc[0, "a", "level", "mean"][:2], level.iloc[0, :2], rtol=1e-6)
