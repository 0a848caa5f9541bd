from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, chi2

import twoway_jax as tw
from twoway_jax.api import notes
from twoway_jax.checks.columns import Suspects
from twoway_jax.errors import Caution
from twoway_jax.simulation.studies import StudyPlan
from twoway_jax_scenarios import Assumptions

EXOGENEITY = "strict exogeneity"
STATIC, DYNAMIC = "y ~ x + w | id + time", "y ~ lag(y) + x + w | id + time"


@cache
def panel(family="gaussian", **design):
    return Assumptions(family, **design).replication(0, 0).data


def linear(formula=STATIC, data=None, method="mle", **options):
    return tw.fit(formula, panel() if data is None else data, "gaussian", method, **options)


def alarms(fit):
    return " ".join(note for note in fit.notes if isinstance(note, Caution))


def failures(fit):
    table = fit.check()
    return list(table.index[table["verdict"] == "fails"])


def rates(replications, estimator, **design):
    study = StudyPlan.of(Assumptions(**design), {"it": estimator}, replications).run(progress=False)
    return study.rejections()["Rate"].xs("it", level="estimator")


def residual(columns, on):
    return columns - on @ np.linalg.lstsq(on, columns)[0]


def test_a_linear_check_is_the_clustered_score_test_of_a_dense_regression():
    data = panel(n_units=60, feedback=0.1).query("not (id % 7 == 0 and time == 2)")
    dummies = pd.get_dummies(data[["id", "time"]].astype(str)).to_numpy(float)
    fitted = np.column_stack([data["w"], dummies])
    lead = data[["id", "time"]].merge(data.assign(time=data["time"] - 1), how="left")["w"].to_numpy()
    has_lead, column = ~np.isnan(lead), np.zeros(len(data))
    column[has_lead] = residual(lead[has_lead], fitted[has_lead])
    column = residual(column, fitted)
    scores = pd.Series(column * residual(data["y"].to_numpy(), fitted)).groupby(data["id"].to_numpy()).sum()

    found = linear("y ~ w | id + time", data).check().loc[EXOGENEITY, "w"]
    assert found["coefficient"] == pytest.approx(scores.sum() / (column @ column), rel=1e-6)
    assert found["statistic"] == pytest.approx(scores.sum() ** 2 / (scores @ scores) * 59 / 60, rel=1e-6)


def test_right_models_are_rejected_at_the_nominal_rate_though_the_fit_is_biased():
    found = rates(60, {"method": "mle"}, family="gaussian", lag_coef=0.5)
    assert found.pop("alarm in the summary") <= 1 / 60 and len(found) == 5
    assert binom.ppf(0.005, 300, 0.05) <= found.sum() * 60 <= binom.ppf(0.995, 300, 0.05)


@pytest.mark.parametrize(
    ("design", "failure", "words"),
    [
        ({"feedback": 0.2}, (EXOGENEITY, "x"), 'method="auto", predetermined=["x"]'),
        ({"serial": 1.5, "n_units": 3000}, ("serial correlation", "lag(index)"), "add lag(x) + lag(w) to the formula"),
        ({"further_lag_coef": 0.3}, ("further lag", "lag(y, 2)"), "Add lag(y, 2) to the formula"),
        ({"square_coef": 0.2}, ("link", "index²"), "The link is wrong"),
    ],
)
def test_each_broken_assumption_fails_its_check_with_advice(design, failure, words):
    fit = linear(DYNAMIC, panel(lag_coef=0.5, **design))
    assert failure in failures(fit) and (EXOGENEITY, "w") not in failures(fit)
    assert words in " ".join(str(fit.check()).split())
    assert "<p>" in fit.check()._repr_html_()


def test_auto_warns_of_feedback_and_its_advice_ends_the_warning():
    data = panel(lag_coef=0.5, feedback=0.2)
    warned = linear(DYNAMIC, data, "auto")
    assert 'predetermined=["x"]' in alarms(warned) and "Strict exogeneity fails for x" in str(warned)
    assert warned.method == linear(DYNAMIC, panel(lag_coef=0.5), "auto").method
    assert "exogeneity" not in alarms(linear(DYNAMIC, data, warned.method))
    declared = linear(DYNAMIC, data, "auto", predetermined=["x"])
    assert not alarms(declared) and not failures(declared)
    assert "declared predetermined" in declared.check().attrs["not_made"][EXOGENEITY, "x"]


@pytest.mark.parametrize("is_large", [False, True])
def test_checks_are_made_once_and_never_by_reading_the_notes(is_large, monkeypatch, tmp_path):
    calls, leads = [], Suspects.leads
    monkeypatch.setattr(Suspects, "leads", lambda self: calls.append(1) or leads(self))
    monkeypatch.setattr(notes, "MOST_ROWS_TO_CHECK_AT_ONCE", 0 if is_large else 10**6)
    fit = linear(DYNAMIC, panel(lag_coef=0.5, feedback=0.2), "auto")
    assert len(calls) == (not is_large)
    assert ("left to summary()" if is_large else "Strict exogeneity fails") in " ".join(fit.notes)
    assert len(calls) == (not is_large)
    assert "Strict exogeneity fails" in str(fit.summary()) and "left to summary()" not in " ".join(fit.notes)
    fit.check(), fit.summary(), fit.save(tmp_path / "fit.twj")
    assert tw.load(tmp_path / "fit.twj").notes == fit.notes and len(calls) == 1


