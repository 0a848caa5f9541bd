"""Walk R's serialization format ("R Internals", section 1.8), keeping vectors and lists and passing over the rest.

A workspace has no index, so a data frame is reached only through every model, function and environment before it. The
Python libraries for R files stop at some of those, such as a raw vector or an argument that was never evaluated.
"""

import codecs
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from twoway_jax.errors import TwowayError
from twoway_jax.reading.labels import windows_text

_NA_INTEGER = -(2**31)
SIGNATURE = re.compile(rb"(?:RD[XAB][23]\r?\n)?(?:([XB])\n(?=[\0\2\3]\0\0[\0\2\3])|A\r?\n(?=[23]\r?\n[0-9]{6}\r?\n))")


class _Tokens:
    """A place in a file's bytes or lines, which moves on as they are read."""

    def __init__(self, content: Any, start: int) -> None:
        self._content, self._position = content, start

    def take(self, count: int) -> Any:
        self._position += count
        if count < 0 or self._position > len(self._content):
            raise EOFError("the file ends within a vector")
        return self._content[self._position - count : self._position]


class _BinaryTokens(_Tokens):
    """The numbers and strings of a binary R file, read in order."""

    string = _Tokens.take

    def __init__(self, content: bytes, start: int, byte_order: str) -> None:
        super().__init__(content, start)
        self._order, self._integer = byte_order, struct.Struct(f"{byte_order}i").unpack_from

    def integer(self) -> int:
        self._position += 4
        return self._integer(self._content, self._position - 4)[0]

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self.take(4 * count), f"{self._order}i4").astype(np.int32)

    def doubles(self, count: int) -> np.ndarray:
        return np.frombuffer(self.take(8 * count), f"{self._order}f8").astype(np.float64)


class _AsciiTokens(_Tokens):
    """One value a line."""

    def integer(self) -> int:
        return int(self.integers(1)[0])

    def integers(self, count: int) -> np.ndarray:
        return np.array([_NA_INTEGER if line == b"NA" else int(line) for line in self.take(count)], dtype=np.int32)

    def doubles(self, count: int) -> np.ndarray:
        words = (line.decode().replace("NA", "nan") for line in self.take(count))
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words], dtype=np.float64)

    def string(self, length: int) -> bytes:
        escaped = self.take(1)[0].replace(b"\\\\", b"\\134").replace(b"\\?", b"?")
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")


class Kind(IntEnum):
    """The codes by which R's format says what kind of object follows."""

    SYMBOL = 1
    PAIR = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    COMPACT = 238
    PAIR_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    REPEATED_CALL = 243
    FIRST_OF_REPEATED_CALLS = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_PAIRS = {Kind.PAIR, Kind.CLOSURE, Kind.PROMISE, Kind.CALL, Kind.DOTS}
_CONSTANTS = {Kind.BASE_ENVIRONMENT, Kind.EMPTY_ENVIRONMENT, *range(Kind.BASE_NAMESPACE, Kind.REFERENCE)}
_WITH_ATTRIBUTES = {Kind.PAIR_WITH_ATTRIBUTES, Kind.CALL_WITH_ATTRIBUTES}
_COMPILED_PAIRS = {Kind.PAIR, Kind.CALL, Kind.FIRST_OF_REPEATED_CALLS, *_WITH_ATTRIBUTES}
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass(frozen=True)
class RObject:
    """An R object, reduced to its values and its attributes."""

    values: Any = None  # an array, a list of RObject, a symbol's name, or None for what holds no data
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        values = self.attributes.get(name, RObject()).values
        return values.tolist() if isinstance(values, np.ndarray) else []

    def members(self) -> dict[str, "RObject"]:
        """The elements of a list by their names."""
        return dict(zip(self.attribute("names"), self.values, strict=False)) if isinstance(self.values, list) else {}


def _decoding(encoding: str) -> Callable[[bytes], str]:
    """Bytes that do not fit the encoding become surrogates: they matter only in the data frame that is chosen."""
    return partial(bytes.decode, encoding=encoding, errors="surrogateescape")


def _native_decoding(native: str, guess: Callable[[bytes], str]) -> Callable[[bytes], str]:
    """A file from before R 3.6 does not name its writer's encoding, and text read from elsewhere may not be in it."""
    with suppress(LookupError):
        if codecs.lookup(native).name not in ("utf-8", "ascii", "iso8859-1"):
            return _decoding(native)
    return guess


def parse(content: bytes, encoding: str | None, guess: Callable[[bytes], str]) -> RObject:
    """Return the object of an .rds file, or the named list of those in a workspace.

    `guess` decodes the text whose encoding neither the user nor the file settles.
    """
    start = SIGNATURE.match(content)
    if start is None:
        raise ValueError("it does not begin as R's files do")
    order = {b"X": ">", b"B": "<"}.get(start[1])
    tokens = (
        _BinaryTokens(content, start.end(), order) if order else _AsciiTokens(content[start.end() :].splitlines(), 0)
    )
    version = tokens.integers(3)[0]
    native = tokens.string(tokens.integer()).decode() if version == 3 else "utf-8"
    try:
        return _Walker(tokens, _decoding(encoding) if encoding else _native_decoding(native, guess)).item()
    except RecursionError:
        raise TwowayError("An object in it is nested too deeply: save the data frame alone, with saveRDS().") from None


