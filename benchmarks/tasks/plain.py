"""Tasks that import no estimator: reading a file, and running a command."""

import resource
import subprocess
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import panels
from benchmarks.stopwatch import Stopwatch, max_resident_bytes


def read_csv(stopwatch: Stopwatch, panel: str) -> dict[str, Any]:
    path = Path(panel).with_suffix(".csv")
    panels.with_text_ids(panels.load(panel)).to_csv(path, index=False)
    stopwatch.repeat(lambda: pd.read_csv(path))
    return {}


def command(stopwatch: Stopwatch, arguments: list[str]) -> dict[str, Any]:
    """Whole processes. The first fills the cache of compiled programs for the others."""
    stopwatch.repeat(lambda: subprocess.run(arguments, check=True))
    stopwatch.peak_bytes = max_resident_bytes(resource.RUSAGE_CHILDREN)
    return {}
