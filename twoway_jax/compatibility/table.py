"""What each method, correction, covariance and question cannot take, why, and what to do instead.

`auto`, the errors and the manual's page all read this table. A request's rules are tried in order.
"""

from collections.abc import Callable
from typing import NamedTuple

from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.binding import log_odds_shift
from twoway_jax.problem.placement import MOST_FACTORED
from twoway_jax.rules_of_thumb import FEWEST_PERIODS_FOR_LAGS
from twoway_jax.runtime.devices import SPREAD_OVER_HOSTS
from twoway_jax.sample.weights import MOST_COPIED_ROWS

_MOST_FURTHER_EFFECTS = 3_000  # their equations make a dense square
_MOST_INTEGRATED_EFFECTS, _MOST_CATEGORIES, _MOST_LAG_STATES = 1_000, 5, 128  # of the orthogonal estimator


class Rule(NamedTuple):
    """One trait that a request cannot take. Its texts name the {family}, {method}, {unit}, {cluster} or {found}."""

    holds: Callable[[Traits], object]  # what it returns is what was found
    reason: str  # a clause
    advice: str = ""  # by default the request's own


def _unless(advice: str, *rules: Rule) -> tuple[Rule, ...]:
    """A request's rules, with this advice for those that have none of their own."""
    return tuple(rule._replace(advice=rule.advice or advice) for rule in rules)


def _then(rule: Rule, advice: str) -> Rule:
    return rule._replace(advice=advice)


_AUTO, _WALD, _BY_UNIT = "Use method='auto'.", "Use `wald_test`.", 'Write vcov={{"CRV1": "{unit}"}}.'
_DEFAULT_CORRECTION, _FIT_A_POSTERIOR = "Leave `correction` out.", "Fit with method='posterior'."

_HOSTS = Rule(lambda fit: fit.spans_hosts, SPREAD_OVER_HOSTS, "Fit in one process.")
_QUASI = Rule(
    lambda fit: fit.model.family.quasi, "the family {family} is a quasi-likelihood, which has a mean and no law"
)
_NO_MEAN = Rule(
    lambda fit: not fit.model.has_mean,
    "it needs the outcome's mean, which the family {family} does not give",
    "Add its `mean`, or for a discrete outcome make exp(loglik) sum to one.",
)
_NOT_CANONICAL = Rule(
    lambda fit: not fit.model.canonical,
    "it removes the bias only in a logit, a Poisson or another one-parameter exponential family, and not in {family}",
)
_SLOPES = Rule(lambda fit: fit.sample.has_slopes, "it takes no fixed effects with slopes")
_NO_UNITS = Rule(lambda fit: not fit.has_unit_effects, "the model has no unit effects")
_REPEATS = Rule(
    lambda fit: fit.sample.repeats,
    "it must know which of a unit's rows come later, and {unit} has several rows in one period",
    "Name with unit= and time= the columns that tell the rows apart.",
)
_NO_DRAWS = Rule(lambda fit: not fit.method.has_draws, "it works on draws, and method={method} makes none")
_NO_EFFECTS = Rule(
    lambda fit: fit.method.whole_units, "it has no meaning for method={method}, which estimates no unit's effect"
)

_ROW_WEIGHTS = Rule(
    lambda fit: fit.sample.weights.vary_within_units,
    "the weights vary within {unit}, and it takes only one weight for each {unit}",
)
_ROW_COPIES = Rule(
    lambda fit: fit.sample.weights.vary_within_units and fit.sample.weights.kind == "fweights",
    'under a correction, weights_type="fweights" counts copies of a whole {unit}, and these weights vary within one',
    "Use method='mle', or repeat the rows in the data and pass repeats=True.",
)
_SMALL_WEIGHTS = Rule(
    lambda fit: fit.sample.weights.are_given and (total := fit.sum_of_unit_weights) < 2 and f"{total:.3g}",
    "the units' weights sum to {found}, less than two, which a correction takes for their number",
    'Pass weights_type="aweights", which scales them to a mean of one.',
)
_OF_A_CORRECTION = (_ROW_COPIES, _SMALL_WEIGHTS)
_OF_A_POSTERIOR = (
    _ROW_WEIGHTS,
    Rule(
        lambda fit: fit.sample.weights.are_given and not fit.sample.weights.can_be_laid_out,
        f"it repeats each unit by its weight, so the weights must be whole numbers that "
        f"sum to at most {MOST_COPIED_ROWS:,}",
    ),
    _QUASI,
)
_OF_A_WITHIN_ESTIMATOR = (
    _NO_UNITS,
    _SLOPES,
    _then(_HOSTS, ""),
    Rule(
        lambda fit: fit.problem.n_further_effects > _MOST_FURTHER_EFFECTS,
        f"it takes up to {_MOST_FURTHER_EFFECTS:,} fixed effects beside the units'",
    ),
)
_LAGS_NOT_REBUILT = Rule(lambda fit: fit.why_lags_cannot_be_rebuilt, "it must rebuild the lags, and {found}")

