from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from short_panels import DYNAMIC, short_panel, spell_terms, standard_fit

import twoway_jax as tw
from twoway_jax.estimators.moments.orthogonal import lengths, paths
from twoway_jax.estimators.moments.orthogonal.paths import Chain


def dense_terms(fit, data, theta):
    """By unit, for y ~ lag(y) * x | id: the three moments, the sum of x's partial effects, and the rows."""
    problem, spells, prior = fit._result.problem, fit._result.equations.spells, fit._result.equations.prior
    rows = data.assign(lag=data.groupby("id")["y"].shift()).iloc[problem.sample.rows]
    terms = np.zeros((data["id"].max() + 1, 5))
    for number, spell in rows[spells.of_row >= 0].groupby(spells.of_row[spells.of_row >= 0]):
        y, x, first_lag = spell["y"].to_numpy(), spell["x"].to_numpy(), spell["lag"].iloc[0]
        assert (np.diff(spell["year"]) == 1).all()
        nodes = prior.centres[number, 0] + prior.root[0, 0] * prior.nodes.grid[0]
        mean_x = rows.loc[rows["id"] == spell["id"].iloc[0], "x"].mean()

        def design(lags, x=x, mean_x=mean_x):
            return np.stack([lags, x + 0 * lags, lags * x], -1) - [problem.centre[0], mean_x, problem.centre[2]]

        def effect(lags, nodes=nodes, design=design):
            mean = expit((design(lags) @ theta)[..., None] + nodes)
            return mean * (1 - mean) * (theta[1] + theta[2] * lags)[..., None]

        found = [
            spell_terms(
                y,
                first_lag,
                lambda lags, step, d=d, design=design: design(lags) @ (theta + step * d),
                effect,
                nodes,
                prior.nodes.mass,
                1e-3,
            )
            for d in np.eye(3)
        ]
        terms[spell["id"].iloc[0]] += [*(moment for moment, _ in found), found[0][1], len(y)]
    return terms[terms[:, 4] > 0]


def test_root_errors_and_average_are_those_of_the_definitions():
    data = short_panel(70, 7, seed=1)
    data.loc[(data["id"] % 3 == 0) & (data["year"] == 2003), "x"] = np.nan  # which cuts those units in two spells
    fit = tw.fit("y ~ lag(y) * x | id", data, "logit", "orthogonal", time="year")
    theta = fit.coef().to_numpy()
    terms = dense_terms(fit, data, theta)
    slopes = np.column_stack([(dense_terms(fit, data, theta + 1e-4 * d) - terms).sum(0) / 1e-4 for d in np.eye(3)])
    n_units, n_rows = len(terms), terms[:, 4].sum()
    assert (fit.n_units, fit.nobs) == (70, n_rows)
    np.testing.assert_allclose(terms[:, :3].sum(0), 0, atol=1e-4)
    influence = -terms[:, :3] @ np.linalg.inv(slopes[:3]).T
    np.testing.assert_allclose(fit.se(), np.sqrt((influence**2).sum(0) * n_units / (n_units - 1)), rtol=3e-3)

    mean = terms[:, 3].sum() / n_rows
    by_unit = (terms[:, 3] - mean * terms[:, 4] + influence @ slopes[3]) / n_rows
    found, error = fit.ape().loc["x", ["Estimate", "Std. Error"]]
    assert found == pytest.approx(mean, rel=1e-6)
    assert error == pytest.approx(np.sqrt(by_unit @ by_unit * n_units / (n_units - 1)), rel=3e-3)


@pytest.mark.slow
def test_a_static_logit_tends_to_the_conditional_logit_with_region_years():
    data = short_panel(400, 4, lag=0.0)
    y, x = (data[name].to_numpy().reshape(-1, 5) for name in ("y", "x"))
    every, region = np.array(list(product((0, 1), repeat=5))), np.arange(len(y)) % 3

    def loss(theta):
        index = theta[0] * x + np.pad(theta[1:].reshape(3, 4), [(0, 0), (1, 0)])[region]
        rivals = np.where(every.sum(1) == y.sum(1, keepdims=True), index @ every.T, -np.inf)
        return (logsumexp(rivals, 1) - (index * y).sum(1)).sum()

    conditional = minimize(loss, np.zeros(13), jac="3-point", options={"gtol": 1e-6}).x[0]
    for effects in ("id + region^year", "id + year + region^year"):  # in the second, the years are redundant
        fit = tw.fit(f"y ~ x | {effects}", data, "logit", "orthogonal", ridge=1e-7)
        assert fit.coef()["x"] == pytest.approx(conditional, abs=1e-5)


