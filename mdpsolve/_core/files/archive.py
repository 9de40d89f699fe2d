"""NumPy ``.npz`` archives with a versioned JSON header, read without trusting them."""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import (
    MAX_TEXT_BYTES,
    PathLike,
    about,
    atomic,
    is_spreadsheet,
    keep_reading,
)

#: Deflate cannot do better than about this.
MAX_COMPRESSION = 1040
#: A large header may be compressed this much. Parsed, it takes up to the second multiple of memory.
HEADER_COMPRESSION, BYTES_PER_HEADER_BYTE = 50, 30
#: The name of a zip file's first member lies within so many bytes.
_FIRST_NAME_BYTES = 100
#: The clock is looked at before an array of this size, so a small file is never cut off.
_LONG_ARRAY_BYTES = 100_000
_CONTENTS = {
    "mdpsolve-mdp": "an MDP or its solution",
    "mdpsolve-result": "a network's result",
    "mdpsolve-event-result": "an event model's result",
    "mdpsolve-recommendation": "a recommended policy",
}


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write ``arrays``, and ``header`` as the bytes of JSON text in the array ``header``."""
    text = json.dumps({"format": kind, "version": version, **header}, allow_nan=False)
    with atomic(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)


def is_archive(path: PathLike) -> bool:
    """Whether a file begins as an archive does, and is not a workbook."""
    if not os.path.isfile(path):
        return False  # looking into a pipe would use up its first bytes
    with about(path), open(path, "rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        return not (is_spreadsheet(path) and b".npy" not in file.read(_FIRST_NAME_BYTES))


class Archive:
    """An open archive. No array is allocated before its size is checked against the file."""

    def __init__(self, source: zipfile.ZipFile, size: int, budget: Budget) -> None:
        self._source, self._size, self._budget = source, size, budget
        members = source.infolist()
        self.names = {member.filename.removesuffix(".npy") for member in members}
        for member in members:
            ratio = 1 if member.compress_type == zipfile.ZIP_STORED else MAX_COMPRESSION
            if member.compress_size > size or member.file_size > ratio * member.compress_size:
                raise InputError(f"the file is damaged: {member.filename!r} claims an absurd size")
        self.unpacked_size = sum(member.file_size for member in members)
        budget.require_memory(self.unpacked_size, "reading the file")

    def array(self, name: str, kinds: str, axes: int) -> NDArray[Any]:
        """An array whose type is one of NumPy's ``kinds``, with that many ``axes``."""
        if name not in self.names:
            raise InputError(f"the array {name!r} is missing")
        member = self._source.getinfo(f"{name}.npy")
        if member.file_size > _LONG_ARRAY_BYTES:
            keep_reading(self._budget)
        with self._source.open(member) as file:
            first = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                file
            )
            if dtype.kind not in kinds or len(shape) != axes:
                raise InputError(
                    f"the array {name!r} has the wrong type ({dtype}) or shape {shape}"
                )
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise InputError(f"the file is damaged: {name!r} does not hold its shape, {shape}")
            file.seek(0)
            array = npy.read_array(file, allow_pickle=False)
        return np.asarray(array, dtype.newbyteorder("="), order="C")

    def header(self) -> dict[str, Any]:
        """The header, or nothing if this is not one of our archives."""
        if "header" not in self.names:
            return {}
        length = self._source.getinfo("header.npy").file_size
        if length > max(MAX_TEXT_BYTES, HEADER_COMPRESSION * self._size):
            raise InputError(
                f"its header unpacks to more than the limit of {HEADER_COMPRESSION} times the file's size"
            )
        self._budget.require_memory(BYTES_PER_HEADER_BYTE * length, "reading the file")
        header = json.loads(self.array("header", "u", 1).tobytes())
        return header if isinstance(header, dict) else {}


def check_version(version: object, newest: int) -> None:
    """Refuse a file from a later release."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"its format version is {version!r}, and this mdpsolve reads versions up to {newest}; "
            "upgrade mdpsolve"
        )


def check_format(header: dict[str, Any], kind: str, newest: int, what: str) -> dict[str, Any]:
    """The header without its format and version, once those are found to be readable."""
    if (found := header.get("format")) != kind:
        other = _CONTENTS.get(str(found))
        raise InputError(f"this is {other}, and not {what}" if other else f"this is not {what}")
    check_version(header.get("version"), newest)
    return {key: value for key, value in header.items() if key not in ("format", "version")}


@contextlib.contextmanager
def open_archive(path: PathLike, what: str, budget: Budget | None = None) -> Iterator[Archive]:
    """Open an archive. Any damage found while reading it becomes an `InputError`."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError)
    with about(path), open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as source:
                yield Archive(source, file.seek(0, 2), budget or Budget())
        except InputError:
            raise
        except (*damage, SyntaxError, tokenize.TokenError) as error:
            raise InputError(
                f"this is not {what}, or it is damaged or cut short ({error})"
            ) from None


def format_of(path: PathLike) -> str | None:
    """The format that an archive states. Any fault in it is left for a reader to name."""
    try:
        with open_archive(path, "an archive") as archive:
            return archive.header().get("format")
    except InputError:
        return None
