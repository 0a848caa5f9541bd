"""Files that each release wrote, for every method, and the numbers that it gave for them."""

import json
from pathlib import Path

import numpy as np
import pytest

import twoway_jax as tw

FIXTURES = Path(__file__).parents[1] / "fixtures"
NUMBERS = {
    f"{folder}/{name}": numbers
    for folder in ("format1", "format2", "format3")
    for name, numbers in json.loads((FIXTURES / folder / "numbers.json").read_text()).items()
}
COLUMNS = ["Estimate", "Std. Error"]
# Each of these compiles programs that no other file here needs.
SLOW = {"negbin", "probit_ge1", "mlogit_jackknife", "event_study", "empty_cells", "orthogonal_drawn_paths"}
SLOW |= {"three_way_ppml", "symmetric_pairs", "differenced", "instruments", "staggered", "trends", "tobit"}


@pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (Path(name).name in SLOW)) for name in NUMBERS]
)
def test_it_opens_with_its_numbers_and_keeps_them_when_saved_again(name, tmp_path):
    expected, opened = NUMBERS[name], tw.load(FIXTURES / f"{name}.twj")
    opened.save(tmp_path / "again.twj")
    for fit in (opened, tw.load(tmp_path / "again.twj")):
        assert (list(fit.coef().index), fit.nobs) == (expected["terms"], expected["nobs"])
        assert (fit.correction, fit.loglik) == (expected["correction"], pytest.approx(expected["loglik"]))
        np.testing.assert_allclose(fit.tidy()[COLUMNS], expected["coef"], rtol=1e-6)
        np.testing.assert_allclose(fit.ape()[COLUMNS], expected["ape"], rtol=1e-6)
        if not name.startswith("format1"):
            assert (fit.method, fit.vcov_type) == (expected["method"], expected["vcov_type"])
            np.testing.assert_allclose(fit.uncorrected.tidy()[COLUMNS], expected["uncorrected"], rtol=1e-6)
            np.testing.assert_allclose(fit.predict().head(3), expected["predicted"], rtol=1e-6)