_METHODS = {
    "mle": (),
    "auto": _unless("", *_OF_A_CORRECTION),
    "penalty": _unless("", *_OF_A_CORRECTION),
    "analytical": _unless("", *_OF_A_CORRECTION),
    "posterior": _unless("Use method='analytical'.", *_OF_A_CORRECTION, *_OF_A_POSTERIOR),
    "jackknife": _unless(
        "Use method='analytical'.",
        *_OF_A_CORRECTION,
        _then(_HOSTS, ""),
        _SLOPES._replace(
            reason="it needs halves of the panel that are alike, and under fixed effects with slopes they are not"
        ),
        Rule(
            lambda fit: fit.has_did and fit.halves_periods,
            "it halves the periods, and a cell of did() has no estimate in the half that lacks its period",
        ),
        Rule(
            lambda fit: (
                fit.sample.time_name
                and fit.sample.calendar is None
                and fit.halves_periods
                and fit.sample.calendar_problem
            ),
            "it halves the periods, so it needs their order",
            "{found}",
        ),
    ),
    "conditional": _unless(
        _AUTO,
        *_OF_A_CORRECTION,
        Rule(
            lambda fit: log_odds_shift(fit.model) is None,
            "it is exact only for a logit or a binomial logit, and the family is {family}",
        ),
        Rule(
            lambda fit: fit.lags,
            "it needs strictly exogenous regressors, and the outcome's past enters through {found}",
        ),
        Rule(
            lambda fit: fit.predetermined,
            "it needs strictly exogenous regressors, and {found} may respond to earlier outcomes",
        ),
        _then(_ROW_WEIGHTS, "Use method='analytical'."),
        *_OF_A_WITHIN_ESTIMATOR,
    ),
    "differenced": _unless(
        _AUTO,
        _ROW_COPIES,
        Rule(
            lambda fit: fit.problem.link is None,
            "it needs an exponential or a linear mean, which the family {family} does not have",
        ),
        *_OF_A_WITHIN_ESTIMATOR,
        Rule(lambda fit: fit.separating_lags, "{found} and the fixed effects predict some outcomes perfectly"),
        _REPEATS._replace(holds=lambda fit: fit.problem.responding_columns and fit.sample.repeats),
        Rule(
            lambda fit: (
                fit.problem.responding_columns and (fit.sample.time_name is None or fit.sample.calendar is None)
            ),
            "it must know which of a unit's rows come later, and the periods have no known order",
        ),
    ),
    "orthogonal": _unless(
        "Use method='auto' or 'analytical'.",
        *_OF_A_CORRECTION,
        _QUASI,
        Rule(
            lambda fit: not fit.model.outcome.finite,
            "the outcomes of the family {family} are not a short list of categories",
        ),
        Rule(lambda fit: not fit.model.summable, "exp(loglik) of the family {family} does not sum to one"),
        _NO_UNITS,
        _SLOPES,
        _then(_ROW_WEIGHTS, "Use method='analytical'."),
        Rule(
            lambda fit: fit.model.index_dim >= _MOST_CATEGORIES,
            f"over {_MOST_CATEGORIES} categories need too large a grid of effects",
        ),
        Rule(
            lambda fit: fit.problem.n_further_effects > _MOST_INTEGRATED_EFFECTS,
            f"it takes up to {_MOST_INTEGRATED_EFFECTS:,} fixed effects beside the units'",
        ),
        Rule(
            lambda fit: fit.level_without_a_category,
            "a category never occurs in {found}, so an effect that it must estimate is infinite",
        ),
        _LAGS_NOT_REBUILT,
        Rule(
            lambda fit: fit.n_lag_states > _MOST_LAG_STATES,
            f"the lags have over {_MOST_LAG_STATES} combinations of values",
        ),
    ),
}

