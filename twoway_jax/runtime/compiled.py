"""How the package's programs are compiled and called."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from twoway_jax.runtime import code_space

P = ParamSpec("P")
R = TypeVar("R")

# These go to the package's own programs alone, and only on a CPU.
_XLA_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the classic emitter compiles three times faster
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # which would undo `stored` before it has had its effect
}
_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


@cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and none of them changes a result: keep those that it has."""
    if jax.default_backend() != "cpu":
        return {}
    known, nothing = dict(_XLA_OPTIONS), jax.jit(lambda: None).lower()
    while True:
        try:
            nothing.compile(known)
            return known
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in known if name in str(error)]
            if not unknown:
                raise
            del known[unknown[0]]


def stored(values: jax.Array) -> jax.Array:
    """Compute an array once. Left alone, XLA repeats cheap work in each consumer, even a group's work in each row."""
    return jax.lax.optimization_barrier(values)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run an entry point in double precision, without touching the caller's setting."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


@cache
def jitted(program: Callable[..., Any]) -> Any:
    return jax.jit(program, static_argnums=0, compiler_options=_known_options())


@contextmanager
def rehearsal() -> Iterator[None]:
    """Within it, a call starts its program compiling on another thread, and returns only its results' shapes.

    A later real call waits for that compilation, and reports any error in it.
    """
    compilers = ThreadPoolExecutor(thread_name_prefix="twoway_jax")
    token = _compilers.set(compilers)
    try:
        yield
    finally:
        _compilers.reset(token)
        compilers.shutdown(wait=False)


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """Compile `function(spec, panel, *arrays)`, whose first argument is hashable and fixed in the program.

    Given a stack of panels, with one more leading axis on every array but the scalars, the program maps over them.
    So a study or a bootstrap runs the very code that a single fit does.
    """

    @wraps(function)
    def program(spec: Any, panel: Any, *arguments: Any) -> R:
        code_space.note_new_program()  # this body runs only when JAX traces it
        if panel.y.ndim == 2:
            return function(spec, panel, *arguments)
        leaves, structure = jax.tree.flatten((panel, *arguments))
        stacked = {place: leaf for place, leaf in enumerate(leaves) if jnp.ndim(leaf)}

        def one(own: dict[int, Any]) -> R:
            return function(
                spec, *jax.tree.unflatten(structure, [own.get(place, leaf) for place, leaf in enumerate(leaves)])
            )

        return jax.lax.map(one, stacked)

    @wraps(function)
    def call(spec: Any, panel: Any, *arguments: Any) -> R:
        # Inside another program it is inlined: only an outermost one may carry options.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((panel, arguments))):
            return program(spec, panel, *arguments)
        code_space.make_room()
        if (compilers := _compilers.get()) is None:
            return jitted(program)(spec, panel, *arguments)
        traced = jitted(program).trace(spec, panel, *arguments)
        compilers.submit(in_float64(traced.lower().compile))
        return traced.out_info

    return call
