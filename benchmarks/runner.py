"""Starts a process for each measurement, and shares panels and measurements between the cases of a run."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import panels
from benchmarks.measurement import Measurement
from benchmarks.stopwatch import MAX_CALLS

ROOT = Path(__file__).parent.parent
PEER_PACKAGES = ("pyfixest", "twowaypanel")
LIMIT_SECONDS = 300
FULL_LIMIT_FACTOR = 10
ONCE = {"min_calls": 1, "max_calls": 1}
PAPER_DESIGN: dict[str, Any] = {"n_units": 45, "n_periods": 15, "dynamic": True}


@dataclass
class Runner:
    scratch: Path
    peers_python: Path | None
    psid: Path
    full: bool
    small: bool
    measurements: dict[str, Measurement] = field(default_factory=dict)

    def panel(self, design: panels.AnyDesign) -> dict[str, str]:
        """The `panel` and `formula` options of a task."""
        design = design.shrunk() if self.small else design
        path = self.scratch / f"{design.name}.npz"
        if not path.exists():
            panels.save(design.generate(), path)
        return {"panel": str(path), "formula": design.formula}

    def paper_panel(self, replications: int = 1) -> dict[str, str]:
        """The same for the paper's dynamic logit, with seeds 0, 1, ... stacked in one file."""
        os.environ["TWOWAY_JAX_CACHE"] = "off"
        import twoway_jax as tw

        path = self.scratch / f"paper-{replications}.npz"
        if not path.exists():
            frames = [
                tw.simulate("logit", **PAPER_DESIGN, seed=seed).data.assign(replication=seed)
                for seed in range(replications)
            ]
            panels.save(pd.concat(frames), path)
        # The lag as a plain column, which both sides read alike.
        return {"panel": str(path), "formula": "y ~ lag_y + z | id + time"}

    def measure(
        self,
        label: str,
        task: str,
        *,
        min_calls: int = 2,
        max_calls: int = MAX_CALLS,
        limit_seconds: int = LIMIT_SECONDS,
        cache: str | None = None,
        **options: Any,
    ) -> Measurement:
        """Run `task` ("module.function" in benchmarks.tasks), unless this run already has under the same label.

        Measurements that name the same `cache` share their compiled programs. Any other starts with none.
        """
        key = json.dumps([label, task, options], sort_keys=True)
        if key not in self.measurements:
            limit_seconds *= FULL_LIMIT_FACTOR if self.full else 1
            timing = {"min_calls": min_calls, "max_calls": max_calls, "limit_seconds": limit_seconds}
            fields = self._run_worker(label, task, options, timing, cache or str(len(self.measurements)))
            self.measurements[key] = Measurement(label, limit_seconds=limit_seconds, **fields)
        return self.measurements[key]

    def _run_worker(
        self, label: str, task: str, options: dict[str, Any], timing: dict[str, int], cache: str
    ) -> dict[str, Any]:
        python = self.peers_python if task.startswith(PEER_PACKAGES) else sys.executable
        if python is None:
            return {"status": "not run"}
        print(f"  {label}", file=sys.stderr, flush=True)
        output = self.scratch / "measurement.json"
        request = json.dumps({"task": task, "options": options, "timing": timing})
        variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "MPLBACKEND": "Agg"}
        variables["TWOWAY_JAX_CACHE"] = str(self.scratch / "caches" / cache)
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        process = subprocess.run(
            [python, "-m", "benchmarks.worker", request, output],
            cwd=ROOT,
            env=variables,
            capture_output=True,
            text=True,
        )
        if process.returncode == 0:
            return json.loads(output.read_text())
        if process.returncode == -signal.SIGALRM:
            return {"status": "timed out", "reason": f"stopped after {timing['limit_seconds']} s"}
        print(process.stderr, file=sys.stderr)
        if process.returncode < 0:
            return {"status": "failed", "reason": f"ended by {signal.Signals(-process.returncode).name}"}
        return {"status": "failed", "reason": process.stderr.strip().rpartition("\n")[-1]}
