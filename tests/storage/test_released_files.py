"""Files that release 0.1.0 wrote, of fits whose rules have changed since, and the numbers that it gave for them."""

import json
from pathlib import Path

import numpy as np
import pytest

import twoway_jax as tw

FOLDER = Path(__file__).parents[1] / "fixtures" / "format1"
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
@pytest.mark.parametrize("name", NUMBERS)
def test_it_opens_with_its_numbers_and_keeps_them_when_saved_again(name, tmp_path):
    expected, opened = NUMBERS[name], tw.load(FOLDER / f"{name}.twj")
    opened.save(tmp_path / "again.twj")
    for fit in (opened, tw.load(tmp_path / "again.twj")):
        assert (list(fit.coef().index), fit.nobs) == (expected["terms"], expected["nobs"])
        assert (fit.correction, fit.loglik) == (expected["correction"], pytest.approx(expected["loglik"]))
        np.testing.assert_allclose(fit.tidy()[["Estimate", "Std. Error"]], expected["coef"], rtol=1e-6)
        np.testing.assert_allclose(fit.ape()[["Estimate", "Std. Error"]], expected["ape"], rtol=1e-6)
