"""Reading a file that may be compressed, or in a tar archive."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import tarfile
import zlib
from collections.abc import Generator, Iterator
from typing import Any

from mdpsolve._core.errors import InputError

#: A compressed file may unpack to so many times its size, or to the second number of bytes.
MAX_UNPACKING, ALWAYS_UNPACKED = 1000, 1_000_000
#: The most files in a tar archive.
MAX_MEMBERS = 10_000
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
        except (EOFError, OSError, lzma.LZMAError, tarfile.TarError, zlib.error):
            raise InputError("the compressed file is damaged or cut short") from None
        self._left -= count
        if self._left < 0:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_UNPACKING:,} times its size; "
                "unpack it first"
            )
        return count


@contextlib.contextmanager
def _decompressed(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    with open(path, "rb") as file:
        opener = next((f for mark, f in _OPENERS.items() if file.peek(6).startswith(mark)), None)
        if opener is None:
            yield file
            return
        with opener(file) as source:
            yield io.BufferedReader(_Unpacking(source, os.fstat(file.fileno()).st_size))


def _members(file: io.BufferedReader) -> Generator[tuple[str, io.BufferedReader], None, None]:
    try:
        with tarfile.open(fileobj=file, mode="r|") as archive:
            for count, member in enumerate(archive):
                if count == MAX_MEMBERS:
                    raise InputError(f"it holds more than the limit of {MAX_MEMBERS:,} files")
                name = member.name.removeprefix("./").lstrip("/")
                if member.isdir() or os.path.basename(name).startswith("._"):  # macOS adds these
                    continue
                if not member.isreg() or member.issparse():
                    raise InputError(f"{name!r} in it is a link, or otherwise not a plain file")
                yield name, io.BufferedReader(_Unpacking(archive.extractfile(member), 0))
            # The library takes a missing or damaged header for the end, which is really all zeros.
            rest: Any = archive.fileobj
            whole = rest.tell() >= archive.offset + tarfile.BLOCKSIZE
            while whole and (block := rest.read(tarfile.RECORDSIZE)):
                whole = not any(block)
            if not whole:
                raise tarfile.ReadError("its end is missing")
    except tarfile.TarError as error:
        raise InputError(f"this is not a tar archive, or it is cut short ({error})") from None


def tar_members(path: str | os.PathLike[str]) -> Iterator[tuple[str, io.BufferedReader]]:
    """The name and the bytes of each file in a tar archive. Nothing is written to the disk."""
    with _decompressed(path) as file:
        yield from _members(file)


@contextlib.contextmanager
def open_unpacked(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """A file's bytes, out of gzip, xz or bzip2, and out of a tar of one file, as Storm packs it."""
    with _decompressed(path) as file:
        if not file.peek(tarfile.BLOCKSIZE)[257:].startswith((b"ustar\0", b"ustar  \0")):
            yield file
            return
        with contextlib.closing(_members(file)) as members:
            if (first := next(members, None)) is None:
                raise InputError("this is a tar archive with no file in it")
            if first[0] == "index.json":
                raise InputError("this looks like a UMB file, whose name must end in .umb")
            yield first[1]
            if next(members, None) is not None:
                raise InputError("this is a tar archive of several files; unpack it first")
