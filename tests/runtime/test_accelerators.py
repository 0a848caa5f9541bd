"""What can be known of a GPU without one. The tests walk the table of methods, so they cover a new one too."""

from collections import Counter
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, simulated

import twoway_jax as tw
from twoway_jax.core import buckets
from twoway_jax.estimators.methods import METHODS
from twoway_jax.estimators.moments import batches
from twoway_jax.runtime import compiled, executables

pytestmark = pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")

# A method is tried on the first of these that it accepts: a formula, a family and a number of periods.
MODELS = [
    (FORMULA, "logit", 10),
    ("y ~ x | id + year", "logit", 5),
    ("y ~ lag(y) + x | id + year", "poisson", 5),
]
# These call a program for each batch of units, so their transfers do grow with the units.
IN_BATCHES = ("orthogonal",)
_lowered = set()


def analyse(method, copies=1):
    """Copies of the units leave the estimate where it is, so a search takes about the same steps."""
    options = {"sampler": tw.MH(draws=10)} if "sampler" in METHODS[method].takes else {}
    for formula, family, n_periods in MODELS:
        panel = simulated(family, n_periods=n_periods)
        data = pd.concat([panel.assign(id=panel["id"] + 1000 * copy) for copy in range(copies)], ignore_index=True)
        try:
            fit = tw.fit(formula, data, family, method, **options)
        except tw.TwowayError:
            continue
        fit.ape()
        return fit
    raise AssertionError(f"Add a model that method={method!r} accepts to MODELS.")


@pytest.fixture
def lowering(monkeypatch):
    """Lowers for CUDA each program that is called, and lists their names."""
    names, run = [], compiled._run

    def lower_and_run(call, leaves):
        names.append(call.function.__name__)
        if call not in _lowered:
            flat = jax.jit(lambda *values: jax.tree.leaves(call.function(call.spec, *call.structure.unflatten(values))))
            module = jax.export.export(flat, platforms=["cuda"])(*executables._shapes(call.leaves)).mlir_module()
            assert not any(word in module for word in ("callback", "infeed", "outfeed", "lapack")), names[-1]
            _lowered.add(call)
        return run(call, leaves)

    monkeypatch.setattr(compiled, "_run", lower_and_run)
    return names


@pytest.fixture(params=["padded", pytest.param("unpadded", marks=pytest.mark.slow)])
def padded(request, monkeypatch):
    """An accelerator runs programs of the panel's own shape. The padded ones spare the quick tests their compiling."""
    if request.param == "unpadded":
        monkeypatch.setattr(buckets, "ROWS_TO_EARN_A_PROGRAM", -1)
        monkeypatch.setattr(batches, "_CELLS", batches._MOST_CELLS_ON_AN_ACCELERATOR // 4)
    return request.param == "padded"


@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_for_cuda_without_calling_the_host(method, padded, lowering):
    analyse(method)
    assert lowering


@pytest.mark.slow
def test_what_follows_a_fit_and_the_other_samplers_lower_for_cuda(lowering):
    fit = tw.fit(FORMULA, simulated(), method="analytical", vcov="hetero")
    fit.bias_terms()
    fit.uncorrected.bootstrap(reps=20)
    tw.fit(FORMULA, simulated("gaussian"), "gaussian")
    for sampler in (tw.NUTS(draws=10), tw.MH(blocking="paper", draws=10, warmup=20)):
        tw.fit(FORMULA, simulated(), method="posterior", sampler=sampler)
    assert "advance" in lowering


@pytest.fixture
def transfers(monkeypatch, capfd):
    """Counts the arrays that a call sends to the device, and those that programs hand back.

    JAX logs the first kind. On a CPU it logs no fetch, but it fetches each result at most once.
    """
    counts, run = Counter(), compiled._run

    def counting(call, leaves):
        results = run(call, leaves)
        counts["returned"] += len(jax.tree.leaves(results))
        return results

    def count(call):
        call()  # a first call also compiles ahead
        counts.clear()
        capfd.readouterr()
        with jax.transfer_guard_host_to_device("log_explicit"):
            call()
        return counts["returned"] + capfd.readouterr().err.count("host-to-device transfer")

    monkeypatch.setattr(compiled, "_run", counting)
    return count


def test_the_count_sees_a_loop_over_units(transfers):
    double = compiled.compiled(lambda _, value: 2 * value)
    assert transfers(lambda: [double(None, np.ones(2, "float32")) for _ in range(30)]) == 60
    assert transfers(lambda: [jax.device_put(np.ones(2, "float32")) for _ in range(30)]) == 30


@pytest.mark.parametrize("method", [method for method in METHODS if method not in IN_BATCHES])
def test_transfers_do_not_grow_with_the_rows_or_units(method, padded, transfers):
    few, many = (transfers(partial(analyse, method, copies)) for copies in ((1, 2) if padded else (8, 128)))
    assert 0 < many <= few


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it transfers each batch of units by itself")
@pytest.mark.parametrize("method", IN_BATCHES)
def test_transfers_do_not_grow_with_the_batches(method, transfers):
    few, many = (transfers(partial(analyse, method, copies)) for copies in (1, 8))
    assert many <= few
