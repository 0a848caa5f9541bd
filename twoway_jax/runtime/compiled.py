"""How the package's programs are compiled and called."""

import gc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax

from twoway_jax.runtime import executables, memory, progress, xla
from twoway_jax.runtime.executables import Executable, Leaf, ProgramCall
from twoway_jax.runtime.xla import Effort

P = ParamSpec("P")
R = TypeVar("R")

# Up to here, optimising a program takes longer than a hundred runs of it would gain.
MOST_CELLS_TO_COMPILE_QUICKLY = 2**15
_FITS_TO_REPAY_COMPILING = 100
_MOST_PROGRAMS = 2_000

_settings: Any = jax.config
_is_ahead = ContextVar("is_ahead", default=False)
_are_many: ContextVar[bool] = ContextVar("are_many", default=False)
_executables: dict[ProgramCall, Executable] = {}
_code: dict[ProgramCall, Any] = {}
padded_rows_run: Counter[tuple[Any, ...]] = Counter()  # by kind of fit, in programs that other panels share
_need_defaults: set[ProgramCall] = set()  # sharded calls that XLA cannot compile under the package's options


def computed_once(values: R) -> R:
    """Compute an array once. Left alone, XLA repeats cheap work in each consumer, even a group's work in each row."""
    return jax.lax.optimization_barrier(values)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run an entry point in double precision, without touching the caller's setting, and show a long wait."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        xla.check_not_forked()
        with jax.enable_x64(True), progress.waiting(kwargs.get("progress")):  # type: ignore[arg-type]
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Within it, a call starts its program compiling on another thread, and returns only its results' shapes.

    A later real call waits for that compilation, and reports any error in it.
    """
    token = _is_ahead.set(True)
    try:
        yield
    finally:
        _is_ahead.reset(token)


@contextmanager
def many_fits(count: int) -> Iterator[None]:
    """Around so many fits of one shape. If they repay it, small panels get optimised programs of their own shape."""
    token = _are_many.set(_are_many.get() or count >= _FITS_TO_REPAY_COMPILING)
    try:
        yield
    finally:
        _are_many.reset(token)


def forget_programs() -> None:
    """Let go of all compiled code. Whatever is needed again is loaded or compiled again."""
    _executables.clear()
    _code.clear()
    _need_defaults.clear()
    jax.clear_caches()
    gc.collect()


def _make_room() -> None:
    if len(_executables) > _MOST_PROGRAMS or memory.is_crowded():
        forget_programs()


@cache
def _jitted(program: Callable[..., Any], effort: Effort | None, largest: int = 0) -> Any:
    """For sharded arrays and for accelerators, whose programs are not kept on disk. None is XLA's defaults."""

    @wraps(program)
    def traced(*arguments: Any) -> Any:
        _make_room()
        return program(*arguments)

    return jax.jit(traced, static_argnums=0, compiler_options=effort and xla.options(effort, largest))


def _run_jitted(call: ProgramCall, arguments: tuple[Any, ...]) -> Any:
    if call not in _need_defaults:
        jitted = _jitted(call.function, call.effort, call.largest)
        try:
            return jitted(call.spec, *arguments)
        except jax.errors.JaxRuntimeError:
            # A program that failed as it ran, as when a host is lost, must not run again.
            if not xla.options(call.effort) or xla.compiles(jitted.lower(call.spec, *arguments)):
                raise
        _need_defaults.add(call)
    return _jitted(call.function, None)(call.spec, *arguments)


def _are_traced(leaves: list[Any]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _on_one_cpu(leaves: list[Any]) -> bool:
    if jax.default_backend() != "cpu" or _settings.jax_default_device is not None or _settings.jax_disable_jit:
        return False
    shardings = (leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array))
    # Newer versions of JAX have a function for this, and deprecate the class.
    is_single = getattr(jax.sharding, "is_single_device_sharding", None) or (
        lambda one: isinstance(one, jax.sharding.SingleDeviceSharding)
    )
    return jax.process_count() == 1 and all(map(is_single, shardings))


def is_plain(arrays: Any) -> bool:
    """Whether the arrays are neither being traced, nor sharded, nor on an accelerator, nor part of `many_fits`."""
    leaves = jax.tree.leaves(arrays)
    return not _are_many.get() and not _are_traced(leaves) and _on_one_cpu(leaves)


def _signature(leaf: Any) -> Leaf:
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype, leaf.weak_type  # type: ignore[union-attr]
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _run(call: ProgramCall, leaves: list[Any]) -> Any:
    if (executable := _executables.get(call)) is None:
        _make_room()
        executable = _executables[call] = executables.find(call)
    if _is_ahead.get():
        return executable.result_shapes
    if (code := _code.get(call)) is None:
        try:
            with progress.stage(progress.COMPILING):
                code = _code[call] = executable.get_code()
        except Exception:
            _executables.pop(call, None)  # the next call tries again, as it should once memory is free
            raise
    return executable.entry.structure.unflatten(code(*leaves))


def _effort_for(data: Any) -> Effort:
    """It depends on shapes alone, so a result never depends on what has run before."""
    # In a panel, the effects of all sides but the longest make a dense square.
    if hasattr(data, "layout") and hasattr(data, "y"):
        n_cells = max(data.y.size, sum(map(data.layout.size, data.layout.sides[1:])) ** 2)
    else:
        n_cells = max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(data)), default=0)
    return Effort.FULL if _are_many.get() or n_cells > MOST_CELLS_TO_COMPILE_QUICKLY else Effort.QUICK


def _compiled(function: Callable[..., R], effort_for: Callable[[Any], Effort]) -> Callable[..., R]:
    @wraps(function)
    def call(spec: Any, *arguments: Any) -> R:
        leaves, structure = jax.tree.flatten(arguments)
        # Inside another program it is inlined: only an outermost one may carry options.
        if _are_traced(leaves):
            return function(spec, *arguments)
        effort = effort_for(arguments[0])
        described = ProgramCall(
            function, spec, structure, tuple(map(_signature, leaves)), effort, _settings.jax_enable_x64
        )
        if _on_one_cpu(leaves):
            return _run(described, leaves)
        with xla.embedding_constants():
            if not _is_ahead.get():
                return _run_jitted(described, arguments)
            lowered = _jitted(function, effort, described.largest).lower(spec, *arguments)
        xla.in_background(jax.enable_x64(described.in_float64)(lowered.compile))
        return lowered.out_info

    return call


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """Compile `function(spec, data, *arrays)`, whose first argument is hashable and fixed in the program.

    `data` is a panel or any other tree of arrays. The function must depend on nothing but its arguments and the source.
    """
    return _compiled(function, _effort_for)


def compiled_for_long_runs(function: Callable[..., R]) -> Callable[..., R]:
    """Like `compiled`, for a program that repays optimising however small its panel is."""
    return _compiled(function, lambda _: Effort.FULL)