def test_a_loaded_fit_and_shuffled_rows_give_the_same_checks(tmp_path):
    data = panel(lag_coef=0.5, feedback=0.2)
    (fit := linear(DYNAMIC, data, "auto")).save(tmp_path / "fit.twj")
    loaded = tw.load(tmp_path / "fit.twj")
    assert loaded.notes == fit.notes
    for other in (loaded, linear(DYNAMIC, data.sample(frac=1, random_state=0), "auto")):
        np.testing.assert_allclose(other.check()["statistic"], fit.check()["statistic"], rtol=1e-5)


def test_the_fit_s_clusters_are_kept():
    fit = linear(data=panel().assign(town=lambda data: data["id"] // 20), vcov={"CRV1": "town"})
    assert "clustered by town" in fit.check().attrs["notes"][-1]
    assert not np.allclose(fit.check()["statistic"], linear().check()["statistic"], rtol=0.01)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("I(age ** 2)", "moves with time alone"),
        ("treated", "no variation"),
    ],
)
def test_a_regressor_that_cannot_be_checked_is_listed_with_the_reason(term, reason):
    data = panel().assign(age=lambda d: 20 + d["id"] % 30 + d["time"], treated=lambda d: d["id"] % 2 * (d["time"] > 0))
    table = linear(f"y ~ x + {term} | id + time", data).check()
    assert reason in table.attrs["not_made"][EXOGENEITY, term] and f"Not checked: {EXOGENEITY} for {term}" in str(table)
    assert list(table.loc[EXOGENEITY].index) == ["x"] and table["p-value"].notna().all()


def test_periods_without_an_order_leave_only_the_link():
    table = linear(data=panel().assign(time=lambda data: np.array(list("qwert"))[data["time"]])).check()
    assert list(table.index) == [("link", "index²")]
    assert "no known order" in table.attrs["not_made"][EXOGENEITY, ""]


def test_a_short_dynamic_logit_names_the_regressor_that_responds():
    right = tw.fit(DYNAMIC, panel("logit", lag_coef=0.8), method="auto")
    assert right.method == "orthogonal" and not alarms(right)
    fit = tw.fit(DYNAMIC, panel("logit", lag_coef=0.8, feedback=0.6), method="auto")
    assert fit.method == "orthogonal" and 'predetermined=["x"]' in alarms(fit) and "serial" not in alarms(fit)


def test_a_first_order_correction_s_bias_raises_no_alarm():
    fit = tw.fit(DYNAMIC, panel("logit", lag_coef=0.8, feedback=0.6), method="analytical", predetermined=["x"])
    table = fit.check()
    assert len(table) == 3 and not failures(fit) and "is inconclusive" in str(table)
    # A p-value is its statistic's, or else it is blank.
    is_blank = table["verdict"] == "inconclusive"
    expected = np.where(is_blank, np.nan, chi2.sf(table["statistic"], table["df"]))
    assert is_blank.any() and np.allclose(table["p-value"], expected, equal_nan=True)


@pytest.mark.slow
def test_a_logit_s_further_lag_is_found():
    assert not failures(tw.fit(DYNAMIC, panel("logit", lag_coef=0.8, n_units=4000), method="mle"))
    fit = tw.fit(DYNAMIC, panel("logit", lag_coef=0.8, further_lag_coef=0.8, n_units=4000), method="mle")
    assert ("further lag", "lag(y, 2)") in failures(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "lag_coef", "feedback"), [("ologit", 0.4, 0.5), ("fractional", 0.4, 1.0)])
def test_other_families_pass_when_right_and_fail_under_feedback(family, lag_coef, feedback):
    def fitted(feedback):
        scenario = Assumptions(family, n_units=3000, lag_coef=lag_coef, feedback=feedback, skipped=0.05)
        return tw.fit(scenario.formula, scenario.replication(0, 0).data, family, "analytical")

    assert not failures(fitted(0.0))
    assert (EXOGENEITY, "x") in failures(fitted(feedback))


@pytest.mark.slow
def test_births_respond_to_work_in_the_psid(shared):
    formula = "lfp ~ lag_lfp + kids0_2 + kids3_5 + kids6_17 + log(husband_income) | id + year"
    assert 'predetermined=["kids0_2"]' in alarms(tw.fit(formula, shared("psid.csv"), method="auto"))


@pytest.mark.slow
def test_a_multinomial_check_has_a_degree_of_freedom_for_each_category_but_the_base():
    data = panel("ologit", n_periods=4, feedback=0.6)
    table = tw.fit("y ~ x | id + time", data, "mlogit", "auto").check()
    assert table.loc[(EXOGENEITY, "x"), "df"] == 2 and table.loc[(EXOGENEITY, "x"), "verdict"] == "fails"
