"""What is compiled, and when."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from panels import FORMULA, simulated

import twoway_jax as tw
from twoway_jax.runtime import compiled, memory


@pytest.fixture
def compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", ["penalty", pytest.param("posterior", marks=pytest.mark.slow)])
def test_a_second_fit_of_a_similar_shape_compiles_nothing(method, compilations):
    tw.fit(FORMULA, simulated(), method=method).ape()
    compilations.clear()
    tw.fit(FORMULA, simulated(n_units=58, seed=1), method=method, seed=1).ape()
    assert compilations == []
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations, "the listener must see a compilation"


def test_the_programs_compiled_ahead_are_those_that_run(compilations, uncached):
    tw.fit(FORMULA, simulated(n_periods=11), method="posterior")
    for name in ("newton", "penalise", "begin", "advance", "mean_params", "bias_step"):
        assert compilations.count(f"jit({name})") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
def test_compiled_code_is_let_go_before_the_mappings_run_out(monkeypatch):
    before, share = tw.fit(FORMULA, simulated()).coef(), memory.share_in_use()
    with monkeypatch.context() as patch:
        patch.setattr(memory, "_MOST_SHARE", 0.9 * share)
        compiled._make_room()
    assert memory.share_in_use() < 0.9 * share
    assert tw.fit(FORMULA, simulated()).coef().equals(before)


def test_import_is_light_and_changes_no_setting():
    script = """
import os, sys, jax
settings, environment = dict(jax.config.values), dict(os.environ)
import twoway_jax
assert settings.items() <= dict(jax.config.values).items() and environment == dict(os.environ)
print(sorted({"arviz", "numpyro", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_fit_is_in_double_precision_and_leaves_the_callers_alone():
    fit = tw.fit(FORMULA, simulated(), method="mle")
    assert fit.coef().dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32
