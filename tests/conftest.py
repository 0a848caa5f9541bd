import os
from pathlib import Path

import jax
import pandas as pd
import pytest

from twoway_jax.core import buckets
from twoway_jax.runtime.compiled import forget_programs, many_fits

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"

# Compilation is most of the suite's time, and the workers compile many of the same programs. The suite has a cache of
# its own, which subprocesses inherit, and leaves the user's alone.
os.environ["TWOWAY_JAX_CACHE"] = os.environ.get("TWOWAY_JAX_TEST_CACHE", str(ROOT / ".jax_cache" / "programs"))
os.environ["TWOWAY_JAX_CACHE_MB"] = "4000"  # the slow tests would outgrow the usual limit
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
jax.config.update("jax_compilation_cache_dir", None)
jax.config.update("jax_disable_most_optimizations", True)
buckets.ROWS_TO_EARN_A_PROGRAM = float("inf")  # no test's last digits may depend on the tests before it


@pytest.fixture(scope="session")
def shared():
    """Read one of the real panels, which are not part of the repository; without it the test is skipped."""

    def read(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in {SHARED_DATA}")
        return pd.read_csv(SHARED_DATA / name)

    return read


@pytest.fixture
def as_users():
    """Compile under the XLA options that users get. The other tests turn most optimisations off, to save time."""
    forget_programs()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    forget_programs()


@pytest.fixture
def optimised(as_users):
    """For a test that runs its programs for longer than they take to compile: optimise them, even on a small panel."""
    with many_fits(1_000):
        yield


@pytest.fixture
def uncached(monkeypatch):
    """Trace and compile afresh, and keep nothing. A test that patches what a program reads must ask for this."""
    monkeypatch.setenv("TWOWAY_JAX_CACHE", "off")
    forget_programs()
    yield
    forget_programs()
