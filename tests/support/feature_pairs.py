"""A few cases that hold every pair of features, and what the manual says of each, written apart from the table."""

import random
from itertools import combinations, product
from typing import NamedTuple

from twoway_jax.estimators.methods import CHOICES
from twoway_jax.families import FAMILIES

COVARIANCES = {
    "model": "model",
    "hetero": "hetero",
    "CRV1": {"CRV1": "state"},
    "CRV3": {"CRV3": "state"},
    "NW": {"NW": 1},
    "DK": {"DK": 1},
    "Conley": {"Conley": 150, "lat": "lat", "lon": "lon", "kernel": "bartlett"},
    "dyadic": {"dyadic": "origin+destination"},
    "posterior": "posterior",
}
WEIGHTS = {
    "unweighted": {},
    "copies": {"weights": "copies", "weights_type": "fweights"},
    "sizes": {"weights": "size", "weights_type": "aweights"},
    "by_row": {"weights": "precision", "weights_type": "aweights"},
}
QUASI = {"ppml", "fractional"}
SHORT_PANELS = {
    "conditional": {"logit", "binomial"},
    "orthogonal": {"logit", "probit", "cloglog", "ologit", "oprobit", "mlogit"},
    "differenced": {"poisson", "negbin", "gaussian", "gamma", "ppml"},
}


class Case(NamedTuple):
    """The defaults are the features that cost least to compile."""

    family: str = "logit"
    method: str = "analytical"
    vcov: str = "model"
    weights: str = "unweighted"
    slopes: bool = False
    instruments: bool = False
    did: bool = False

    def __str__(self):
        return "-".join(value if isinstance(value, str) else name for name, value in self._asdict().items() if value)


LEVELS = Case(list(FAMILIES), list(CHOICES), list(COVARIANCES), list(WEIGHTS), *[[False, True]] * 3)


def is_refused(case):
    if case.family == "mlogit" and case.slopes:
        return True
    if case.vcov == "posterior" and case.method != "posterior":
        return True
    if case.method in SHORT_PANELS:
        by_row = case.weights == "by_row" and case.method != "differenced"
        return (
            case.family not in SHORT_PANELS[case.method] or case.slopes or by_row or case.vcov in ("hetero", "NW", "DK")
        )
    if case.method == "posterior":
        return case.family in QUASI or case.weights in ("sizes", "by_row") or case.vcov == "CRV3"
    return case.method == "jackknife" and (case.slopes or case.did)


def refuses(case, method, question):
    """Whether the fit of a case by a method, which for "auto" is the one that ran, refuses a question."""
    lacks_law = case.family in QUASI or method in SHORT_PANELS
    return {
        "att": not case.did,
        "long_run": True,  # these models are static
        "predict_se": case.instruments,
        "instrument_tests": not case.instruments,
        "score_test": lacks_law or case.instruments or case.vcov == "CRV3" or case.weights in ("sizes", "by_row"),
        "bootstrap": lacks_law or method == "posterior" or case.weights != "unweighted",
        "bias_terms": lacks_law,
        "sensitivity": method != "orthogonal",
        "diagnostics": method != "posterior",
    }.get(question, False)


def pairs_in(case):
    return set(combinations(enumerate(case), 2))


def covering_cases(seed=0):
    """Each pair is in a case that can be fitted, so that no refusal hides it; or else in one that is refused."""
    rng, chosen, seen = random.Random(seed), [], set()
    for first, second in combinations(range(len(LEVELS)), 2):
        for ours, theirs in product(LEVELS[first], LEVELS[second]):
            if ((first, ours), (second, theirs)) not in seen:
                features = {Case._fields[first]: ours, Case._fields[second]: theirs}
                drawn = (Case(*map(rng.choice, LEVELS))._replace(**features) for _ in range(400))
                fitted = [case for case in drawn if not is_refused(case)][:60]
                chosen.append(
                    max(fitted, key=lambda case: _worth(case, pairs_in(case), seen), default=_plainest(features))
                )
                seen |= pairs_in(chosen[-1]) if fitted else set()
    return chosen


def _worth(case, pairs, seen):
    """Slopes and weights by row need programs of their own, so they must earn their place."""
    return len(pairs - seen) - 0.5 * (case.slopes + (case.weights == "by_row"))


def _plainest(features):
    family = "gaussian" if features.get("method") == "differenced" else "logit"
    return Case(family, "posterior" if features.get("vcov") == "posterior" else "analytical")._replace(**features)


def questions_by_case(cases, questions):
    """Each question is put to a fit with each feature: to one that answers it, if there is any."""
    asked, fitted = {case: [] for case in cases}, [case for case in cases if not is_refused(case)]
    for question in questions:
        seen = set()
        for feature in ((place, level) for place, levels in enumerate(LEVELS) for level in levels):
            if feature not in seen:
                case = max(
                    (one for one in fitted if feature in enumerate(one)),
                    key=lambda one: (not refuses(one, one.method, question), _worth(one, set(enumerate(one)), seen)),
                )
                asked[case].append(question)
                seen |= {feature} if refuses(case, case.method, question) else set(enumerate(case))
    return asked
