"""The named cases, in the order they run. A case takes the Runner and yields rows of the table."""

from collections.abc import Callable, Iterator

from benchmarks.cases import large, small, starting
from benchmarks.runner import Runner
from benchmarks.targets import Row

CASES: dict[str, Callable[[Runner], Iterator[Row]]] = {
    "six-specifications": starting.six_specifications,
    "methods-psid": starting.methods_psid,
    "command-psid": starting.command_psid,
    "logit-mle": large.logit_mle,
    "logit-penalty": large.logit_penalty,
    "logit-cold": large.logit_cold,
    "probit-poisson": large.probit_poisson,
    "families": large.families,
    "ape": large.ape,
    "prepare": large.prepare,
    "ten-million": large.ten_million,
    "sparse": large.sparse,
    "weakly-connected": large.weakly_connected,
    "three-way": large.three_way,
    "worker-firm": large.worker_firm,
    "orthogonal-scaling": large.orthogonal_scaling,
    "posterior-million": large.posterior_million,
    "penalty-2000": small.penalty_2000,
    "posterior-small": small.posterior_small,
    "posterior-psid": small.posterior_psid,
    "study-penalty": small.study_penalty,
    "study-posterior": small.study_posterior,
}
NEED_PSID = ("six-specifications", "methods-psid", "posterior-psid", "command-psid")
