"""Any sets of effects, against dummy columns."""

from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from networks import PAIRS, THREE, network, with_sets
from panels import simulated
from scipy.optimize import minimize

import twoway_jax as tw
from twoway_jax.problem import placement, redundancy

FORMULA = f"y ~ x + z | {THREE}"


@cache
def fitted(family="poisson", method="mle"):
    return tw.fit(FORMULA, network(family), family, method, **PAIRS)


def by_dummies(fit, data, sets, family, terms=("x", "z")):
    used, names = with_sets(dense.used_rows(fit, data), sets)
    return dense.glm(used, list(terms), family, names)


def assert_same_slopes(fit, expected):
    np.testing.assert_allclose(fit.coef(), expected.params[fit.coef().index], rtol=1e-6)
    np.testing.assert_allclose(fit.se(), expected.bse[fit.coef().index], rtol=1e-5)


def test_three_sets_equal_dummies():
    fit, data = fitted(), network("poisson")
    expected = by_dummies(fit, data, THREE, sm.families.Poisson())
    assert_same_slopes(fit, expected)
    np.testing.assert_allclose(fit.predict()[expected.fittedvalues.index], expected.fittedvalues, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sets", "options"),
    [("o^year + d^year", {}), ("year + d + o", {}), ("o + year", {"repeats": True}), ("year^d + o", {"time": "year"})],
)
def test_other_sets_and_repeated_cells_equal_dummies(sets, options):
    data = network("poisson").sample(frac=0.8, random_state=0, ignore_index=True)
    fit = tw.fit(f"y ~ x + z | {sets}", data, "poisson", "mle", **options)
    assert_same_slopes(fit, by_dummies(fit, data, sets, sm.families.Poisson()))


def test_rows_are_dropped_over_all_sets_until_nothing_changes():
    data = network("poisson")
    data.loc[(data.o == 0) & (data.year == 2003), "y"] = 0
    data.loc[(data.o == 0) & (data.d == 1), "y"] = 0
    fit = tw.fit(FORMULA, data, "poisson", "mle", **PAIRS)
    assert {"infinite unit effect", "infinite o^year effect"} <= set(fit.dropped["reason"])
    assert fit.fixef().loc[("o^year", "0^2003"), "Estimate"] == -np.inf
    assert_same_slopes(fit, by_dummies(fit, data, THREE, sm.families.Poisson()))


def test_the_penalty_sums_over_the_groups_of_every_set():
    fit = tw.fit(FORMULA, network(), correction="PE", bandwidth=1, **PAIRS)
    used, names = with_sets(dense.used_rows(fit, network()), THREE)
    used, sides = used.rename(columns={"o^d": "id"}), [*names[:2], "id"]
    design = dense.with_dummies(used, ["x", "z"], sides).to_numpy()
    start = dense.glm(used, ["x", "z"], sm.families.Binomial(), sides).params.to_numpy()
    basis = np.linalg.solve(design.T @ design, design.T)
    at = basis @ fit.predict(type="link")[used.index].to_numpy()
    np.testing.assert_allclose(at[:2], fit.coef(), rtol=1e-8)
    assert abs(at[0] - start[0]) > 0.1

    def along(steps):
        return -dense.penalised_logit(at + directions @ steps, design, used, "PE", 1, sides)

    directions = np.column_stack([np.eye(len(at), 2), np.random.default_rng(0).normal(0, 0.1, (len(at), 2))])
    assert np.abs(minimize(along, np.zeros(4), options={"gtol": 1e-4}).x).max() < 1e-4


def test_effects_and_their_errors_are_those_of_dummies_without_the_pinned_ones():
    fit = fitted()
    table, (used, names) = fit.fixef(), with_sets(dense.used_rows(fit, network("poisson")), THREE)
    dummies = {"unit" if name == "o^d" else name: pd.get_dummies(used[name]) for name in names}
    design = pd.concat({"term": used[["x", "z"]], **dummies}, axis=1).astype(float)
    design = design.drop(columns=table.index[table["Std. Error"] == 0])
    assert np.linalg.matrix_rank(design) == design.shape[1]
    found = sm.GLM(used.y.to_numpy(), design.to_numpy(), sm.families.Poisson()).fit(tol=1e-13)
    expected = pd.DataFrame({"Estimate": found.params, "Std. Error": found.bse}, design.columns).drop(index="term")
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, atol=2e-5)
    assert "25 effects are redundant" in table.attrs["normalisation"]  # 10 + 10 + 6 - 1


