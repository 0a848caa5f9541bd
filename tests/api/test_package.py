import subprocess
import sys

import twoway_jax as tw

SLOW = {"matplotlib", "optax", "tqdm", "scipy.linalg", "scipy.sparse", "scipy.special", "twoway_jax.simulation"}


def test_the_command_starts_without_what_only_some_runs_need():
    code = "import sys, twoway_jax.cli.fitting; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "twoway_jax.api.result" in loaded and not SLOW & set(loaded)


def test_every_exported_name_is_listed_and_there():
    assert all(name in dir(tw) and getattr(tw, name) for name in tw.__all__)
