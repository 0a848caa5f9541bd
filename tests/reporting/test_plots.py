import matplotlib
import numpy as np
import pandas as pd
import panels
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from shown_fits import AWKWARD, awkward, unconverged

from twoway_jax import Latex, TwowayError
from twoway_jax.api import answers
from twoway_jax.inference.tidy import tidy
from twoway_jax.reporting.plots.chains import autocorrelation
from twoway_jax.reporting.plots.effects import effects


def intervals(axes):
    return [np.array(bars.get_segments())[:, :, 0] for bars in axes.collections]


@pytest.mark.parametrize(("kind", "method"), [("coef", "tidy"), ("ape", "ape")])
def test_corrected_beside_uncorrected(kind, method):
    fit = panels.fitted()
    (axes,) = fit.plot(kind, level=0.9).axes
    tables = [getattr(one, method)(level=0.9) for one in (fit, fit.uncorrected)]
    points, names = axes.get_legend_handles_labels()
    assert names == ["bias-corrected (penalty)", "uncorrected"]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["lag_y", "x"]
    for table, line, bars in zip(tables, points, intervals(axes), strict=True):
        np.testing.assert_allclose(line.get_xdata(), table["Estimate"])
        np.testing.assert_allclose(bars, table[["5%", "95%"]])


def test_chosen_terms_on_the_callers_figure():
    mle, figure = panels.fitted().uncorrected, Figure()
    assert mle.plot(terms="x", figure=figure) is figure
    np.testing.assert_allclose(intervals(figure.axes[0]), [mle.confint().loc[["x"]]])


def test_a_dollar_stays_text_and_pyplot_stays_out_of_it():
    settings = dict(dict.items(matplotlib.rcParams))
    figure = awkward().plot()
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, the label would raise
    assert AWKWARD in figure.axes[0].get_yticklabels()[1].get_text()
    assert figure.canvas.manager is None and dict(dict.items(matplotlib.rcParams)) == settings


def test_effects_by_category_count_those_that_are_not_finite(monkeypatch):
    levels = [("unit", 1), ("unit", 2), ("unit", 3), ("period", "$\\a$"), ("period", "later")]
    index = pd.MultiIndex.from_tuples([(*level, category) for level in levels for category in ("_b", "$\\c$")])
    estimates = np.array([0.1, 0.2, np.inf, -np.inf, np.nan, 0.3, 1.0, 2.0, 3.0, 4.0])
    monkeypatch.setattr(answers, "fixef", lambda fit: tidy(estimates, np.ones(10), index))
    figure = panels.fitted().plot("effects")
    figure.draw_without_rendering()
    units, periods = figure.axes
    assert [bars.get_data().values.sum() for bars in units.patches] == [1, 2]
    assert [line.get_ydata().tolist() for line in periods.lines] == [[1, 3], [2, 4]]
    assert [[text.get_text() for text in axes.get_legend().get_texts()] for axes in figure.axes] == [
        ["_b: 1 unit; not shown: 1 at +∞, 1 not estimated", "$\\c$: 2 units; not shown: 1 at −∞"],
        ["_b: 2 periods", "$\\c$: 2 periods"],
    ]
    assert [to_hex(bars.get_edgecolor()) for bars in units.patches] == [
        to_hex(one.get_color()) for one in periods.lines
    ]


@pytest.mark.parametrize(
    ("periods", "gaps"),
    [
        ([1990, 1991, 1995], [1, 4]),
        (pd.to_datetime(["2020-01-01", "2020-01-08", "2020-02-05"]), [7, 28]),
        (pd.PeriodIndex(["2020Q1", "2020Q2", "2021Q2"], freq="Q"), [1, 4]),
        (["w1", "w2", "w5"], [1, 3]),
        (["early", "middle", "late"], [1, 1]),
    ],
)
def test_periods_stand_at_their_true_distances(periods, gaps):
    index = pd.MultiIndex.from_product([["period"], periods])
    figure = effects(tidy(np.arange(3.0), np.ones(3), index), {"period": "t"}, {"w1": 1, "w2": 2, "w5": 5}, None, None)
    assert np.diff(figure.axes[0].lines[0].get_xdata()).tolist() == gaps
    assert figure.axes[0].get_xticklabels()[0].get_text() in str(periods[0])


def test_each_further_set_has_a_histogram():
    sets = {"unit": "o^d", "set1": "o^year", "set2": "d^year", "set3": "product"}
    index = pd.MultiIndex.from_product([["unit", "o^year", "d^year", "product"], ["a", "b"]])
    figure = effects(tidy(np.array([*range(7), -np.inf]), np.ones(8), index), sets, {}, None, None)
    assert [axes.get_title() for axes in figure.axes] == [
        *(f"Fixed effects of {name}" for name in ("o^d", "o^year", "d^year", "product\nnot shown: 1 at −∞"))
    ]
    assert [axes.patches[0].get_data().values.sum() for axes in figure.axes] == [2, 2, 2, 1]


def test_only_a_latex_label_is_mathematics():
    figure = panels.fitted().plot(labels={"lag_y": Latex(r"$\rho$"), "x": "$a$"}, uncorrected=False)
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert [(label.get_text(), label.get_parse_math()) for label in labels] == [(r"$\rho$", True), ("$a$", False)]
    assert len(figure.axes[0].collections) == 1


def test_trace_shows_the_draws():
    fit = unconverged()
    figure = fit.plot("trace", terms=["x"])
    trace, histogram, _ = figure.axes
    draws = fit._result.draws.common[..., 1]
    np.testing.assert_array_equal([line.get_ydata() for line in trace.lines], draws)
    assert histogram.patches[0].get_data().values.sum() == draws.size
    assert figure.get_suptitle() == "The chains have not converged"


def test_autocorrelation_of_a_moving_average():
    noise = np.random.default_rng(0).normal(size=(4, 20_001))
    assert autocorrelation(3 + noise[:, 1:] + noise[:, :-1], 2) == pytest.approx([1, 0.5, 0], abs=0.02)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("coefs", {}, "Did you mean 'coef'"),
        ("trace", {}, "makes none"),
        ("coef", {"terms": ["z"]}, "Unknown term 'z'"),
        ("coef", {"level": 95}, "`level`"),
        ("effects", {"terms": "x"}, "Unknown option of the 'effects' plot"),
        ("coef", {"figure": "new"}, "empty Matplotlib figure"),
    ],
)
def test_refusals(kind, options, message):
    with pytest.raises(TwowayError, match=message):
        panels.fitted().plot(kind, **options)