@pytest.mark.parametrize("most_listed", [0, 3000])
def test_a_new_row_is_predicted_only_where_the_effects_determine_it(most_listed, monkeypatch):
    monkeypatch.setattr(redundancy, "MOST_LISTED", most_listed)
    data = network("poisson")
    early_only = (data.o == 0) & ((data.d < 5) != (data.year < 2004))
    held_out = early_only | (data.index == 400)
    fit = tw.fit(FORMULA, data[~held_out], "poisson", "mle", **PAIRS)
    with pytest.warns(tw.TwowayWarning, match="unconnected"):
        predicted = fit.predict(data[held_out])
    assert predicted.drop(400).isna().all() and predicted[400] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("family", "sets"), [("poisson", THREE), ("mlogit", "o + d + year")])
def test_conjugate_gradients_give_what_the_factor_gives(family, sets, monkeypatch):
    factored = tw.fit(f"y ~ x + z | {sets}", network(family), family, **PAIRS)
    monkeypatch.setattr(placement, "ALWAYS_FACTORED", 0)
    iterated = tw.fit(f"y ~ x + z | {sets}", network(family), family, **PAIRS)
    assert iterated._result.problem.panel.layout.iterative and not factored._result.problem.panel.layout.iterative
    for table in (tw.Fit.tidy, tw.Fit.ape, tw.Fit.fixef, lambda fit: fit.tidy(vcov="hetero")):
        np.testing.assert_allclose(table(iterated).iloc[:, :2], table(factored).iloc[:, :2], rtol=1e-4, atol=1e-4)


def test_too_weak_a_linkage_is_refused_before_any_fit():
    link = np.arange(24_000) // 2
    data = pd.DataFrame({"id": link, "year": link + np.arange(24_000) % 2, "y": link % 3, "x": link % 5})
    with pytest.raises(tw.TwowayError, match="only through chains"):
        tw.fit("y ~ x | id + year", data, "gaussian")


def test_the_jackknife_halves_a_network_by_its_nodes_and_its_periods():
    fit, data = fitted("poisson", "jackknife"), network("poisson")
    placement, halves = fit._result.problem.placement, fit._result.halves
    by_column = {"year": [], "o": [], "d": []}
    for half in halves:
        rows = data[placement.rows(half.member)]
        (column,) = (name for name in by_column if 2 * rows[name].nunique() == data[name].nunique())
        assert len(rows) == len(data) / 2
        by_column[column].append(half.params.common)
    assert [len(own) for own in by_column.values()] == [2, 10, 10]
    np.testing.assert_allclose(fit.coef(), 4 * fitted().coef() - sum(np.mean(own, 0) for own in by_column.values()))


@pytest.mark.slow
def test_a_jackknife_whose_halves_disagree_says_so():
    data = simulated("poisson")
    assert not any("halves" in note for note in tw.fit("y ~ lag_y + x | id + year", data, "poisson", "jackknife").notes)
    data["x"] *= np.where(data.year > 2005, -1, 1)
    notes = tw.fit("y ~ lag_y + x | id + year", data, "poisson", "jackknife").notes
    assert any("halves disagree" in note and "halves of year" in note for note in notes)


@pytest.mark.slow
def test_both_samplers_agree_on_a_network():
    fit = fitted("poisson", "posterior")
    assert fit.converged
    assert np.all(np.abs(fit.coef() - fitted("poisson", "penalty").coef()) < 0.3 * fit.se())
    assert fit.cross_check(tw.NUTS(chains=2, draws=600, warmup=100))["z"].abs().max() < 4


@pytest.mark.slow
def test_a_network_is_saved_and_bootstrapped(tmp_path):
    refined = fitted().bootstrap(reps=99)
    refined.save(tmp_path / "fit.twj", columns=[])
    loaded = tw.load(tmp_path / "fit.twj")
    pd.testing.assert_frame_equal(loaded.tidy(), refined.tidy())
    np.testing.assert_allclose(loaded.fixef(), refined.fixef(), atol=1e-8)
    np.testing.assert_allclose(refined.se(), fitted().se(), rtol=0.2)
