"""The variance of an average over a population of units and periods, against the sum written out."""

import numpy as np
import pytest
from short_panels import short_panel

import twoway_jax as tw


@pytest.mark.parametrize("kind", ["aweights", "fweights"])
@pytest.mark.parametrize("method", ["analytical", "conditional", "orthogonal"])
def test_relative_weights_are_sampling_weights_and_frequencies_are_copies(method, kind):
    """A regressor's mean needs no parameter, so all of its variance comes from sampling the units and the periods."""
    data = short_panel().eval("x = x + 0.1 * (year % 2)").eval("w = 1 + 4 * (id % 3 == 0)")
    fit = tw.fit("y ~ x | id + year", data, "logit", method, weights="w", weights_type=kind)
    found, error = fit.average(lambda row: row.x["x"], population=True).iloc[0, :2]

    x, w = (data[name].to_numpy().reshape(300, -1) for name in ("x", "w"))
    if kind == "fweights":
        x = x.repeat(w[:, 0], 0)
        w = np.ones(x.shape)
    mean = np.average(x, weights=w)
    parts = w * (x - mean) / w.sum()
    by_unit, by_period, by_row = (parts.sum(1) ** 2).sum(), (parts.sum(0) ** 2).sum(), (parts**2).sum()
    assert by_period - by_row > 0.2 * by_unit
    if method == "orthogonal":  # whose own errors are a sandwich over the units
        by_unit *= len(x) / (len(x) - 1)
    assert found == pytest.approx(mean, abs=1e-4)
    assert error**2 == pytest.approx(by_unit + by_period - by_row, rel=3e-3)
