import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax

import twoway_jax as tw


def index_by_hand(fit, rows):
    effects = fit.fixef().Estimate
    return rows[["lag_y", "x"]] @ fit.coef()[:2] + rows.id.map(effects["unit"]) + rows.year.map(effects["period"])


def test_fitted_rows_in_the_datas_order_with_stayers_at_their_limit():
    data = panels.simulated().sample(frac=1, random_state=0, ignore_index=True)
    data.loc[5, "x"] = np.nan
    fit = tw.fit(panels.FORMULA, data)
    expected = index_by_hand(fit, data)
    assert np.isinf(expected).any() and expected.isna().tolist() == (data.index == 5).tolist()
    np.testing.assert_allclose(fit.predict(type="link"), expected)
    np.testing.assert_allclose(fit.predict(), expit(expected))
    pd.testing.assert_series_equal(fit.predict(data), fit.predict())


def test_new_rows_with_an_offset_are_those_of_statsmodels():
    data = panels.simulated("poisson").eval("exposure = 1 + year % 3 * group")
    fit = tw.fit(panels.FORMULA, data, "poisson", "mle", offset="log(exposure)")
    model = sm.formula.glm(
        "y ~ lag_y + x + C(id) + C(year)", data, family=sm.families.Poisson(), exposure=data.exposure
    )
    new = data.assign(x=data.x + 1, exposure=2.5).drop(columns="y").rename(index="row {}".format)[::-1]
    found = fit.predict(new)
    assert found.index.equals(new.index)
    np.testing.assert_allclose(found, model.fit(tol=1e-12).predict(new, exposure=new.exposure), rtol=1e-6, atol=1e-7)


def test_unseen_and_unconnected_rows_are_nan_with_a_warning():
    data = panels.simulated().query("(id <= 30) == (year <= 2005)")
    fit = tw.fit(panels.FORMULA, data, method="mle")
    unit = fit.fixef()["Std. Error"]["unit"].first_valid_index()
    new = pd.DataFrame({"id": [unit, 99, unit, unit], "year": [2002, 2002, 1999, 2007], "x": 0.3, "lag_y": 1})
    with pytest.warns(tw.TwowayWarning, match="3 of the 4 rows.*row 2.*unseen unit.*unseen period.*unconnected"):
        found = fit.predict(new, "link")
    np.testing.assert_allclose(found, [index_by_hand(fit, new)[0], np.nan, np.nan, np.nan])


def test_where_infinite_effects_conflict_the_outcome_prevails():
    data = panels.simulated().query("not (id == 2 and year == 2001)").reset_index(drop=True)
    data.loc[data.id <= 2, "y"] = 1
    data.loc[data.year == 2001, "y"] = 0
    fit = tw.fit(panels.FORMULA, data, method="mle")
    assert fit.predict()[:10].tolist() == [0] + [1] * 9
    with pytest.warns(tw.TwowayWarning, match="infinite effects that conflict"):
        assert fit.predict(data[:1].assign(id=2)).isna().all()


def test_ordered_probabilities():
    fit, data = panels.fitted("ologit", "mle"), panels.simulated("ologit")
    eta = index_by_hand(fit, data).to_numpy()[:, None]
    found = fit.predict()
    assert found.columns.tolist() == [0, 1, 2]
    np.testing.assert_allclose(found, np.diff(expit([0, fit.coef().cut2] - eta), prepend=0, append=1), atol=1e-12)


def test_multinomial_probabilities_respect_the_choice_sets():
    fit, data = panels.fitted("mlogit", "mle"), panels.simulated("mlogit")
    found, link, chosen = fit.predict(), fit.predict(type="link"), pd.get_dummies(data.y)
    assert np.array_equal(found > 0, chosen.groupby(data.id).transform("any"))
    # At the MLE each unit's probabilities add up to its counts.
    np.testing.assert_allclose(found.groupby(data.id).sum(), chosen.groupby(data.id).sum(), atol=1e-6)
    assert np.log(found.to_numpy()[chosen]).sum() == pytest.approx(fit.loglik)
    has_base = found[0] > 0
    np.testing.assert_allclose(softmax(np.pad(link[has_base], [(0, 0), (1, 0)]), axis=1), found[has_base])
    pd.testing.assert_frame_equal(fit.predict(data), found)


def test_an_unknown_type_is_refused():
    with pytest.raises(tw.TwowayError, match="Unknown type 'respons'"):
        panels.fitted().predict(type="respons")


def test_a_new_row_of_a_level_that_separated_has_no_prediction():
    data = panels.simulated()
    rare = (data.y == 0) & (data.index % 50 == 0)
    with pytest.warns(tw.TwowayWarning, match="separation"):
        fit = tw.fit(panels.FORMULA.replace("lag_y", "rare"), data.assign(rare=rare * 1))
    assert (fit.predict()[rare] == 0).all()
    new = data[data.id == data.id[fit.predict().between(0.2, 0.8) & ~rare].iloc[-1]].tail(2).assign(rare=[0, 1])
    with pytest.warns(tw.TwowayWarning, match="no finite estimate"):
        assert fit.predict(new).isna().tolist() == [False, True]
