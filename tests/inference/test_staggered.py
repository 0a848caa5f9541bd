"""did() and att(), against regressions with a dummy for each cell, and against a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm
from scipy import stats
from shown_fits import line_of

import twoway_jax as tw
from twoway_jax.inference.tidy import uniform_critical_value
from twoway_jax_scenarios import StaggeredAdoption

FORMULA = "y ~ did(first) + x | id + year"
NEVER = "y ~ did(first, control='never') + x | id + year"


def staggered(family="poisson"):
    data = panels.simulated(family).query("year > 2004").reset_index(drop=True)
    data["first"] = data.group.map({0: 0, 1: 2007, 2: 2009})
    return data.assign(event=(data.year - data["first"]).where(data["first"] > 0), odd=data.id % 2)


DATA = staggered().loc[lambda data: data.groupby("id").y.transform("sum") > 0]
TREATED = DATA.event >= 0


@cache
def fitted(formula=FORMULA):
    return tw.fit(formula, DATA, "poisson", "mle")


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


@cache
def dense(leads=False):
    """The cells' dummies, the whole design, and statsmodels' fit."""
    cells = dummies(
        (DATA["first"] * 10_000 + DATA.year).where(DATA.event != -1 if leads else TREATED).where(DATA.event.notna())
    )
    design = np.column_stack([cells, DATA.x, dummies(DATA.id), dummies(DATA.year)[:, 1:]])
    return cells, design, sm.GLM(DATA.y.to_numpy(), design, sm.families.Poisson()).fit(tol=1e-12)


def by_hand(rows, by, scale="response", leads=False):
    """The groups' mean effects and their covariance, from derivatives written out."""
    cells, design, found = dense(leads)
    part = np.pad(cells, [(0, 0), (0, design.shape[1] - cells.shape[1])])
    effect, gradient = part @ found.params, part
    if scale == "response":
        treated, untreated = np.exp(design @ found.params), np.exp((design - part) @ found.params)
        effect, gradient = treated - untreated, treated[:, None] * design - untreated[:, None] * (design - part)
    shares = dummies(by.where(rows)).T
    shares = shares / shares.sum(1, keepdims=True)
    return shares @ effect, shares @ gradient @ found.cov_params() @ gradient.T @ shares.T


def assert_same(table, values, covariance):
    np.testing.assert_allclose(table["Estimate"], values, rtol=1e-6)
    np.testing.assert_allclose(table["Std. Error"], np.sqrt(np.diagonal(covariance)), rtol=1e-5)


@pytest.mark.parametrize("scale", ["response", "index"])
@pytest.mark.parametrize(
    ("by", "column"),
    [(None, TREATED), ("event", DATA.event), ("cohort", DATA["first"]), ("period", DATA.year), ("odd", DATA.odd)],
)
def test_the_effect_is_the_mean_over_the_treated_rows(by, column, scale):
    table = fitted().att(by, scale=scale)
    assert_same(table, *by_hand(TREATED, column, scale))
    assert table.index.tolist() == (sorted(set(column[TREATED])) if by else ["ATT"])


def test_contrasts_and_ratios():
    values, covariance = by_hand(TREATED, DATA["first"])
    gap = np.array([[-1, 1]])
    assert_same(fitted().att("cohort", contrast="reference"), gap @ values, gap @ covariance @ gap.T)
    index, covariance = by_hand(TREATED, TREATED, "index")
    assert_same(fitted().att(exponentiate=True), np.exp(index), covariance * np.exp(2 * index))


def test_the_never_treated_give_pre_trends_and_their_test():
    fit, has_cell = fitted(NEVER), DATA.event.notna() & (DATA.event != -1)
    assert_same(fit.att("event"), *by_hand(has_cell, DATA.event, leads=True))
    assert_same(fit.att(), *by_hand(TREATED, TREATED, leads=True))
    values, covariance = by_hand(DATA.event < -1, DATA.event, "index", leads=True)
    statistic, test = values @ np.linalg.solve(covariance, values), fit.pretrend_test()
    assert [test.statistic, test.df, test["p-value"]] == pytest.approx([statistic, 3, stats.chi2.sf(statistic, 3)])


