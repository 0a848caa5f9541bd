"""Measure twoway_jax against its speed and memory targets.

Prints Markdown tables and writes JSON. A missed target is shown, and the exit status is still 0;
it is 1 if a measurement crashed or the two sides' estimates differ.
"""

import argparse
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from benchmarks import environment, report
from benchmarks.cases import CASES, NEED_PSID
from benchmarks.runner import FULL_LIMIT_FACTOR, ROOT, Runner
from benchmarks.targets import DISAGREEMENT, Row

CRASHED = "missed: the case crashed"


def parse_arguments() -> argparse.Namespace:
    def absolute(text: str) -> Path:
        return Path(text).absolute()  # not resolve(): following the link would leave the virtual environment

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    add("--peers", type=absolute, metavar="PYTHON", help="the peers' interpreter; without it only our side runs")
    add("--psid", type=absolute, metavar="FILE", default="../shared/data/psid.csv", help="default: %(default)s")
    add("--full", action="store_true", help=f"scale no figure, and allow {FULL_LIMIT_FACTOR} times the time limits")
    add("--small", action="store_true", help="shrink the large panels, to see quickly that the cases run")
    add("--out", type=Path, metavar="FILE", help="the JSON file; default: results/benchmark-DATE-TIME.json")
    arguments = parser.parse_intermixed_args()
    if unknown := [case for case in arguments.cases if case not in CASES]:
        parser.error(f"no case named {', '.join(unknown)}; choose from {', '.join(CASES)}")
    if arguments.peers and not arguments.peers.is_file():
        parser.error(f"no interpreter at {arguments.peers}; install benchmarks/peers.txt in an environment there")
    return arguments


def run_case(case: str, run: Runner) -> Iterator[Row]:
    if case in NEED_PSID and not run.psid.is_file():
        yield Row("PSID", "", "", "", "", "skipped", "no data: give the file with --psid")
        return
    try:
        yield from CASES[case](run)
    except Exception as error:  # one broken case must not cost the others
        traceback.print_exc()
        yield Row("", "", "", "", "", CRASHED, repr(error))


def main() -> int:
    arguments = parse_arguments()
    output = arguments.out or ROOT / "results" / time.strftime("benchmark-%Y%m%d-%H%M%S.json")
    facts = environment.describe(arguments.peers)
    print(report.opening(facts), flush=True)
    results: dict[str, list[Row]] = {}
    with tempfile.TemporaryDirectory(prefix="twoway-bench-") as scratch:
        run = Runner(Path(scratch), arguments.peers, arguments.psid, arguments.full, arguments.small)
        try:
            for case in dict.fromkeys(arguments.cases or CASES):
                for row in run_case(case, run):
                    results.setdefault(case, []).append(row)
                    report.write_json(output, facts, results, run.measurements.values())
                    print(report.target_line(case, row), flush=True)
        except KeyboardInterrupt:
            report.write_json(output, facts, results, run.measurements.values())
            print(f"Interrupted. The results so far are in {output}.", file=sys.stderr)
            return 130
    rows = [row for case_rows in results.values() for row in case_rows]
    print(report.closing(rows, run.measurements.values()))
    print(f"Written to {output}.", file=sys.stderr)
    crashed = any(measurement.status == "failed" for measurement in run.measurements.values())
    return int(crashed or any(row.verdict in (CRASHED, DISAGREEMENT) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