_OPTIONS = {
    **{
        f"correction={name!r}": _unless(_DEFAULT_CORRECTION, _ROW_WEIGHTS, _QUASI, _NOT_CANONICAL)
        for name in ("SE", "PE")
    },
    **{f"correction={name!r}": _unless(_DEFAULT_CORRECTION, _ROW_WEIGHTS, _QUASI) for name in ("SE+AC", "GE-2")},
    "correction='GE-1'": _unless(
        _DEFAULT_CORRECTION,
        _ROW_WEIGHTS,
        Rule(
            lambda fit: fit.model.family.quasi and len(fit.sample.sides) > 2,
            "it takes each effect by itself, which misses a quasi-likelihood's bias under three or more "
            "sets of effects",
        ),
    ),
    "correction='AR'": _unless(
        _DEFAULT_CORRECTION,
        _ROW_WEIGHTS,
        _SLOPES,
        Rule(
            lambda fit: not fit.is_autoregression,
            "it needs a Gaussian family whose past enters through plain lags such as lag(y) alone, and no effects but "
            "the units' may span periods",
        ),
    ),
    "correction='flat'": (),
    "expected=True": _unless(
        "Leave `expected` out.",
        _QUASI,
        Rule(
            lambda fit: not fit.model.has_law,
            "it needs the outcome's law, which the family {family} does not give",
            "Add its `quadrature`, or for a discrete outcome make exp(loglik) sum to one.",
        ),
    ),
    "bandwidth": _unless(
        "Leave `bandwidth` out.",
        _NO_UNITS._replace(reason="it has no meaning without unit effects, which alone have cross-time terms"),
        _REPEATS,
        Rule(
            lambda fit: fit.sample.calendar is None and fit.sample.calendar_problem,
            "it needs the order of the periods",
            "{found}",
        ),
    ),
    "a set with slopes": _unless(
        "Leave the slopes out, or fit a binary model for one category.",
        Rule(
            lambda fit: fit.sample.has_slopes and fit.model.index_dim > 1,
            "slopes by group need a family with one index, and in {family} each category has its own",
        ),
    ),
    **dict.fromkeys(
        ("a first stage", "the correction for networks", "keep_effects=True", "a draw of the fixed effects"), (_HOSTS,)
    ),
}

_TOGETHER = "under method={method} a unit's rows enter together"
_PARTS_UNITS = Rule(
    lambda fit: fit.method.whole_units and fit.group_that_parts_units,
    f"{_TOGETHER}, so a cluster must hold whole units, and {{found!r}} varies within one",
)
_OF_LAGS = (
    Rule(
        lambda fit: fit.covariance.has_lags and fit.method.whole_units, f"{_TOGETHER}, so it cannot link them by period"
    ),
    Rule(
        lambda fit: (
            fit.covariance.has_lags
            and fit.method.dependent_rows
            and fit.problem.median_length < FEWEST_PERIODS_FOR_LAGS
        ),
        f"this estimator's scores are dependent at every lag, so it needs {FEWEST_PERIODS_FOR_LAGS} periods",
    ),
)

_COVARIANCES = {
    "model": (),
    "iid": _unless(
        "Leave `vcov` out, for a sandwich.",
        _QUASI,
        _ROW_WEIGHTS._replace(holds=lambda fit: fit.method.corrects and fit.sample.weights.vary_within_units),
    ),
    "posterior": _unless("Leave `vcov` out, or use method='posterior'.", _NO_DRAWS),
    "hetero": _unless(
        'Write vcov={{"CRV1": "{unit}"}}, which is robust to heteroskedasticity too.',
        Rule(
            lambda fit: fit.method.dependent_rows,
            "under this estimator a unit's scores are dependent, so it is too small",
        ),
    ),
    "CRV1": _unless(
        _BY_UNIT,
        Rule(
            lambda fit: fit.spans_hosts and not fit.is_clustered_by_unit,
            "clustering by anything but the unit needs all the units in one process",
        ),
        _PARTS_UNITS,
    ),
    "CRV3": _unless(
        'Write vcov={{"CRV1": "{cluster}"}}.',
        Rule(
            lambda fit: fit.method.has_draws,
            "it fits again without each cluster, and the chains' own noise would swamp the differences",
        ),
        _then(_HOSTS, _BY_UNIT),
        _then(_PARTS_UNITS, _BY_UNIT),
        Rule(
            lambda fit: (
                fit.is_clustered_by_unit
                and not fit.is_jackknifed_in_one_step
                and fit.sample.weights.unit_copies.max() > 1
            ),
            "the weights count copies of {unit}, and it would leave out all of one's copies at once",
            'Write vcov={{"CRV1": "{unit}"}}, or pass weights_type="aweights" if they are no copies.',
        ),
        Rule(
            lambda fit: not fit.is_jackknifed_in_one_step and fit.is_too_large_to_refit,
            "it would fit a large panel again for each of over 200 clusters, where it differs little from CRV1",
        ),
    ),
    "NW": _unless(_BY_UNIT, *_OF_LAGS),
    "DK": _unless(_BY_UNIT, _then(_HOSTS, ""), *_OF_LAGS),
    "Conley": _unless(
        _BY_UNIT, _then(_HOSTS, ""), *(_then(rule, 'Leave "lag" out.') for rule in _OF_LAGS), _PARTS_UNITS
    ),
    "dyadic": _unless(_BY_UNIT, _then(_HOSTS, ""), _PARTS_UNITS),
}