def test_with_clusters_the_pre_trend_has_hotellings_law():
    test, df = fitted(NEVER).pretrend_test(vcov={"CRV1": "id"}), DATA.id.nunique() - 3
    assert test["p-value"] == pytest.approx(stats.f.sf(test.statistic * df / (3 * (df + 2)), 3, df))


def test_the_linear_case_is_the_imputation_estimator():
    data = staggered("gaussian")
    design, treated = np.column_stack([dummies(data.id), dummies(data.year)]), data.event >= 0
    untreated = design @ np.linalg.lstsq(design[~treated], data.y[~treated])[0]
    found = tw.fit("y ~ did(first) | id + year", data, "gaussian", "mle").att()
    assert found["Estimate"].item() == pytest.approx((data.y - untreated)[treated].mean())


def test_the_correction_recovers_a_logits_effect_at_six_periods():
    scenario = StaggeredAdoption(n_units=10_000)
    data, truth, *_ = scenario.draw(np.random.default_rng(0))
    fit = tw.fit(scenario.formula, data)
    estimate, error = fit.att(scale="index").iloc[0, :2]
    assert abs(estimate - truth["att", "index"]) < 2 * error
    assert fit.uncorrected.att(scale="index")["Estimate"].item() > estimate + 2 * error
    assert fit.att()["Estimate"].item() == pytest.approx(truth["att", "outcome"], rel=0.15)


@pytest.mark.parametrize("never", [np.nan, np.inf, 2020])
def test_each_way_to_say_never(never):
    data = DATA.assign(first=DATA["first"].where(DATA["first"] > 0, never))
    np.testing.assert_allclose(tw.fit(FORMULA, data, "poisson", "mle").att(), fitted().att())


