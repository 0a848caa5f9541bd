import copy
import pickle

import pandas as pd
import panels
import pytest

import twoway_jax as tw


@pytest.mark.parametrize("method", ["mle", "penalty", "analytical", "jackknife", "posterior"])
@pytest.mark.parametrize("again", [lambda fit: pickle.loads(pickle.dumps(fit)), copy.copy, copy.deepcopy])
def test_a_pickled_or_copied_fit_is_whole(method, again):
    fit = panels.fitted(method=method)
    for table in (tw.Fit.tidy, tw.Fit.ape, tw.Fit.fixef):
        pd.testing.assert_frame_equal(table(again(fit)), table(fit))
    assert str(again(fit)) == str(fit)


def test_a_column_that_no_file_could_hold_is_pickled():
    fit = tw.fit(panels.FORMULA, panels.simulated().assign(odd=lambda data: [{1}] * len(data)))
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).coef(), fit.coef())


@pytest.mark.parametrize("index", [None, "id", ["id", "year"]])
def test_predictions_keep_the_frames_index_through_a_file_and_a_pickle(index, tmp_path):
    data = panels.simulated().sample(frac=1, random_state=0)
    data = data if index is None else data.set_index(index)
    fit = tw.fit(panels.FORMULA, data)
    fit.save(tmp_path / "fit.twj")
    for one in (fit, tw.load(tmp_path / "fit.twj"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(one.predict(), fit.predict(data))