_QUESTIONS = {
    **dict.fromkeys(("ape", "margins", "predict(type='response')", "att(scale='response')"), _unless("", _NO_MEAN)),
    "long_run": _unless(
        "Write the function that you want, and pass it to `average`.",
        Rule(
            lambda fit: not fit.is_binary_chain,
            "it is for a binary outcome whose past enters through its first lag alone, as in y ~ lag(y) + x",
        ),
        _NO_MEAN,
    ),
    "att": _unless(
        "Write y ~ did(first_treated) | id + year, where first_treated is the period of a unit's first treatment, and "
        "0, inf or missing for one that is never treated.",
        Rule(lambda fit: not fit.has_did, "the formula has no did() term"),
    ),
    "pretrend_test": _unless(
        "Fit with did(..., control='never').",
        Rule(
            lambda fit: fit.sample.design.adoption and fit.sample.design.adoption.term.control != "never",
            "the periods before the treatment are controls, and have no coefficients",
        ),
    ),
    "predict(se=True)": _unless(
        "Use `margins`, whose average predictions have standard errors.",
        Rule(
            lambda fit: fit.has_instruments,
            "with instruments, the fixed effects hold the errors of the first stage's, and have no standard errors",
        ),
        Rule(
            lambda fit: (
                not fit.method.whole_units
                and fit.covariance.kind != "posterior"
                and fit.problem.n_corner_levels > MOST_FACTORED
            ),
            "the sets of fixed effects have too many levels for the standard errors of single rows",
        ),
    ),
    "instrument_tests": _unless(
        "Write them as in y ~ x | id + year | d ~ z.",
        Rule(lambda fit: not fit.has_instruments, "the fit has no instruments to test"),
    ),
    "score_test": _unless(
        _WALD,
        _NO_EFFECTS,
        Rule(lambda fit: fit.has_instruments, "with instruments it would miss the first stage's noise"),
        Rule(
            lambda fit: fit.method.is_refined,
            "it fits the restricted model, which is not refined",
            "Use `wald_test`, or `.base`.",
        ),
        _then(_HOSTS, ""),
        *_OF_A_POSTERIOR,
        Rule(
            lambda fit: fit.covariance.kind == "CRV3",
            "it has no jackknife",
            'Use `wald_test`, or pass vcov={{"CRV1": "{cluster}"}}.',
        ),
    ),
    "bootstrap": _unless(
        "Keep this fit, and its own standard errors.",
        _then(_NO_EFFECTS, "Keep this fit, which has no bias in 1/T to take out."),
        Rule(
            lambda fit: fit.method.has_draws,
            "each replication would need chains of its own",
            "Use method='penalty', which has the same correction.",
        ),
        _QUASI,
        _HOSTS,
        Rule(
            lambda fit: fit.model.family.sample is None and not fit.model.summable,
            "the family {family} cannot be simulated",
            "Add its `sample`, or for a discrete outcome make exp(loglik) sum to one.",
        ),
        Rule(
            lambda fit: fit.sample.weights.are_given,
            "a weight counts copies of a row, and each copy needs its own draw",
            "Repeat the units in the data, or keep this fit.",
        ),
        _LAGS_NOT_REBUILT,
        Rule(
            lambda fit: fit.predetermined and not fit.shows_responses,
            "too few units have the three consecutive rows that show how a predetermined regressor responds",
        ),
        Rule(
            lambda fit: fit.has_unknown_feedback,
            "some regressor is taken to depend on the past, but none is a function of earlier outcomes, so a "
            "simulation cannot rebuild it",
            "Write it with lag(), name it in `predetermined`, or leave `bandwidth` out.",
        ),
    ),
    "bias_terms": _unless(
        "Keep this fit: no prior suits it.",
        _then(_NO_EFFECTS, "Ask `.uncorrected`, the maximum likelihood fit."),
        _QUASI,
    ),
    "sensitivity": _unless(
        "It is for method='orthogonal'.",
        Rule(
            lambda fit: not fit.method.has_ridge,
            "it varies a ridge and a working prior, and method={method} has neither",
        ),
    ),
    **dict.fromkeys(
        ("diagnostics", "cross_check", "to_arviz", 'plot("trace")', "posterior='mean'"),
        _unless(_FIT_A_POSTERIOR, _NO_DRAWS),
    ),
    **dict.fromkeys(
        ("fixef", "predict", "check", "wild_test", "save", "by", "an effect on the treated whose cells lack controls"),
        (_HOSTS,),
    ),
    "population=True": _unless(
        "Leave `population` out.",
        Rule(
            lambda fit: fit.spans_hosts and len(fit.sample.sides) > 1 and not fit.sample.is_plain_panel,
            "with repeated cells or further sets of effects it needs all the units in one process",
        ),
    ),
}

TABLE = {
    **{f"method={name!r}": entry for name, entry in _METHODS.items()},
    **_OPTIONS,
    **{f"vcov={name!r}": entry for name, entry in _COVARIANCES.items()},
    **_QUESTIONS,
}