@pytest.mark.parametrize(
    ("data", "kept", "reason"),
    [
        (DATA.assign(first=DATA["first"].where(DATA.id > 3, 2001)), "id > 3", "always treated"),
        (DATA.assign(first=DATA["first"].replace(0, 2010)), "year < 2010", "no control in its year"),
    ],
)
def test_rows_without_a_comparison_are_left_out_and_reported(data, kept, reason):
    fit, rest = (tw.fit(FORMULA, rows, "poisson", "mle") for rows in (data, data.query(kept)))
    assert (fit.dropped["reason"] == reason).sum() == len(data) - len(data.query(kept))
    assert any(note.startswith("Left out") for note in fit.notes)
    np.testing.assert_allclose(fit.att(), rest.att(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
def test_a_cell_that_separates_is_left_out_with_a_warning_that_reaches_the_table():
    cell = (DATA["first"] == 2009) & (DATA.year == 2010)
    fit = tw.fit(FORMULA, DATA.assign(y=DATA.y * ~cell), "poisson", "mle")
    with pytest.warns(tw.TwowayWarning, match=f"leaves out {cell.sum()} of the {TREATED.sum()} treated rows"):
        table = fit.att(scale="index")
    np.testing.assert_allclose(table, tw.fit(FORMULA, DATA[~cell], "poisson", "mle").att(scale="index"), rtol=1e-5)
    assert "[a] The effect on the treated leaves out" in tw.compare(table).to_text()


def test_clustered_errors_with_few_treated_clusters_warn():
    with pytest.warns(tw.TwowayWarning, match="Few treated units or clusters"):
        fitted().att(vcov={"CRV1": "group"})
        (legend,) = fitted().with_vcov({"CRV1": "group"}).plot("event").legends
    assert legend.get_texts()[-1].get_text().startswith("few treated clusters")


def test_the_summary_and_the_table_lead_with_the_effect():
    fit, cell = fitted(), "first::2007:year::2008"
    for shown, start in ((fit.summary, "on y"), (lambda **options: tw.compare(fit, **options), "ATT")):
        text = str(shown())
        assert text.index("Effect on the treated") < text.index("Coefficients") and cell not in text
        assert float(line_of(text, start)[0].strip("*")) == pytest.approx(fit.att()["Estimate"].item(), abs=1e-3)
        assert cell in str(shown(cells=True))
    assert "Effect on the treated, by cohort" in str(tw.compare({"A": [fit, fit.att("cohort")]}))
    assert [tick.get_text() for tick in fit.plot().axes[0].get_yticklabels()] == ["x"]


def test_the_plot_draws_the_path_with_a_uniform_band():
    fit = fitted(NEVER)
    (axes,), table = fit.plot("event").axes, fit.att("event", uniform=True)
    points = next(line.get_xydata() for line in axes.lines if line.get_marker() == "o")
    np.testing.assert_allclose(points[np.isfinite(points[:, 1])], table["Estimate"].reset_index())
    band = np.array([segment[:, 1] for segment in axes.collections[0].get_segments() if len(segment)])
    np.testing.assert_allclose(band, table.iloc[:, -2:])
    assert 2 < table.attrs["critical value"] < stats.norm.isf(0.025 / len(table))


def test_the_bands_multiplier_is_sidaks_for_independent_estimates():
    assert uniform_critical_value(np.diag([1.0, 4, 9]), 0.9) == pytest.approx(
        stats.norm.ppf(0.5 + 0.9 ** (1 / 3) / 2), 0.01
    )
    assert uniform_critical_value(np.ones((3, 3)), 0.9) == pytest.approx(stats.norm.ppf(0.95), 0.01)


def test_a_saved_fit_gives_the_same_effects_and_predictions(tmp_path):
    fitted(NEVER).save(tmp_path / "fit.twj")
    loaded = tw.load(tmp_path / "fit.twj")
    np.testing.assert_allclose(loaded.att("event"), fitted(NEVER).att("event"))
    np.testing.assert_allclose(loaded.predict(DATA.tail(20)), dense(True)[2].predict()[-20:], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
@pytest.mark.parametrize("family", ["ologit", "mlogit"])
def test_the_effects_on_the_categories_sum_to_zero(family):
    table = tw.fit(FORMULA, staggered(family), family).att("cohort")
    assert table.index.names == ["cohort", "outcome"] and (table["Estimate"] != 0).all()
    np.testing.assert_allclose(table["Estimate"].groupby("cohort").sum(), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panels.fitted().att(), "has no did"),
        (lambda: fitted().att("cohrt"), "Did you mean 'cohort'"),
        (lambda: fitted().att(contrast="reference"), "give `by`"),
        (lambda: fitted().att(scale="response", exponentiate=True), "Leave `scale` out"),
        (lambda: fitted().pretrend_test(), "control='never'"),
        (lambda: tw.fit("y ~ sunab(first, year) | id + year", DATA, "poisson"), r"Write did\("),
        (lambda: tw.fit(FORMULA, DATA.assign(first=TREATED * 1), "poisson"), "varies within id"),
        (lambda: tw.fit(NEVER, DATA.query("first > 0"), "poisson"), "needs units that are never treated"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tw.TwowayError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
def test_cells_written_by_hand_give_no_empty_table():
    fit = tw.fit("y ~ D:C(first):C(year) | id + year", DATA.assign(D=TREATED * 1), "poisson", "mle")
    assert not (fit.dropped["reason"].str.contains("absorb")).any()
    with pytest.raises(tw.TwowayError, match=r"write did\(first_treated\)"):
        fit.ape()


def test_repeated_cross_sections_need_only_the_cohorts_effects():
    fit = tw.fit("y ~ did(first) | first + year", DATA.drop(columns="id"), "poisson", "mle", repeats=True)
    cells = dense()[0]
    design = np.column_stack([cells, dummies(DATA["first"]), dummies(DATA.year)[:, 1:]])
    effects = cells @ sm.GLM(DATA.y.to_numpy(), design, sm.families.Poisson()).fit().params[: cells.shape[1]]
    assert fit.att(scale="index")["Estimate"].item() == pytest.approx(effects[TREATED].mean(), rel=1e-5)
