"""Panels of a million rows or more, against pyfixest or against our own million-row logit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from benchmarks.measurement import Measurement
from benchmarks.panels import AnyDesign, Design, Jobs, Network
from benchmarks.runner import LIMIT_SECONDS, ONCE, Runner
from benchmarks.targets import (
    GIGABYTE,
    Agreement,
    Figure,
    Row,
    best,
    cold,
    converges,
    faster,
    memory_under,
    number,
    peak,
    warm,
    within,
)

MILLION = Design()
TEN_MILLION = Design(n_units=500_000)
SPARSE = Design(n_units=200_000, n_periods=2_000, layout="scattered", rows_per_unit=5)
WEAKLY_CONNECTED = Design(n_units=250_000, n_periods=500, layout="adjacent", rows_per_unit=4)
OTHER_FAMILIES = (
    *(Design(family) for family in ("probit", "ologit", "oprobit", "mlogit", "poisson", "negbin")),
    Design("gaussian", n_periods=21, dynamic=True),  # the lag takes the first period
)
FURTHER_OPTIONS: dict[type, dict[str, Any]] = {Network: {"unit": "o^d", "time": "time"}, Jobs: {"repeats": True}}
MLE_TOLERANCE = 0.05  # in standard errors: the same estimator, with different stopping rules
PYFIXEST_LIMIT_SECONDS = 45  # on the panels that are not balanced


def _our_fit(run: Runner, design: AnyDesign, method: str = "penalty", remark: str = "", **timing: Any) -> Measurement:
    name = f"{method}, {design.name}"
    # The MLE that only checks a peer's estimates reuses the corrected fit's programs.
    cache = design.name if design != MILLION else name
    options = {"family": design.family, "method": method, **FURTHER_OPTIONS.get(type(design), {})}
    return run.measure(f"ours, {name}{remark}", "ours.fit", **run.panel(design), **options, cache=cache, **timing)


def _pyfixest(run: Runner, design: AnyDesign) -> Measurement:
    balanced = design not in (SPARSE, WEAKLY_CONNECTED, Jobs())
    return run.measure(
        f"pyfixest, {design.name}",
        "pyfixest.fit",
        **run.panel(design),
        family=design.family,
        max_calls=2,
        limit_seconds=LIMIT_SECONDS if balanced else PYFIXEST_LIMIT_SECONDS,
    )


def _against_pyfixest(run: Runner, work: str, design: AnyDesign, ours: Figure, times: float) -> Row:
    peer = _pyfixest(run, design)
    # pyfixest corrects nothing, so its estimates are held against our MLE.
    agreement = Agreement(_our_fit(run, design, "mle", max_calls=2), peer, MLE_TOLERANCE, "MLEs") if peer.ok else None
    return faster(work, ours, best(peer, "pyfixest"), times, agreement)


def logit_mle(run: Runner) -> Iterator[Row]:
    ours = _our_fit(run, MILLION, "mle")
    yield _against_pyfixest(run, "logit MLE, 50,000 × 20, warm", MILLION, warm(ours), times=6)


def logit_penalty(run: Runner) -> Iterator[Row]:
    ours, work = _our_fit(run, MILLION), "logit, penalised, 50,000 × 20"
    yield _against_pyfixest(run, f"{work}, warm", MILLION, warm(ours), times=13)
    yield memory_under(work, ours, 1.5)


def logit_cold(run: Runner) -> Iterator[Row]:
    ours = _our_fit(run, MILLION)
    work, again = "logit, penalised, 50,000 × 20, new process", _our_fit(run, MILLION, remark=", full cache", **ONCE)
    yield _against_pyfixest(run, f"{work}, empty cache", MILLION, cold(ours), times=1)
    yield _against_pyfixest(run, f"{work}, full cache", MILLION, cold(again), times=6)


def probit_poisson(run: Runner) -> Iterator[Row]:
    for design in (Design("probit"), Design("poisson")):
        work = f"{design.family}, penalised, 50,000 × 20, warm"
        yield _against_pyfixest(run, work, design, warm(_our_fit(run, design)), times=3)


def families(run: Runner) -> Iterator[Row]:
    logit = warm(_our_fit(run, MILLION), "our logit")
    for design in OTHER_FAMILIES:
        ours, work = _our_fit(run, design, max_calls=2), f"{design.family}, penalised, a million rows"
        yield within(f"{work}, warm", warm(ours), logit, times=5)
        yield memory_under(work, ours, 3)


def ape(run: Runner) -> Iterator[Row]:
    fit, work = _our_fit(run, MILLION), "all APEs with errors, a million rows"
    apes = run.measure(f"ours, APEs, {MILLION.name}", "ours.ape", **run.panel(MILLION), method="penalty")
    yield within(f"{work}, warm", warm(apes), warm(fit, "our fit"), times=1)
    yield within(f"{work}, peak memory", peak(apes, "with the fit"), peak(fit, "our fit"), times=2)


def prepare(run: Runner) -> Iterator[Row]:
    def measure(design: Design) -> Measurement:
        panel = run.panel(design)
        formula = panel["formula"].replace("~", "~ lag(y) +")
        return run.measure(f"ours, prepare, {design.name}", "ours.prepare", panel=panel["panel"], formula=formula)

    def memory(source: Measurement, remark: str = "") -> Figure:
        # The libraries' fixed share would hide part of the growth.
        return Figure((source.peak_bytes - source.import_bytes) / GIGABYTE, "GB", source, remark)

    million = measure(MILLION)
    reading = run.measure(f"pandas, read_csv, {MILLION.name}", "plain.read_csv", panel=run.panel(MILLION)["panel"])
    yield faster("preparing a million rows, text ids, one lag", warm(million), best(reading, "read_csv"), times=1)
    larger, work = measure(TEN_MILLION), "preparing ten million rows"
    yield within(work, warm(larger), warm(million, "one million"), times=13)
    yield within(f"{work}, memory beyond imports", memory(larger), memory(million, "one million"), times=13)


def ten_million(run: Runner) -> Iterator[Row]:
    ours, work = _our_fit(run, TEN_MILLION, max_calls=2), "logit, penalised, ten million rows"
    yield within(f"{work}, warm", warm(ours), warm(_our_fit(run, MILLION), "one million"), times=13)
    yield memory_under(work, ours, 6)


def sparse(run: Runner) -> Iterator[Row]:
    ours, work = _our_fit(run, SPARSE), "sparse, penalised, 200,000 units in 5 of 2,000 periods"
    yield _against_pyfixest(run, f"{work}, warm", SPARSE, warm(ours), times=1)
    yield memory_under(work, ours, 3)


def weakly_connected(run: Runner) -> Iterator[Row]:
    ours, work = _our_fit(run, WEAKLY_CONNECTED), "weakly connected, penalised, 250,000 units in 4 of 500 periods"
    yield converges(work, ours, peer=str(best(_pyfixest(run, WEAKLY_CONNECTED), "pyfixest")))
    yield within(f"{work}, warm", warm(ours), warm(_our_fit(run, MILLION), "our balanced logit"), times=3)


def three_way(run: Runner) -> Iterator[Row]:
    for design, method in ((Network("logit"), "penalty"), (Network("ppml"), "analytical")):
        ours, work = _our_fit(run, design, method, max_calls=2), f"three-way {design.family}, {method}, 200 × 199 × 25"
        yield _against_pyfixest(run, f"{work}, warm", design, warm(ours), times=2)
        yield memory_under(work, ours, 3)


def worker_firm(run: Runner) -> Iterator[Row]:
    ours, work = _our_fit(run, Jobs(), "mle", max_calls=2), "poisson, MLE, 200,000 workers in 20,000 firms, warm"
    yield _against_pyfixest(run, work, Jobs(), warm(ours), times=1)


def orthogonal_scaling(run: Runner) -> Iterator[Row]:
    designs = (Design(n_units=n_units, n_periods=6, dynamic=True) for n_units in (10_000, 100_000))  # the lag takes one
    tenth, ours = (_our_fit(run, design, "orthogonal", max_calls=2) for design in designs)
    work = "dynamic logit, orthogonal, 100,000 × 5"
    yield within(f"{work}, warm", warm(ours), warm(tenth, "10,000 × 5"), times=12)
    yield memory_under(work, ours, 2)


def posterior_million(run: Runner) -> Iterator[Row]:
    def draw_cost(source: Measurement, rows: str) -> Figure:
        ess = source.worst_ess()
        call = "warm" if len(source.seconds) > 1 else "cold"
        return Figure(1000 * source.best / ess, "ms", source, f"{rows} rows, {call}, ESS {number(ess)}")

    # One long call is enough: counting its compilation can only count against us.
    million = _our_fit(run, MILLION, "posterior", min_calls=2 if run.full else 1, max_calls=2)
    work = "posterior, a million rows"
    yield converges(work, million)
    yield memory_under(work, million, 2)
    tenth = _our_fit(run, replace(MILLION, n_units=5_000), "posterior", max_calls=2)
    yield within(f"{work}, an effective draw", draw_cost(million, "a million"), draw_cost(tenth, "100,000"), times=15)
