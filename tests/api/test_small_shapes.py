"""A seeded sweep over small shapes, against dense fits. XLA compiles a program of very few values in other ways.

The families and methods come from the package's tables, so a new one joins the sweep by being listed there.
"""

import itertools
import random
from typing import NamedTuple

import dense
import numpy as np
import pandas as pd
import pytest
from panels import TRIALS, outcome_of_kind

import twoway_jax as tw
from twoway_jax.core import buckets
from twoway_jax.estimators.methods import CHOICES
from twoway_jax.families import FAMILIES
from twoway_jax.families.outcomes import OUTCOMES

pytestmark = pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")

SETS = ("id", "year", "id+year", "id+year+region")
LEAST_ROWS = 100


class Case(NamedTuple):
    family: str
    method: str
    n_terms: int
    n_units: int
    n_periods: int
    sets: str

    def __str__(self):
        return "-".join(map(str, self))


def panel(case):
    """A small panel repeats its cells, so that no regressor predicts the outcome perfectly."""
    rng = np.random.default_rng(case[2:5])
    copies = -(-LEAST_ROWS // (case.n_units * case.n_periods))
    unit, period, _ = np.indices((case.n_units, case.n_periods, copies)).reshape(3, -1)
    x = rng.normal(size=(len(unit), 3))
    eta = 0.3 * (x[:, : case.n_terms].sum(1) + rng.normal(size=12)[unit] + rng.normal(size=12)[period])
    family = FAMILIES[case.family]
    columns = {
        "id": unit,
        "year": 2001 + period,
        "region": rng.integers(0, 3, len(unit)),
        "y": outcome_of_kind(family, eta, rng),
    }
    trials = TRIALS if OUTCOMES[family.outcome].has_trials else 1
    return pd.DataFrame(columns | {"trials": trials, "x0": x[:, 0], "x1": x[:, 1], "x2": x[:, 2]})


def estimates(case, padded, monkeypatch):
    """The method's coefficients, once the MLE is seen to be the dense one. None if the method is refused."""
    monkeypatch.setattr(buckets, "ROWS_TO_EARN_A_PROGRAM", float("inf") if padded else -1)
    data, family, terms = panel(case), FAMILIES[case.family], [f"x{k}" for k in range(case.n_terms)]
    formula = f"y ~ {' + '.join(terms) or 1} | {case.sets}"
    options = {"trials": "trials"} if OUTCOMES[family.outcome].has_trials else {}
    options |= {"repeats": True} if data.duplicated(["id", "year"]).any() and "+" in case.sets else {}
    fit = tw.fit(formula, data, family, "mle", **options)
    expected = dense.mle(family, dense.used_rows(fit, data), terms, case.sets.split("+"))
    np.testing.assert_allclose(fit.coef(), expected, atol=1e-5)
    try:
        fit = tw.fit(formula, data, family, case.method, **options)
    except tw.Refusal:
        return None
    assert np.isfinite(fit.coef()).all() and (fit.se() > 0).all() and str(fit.summary())
    return fit.coef()


@pytest.mark.parametrize(
    ("case", "padded"),
    [
        (Case("logit", "mle", 1, 12, 8, "year"), False),
        (Case("logit", "penalty", 3, 2, 9, "id+year"), True),
        (Case("logit", "analytical", 0, 11, 3, "id+year"), True),
        (Case("gaussian", "analytical", 2, 12, 1, "id+year"), True),
        (Case("poisson", "mle", 1, 3, 4, "id+year+region"), True),
    ],
    ids=str,
)
def test_a_sample_of_small_shapes(case, padded, monkeypatch, as_users):
    assert estimates(case, padded, monkeypatch) is not None


def drawn(family, method, n_terms=None, sets=None):
    """Seeded by name, so that a new family or method leaves the other cases as they are."""
    rng = random.Random(f"{family} {method} {n_terms} {sets}")
    n_terms = rng.randint(0, 3) if n_terms is None else n_terms
    return Case(family, method, n_terms, rng.randint(1, 12), rng.randint(1, 12), sets or rng.choice(SETS))


SWEEP = [
    *(drawn("logit", "penalty", *shape) for shape in itertools.product(range(4), SETS)),
    *itertools.starmap(drawn, itertools.product(FAMILIES, CHOICES)),
    # Some methods need a plain panel, with one row for each unit and period.
    *(Case(family, method, 1, 12, 9, "id") for family in ("logit", "poisson") for method in CHOICES),
]


# These estimators take their standard errors from the units, and here have too few. No other case may fail.
TOO_FEW_UNITS = {
    "mlogit-orthogonal-3-8-12-id+year": "too few units",
    "ppml-differenced-0-10-1-year": "clustering needs at least two",
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SWEEP, ids=str)
def test_every_family_and_method_on_small_shapes(case, monkeypatch):
    if str(case) in TOO_FEW_UNITS:
        with pytest.raises(tw.TwowayError, match=TOO_FEW_UNITS[str(case)]):
            estimates(case, True, monkeypatch)
        return
    padded, unpadded = (estimates(case, padded, monkeypatch) for padded in (True, False))
    assert (padded is None) == (unpadded is None)
    if padded is not None:
        np.testing.assert_allclose(padded, unpadded, atol=1e-5)
