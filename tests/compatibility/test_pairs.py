"""Every pair of features gives finite numbers, or its declared refusal with advice that works."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from feature_pairs import COVARIANCES, LEVELS, WEIGHTS, Case, covering_cases, is_refused, questions_by_case, refuses
from panels import outcome_of_kind

import twoway_jax as tw
from twoway_jax.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")

N_UNITS, N_PERIODS, SCALE = 90, 8, 100.0
COLUMNS = ["Estimate", "Std. Error"]


def slope_of(fit, term="x"):
    """A multinomial's coefficients are named after their category too."""
    return next(name for name in fit.coef().index if name.rpartition("~")[2] == term)


def shown(table):
    """Of the rows whose fixed effects are finite."""
    return table.loc[np.isfinite(table["Estimate"]), "Estimate"]


QUESTIONS = {
    "summary": lambda fit: (fit.describe(), fit.summary(ape=True).ape[COLUMNS])[1],
    "ape": lambda fit: fit.ape("x", by="half", population=True)[COLUMNS],
    "margins": lambda fit: fit.margins({"x": [-1, 1]}, contrast={"x": "reference"})[COLUMNS],
    "att": lambda fit: fit.att(by="cohort")[COLUMNS],
    "long_run": lambda fit: fit.long_run()[COLUMNS],
    "combine": lambda fit: fit.combine(f"exp({slope_of(fit)})")[COLUMNS],
    "fixef": lambda fit: shown(fit.fixef()),
    "predict": lambda fit: fit.predict().dropna(),
    "predict_se": lambda fit: fit.predict(se=True)["Std. Error"].dropna(),
    "wald_test": lambda fit: fit.wald_test(f"{slope_of(fit)} = 0.3")[["statistic", "p-value"]],
    "wild_test": lambda fit: fit.wild_test(f"{slope_of(fit)} = 0.3", "state", reps=99)[["statistic", "p-value"]],
    "score_test": lambda fit: fit.score_test(f"{slope_of(fit)} = {0.9 * fit.coef()[slope_of(fit)]}")[["statistic"]],
    "instrument_tests": lambda fit: fit.instrument_tests()["statistic"],
    "check": lambda fit: fit.check()["statistic"],
    "bootstrap": lambda fit: fit.bootstrap(5).se(),
    "bias_terms": lambda fit: fit.bias_terms(),
    "sensitivity": lambda fit: fit.sensitivity(),
    "diagnostics": lambda fit: fit.diagnostics()[["R-hat", "Bulk ESS"]],
}
CASES = covering_cases()
ASKED = questions_by_case(CASES, QUESTIONS)


@cache
def panel(family):
    rng = np.random.default_rng(0)
    unit, period = np.indices((N_UNITS, N_PERIODS)).reshape(2, -1)
    x, z, shock = rng.normal(size=(3, len(unit)))
    first, d = np.array([0, 2007, 2008])[unit % 3], 0.8 * z + 0.6 * shock
    treated = (first > 0) & (2001 + period >= first)
    eta = 0.4 * x - 0.3 * d + 0.3 * treated + rng.normal(0, 0.3, N_UNITS)[unit] + rng.normal(0, 0.1, N_PERIODS)[period]
    of_units = {
        "state": unit % 10,
        "half": unit % 2,
        "copies": 1 + unit % 2,
        "size": 0.5 + unit % 4 / 3,
        "first": first,
    }
    places = {
        "lat": 30.0 + unit % 9,
        "lon": -100.0 + unit // 9,
        "origin": unit // 2,
        "destination": (7 * unit + 3) % 45,
    }
    of_rows = {"x": x, "z": z, "d": d, "precision": rng.uniform(0.5, 1.5, len(unit))}
    y = outcome_of_kind(FAMILIES[family], eta, rng)
    return pd.DataFrame({"id": unit, "year": 2001 + period, "y": y, **of_rows, **of_units, **places})


def formula(case, order=1):
    terms = ["x", *["d"] * (not case.instruments), *["did(first)"] * case.did][::order]
    return f"y ~ {' + '.join(terms)} | {'id[year]' if case.slopes else 'id'} + year" + " | d ~ z" * case.instruments


