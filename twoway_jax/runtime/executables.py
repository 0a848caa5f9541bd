"""Get a call's machine code: from the disk with no tracing, from the disk after tracing, or from the compiler.

The disk has two kinds of entry. Machine code is filed under the lowered program. An index entry to it is filed under a
description of the call, and is what spares the tracing; a call that involves a user's code gets none.
"""

import hashlib
import math
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from twoway_jax.runtime import disk, keys, progress, xla

# In a lowered program, a constant that lists its elements: its sizes, and the first letter of its type.
_ARRAY_CONSTANT = re.compile(r'constant dense<["\[][^>]*> : tensor<([\dx]+)x([a-z])')
_MOST_OWN_INTEGERS = 8
_CALL_TO_PYTHON = re.compile(r"custom_call @\w*callback")  # as `jax.debug.print` makes; it lives only in this process

Leaf = tuple[tuple[int, ...], Any, bool]  # an array's shape and type, and whether the type is weak


class ProgramCall(NamedTuple):
    """All that tells one program from another within a process."""

    function: Callable[..., Any]
    spec: Any
    structure: Any  # of the other arguments
    leaves: tuple[Leaf, ...]
    effort: xla.Effort
    in_float64: bool

    @property
    def largest(self) -> int:
        """How many values the largest argument holds."""
        return max((math.prod(shape) for shape, _, _ in self.leaves), default=0)


class IndexEntry(NamedTuple):
    """Where a call's machine code is filed, and what its results look like."""

    code_key: str
    structure: Any  # of the results
    leaves: list[Leaf]


@dataclass(frozen=True)
class Executable:
    """A function from the arguments' leaves to the results'. Its code may still be on its way."""

    entry: IndexEntry
    get_code: Callable[[], Any]

    @property
    def result_shapes(self) -> Any:
        """The results as shapes without values."""
        return self.entry.structure.unflatten(_shapes(self.entry.leaves))


def _shapes(leaves: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in leaves]


def _masked(content: bytes, description: str) -> bytes:
    """Results can be labelled with the names of a user's columns. Only the same call can read them back."""
    mask = hashlib.shake_256(description.encode()).digest(len(content))
    return (int.from_bytes(content) ^ int.from_bytes(mask)).to_bytes(len(content))


def _holds_an_array(text: str) -> bool:
    """Whether a user's function may have closed over data, which the code would then contain."""
    return any(
        kind == "f" or math.prod(map(int, sizes.split("x"))) > _MOST_OWN_INTEGERS
        for sizes, kind in _ARRAY_CONSTANT.findall(text)
    )


def _may_be_kept(text: str, is_own: bool) -> bool:
    if _CALL_TO_PYTHON.search(text) or xla.has_hidden_constants(text):
        return False
    return is_own or not _holds_an_array(text)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Loaded code would jump to nowhere without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _loaded(content: bytes | None) -> Any:
    if content is None:
        return None
    if b"lapack_" in content:
        _link_lapack()
    with suppress(Exception):  # whatever is wrong with an entry, compiling replaces it
        code, arguments, results = pickle.loads(content)
        return serialize_executable.deserialize_and_load(code, arguments, results, execution_devices=jax.devices()[:1])
    return None


def _load_or_compile(lowered: Any, options: dict[str, Any], folder: disk.Folder | None, key: str) -> Any:
    if folder is None:
        return xla.with_fallback(lowered.compile, options)
    if (code := _loaded(folder.read(key))) is not None:
        return code
    # What JAX's own cache serves would be saved without its code.
    code = xla.with_fallback(lambda chosen: lowered.compile(xla.unheard_of(chosen)), options)
    with suppress(ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        folder.write(key, pickle.dumps(serialize_executable.serialize(code)))
    return code


def _lower(call: ProgramCall) -> tuple[Any, str, IndexEntry]:
    """Flat arguments and results keep the names of a user's columns out of the code."""
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(call.function(call.spec, *call.structure.unflatten(leaves)))
        structures.append(structure)
        return results

    flat.__name__ = flat.__qualname__ = call.function.__name__
    with xla.embedding_constants():
        traced = jax.jit(flat, keep_unused=True).trace(*_shapes(call.leaves))
        lowered = traced.lower()
    results = [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in traced.out_info]
    text = lowered.as_text()
    key = keys.digest(keys.compiler(), keys.settings(), xla.WANTED[call.effort], call.leaves, results, text)
    return lowered, text, IndexEntry(key, structures[0], results)


def _description(call: ProgramCall) -> str | None:
    try:
        fixed = keys.describe([call.function, call.spec, call.structure])
    except (keys.Foreign, RecursionError):
        return None
    return keys.digest(keys.compiler(), keys.tracer(), keys.settings(), xla.WANTED[call.effort], call.leaves, fixed)


def _look_up(folder: disk.Folder, description: str) -> Executable | None:
    if (content := folder.read(keys.digest(description))) is None:
        return None
    entry = pickle.loads(_masked(content, description))
    code = _loaded(folder.read(entry.code_key))
    return None if code is None else Executable(entry, lambda: code)


def find(call: ProgramCall) -> Executable:
    """A call's machine code, from the disk if it is there. Any compiling goes on after this returns."""
    folder = disk.usable_folder()
    description = None if folder is None else _description(call)
    if folder is not None and description is not None and (found := _look_up(folder, description)):
        return found
    with progress.stage(progress.COMPILING):
        lowered, text, entry = _lower(call)
    if not _may_be_kept(text, is_own=description is not None):
        folder = None
    # A module that was imported late may be newer than the source that the description names.
    if folder is not None and description is not None and keys.source_digest() == keys.IMPORTED_SOURCE:
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            folder.write(keys.digest(description), _masked(pickle.dumps(entry), description))
    get_code = partial(_load_or_compile, lowered, xla.options(call.effort, call.largest), folder, entry.code_key)
    return Executable(entry, xla.in_background(jax.enable_x64(call.in_float64)(get_code)))
