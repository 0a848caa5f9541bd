import pandas as pd
import panels
import pytest
from lxml import html
from shown_fits import AWKWARD, awkward, line_of, overridden, unconverged

import twoway_jax as tw
from twoway_jax.api import answers, summarising
from twoway_jax.inference import refits
from twoway_jax.reporting.formats import Precision


def test_names_the_estimator_and_the_sample():
    fit = panels.fitted()
    facts = fit.summary().facts
    assert [facts[key] for key in ("Family", "Estimator", "Correction", "Bandwidth", "Covariance")] == [
        *("logit", "penalised likelihood", "SE+AC", "1", fit.vcov_type)
    ]
    assert facts["Used"] == "570 rows, 57 units, 10 periods"
    assert facts["Dropped rows"] == "30 (infinite unit effect)"
    assert f"Note: {fit.notes[0]}" in str(fit.summary())


def test_shows_the_uncorrected_estimates_beside_the_corrected():
    fit = panels.fitted()
    coefficients, effects = str(fit.summary(ape=True)).split("Average partial effects")
    for text, plain, table in (
        (coefficients, fit.uncorrected.tidy(), fit.tidy()),
        (effects, fit.uncorrected.ape(), fit.ape()),
    ):
        expected = [plain.loc["x", "Estimate"], *table.loc["x", ["Estimate", "Std. Error"]]]
        assert [float(word) for word in line_of(text, "x ")[:3]] == pytest.approx(expected, abs=5e-5)
    assert "Uncorrected" not in str(fit.uncorrected.summary())


def test_computes_no_partial_effect_and_no_second_covariance_unasked(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("this would compile")

    fit = panels.fitted()
    monkeypatch.setattr(answers, "ape", refuse)
    monkeypatch.setattr(summarising, "uncorrected", refuse)
    assert str(fit.summary()) == repr(fit.summary()) == str(fit)


def test_the_uncorrected_column_costs_no_jackknife(monkeypatch):
    fit = panels.fitted().with_vcov({"CRV3": "group"})
    monkeypatch.setattr(refits, "_coef_without", lambda *arguments: pytest.fail("the MLE was fitted again"))
    assert fit.summary(ape=True).ape["Uncorrected"].equals(panels.fitted().uncorrected.ape()["Estimate"])


def test_counts_each_reason_and_names_dropped_terms():
    fit = panels.fitted()
    dropped = fit.dropped.iloc[:4].assign(
        kind=["row", "row", "row", "term"], term="group", reason=["missing x", "missing x", "alone", "absorbed"]
    )
    facts = overridden(fit, dropped=dropped).summary().facts
    assert facts["Dropped rows"] == "3 (missing x: 2; alone: 1)"
    assert facts["Dropped terms"] == "group (absorbed)"


def test_says_whether_the_chains_converged():
    assert panels.fitted(method="posterior").summary().facts["Chains"].startswith("converged (MH, 4 chains of")
    assert unconverged().summary().facts["Chains"].startswith("NOT CONVERGED")
    assert "not converged" in repr(unconverged())


def test_a_refined_mle_shows_its_own_numbers_beside_the_mle(monkeypatch):
    mle = panels.fitted().uncorrected
    refined = overridden(mle, refinement="parametric bootstrap, 199 replications")
    monkeypatch.setattr(summarising, "tidy", lambda fit, level, **_: mle.tidy() / 2)
    summary = refined.summary()
    assert summary.facts["Refinement"] == "parametric bootstrap, 199 replications"
    assert summary.coef["Estimate"].tolist() == (summary.coef["Uncorrected"] / 2).tolist()
    assert refined.uncorrected.coef().equals(mle.coef())


@pytest.mark.parametrize(
    ("estimate", "error", "shown"),
    [
        (0.123456, 0.05, "0.1235"),
        (-0.00001, 0.05, "0.0000"),
        (0.000123456, 0.00002, "0.000123"),
        (1.23456e-9, 2e-10, "1.2346e-09"),
        (12345.678, 432.1, "12345.7"),
        (-1.23456e12, 2e11, "-1.2346e+12"),
        (0.5, float("nan"), "0.5000"),
        (float("inf"), 0.0, "inf"),
    ],
)
def test_numbers_of_any_scale_stay_readable(estimate, error, shown):
    table = pd.DataFrame({"Estimate": [estimate], "Std. Error": [error]})
    assert format(estimate, Precision.of([table], None, 4).style(table.iloc[0])) == shown


def test_labels_stay_text_in_a_notebook():
    page = html.fromstring(awkward()._repr_html_())
    rows = [[cell.text_content() for cell in row] for row in page.iter("tr")]
    estimate = next(row for row in rows if AWKWARD in row[0])[2]
    assert float(estimate) == pytest.approx(panels.fitted().coef()["x"] * 1e-9, rel=1e-3, abs=0)
    assert not page.findall(".//b")


def test_repr_is_one_line():
    assert repr(panels.fitted()) == f"<Fit {panels.FORMULA!r}: logit, penalty (type SE+AC, bandwidth 1), 570 rows>"


def test_refuses_a_word_for_ape():
    with pytest.raises(tw.TwowayError, match="True or False"):
        panels.fitted().summary("no")
