"""Reading text as people save it, and writing files without ever leaving half of one."""

import codecs
import contextlib
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.packed import open_unpacked

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 4_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@contextlib.contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Name ``path`` in every input error raised inside, and treat a failed file call as one."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None


def unicode_encoding(start: bytes) -> str:
    """The form of Unicode that a file's first four bytes suggest."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


@contextlib.contextmanager
def open_text(path: PathLike) -> Iterator[IO[str]]:
    """Open UTF-8, UTF-16 or UTF-32, with any line ends. A legacy code page is not guessed at."""
    with open_unpacked(path) as file:
        start = file.peek(4)[:4]
        if start == b"PK\x03\x04":
            raise InputError("this is an archive, such as a saved result, and not a text file")
        try:
            yield io.TextIOWrapper(file, unicode_encoding(start))
        except UnicodeDecodeError as error:
            line = error.object[: error.start].count(b"\n") + 1
            where = (
                f"line {line}" if file.seekable() and file.tell() <= len(error.object) + 4 else "it"
            )
            raise InputError(f"{where} is not valid Unicode; save the file as UTF-8") from None


def read_text(path: PathLike) -> str:
    """Read a small text file. See `open_text`."""
    with open_text(path) as file:
        text = file.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_TEXT_BYTES // 10**6} MB")
    return text.lstrip("\ufeff").rstrip("\x1a")


def is_spreadsheet(path: PathLike) -> bool:
    """Whether a file is named as a spreadsheet is, perhaps with a sheet after a colon."""
    return bool(re.search(r"(?i)\.(csv|tsv|ods|xls[xmb]?(:[^/\\]+)?)$", os.fspath(path)))


def storm_format(path: PathLike) -> str | None:
    """``"drn"`` or ``"umb"``, if a file is named as one of those, compressed or not."""
    match = re.search(r"(?i)\.(drn|umb)(\.(gz|xz|bz2))?$", os.fspath(path))
    return match[1].lower() if match else None


def check_writable(path: PathLike, *inputs: PathLike) -> None:
    """Refuse an output that cannot be written, or would replace an input, before any work."""
    target = Path(path)
    with about(path):
        if target.is_dir():
            raise InputError("is a folder; give a file name")
        if target.exists() and any(Path(x).exists() and target.samefile(x) for x in inputs):
            raise InputError("is an input of this command; choose another name for the output")
        if not target.parent.is_dir():
            raise InputError("its folder does not exist")
        places = [target.resolve().parent]
        if target.is_file():
            places.append(target)
        elif target.exists():  # a device or a pipe is written in place
            places = [target]
        if not all(os.access(place, os.W_OK) for place in places):
            raise InputError("permission denied")


def keep_reading(budget: Budget, what: str = "the file") -> None:
    """Raise if a long read must stop. Unlike a solve, it has no partial result to give."""
    stop = budget.exhausted()
    if stop == "interrupted":
        raise KeyboardInterrupt
    if stop is not None:
        raise InputError(f"the time limit ran out while {what} was read; allow more time")


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` only once it is whole and on the disk."""
    with about(path):
        if Path(path).exists() and not Path(path).is_file():
            with open(path, "wb") as device:  # a pipe or device must not be replaced
                yield device
            return
        target = Path(path).resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
        try:
            with open(draft, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8, atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def cell_text(text: str) -> str:
    """Text for a CSV cell. A leading apostrophe keeps a spreadsheet from running it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
