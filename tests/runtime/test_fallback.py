"""A program that XLA cannot compile under the package's options is compiled under XLA's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twoway_jax.runtime import compiled, disk, xla

pytestmark = pytest.mark.usefixtures("as_users")


def doubling():
    """A new program each time. Its loop is small enough for XLA to make one kernel of, and holds a barrier."""

    def doubled(times, values):
        step = lambda state: (state[0] + 1, 2 * compiled.computed_once(state[1]))  # noqa: E731
        return jax.lax.while_loop(lambda state: state[0] < times, step, (0, values))[1]

    return compiled.compiled(doubled)


@pytest.fixture(params=["kept on disk", "not kept", "sharded"])
def path(request, monkeypatch, tmp_path, uncached):
    if request.param == "kept on disk":
        monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    if request.param == "sharded":
        monkeypatch.setattr(compiled, "_on_one_cpu", lambda leaves: False)


def test_a_small_loop_with_a_barrier_runs_without_a_word(path, capfd):
    assert doubling()(3, np.ones(2, "float32")).tolist() == [8, 8]
    assert not capfd.readouterr().err


@pytest.mark.parametrize("effort", xla.Effort)
def test_an_indexed_sum_is_one_kernel_and_not_a_call_for_each_row(effort):
    sums = jax.jit(lambda values, groups: jnp.zeros(500).at[groups].add(values, mode="promise_in_bounds"))
    code = sums.lower(np.ones(50_000, "float32"), np.zeros(50_000, "int32")).compile(xla.options(effort)).as_text()
    assert " while(" not in code.partition("ENTRY")[2]


def test_a_program_that_fails_under_the_options_still_runs(path, monkeypatch):
    refused = {"xla_cpu_no_such_option": True}
    assert not xla.compiles(jax.jit(jnp.sin, compiler_options=refused).lower(1.0))
    monkeypatch.setattr(xla, "options", lambda *_: refused)
    program = doubling()
    for start in (1.0, 2.0):
        assert program(3, np.full(2, start, "float32")).tolist() == [8 * start] * 2


def test_a_program_that_fails_as_it_runs_is_not_run_again(path):
    runs = []

    def fail(values):
        runs.append(values)
        raise OSError("the host is gone")

    program = compiled.compiled(lambda _, values: jax.pure_callback(fail, values, values))
    with pytest.raises(Exception, match="the host is gone"):
        program(None, np.ones(2, "float32")).block_until_ready()
    assert len(runs) == 1


def test_a_call_ahead_gives_shapes_and_the_real_one_values(path):
    program = doubling()
    with compiled.compiling_ahead():
        shapes = program(3, np.ones(2, "float32"))
    assert shapes.shape == (2,) and not isinstance(shapes, jax.Array)
    assert program(3, np.ones(2, "float32")).tolist() == [8, 8]