class _Walker:
    def __init__(self, tokens: _BinaryTokens | _AsciiTokens, decode: Callable[[bytes], str]) -> None:
        self.tokens, self.decode = tokens, decode
        self.seen: list[RObject] = []  # symbols and environments, to which later items refer by number

    def item(self, flags: int | None = None) -> RObject:
        flags = self.tokens.integer() if flags is None else flags
        kind = Kind(flags & 0xFF)
        if kind in _CONSTANTS:
            return RObject()
        if kind in _PAIRS:
            return self._pairs(flags)
        match kind:
            case Kind.REFERENCE:
                return self.seen[(flags >> 8 or self.tokens.integer()) - 1]
            case Kind.SYMBOL:
                self.seen.append(RObject(self._string()))
                return self.seen[-1]
            case Kind.PERSISTENT | Kind.PACKAGE | Kind.NAMESPACE:
                self.tokens.integer()
                self.seen.append(RObject(self._values(Kind.CHARACTER)))
                return RObject()
            case Kind.ENVIRONMENT:
                self.tokens.integer()
                self.seen.append(RObject())
                self._skip(4)  # its parent, frame, hash table and attributes
                return RObject()
            case Kind.COMPACT:
                about, state = self.item(), self.item()
                return RObject(_expand(about.values[0].values, state), self.item().members())
        values = self._values(kind)
        return RObject(values, self.item().members() if flags & _HAS_ATTRIBUTES else {})

    def _values(self, kind: Kind) -> Any:
        tokens = self.tokens
        match kind:
            case Kind.LOGICAL | Kind.INTEGER:
                integers = tokens.integers(self._length())
                if (missing := integers == _NA_INTEGER).any():
                    return np.where(missing, np.nan, integers)
                return integers != 0 if kind == Kind.LOGICAL else integers
            case Kind.DOUBLE:
                return tokens.doubles(self._length())
            case Kind.COMPLEX:
                return tokens.doubles(2 * self._length()).view(np.complex128)
            case Kind.CHARACTER:
                return np.array([self._string() for _ in range(self._length())], dtype=object)
            case Kind.LIST | Kind.EXPRESSION:
                return [self.item() for _ in range(self._length())]
            case Kind.RAW:
                tokens.take(self._length())
            case Kind.SPECIAL | Kind.BUILTIN | Kind.STRING:
                if (length := tokens.integer()) >= 0:
                    tokens.string(length)
            case Kind.POINTER | Kind.WEAK_REFERENCE:
                self.seen.append(RObject())
                self._skip(2 if kind == Kind.POINTER else 0)
            case Kind.BYTECODE:
                tokens.integer()
                self._skip_bytecode()
        return None

    def _length(self) -> int:
        length = self.tokens.integer()
        return (self.tokens.integer() << 32) + self.tokens.integer() % 2**32 if length == -1 else length

    def _string(self) -> str | None:
        flags, length = self.tokens.integer(), self.tokens.integer()
        if flags & 0xFF != Kind.STRING:
            raise ValueError("a character vector holds something other than text")
        if length == -1:
            return None
        raw = self.tokens.string(length)
        if flags & _IS_LATIN1:  # by which R means Windows' superset of it
            return windows_text(raw)
        if flags & _IS_UTF8 or raw.isascii():
            with suppress(UnicodeDecodeError):  # readr and haven put this mark on whatever bytes they are given
                return raw.decode()
        return self.decode(raw)

    def _pairs(self, flags: int) -> RObject:
        """A chain of pairs as a named list. A loop, since a chain may be longer than Python's stack is deep."""
        values, names = [], []
        while flags & 0xFF in _PAIRS:
            self._skip(1 if flags & _HAS_ATTRIBUTES else 0)
            tag = self.item().values if flags & _HAS_TAG else None
            names.append(tag if isinstance(tag, str) else "")
            values.append(self.item())
            flags = self.tokens.integer()
        self.item(flags)
        return RObject(values, {"names": RObject(np.array(names, dtype=object))})

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _skip_bytecode(self) -> None:
        self._skip(1)
        for _ in range(self.tokens.integer()):
            if (kind := self.tokens.integer()) == Kind.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_compiled_constant(kind)

    def _skip_compiled_constant(self, kind: int) -> None:
        while kind in _COMPILED_PAIRS:
            if kind == Kind.FIRST_OF_REPEATED_CALLS:
                kind = int(self.tokens.integers(2)[1])
            self._skip(2 if kind in _WITH_ATTRIBUTES else 1)
            self._skip_compiled_constant(self.tokens.integer())
            kind = self.tokens.integer()
        if kind == Kind.REPEATED_CALL:
            self.tokens.integer()
        else:
            self._skip(1)


def _expand(form: str, state: RObject) -> Any:
    """Return the values of a vector that R keeps in short form, such as 1:100; None for a package's own form."""
    if form in ("compact_intseq", "compact_realseq"):
        length, first, step = state.values
        return (first + step * np.arange(int(length))).astype(np.int32 if form == "compact_intseq" else np.float64)
    if form == "deferred_string":  # as.character() of numbers
        numbers = state.values[0].values.tolist()
        return np.array([None if np.isnan(number) else _as_character(number) for number in numbers], dtype=object)
    if form.startswith("arrow::array_"):  # what R's arrow has read is saved as the plain vector
        return state.values
    return state.values[0].values if form.startswith("wrap_") else None


def _as_character(number: float) -> str:
    return f"{number:.0f}" if float(number).is_integer() else f"{number:.15g}"