def options_of(case):
    options = {"family": case.family, "method": case.method, "vcov": COVARIANCES[case.vcov], **WEIGHTS[case.weights]}
    return options | ({"trials": 5} if case.family == "binomial" else {})


def fitted(text, data, options):
    sampler = {"sampler": tw.MH(chains=2, draws=200)} if options["method"] == "posterior" else {}
    return tw.fit(text, data, **options, **sampler)


def following(advice, options):
    """The options after the first thing that the advice says to write."""
    if advice.startswith("Leave `vcov` out"):
        return options | {"vcov": "model"}
    name, value = re.search(r"\b(method|vcov)=('\w+'|\{.*?\})", advice).groups()
    return options | {name: json.loads(value.replace("'", '"'))}


def check_finite(numbers):
    assert np.size(numbers) and np.isfinite(np.asarray(numbers, float)).all()


def check_advice(case, fit, refusal):
    """What a question's refusal says to do instead gives numbers, or it says to keep the fit or change the model."""
    advice = refusal.advice
    if "`wald_test`" in advice or "`margins`" in advice:
        check_finite(QUESTIONS["wald_test" if "`wald_test`" in advice else "margins"](fit))
    elif "`.uncorrected`" in advice and case.family != "ppml":
        check_finite(fit.uncorrected.bias_terms())
    else:
        assert re.search(r"[Kk]eep this fit|^Write |method='(penalty|posterior|orthogonal)'|`.uncorrected`", advice)


def check_invariance(case, fit, tmp_path):
    """Other orders of the rows and the terms, another unit for x, and a saved copy all give the same numbers."""
    data = panel(case.family).sample(frac=1, random_state=1)
    other = fitted(formula(case, -1), data.assign(x=SCALE * data["x"]), options_of(case))
    found, expected = other.tidy().loc[fit.coef().index, COLUMNS], fit.tidy()[COLUMNS]
    found[found.index.str.fullmatch(r"(.*~)?x")] *= SCALE
    # In standard errors. Two runs of short chains differ by their own noise.
    tolerance = 0.4 if case.method == "posterior" else 2e-3
    assert ((found - expected).abs().div(expected["Std. Error"], axis=0) < tolerance).all(axis=None), found - expected
    fit.save(tmp_path / "fit.twj")
    loaded = tw.load(tmp_path / "fit.twj")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), rtol=1e-6)
    assert loaded.notes == fit.notes


def check_case(case, questions, tmp_path):
    data, followed, options, refusals = panel(case.family), case, options_of(case), []
    while True:
        try:
            fit = fitted(formula(followed), data, options)
            break
        except tw.Refusal as refusal:
            assert str(refusal) not in refusals
            refusals.append(str(refusal))
            if refusal.advice.startswith("Leave the slopes out"):
                followed = case._replace(slopes=False)
            else:
                options = following(refusal.advice, options)
    assert bool(refusals) == is_refused(case), refusals
    check_finite(fit.tidy()[COLUMNS])
    assert (fit.se() > 0).all()
    for question in questions:
        if refuses(case, fit.method, question):
            with pytest.raises(tw.Refusal) as caught:
                QUESTIONS[question](fit)
            check_advice(case, fit, caught.value)
        else:
            check_finite(QUESTIONS[question](fit))
    if not refusals:
        check_invariance(case, fit, tmp_path)


def test_the_cases_hold_every_pair_of_features_and_every_question():
    for first, second in zip(*np.triu_indices(len(LEVELS), 1), strict=True):
        assert len({(case[first], case[second]) for case in CASES}) == len(LEVELS[first]) * len(LEVELS[second])
    for question in QUESTIONS:
        asked = [case for case in CASES if question in ASKED[case]]
        assert [set(found) for found in zip(*asked, strict=True)] == [set(levels) for levels in LEVELS]


@pytest.mark.parametrize("case", [Case(vcov="CRV1", did=True), Case(method="jackknife", did=True)], ids=str)
def test_a_sample_of_cases(case, tmp_path):
    check_case(case, [] if is_refused(case) else ["att", "long_run", "wald_test", "sensitivity"], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("case", sorted(set(CASES)), ids=str)
def test_every_pair_of_features(case, tmp_path):
    check_case(case, ASKED[case], tmp_path)
