"""The numbers and strings of an R file, in its binary and its ASCII spelling."""

import codecs
import struct
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)


class _Tokens:
    """A place in a file's bytes or lines, which moves on as they are read."""

    def __init__(self, content: Any, start: int) -> None:
        self._content, self._position = content, start

    def take(self, count: int) -> Any:
        self._position += count
        if count < 0 or self._position > len(self._content):
            raise EOFError("the file ends within a vector")
        return self._content[self._position - count : self._position]


class BinaryTokens(_Tokens):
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


class AsciiTokens(_Tokens):
    """One value a line."""

    def integer(self) -> int:
        return int(self.integers(1)[0])

    def integers(self, count: int) -> np.ndarray:
        return np.array([NA_INTEGER if line == b"NA" else int(line) for line in self.take(count)], dtype=np.int32)

    def doubles(self, count: int) -> np.ndarray:
        words = (line.decode().replace("NA", "nan") for line in self.take(count))
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words], dtype=np.float64)

    def string(self, length: int) -> bytes:
        escaped = self.take(1)[0].replace(b"\\\\", b"\\134").replace(b"\\?", b"?")
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")
