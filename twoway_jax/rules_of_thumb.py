"""Every threshold that chooses an estimator, a formula or a warning, with the study that set it.

A config names the study that measures a rule. "By convention" and "by judgement" mark those that no study has set.
No rule here alters an estimate's printed p-value.
"""

from collections.abc import Mapping
from math import sqrt

from twoway_jax.errors import Caution, listing

# The panel's length, in the median unit's rows.
VERY_SHORT_PANEL = 3  # partial effects are only bounded, and one analytical step overshoots. By judgement
SHORT_PANEL = 10  # below it, some standard errors are off by a tenth: configs/standard_errors.toml
LONG_PANEL = 30  # from it, PE and a bandwidth of 2 leave less bias than SE+AC: configs/logit.toml
FEWEST_PERIODS_FOR_LAGS = 20  # of Driscoll-Kraay, and of any window after the AR correction. By convention

# When `auto` takes an estimator for short panels: configs/auto.toml.
FEWEST_UNITS, FEWEST_STATIC_UNITS = 50, 150
UNITS_PER_PERIOD_TO_DIFFERENCE = 3
ENOUGH_ROWS_FOR_AN_EFFECT = 50  # beside the units', which goes uncorrected: its bias is about one part in that many
NOTABLE_ROWS_FOR_AN_EFFECT = 100  # below it, an orthogonal fit's summary gives that bias, which is then over 1%
MOST_COST = 60  # in multiples of the analytical correction's time. By judgement

# When `auto` adds a bootstrap, and how small a one, in standard errors: configs/feedback.toml.
WORTH_REFINING = 0.75  # the bias that a correction is expected to leave
WORTH_A_THIRD_ITERATION = 6.0
NEGLIGIBLE_BIAS = 0.3  # or simulation noise
NOISE_PER_BIAS = 0.08  # a large panel's bias is many standard errors, and beside that a noisy estimate of it will do
MOST_FITS, FEWEST_REPLICATIONS = 48, 6  # which keeps within MOST_COST
COST_OF_A_PENALTY = 2  # analytical fits
LEFT_BY_CONTROL = 0.4  # the share of a replication's variance that its control variate leaves

# What SE+AC leaves of the bias, as a share of what it removed: configs/short_panels.toml and the paper's designs.
STATIC_SHARE = 1.2  # over the number of periods
DYNAMIC_SHARE = 0.3  # over the bandwidth, for the terms built from earlier outcomes
REFINED_SHARE = 3.5  # of a bootstrap's shift, over the number of periods and of iterations
# Multiples of those two shares, for the other corrections.
LEFT_BY_ONE_STEP = (0.4, 0.8)
LEFT_BY_PENALTY = {"PE": (1.0, 1.6), "GE-1": (3.0, 2.0), "GE-2": (3.0, 2.0)}
LEFT_BY_PENALTY_UNDER_SLOPES = 0.25  # configs/trends.toml

# Notes on an estimate, by judgement.
NO_CHANGE = 1e-4  # standard errors: a smaller correction is zero
FEWEST_ROWS_IN_A_GROUP = 5
LEAST_LINKED_SHARE = 0.25  # of its rows' information, that a group keeps beside the largest set
MOST_DISAGREEMENT = 3.5  # between the jackknife's halves, in standard errors
MOST_SHARE_OF_ESTIMATE = 0.75  # that the jackknife may move it by
MOST_FAILED_SHARE = 0.1  # of a bootstrap's replications
WORRYING_MOVE = 0.5  # standard errors, of an orthogonal estimate under other settings
NOTABLE_DRAWS_ERROR = 0.1  # standard errors, from its drawn paths
COARSE_NODES = 1.5  # the spacing of its nodes, in posterior standard deviations

# Which standard errors a model gets.
MOST_PENALTY_GAIN = 1.1  # in information, or 5% of an error, before effects are refitted: configs/standard_errors.toml
MOST_DISPERSION = 1.2  # of counts, which is a tenth of a standard error
DISPERSION_BY_CHANCE = 3  # standard deviations
DOMINANT_SHARE = 0.4  # of the median effect's information in one pair, for the pair jackknife: configs/networks.toml
MOST_WIDENING = 1.1  # of a standard error by that jackknife, without a warning
# Shares of the fixed effects' sampling error that cancels in a sum of scores, by judgement.
HIDDEN_SHARE = 0.25  # above it, clusters are taken to hide a set's
MOST_POOLED_SHARE = 0.15  # up to it, a cluster's rows of one period are summed to measure that error

# How many clusters are enough, by convention. tests/inference/test_few_clusters.py measures tests on fewer.
ENOUGH_CLUSTERS = 30
ENOUGH_EFFECTIVE_CLUSTERS = 15  # once their sizes are allowed for; and areas of Conley's cutoff
ENOUGH_CLUSTERS_FOR_A_TERM = 12  # effective ones, as of 8 treated among 50
FEWEST_CLUSTERS_FOR_A_TEST = 4.0  # effective ones
FEWEST_TREATED_CLUSTERS, FEWEST_CLUSTERS_FOR_A_COHORT = 5, 4
ENOUGH_MEMBERS = 50  # of pairs, for dyadic standard errors
LONGEST_WINDOW = 0.25  # the share of the periods that lags may span before the fixed effects cancel much of their sum
SLIGHT_REPAIR = 0.01  # of a standard error

# The checks of the assumptions: configs/checks.toml.
FALSE_ALARMS = 0.002  # the chance that a right model fails any check, shared evenly among them
USUAL_SIZE = 0.05  # of any single test that a summary puts in words
# The bias that the analytical correction leaves in an added coefficient where the outcome's past matters, in standard
# errors, was below these multiples of √N / (T − 1) in three designs. It can only make a verdict inconclusive.
BIAS_OF_A_CHECK = {"strict exogeneity": 0.2, "link": 0.2, "serial correlation": 0.6, "further lag": 0.85}
LARGE_BIAS_OF_A_CHECK = 1.0  # standard errors
MOST_ROWS_TO_CHECK_AT_ONCE = 50_000  # above it, `auto` leaves the checks to the summary. By judgement
FEW_ROWS_TO_CHECK = 5_000  # below it, a further lag is always tried

# Chains, by convention (Vehtari et al. 2021).
MOST_R_HAT, LEAST_ESS = 1.01, 400

LEAST_STRENGTH = 10.0  # of a first stage's F, by convention (Staiger and Stock 1997)


def rows_needed_for_an_effect(n_rows: int) -> float:
    """For an effect that goes uncorrected. In a small panel it is enough that its bias is a fifth of an error."""
    return min(ENOUGH_ROWS_FOR_AN_EFFECT, 1.5 * sqrt(n_rows))


def weak_instruments(strength: Mapping[str, float], advice: str) -> list[Caution]:
    """The warning that the instruments are weak, if any term's first-stage F says so."""
    if not (weak := [f"{name} (F = {value:.1f})" for name, value in strength.items() if value < LEAST_STRENGTH]):
        return []
    text = (
        f"The instruments are weak for {listing(weak)}: with a first-stage F under {LEAST_STRENGTH:g}, the estimates "
        f"may be far off and their standard errors unreliable. {advice}"
    )
    return [Caution(text, "The instruments are weak.")]
