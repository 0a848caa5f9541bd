"""Living with XLA: how programs are lowered, the options that they are compiled with on a CPU, and its threads.

Ctrl-C cannot reach those threads, and a forked process has lost them.
"""

import atexit
import os
import sys
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from enum import Enum
from functools import cache
from typing import Any, TypeVar

import jax
from jax._src import config, xla_bridge

from twoway_jax.errors import TwowayError

R = TypeVar("R")

_SECONDS_BETWEEN_LOOKS = 0.2  # on Windows, Ctrl-C does not end a wait that has no limit
_SECONDS_AFTER_CTRL_C = 3.0
_unfinished: set[Future[Any]] = set()
_forked_from_running_jax = False


class Effort(Enum):
    """How hard the compiler works. Results differ only by rounding."""

    QUICK = "quick"  # for a program that will run for less time than it takes to optimise
    FULL = "full"


_ALWAYS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # the classic emitter compiles three times faster
    "xla_disable_hlo_passes": "cse_barrier_expander",  # which would undo `computed_once` before it has had its effect
}
WANTED = {Effort.FULL: _ALWAYS, Effort.QUICK: _ALWAYS | {"xla_backend_optimization_level": 0}}
# This pass makes one kernel of a loop whose body is small, and fails if that holds a barrier, as on a tiny panel it
# may. Larger ones need the pass: without it an indexed sum takes twenty times as long.
_SMALL_LOOPS_PASS, _MOST_VALUES_WITHOUT_IT = "small-while-loop-hoisting", 4_096


@cache
def _unknown_options() -> frozenset[str]:
    """XLA's options come and go between releases."""
    known, nothing = WANTED[Effort.FULL] | WANTED[Effort.QUICK], jax.jit(lambda: None).lower()
    unknown: set[str] = set()
    while True:
        try:
            nothing.compile({name: value for name, value in known.items() if name not in unknown})
            return frozenset(unknown)
        except jax.errors.JaxRuntimeError as error:
            if not (named := {name for name in known if name in str(error)} - unknown):
                raise
            unknown |= named


def _without_pass(options: dict[str, Any], name: str) -> dict[str, Any]:
    passes = filter(None, [options.get("xla_disable_hlo_passes"), name])
    return options | {"xla_disable_hlo_passes": ",".join(passes)}


def options(effort: Effort, largest_argument: int = sys.maxsize) -> dict[str, Any]:
    """The wanted options that this release of XLA knows. An accelerator keeps XLA's defaults."""
    if jax.default_backend() != "cpu":
        return {}
    known = {name: value for name, value in WANTED[effort].items() if name not in _unknown_options()}
    return known if largest_argument > _MOST_VALUES_WITHOUT_IT else _without_pass(known, _SMALL_LOOPS_PASS)


def with_fallback(compile_under: Callable[[dict[str, Any]], Any], options: dict[str, Any]) -> Any:
    """Compile under these options or, if that fails, under XLA's defaults: the options only save time."""
    try:
        return compile_under(options)
    except jax.errors.JaxRuntimeError:
        if not options:
            raise
    return compile_under({})


def embedding_constants() -> AbstractContextManager[Any]:
    """Within it, lowering copies into the program every array that a function closes over.

    Newer versions of JAX would pass a large one as a hidden argument. The program's text would not show its values,
    and the code would share its memory with an array that the user can edit.
    """
    most_bytes = getattr(config, "embedded_constants_max_bytes", None)
    return nullcontext() if most_bytes is None else most_bytes(sys.maxsize)


def has_hidden_constants(text: str) -> bool:
    """Whether a lowered program reads arrays that its text does not show, in spite of `embedding_constants`."""
    return "jax.const = true" in text


def compiles(lowered: Any) -> bool:
    """Whether XLA can compile a lowered program, under the options that it carries."""
    try:
        lowered.compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def unheard_of(options: dict[str, Any]) -> dict[str, Any]:
    """Options to the same effect, which no cache has seen: they also turn off a pass that does not exist."""
    return _without_pass(options, uuid.uuid4().hex)


def in_background(work: Callable[[], R]) -> Callable[[], R]:
    """Start work that Ctrl-C cannot reach, such as a compilation, and return a wait for its result that it can."""
    outcome: Future[R] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    def result() -> R:
        while not outcome.done():
            wait([outcome], _SECONDS_BETWEEN_LOOKS)
        return outcome.result()

    threading.Thread(target=run, name="twoway_jax compiler", daemon=True).start()
    _unfinished.add(outcome)
    outcome.add_done_callback(_unfinished.discard)
    return result


@atexit.register
def _let_work_finish() -> None:
    """Python's exit can crash a running compilation, so it waits: after Ctrl-C, only for one that is nearly done."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1")
    wait(_unfinished.copy(), _SECONDS_AFTER_CTRL_C if interrupted else None)


def _note_fork() -> None:
    global _forked_from_running_jax
    _unfinished.clear()
    # Read without JAX's lock, which a thread that the fork has lost may hold.
    _forked_from_running_jax = bool(getattr(xla_bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Refuse to compute in a process where JAX would wait for good."""
    if _forked_from_running_jax:
        raise TwowayError(
            'Start your worker processes with "spawn", as in multiprocessing.get_context("spawn").Pool() or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")). This one was forked from a process '
            "that had already used JAX, and JAX would hang in it."
        )