@pytest.mark.parametrize(
    "chain",
    [Chain(8, 2, (1, 2), ((0, 1), (0, 1))), Chain(5, 3, (1,), ((0, 1, 0),)), Chain(7, 2), Chain(7, 2, (3,), ((0, 1),))],
)
def test_the_halves_make_every_path_once(chain):
    shape = (chain.support, chain.length, *chain.sizes)
    table = np.random.default_rng(0).normal(size=shape)
    for place, order in enumerate(chain.orders):  # a lag from before the spell is the same in every state
        table[:, :order] = table[:, :order].take([0], 2 + place)
    expected = [
        sum(
            table[(y, t, *(kinds[path[t - order]] for order, kinds in zip(chain.orders, chain.classes, strict=True)))]
            for t, y in enumerate(path)
        )
        for path in product(range(chain.support), repeat=chain.length)
    ]
    early, late, _ = paths.listed(chain)
    found = (early @ table.ravel())[:, :, None] + (late @ table.ravel())[:, None]
    np.testing.assert_allclose(np.sort(found.ravel()), np.sort(expected), atol=1e-12)


def test_drawn_paths_agree_with_listed_ones_and_follow_the_data_and_the_seed(monkeypatch):
    data, listed = short_panel(), standard_fit()
    monkeypatch.setattr(lengths, "_MOST_LISTED", 10)
    monkeypatch.setattr(lengths, "_DRAWN", 32)
    drawn, other = (tw.fit(DYNAMIC, data, "logit", "orthogonal", seed=seed) for seed in (0, 1))
    assert "noise" in drawn.summary().facts["Simulation"]
    assert np.all(np.abs(drawn.coef() - listed.coef()) < 0.5 * listed.se())
    np.testing.assert_allclose(drawn.se(), listed.se(), rtol=0.15)
    assert not np.allclose(drawn.coef(), other.coef(), rtol=1e-6)
    renumbered = data.sample(frac=1, random_state=0).eval("id = 5000 - 7 * id")
    np.testing.assert_allclose(tw.fit(DYNAMIC, renumbered, "logit", "orthogonal").coef(), drawn.coef(), rtol=1e-6)


def test_a_large_panel_gets_the_truth_and_the_errors_of_the_whole_from_a_subsample(monkeypatch):
    data = short_panel(3000).query("year < 2006 - id % 3").eval("rare = (id % 12 == 0) * (year > 2002) * 1.0")
    formula = "y ~ lag(y) + x + rare | id + year"
    fit = tw.fit(formula, data, "logit", "orthogonal")
    assert "Subsample" in fit.summary().facts
    assert np.all(np.abs(fit.coef() - [1, 1, 0]) < 3 * fit.se())
    renumbered = tw.fit(formula, data.eval("id = -id"), "logit", "orthogonal")
    np.testing.assert_allclose(renumbered.tidy().iloc[:, :2], fit.tidy().iloc[:, :2], rtol=1e-6)
    monkeypatch.setattr(lengths, "_FEWEST_SAMPLED", 10**6)
    whole = tw.fit(formula, data, "logit", "orthogonal")
    for found, expected in ((fit.tidy(), whole.tidy()), (fit.ape(), whole.ape())):
        assert np.all(np.abs(found["Estimate"] - expected["Estimate"]) < 0.1 * expected["Std. Error"])
        np.testing.assert_allclose(found["Std. Error"], expected["Std. Error"], rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "n_units", "n_periods", "changes"),
    [
        ("logit", 20_000, 5, {}),
        ("probit", 20_000, 5, {}),
        ("logit", 2_000, 20, {}),
        ("logit", 5_000, 7, {"lag_coef": [1, 0.5]}),
        ("oprobit", 5_000, 4, {"cutoffs": [0, 1.5]}),
        ("mlogit", 3_000, 5, {"unit_sd": 1}),
        ("mlogit", 1_000, 4, {"unit_sd": 0.7, "n_categories": 4}),
    ],
)
def test_it_recovers_the_truth_under_a_wrong_prior(family, n_units, n_periods, changes):
    design = {"lag_coef": 1, "unit_sd": 1.5, "z_persistence": 0, "z_unit_loading": 0.1, "z_trend_loading": 1.5}
    sim = tw.simulate(family, n_units, n_periods, dynamic=True, unit_shape="bimodal", **design | changes)
    fit = tw.fit(sim.formula, sim.data, method="orthogonal", **sim.options)
    for table, truth in ((fit.tidy(), sim.coef), (fit.ape(), sim.sample_ape)):
        assert np.all(np.abs(table["Estimate"] - truth.to_numpy()) < 3.3 * table["Std. Error"]), table
