"""Whole new processes on small panels, against the floor: one that only imports the libraries and makes an array."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.cases.small import PSID_FORMULA
from benchmarks.measurement import Measurement
from benchmarks.panels import Design
from benchmarks.runner import ONCE, Runner
from benchmarks.targets import Figure, Row, best, cold, warm, within

FLOOR = "import jax, pandas, formulaic; jax.numpy.ones(1)"
PSID_TERMS = ("kids0_2", "kids3_5", "kids6_17", "log(husband_income)", "I(age**2)", "lag(lfp)")
OTHER_PANEL = Design(n_units=380, n_periods=12, dynamic=True)
OTHER_TERMS = ("x1", "I(x2 > 0)", "x3", "x1:x3", "exp(x4)", "lag(y)")


def _process(run: Runner, label: str, arguments: list[str], **settings: Any) -> Measurement:
    return run.measure(label, "plain.command", arguments=arguments, **settings)


def _floor(run: Runner) -> Figure:
    return best(_process(run, "the floor", [sys.executable, "-c", FLOOR]), "the floor")


def _script(path: Path, method: str, formulas: list[str]) -> list[str]:
    return [sys.executable, "-m", "benchmarks.analyses", str(path), method, *formulas]


def _growing(outcome: str, terms: tuple[str, ...], effects: str) -> list[str]:
    return [f"{outcome} ~ {' + '.join(terms[: count + 1])} | {effects}" for count in range(len(terms))]


def six_specifications(run: Runner) -> Iterator[Row]:
    floor, work = _floor(run), "six logits with their APEs, whole process"
    script = _script(run.psid, "penalty", _growing("lfp", PSID_TERMS, "id + year"))
    psid = _process(run, "ours, six specifications, PSID", script, cache="six", min_calls=3)
    yield within(f"{work}, PSID, empty cache", cold(psid, ""), floor, times=5)
    yield within(f"{work}, PSID, again", warm(psid), floor, times=1.7)
    OTHER_PANEL.generate().to_csv(path := run.scratch / "other.csv", index=False)
    script = _script(path, "penalty", _growing("y", OTHER_TERMS, "id + time"))
    other = _process(run, "ours, six specifications, another panel", script, cache="six", **ONCE)
    yield within(f"{work}, then on 380 × 12 with other regressors", cold(other, ""), floor, times=2)


def methods_psid(run: Runner) -> Iterator[Row]:
    def in_process(method: str) -> Measurement:
        options = {"panel": str(run.psid), "formula": PSID_FORMULA, "method": method}
        return run.measure(f"ours, {method} with APEs, PSID", "ours.analysis", **options, cache="methods", max_calls=3)

    work = "dynamic logit with its APEs, PSID"
    penalised = warm(in_process("penalty"), "penalised")
    yield within(f"{work}, orthogonal, warm", warm(in_process("orthogonal")), penalised, times=100)
    for method in ("orthogonal", "posterior"):
        repeated = in_process(method)
        allowed = Figure(_floor(run).value + 1.5 * repeated.warm, "s", repeated, "the floor plus 1.5 × the warm time")
        script = _script(run.psid, method, [PSID_FORMULA])
        whole = _process(run, f"ours, {method}, PSID, whole process", script, cache="methods", max_calls=2)
        yield within(f"{work}, {method}, whole process, full cache", best(whole, ""), allowed, times=1)


def command_psid(run: Runner) -> Iterator[Row]:
    fit = [sys.executable, "-m", "twoway_jax", "fit", str(run.psid), PSID_FORMULA, "--family", "logit"]
    ours = _process(run, "ours, twoway-jax fit, PSID", fit, cache="methods", max_calls=3)
    yield within("`twoway-jax fit`, PSID, whole process, full cache", warm(ours), _floor(run), times=1.7)
