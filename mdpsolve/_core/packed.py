"""Reading a file that may be compressed."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any

from mdpsolve._core.errors import InputError

#: A compressed file may unpack to so many times its size, or to the second number of bytes.
MAX_UNPACKING, ALWAYS_UNPACKED = 1000, 1_000_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open, b"BZh": bz2.open}


class _Unpacking(io.RawIOBase):
    def __init__(self, source: Any, packed_size: int) -> None:
        self._source = source
        self._left = max(MAX_UNPACKING * packed_size, ALWAYS_UNPACKED) if packed_size else 2**63

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count: int = self._source.readinto(buffer)
        except (EOFError, OSError, lzma.LZMAError, zlib.error):
            raise InputError("the compressed file is damaged or cut short") from None
        self._left -= count
        if self._left < 0:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_UNPACKING:,} times its size; "
                "unpack it first"
            )
        return count


@contextlib.contextmanager
def open_unpacked(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """A file's bytes, unpacked if it begins as gzip, xz or bzip2 does."""
    with open(path, "rb") as file:
        opener = next((f for mark, f in _OPENERS.items() if file.peek(6).startswith(mark)), None)
        if opener is None:
            yield file
            return
        with opener(file) as source:
            yield io.BufferedReader(_Unpacking(source, os.fstat(file.fileno()).st_size))
