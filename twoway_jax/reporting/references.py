"""The works that `Fit.describe` cites, and what it says of each estimator."""

from typing import NamedTuple

from twoway_jax.reporting.description import with_and


class Work(NamedTuple):
    """A published work: how a text cites it, and its entry in a list of references."""

    cited: str
    entry: str


def _work(authors: str, year: int, title: str, source: str) -> Work:
    surnames = [name.partition(",")[0] for name in authors.split("; ")]
    names = f"{surnames[0]} et al." if len(surnames) > 3 else with_and(surnames)
    return Work(f"{names} ({year})", f"{authors} ({year}). {title}. {source}.")


WORKS = {
    "arellano_bover": _work(
        "Arellano, M.; Bover, O.",
        1995,
        "Another look at the instrumental variable estimation of error-components models",
        "Journal of Econometrics 68(1), 29-51",
    ),
    "aronow": _work(
        "Aronow, P. M.; Samii, C.; Assenova, V. A.",
        2015,
        "Cluster-robust variance estimation for dyadic data",
        "Political Analysis 23(4), 564-577",
    ),
    "cameron": _work(
        "Cameron, A. C.; Gelbach, J. B.; Miller, D. L.",
        2011,
        "Robust inference with multiway clustering",
        "Journal of Business & Economic Statistics 29(2), 238-249",
    ),
    "chamberlain": _work(
        "Chamberlain, G.",
        1980,
        "Analysis of covariance with qualitative data",
        "Review of Economic Studies 47(1), 225-238",
    ),
    "conley": _work(
        "Conley, T. G.", 1999, "GMM estimation with cross sectional dependence", "Journal of Econometrics 92(1), 1-45"
    ),
    "dhaene_weidner": _work(
        "Dhaene, G.; Weidner, M.", 2023, "Approximate functional differencing", "SERIEs 14, 379-416"
    ),
    "driscoll_kraay": _work(
        "Driscoll, J. C.; Kraay, A. C.",
        1998,
        "Consistent covariance matrix estimation with spatially dependent panel data",
        "Review of Economics and Statistics 80(4), 549-560",
    ),
    "fernandez_val_weidner": _work(
        "Fernández-Val, I.; Weidner, M.",
        2016,
        "Individual and time effects in nonlinear panel models with large N, T",
        "Journal of Econometrics 192(1), 291-312",
    ),
    "hinz": _work(
        "Hinz, J.; Stammann, A.; Wanner, J.",
        2020,
        "State dependence and unobserved heterogeneity in the extensive margin of trade",
        "arXiv:2004.12655",
    ),
    "newey_west": _work(
        "Newey, W. K.; West, K. D.",
        1987,
        "A simple, positive semi-definite, heteroskedasticity and autocorrelation consistent covariance matrix",
        "Econometrica 55(3), 703-708",
    ),
    "weidner_zylkin": _work(
        "Weidner, M.; Zylkin, T.",
        2021,
        "Bias and consistency in three-way gravity models",
        "Journal of International Economics 132, 103513",
    ),
    "wooldridge_feedback": _work(
        "Wooldridge, J. M.",
        1997,
        "Multiplicative panel data models without the strict exogeneity assumption",
        "Econometric Theory 13(5), 667-678",
    ),
    "wooldridge_control": _work(
        "Wooldridge, J. M.",
        2015,
        "Control function methods in applied econometrics",
        "Journal of Human Resources 50(2), 420-445",
    ),
    "wooldridge_did": _work(
        "Wooldridge, J. M.",
        2023,
        "Simple approaches to nonlinear difference-in-differences with panel data",
        "Econometrics Journal 26(3), C31-C66",
    ),
    "yan": _work(
        "Yan, Z.; Zhang, Z.; Chen, M.; Li, J.; Fernández-Val, I.",
        2026,
        "Robust priors in nonlinear panel models with individual and time effects",
        "arXiv:2604.03663",
    ),
}


class Account(NamedTuple):
    """What an estimator is and whose it is. A name in braces cites one of the `WORKS`."""

    text: str
    first_order: bool = False  # its theory has both the units and the periods grow, in a plain two-way panel
    mean_only: bool = False  # it does not rest on the outcome's distribution


NETWORK, NETWORK_ERRORS, UNCORRECTED = "network", "network errors", "flat"
# By the method's name, but for the three keys above.
ESTIMATORS = {
    "mle": Account("It is estimated by maximum likelihood, with no correction for the incidental parameter bias."),
    UNCORRECTED: Account("It is estimated under a flat prior, with no correction for the incidental parameter bias."),
    "penalty": Account(
        "To correct the incidental parameter bias, we maximise the penalised likelihood of {yan}.", first_order=True
    ),
    "posterior": Account(
        "To correct the incidental parameter bias, we report posterior means under the bias-reducing prior of {yan}, "
        "computed by Markov chain Monte Carlo.",
        first_order=True,
    ),
    "analytical": Account(
        "To correct the incidental parameter bias, we apply the analytical correction of {fernandez_val_weidner} to "
        "the maximum likelihood estimate.",
        first_order=True,
    ),
    "jackknife": Account(
        "To correct the incidental parameter bias, we apply the split-panel jackknife of {fernandez_val_weidner}, "
        "which assumes that the halves of the panel are alike.",
        first_order=True,
    ),
    "orthogonal": Account(
        "To avoid the incidental parameter bias, we use the package's own orthogonal estimator, which has not been "
        "published or refereed. It starts from a correlated random effects model, and adjusts its score so that a "
        "wrong distribution for the unit effects has almost no influence, as in the approximate functional "
        "differencing of {dhaene_weidner}, with a ridge in place of their iterations. It is meant for many units and "
        "few periods, and some dependence on that distribution can remain in the shortest panels."
    ),
    "conditional": Account(
        "We maximise the conditional likelihood of {chamberlain}, which removes the unit effects exactly at any number "
        "of periods. The bias correction of its average partial effects is the package's own."
    ),
    "differenced": Account(
        "We remove the unit effects by differencing each row from the unit's later rows, following "
        "{wooldridge_feedback} for an exponential mean and {arellano_bover} for a linear one, which is consistent at a "
        "fixed number of periods. The choice of instruments, one for each coefficient, is the package's own.",
        mean_only=True,
    ),
    NETWORK: Account(
        "We correct the incidental parameter bias of the estimates and of their standard errors as in "
        "{weidner_zylkin}, which allows any dependence within a pair and needs many countries (or other nodes)."
    ),
    NETWORK_ERRORS: Account(
        "We apply the analytical correction of {fernandez_val_weidner}, and adjust the standard errors for the "
        "estimated fixed effects in the manner of {weidner_zylkin}; that adjustment without pair effects is the "
        "package's own."
    ),
}
# By the key of `vcov`.
MULTIWAY = "multiway"
COVARIANCES = {
    MULTIWAY: "cameron",
    "DK": "driscoll_kraay",
    "NW": "newey_west",
    "Conley": "conley",
    "dyadic": "aronow",
}
