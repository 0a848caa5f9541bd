import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm

import twoway_jax as tw


def by_dummies(fit, data, first_years, family=None):
    """statsmodels on the rows used, with a dummy for every unit and for every year but `first_years`."""
    used = data.drop(index=fit.dropped.row.dropna().astype(int))
    units, years = pd.get_dummies(used.id), pd.get_dummies(used.year).drop(columns=first_years)
    design = pd.concat({"term": used[["lag_y", "x"]], "unit": units, "period": years}, axis=1).astype(float)
    found = sm.GLM(used.y.to_numpy(), design.to_numpy(), family or sm.families.Binomial()).fit(tol=1e-13)
    return pd.DataFrame({"Estimate": found.params, "Std. Error": found.bse}, design.columns).drop(index="term")


def assert_matches(table, expected):
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, atol=2e-5)


def test_effects_and_errors_are_those_of_dummies():
    fit = panels.fitted("logit", "mle")
    table = fit.fixef()
    assert_matches(table, by_dummies(fit, panels.simulated(), [2001]))
    assert list(table.columns) == list(fit.tidy().columns) and table.index.names == ["side", "level"]
    assert table.loc[("period", 2001), ["Estimate", "Std. Error"]].tolist() == [0, 0]
    assert "period 2001 is 0" in table.attrs["normalisation"]


def test_each_part_of_a_disconnected_panel_has_its_own_first_period():
    data = panels.simulated().query("(id <= 30) == (year <= 2005)").reset_index(drop=True)
    fit = tw.fit(panels.FORMULA, data, method="mle")
    table = fit.fixef()
    assert_matches(table, by_dummies(fit, data, [2001, 2006]))
    assert table.Estimate["period"][[2001, 2006]].tolist() == [0, 0]
    assert "2 connected parts" in table.attrs["normalisation"]


def test_a_sparse_panel_whose_periods_are_the_longer_side():
    data = panels.simulated("poisson", n_units=16, n_periods=40).sample(frac=0.36, random_state=0, ignore_index=True)
    fit = tw.fit(panels.FORMULA, data, family="poisson", method="mle")
    table = fit.fixef()
    first = table.Estimate["period"].replace([np.inf, -np.inf], np.nan).first_valid_index()
    assert_matches(table, by_dummies(fit, data, [first], sm.families.Poisson()))


@pytest.mark.slow
@pytest.mark.parametrize(("effects", "column"), [("unit", "id"), ("time", "year")])
def test_effects_on_one_side_hold_the_intercept(effects, column):
    data = panels.simulated("poisson")
    fit = tw.fit("y ~ x | id + year", data, "poisson", "mle", effects=effects)
    used = data.drop(index=fit.dropped.row.astype(int))
    found = sm.formula.glm(f"y ~ 0 + C({column}) + x", used, family=sm.families.Poisson()).fit(tol=1e-12)
    expected = np.column_stack([found.params, found.bse])[:-1]
    np.testing.assert_allclose(fit.fixef().dropna()[["Estimate", "Std. Error"]], expected, atol=1e-6)


def test_stayers_are_infinite_and_lone_units_unknown():
    data = panels.simulated().query("id != 3 or year == 2004").copy()
    data.loc[data.id == 1, "y"], data.loc[data.id == 2, "y"], data.loc[data.year == 2001, "y"] = 1, 0, 0
    fit = tw.fit(panels.FORMULA, data, method="mle")
    table = fit.fixef()
    np.testing.assert_array_equal(table.Estimate["unit"][[1, 2, 3]], [np.inf, -np.inf, np.nan])
    assert table["Std. Error"]["unit"][[1, 2, 3]].isna().all()
    assert table.Estimate["period"][[2001, 2002]].tolist() == [-np.inf, 0]
    assert_matches(table, by_dummies(fit, data.reset_index(drop=True), [2002]))


def test_multinomial_effects_are_those_of_dummies():
    data = panels.simulated("mlogit")
    # Every unit shows every category, which dummies need.
    place = (data.year + data.id) % 10
    data["y"] = data.y.mask(place < 3, place)
    table = tw.fit(panels.FORMULA, data, family="mlogit", method="mle").fixef()
    dummies = {"unit": pd.get_dummies(data.id), "period": pd.get_dummies(data.year, drop_first=True)}
    design = pd.concat({"term": data[["lag_y", "x"]], **dummies}, axis=1).astype(float)
    found = sm.MNLogit(data.y.to_numpy(), design.to_numpy()).fit(disp=False)
    columns = {"Estimate": found.params, "Std. Error": found.bse}
    expected = pd.DataFrame({k: pd.DataFrame(v, design.columns, [1, 2]).stack() for k, v in columns.items()})
    assert_matches(table, expected.drop(index="term"))


def test_a_category_that_a_unit_never_shows_is_at_its_limit():
    effects = panels.fitted("mlogit", "mle").fixef().Estimate["unit"].unstack()
    data = panels.simulated("mlogit")
    shown = pd.crosstab(data.id, data.y) > 0
    assert not shown[0].all() and not shown[2].all()
    for category in (1, 2):
        assert np.array_equal(effects[category] == -np.inf, shown[0] & ~shown[category])
        assert np.array_equal(effects[category] == np.inf, ~shown[0] & shown[category])


def test_a_sandwich_gives_way_to_the_model_errors_and_says_so():
    fit = panels.fitted("logit", "mle")
    clustered = fit.with_vcov({"CRV1": "id"}).fixef()
    np.testing.assert_array_equal(clustered, fit.fixef())
    assert clustered.attrs["covariance"].startswith("model") and "clustered by id" in clustered.attrs["covariance"]
