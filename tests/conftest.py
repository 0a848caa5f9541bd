from pathlib import Path

import jax
import pandas as pd
import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# Compilation is most of the suite's time, and the workers compile many of the same programs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).resolve().parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared():
    """Read one of the real panels, which are not part of the repository; without it the test is skipped."""

    def read(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in {SHARED_DATA}")
        return pd.read_csv(SHARED_DATA / name)

    return read
