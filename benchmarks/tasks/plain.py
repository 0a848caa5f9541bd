"""Tasks that import no estimator: reading a file, and running a command."""

import os
import resource
import subprocess
import tempfile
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
    """Whole processes. The first finds the compilation cache empty, and fills it for the others."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "TWOWAY_JAX_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        stopwatch.repeat(lambda: subprocess.run(arguments, env=variables, check=True))
    stopwatch.peak_bytes = max_resident_bytes(resource.RUSAGE_CHILDREN)
    return {}
