"""Tables of answers, their warnings and fit statistics, and several fits from one call."""

import pickle

import numpy as np
import panels
import pytest
import statsmodels.api as sm
from scipy import stats
from shown_fits import line_of, overridden

import twoway_jax as tw
from twoway_jax.api.notes import FINDINGS
from twoway_jax.errors import Caution
from twoway_jax.formula.shorthands import formulas_in

DATA = panels.simulated()


def with_findings(notes):
    fit = overridden(panels.fitted())
    fit._kept[FINDINGS] = notes
    return fit


def warned():
    notes = ("A plain note.", Caution("Do not trust x. It is a long story."))
    return with_findings(notes)


@pytest.mark.parametrize("kind", ["text", "markdown", "html", "latex", "csv"])
def test_a_fits_warnings_are_footnotes_in_every_format(kind):
    shown, hidden = (getattr(tw.compare(warned(), notes=notes), f"to_{kind}")() for notes in (True, False))
    assert "Do not trust x." in shown and "long story" not in shown and "plain note" not in shown
    assert "Do not trust" not in hidden


@pytest.mark.parametrize("answer", [lambda fit: fit.margins(), lambda fit: fit.ape(), lambda fit: fit.combine("2 * x")])
def test_an_answer_keeps_its_fits_warnings_and_description(answer):
    table = pickle.loads(pickle.dumps(answer(warned()).iloc[:1]))
    text = tw.compare({"A": answer(with_findings(())), "B": table}).to_text()
    assert text.split()[:3] == ["A", "B", "[a]"] and "[a] Do not trust x." in text
    assert line_of(text, "Family") == ["logit", "logit"]


def test_answers_stand_in_their_fits_column():
    fit = panels.fitted()
    gaps = fit.margins(by="group", contrast="reference")
    table = tw.compare({"Logit": [fit, gaps]})
    assert table.to_frame().loc[(gaps.attrs["quantity"], "group = 2 vs 0", "Estimate")].item() == gaps.iloc[1, 0]
    assert line_of(table, "Test of no difference, p") == [f"{gaps.attrs['test']['p-value']:.3f}"]


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_fit_statistics_are_those_of_the_rows_used(family):
    fit, data = panels.fitted(family, "mle"), panels.simulated(family)
    y = data.y.drop(fit.dropped.query("kind == 'row'")["row"])
    law = stats.bernoulli if family == "logit" else stats.poisson
    loglik, null = law.logpmf(y, fit.predict()[y.index]).sum(), law.logpmf(y, y.mean()).sum()
    table = tw.compare(fit, ape=False)
    assert float(*line_of(table, "Mean of the outcome")) == pytest.approx(y.mean(), rel=1e-3)
    assert line_of(table, "Log-likelihood") == [f"{loglik:.1f}"]
    assert line_of(table, "Pseudo-R²") == [f"{1 - loglik / null:.3f}"]
    assert "Log-likelihood" not in str(tw.compare(fit, ape=False, stats="mean"))


def test_one_dict_of_labels_serves_tables_summaries_and_plots():
    fit, labels = panels.fitted(), {"x": "Wage", "y": "Work", "id": "Person", "group": "Region"}
    assert "Person" in str(tw.compare(fit, labels=labels)) and "Wage" in str(fit.summary(labels=labels))
    ticks = fit.plot("ape", variables="x", by="group", labels=labels).axes[0].get_yticklabels()
    assert ticks[0].get_text() == "Wage [Region = 0]"


def test_a_density_has_no_pseudo_r2():
    text = str(tw.compare(panels.fitted("gaussian", "mle"), ape=False))
    assert "Log-likelihood" in text and "Pseudo" not in text


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + csw0(a, log(b, 2)) | id", ["y ~ x | id", "y ~ x + a | id", "y ~ x + a + log(b, 2) | id"]),
        ("c(y, z) ~ x | sw(id, id + t)", ["y ~ x | id", "y ~ x | id + t", "z ~ x | id", "z ~ x | id + t"]),
        ("y ~ mvsw(a, b) | id", ["y ~ 1 | id", "y ~ a | id", "y ~ b | id", "y ~ a + b | id"]),
        ("y ~ `sw(a, b)` | id", ["y ~ `sw(a, b)` | id"]),
    ],
)
def test_steps_are_written_out_as_in_fixest(formula, expected):
    assert formulas_in(formula) == expected


def test_one_call_fits_each_step_in_each_subsample():
    offset = 0.1 * DATA.x.to_numpy() ** 2
    fits = tw.fit("y ~ csw(lag_y, x) | id + year", DATA, method="mle", split="group", offset=offset)
    assert fits.names[:3] == ["(1) group = 0", "(2) group = 0", "(1) group = 1"] and len(fits) == 6
    rows = DATA.query("group == 1").loc[lambda data: data.groupby("id").y.transform("std") > 0]
    design = np.column_stack(
        [
            rows.lag_y,
            rows.x,
            *(rows[one].to_numpy()[:, None] == rows[one].unique()[skip:] for skip, one in enumerate(["id", "year"])),
        ]
    )
    expected = sm.Logit(rows.y, design, offset=offset[rows.index]).fit(disp=False).params[:2]
    np.testing.assert_allclose(fits.coef()["(2) group = 1"], expected, rtol=1e-5)
    assert str(fits) == tw.compare(fits, ape=False).to_text()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (panels.FORMULA, {"split": "x"}, "a few values"),
        (panels.FORMULA, {"split": "group", "fsplit": "group"}, "not both"),
        ("y ~ sw(z, x) | id + year", {}, r"Model \(1\), 'y ~ z"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(tw.TwowayError, match=message):
        tw.fit(formula, DATA, **options)
