"""The hardware, the JAX device and the versions that a run's figures belong to."""

import os
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks.runner import PEER_PACKAGES
from benchmarks.targets import GIGABYTE

OUR_PACKAGES = ("twoway-jax", "jax", "optax", "numpy", "pandas", "arviz")
PRINT_DEVICE = "import jax; device = jax.devices()[0]; print(f'{device} ({device.device_kind})')"
PRINT_VERSIONS = """
import platform, sys
from importlib.metadata import version
print(f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in sys.argv[1:]), sep=", ")
"""


def describe(peers_python: Path | None) -> dict[str, str]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / GIGABYTE
    return {
        "Hardware": f"{_processor()}, {cores} cores, {memory:.0f} GB, {platform.system()} {platform.machine()}",
        "Load average at the start": f"{os.getloadavg()[0]:.1f}",
        # Asked of another process, so that this one holds no GPU memory.
        "JAX device": _ask(sys.executable, PRINT_DEVICE),
        "Ours": _ask(sys.executable, PRINT_VERSIONS, *OUR_PACKAGES),
        "Peers": _ask(peers_python, PRINT_VERSIONS, *PEER_PACKAGES, "numpy", "scipy") if peers_python else "not run",
    }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor()


def _ask(python: str | Path, code: str, *arguments: str) -> str:
    process = subprocess.run([python, "-c", code, *arguments], capture_output=True, text=True)
    if process.returncode:
        return "unknown: " + process.stderr.strip().rpartition("\n")[-1]
    return process.stdout.strip()
