"""Panels that twowaypanel can fit."""

from collections.abc import Iterator
from typing import Any

from benchmarks.measurement import Measurement
from benchmarks.panels import Design
from benchmarks.runner import ONCE, PAPER_DESIGN, Runner
from benchmarks.targets import Agreement, Figure, Row, best, cold, faster, memory_under, number, warm

PSID_FORMULA = "lfp ~ lag_lfp + kids0_2 + kids3_5 + kids6_17 + log(husband_income) | id + year"
PSID_ITERATIONS = 100
REPLICATIONS = 500
# In standard errors. twowaypanel leaves the first unit out of its sums, and its chain has few effective draws.
PENALTY_TOLERANCE = 0.25
POSTERIOR_TOLERANCE = 0.5
OUR_PE = {"correction": "PE", "bandwidth": 1}  # stated, as a plain column does not show that it is a lag
PEER_PE = {"prior": "PE", "lag": 1}


def _ours(run: Runner, name: str, panel: dict[str, str], method: str, **timing: Any) -> Measurement:
    return run.measure(f"ours, {method}, {name}", "ours.fit", **panel, method=method, **OUR_PE, **timing)


def _peer(run: Runner, name: str, panel: dict[str, str], task: str = "fit", **options: Any) -> Measurement:
    # twowaypanel compiles nothing, so one long call is as good as a warm one.
    return run.measure(f"twowaypanel, {name}", f"twowaypanel.{task}", **panel, min_calls=1, **options)


def _paper_posteriors(run: Runner) -> Agreement:
    """Both sides' default samplers on one 45 × 15 panel."""
    panel = run.paper_panel()
    ours = _ours(run, "45x15", panel, "posterior", max_calls=10)
    peer = _peer(run, "default chain, 45x15", panel, algorithm="MCMC", **PEER_PE)
    return Agreement(ours, peer, POSTERIOR_TOLERANCE, "posterior means")


def _our_study(run: Runner, name: str, method: str) -> Measurement:
    return run.measure(
        f"ours, study, {name}",
        "ours.study",
        family="logit",
        **PAPER_DESIGN,
        estimators={name: {"method": method, "correction": "PE"}},
        replications=REPLICATIONS,
        seed=0,
        **ONCE,
    )


def penalty_2000(run: Runner) -> Iterator[Row]:
    design = Design(n_units=2_000)
    panel = run.panel(design)
    ours = run.measure(
        f"ours, penalty, {design.name}", "ours.fit", **panel, method="penalty", correction="SE", max_calls=10
    )
    peer = _peer(run, f"penalty, {design.name}", panel, prior="SE")
    agreement = Agreement(ours, peer, PENALTY_TOLERANCE, "penalised estimates")
    yield faster("logit, penalised, 2,000 × 20, warm", warm(ours), best(peer, "twowaypanel"), 1000, agreement)


def posterior_small(run: Runner) -> Iterator[Row]:
    def draw_cost(source: Measurement, seconds: float, remark: str = "") -> Figure:
        ess = source.worst_ess()
        return Figure(1000 * seconds / ess, "ms", source, f"{remark}ESS {number(ess)} in {number(seconds)} s")

    both = _paper_posteriors(run)
    ours, peer = draw_cost(both.ours, both.ours.warm), draw_cost(both.peer, both.peer.best, "twowaypanel, ")
    yield faster("posterior, 45 × 15 dynamic logit, an effective draw, warm", ours, peer, 10_000, both)


def posterior_psid(run: Runner) -> Iterator[Row]:
    panel = {"panel": str(run.psid), "formula": PSID_FORMULA}
    ours = _ours(run, "PSID", panel, "posterior", **ONCE)
    name = f"{PSID_ITERATIONS} iterations"
    short_chain = {"algorithm": "MCMC", "mcmc_iters": PSID_ITERATIONS, "mcmc_burnin": 0}
    chain = _peer(run, f"{name}, PSID", panel, max_calls=2, **short_chain, **PEER_PE)
    # So short a chain estimates nothing, so the check is on the penalised fit that it starts from.
    start = _peer(run, "penalty, PSID", panel, max_calls=1, **PEER_PE)
    agreement = Agreement(_ours(run, "PSID", panel, "penalty"), start, PENALTY_TOLERANCE, "penalised estimates")
    peer = best(chain, f"twowaypanel, {name}")
    yield faster("posterior, PSID, default settings, new process, empty cache", cold(ours), peer, 1, agreement)


def study_penalty(run: Runner) -> Iterator[Row]:
    ours, work = _our_study(run, "Penalty PE", "penalty"), f"study, {REPLICATIONS} penalised replications with APEs"
    study = _peer(run, f"{REPLICATIONS} replications", run.paper_panel(REPLICATIONS), "study", **PEER_PE)
    peer = best(study, "twowaypanel")
    first = _ours(run, "45x15", run.paper_panel(), "penalty")
    yield faster(work, cold(ours), peer, 1, Agreement(first, study, PENALTY_TOLERANCE, "the first panel's estimates"))
    yield memory_under(work, ours, 4)


def study_posterior(run: Runner) -> Iterator[Row]:
    ours, work = _our_study(run, "Prior PE", "posterior"), f"study, {REPLICATIONS} posterior replications"
    both = _paper_posteriors(run)
    if run.full:
        study = _peer(run, "2 default chains", run.paper_panel(2), "study", algorithm="MCMC", **PEER_PE)
        peer = best(study, "twowaypanel, 2 replications")
    else:
        peer = Figure(2 * both.peer.best, "s", both.peer, "twowaypanel, 2 replications, scaled from 1")
    yield faster(work, cold(ours), peer, 1, both)
    yield memory_under(work, ours, 4)
