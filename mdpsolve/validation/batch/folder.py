"""A job's folder: its definition, and a log with one line of JSON for each finished task."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import check_format
from mdpsolve._core.files.disk import about, read_text, write_text
from mdpsolve.validation.batch.job import VERSION, Job, Record

_LOG, _LOCK = "records.jsonl", ".lock"


def _line(record: Record) -> str:
    return json.dumps(record, allow_nan=False) + "\n"


class Folder:
    """The records so far, by index. A later record replaces an earlier one."""

    def __init__(self, path: Path, needed: frozenset[str]) -> None:
        self._log, self.records = path / _LOG, dict[int, Record]()
        # Whatever follows the last line end is a record cut off by a crash, and is done again.
        lines = self._log.read_bytes().split(b"\n")[:-1] if self._log.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                if record["version"] != VERSION or not (record["error"] or needed <= record.keys()):
                    raise ValueError
                self.records[int(record["index"])] = record
            except (ArithmeticError, KeyError, RecursionError, TypeError, ValueError):
                if line.strip():
                    raise InputError(
                        f"{_LOG}: line {number} is damaged; delete it to have it redone"
                    ) from None
        self.tidy()

    def add(self, record: Record) -> None:
        """Append a record, and see it onto the disk."""
        with open(self._log, "ab") as file:
            file.write(_line(record).encode())
            file.flush()
            os.fsync(file.fileno())
        self.records[record["index"]] = record

    def tidy(self) -> None:
        """Rewrite the log in order of index, with one line for each."""
        write_text(self._log, "".join(_line(self.records[index]) for index in sorted(self.records)))


def manifest(path: Path, kind: str) -> Path:
    """The file that says which job a folder holds."""
    return path / f"{kind}.json"


def check_folder(
    path: Path, kind: str, identity: dict[str, Any], aliases: dict[str, Any] | None = None
) -> None:
    """Refuse a folder that holds another job, or something else."""
    if not (file := manifest(path, kind)).exists():
        if path.exists() and any(
            not item.name.startswith((".", "instance-")) for item in path.iterdir()
        ):
            raise InputError(f"the folder holds files that are not a {kind}'s; choose an empty one")
        return
    try:
        header = dict(json.loads(read_text(file)))
        stored = check_format(header, f"mdpsolve-{kind}", VERSION, f"a {kind}'s folder")
        found, other = stored["definition"], identity | (aliases or {})
        different = [key for key in identity if found.get(key) not in (identity[key], other[key])]
    except InputError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"{file.name} is damaged") from None
    if different:
        verb = "differ" if len(different) > 1 or different[0].endswith("s") else "differs"
        raise InputError(
            f"the folder holds a different {kind} (its {', '.join(different)} {verb}); "
            "choose another"
        )


@contextlib.contextmanager
def open_folder(path: Path, job: Job) -> Iterator[Folder]:
    """Create or resume a folder, which no other run may use meanwhile."""
    with about(path):
        check_folder(path, job.kind, job.identity, job.aliases)
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise InputError("another run is using this folder") from None
        with lock:
            check_folder(path, job.kind, job.identity, job.aliases)
            if not (file := manifest(path, job.kind)).exists():
                header = {"format": f"mdpsolve-{job.kind}", "version": VERSION}
                write_text(file, json.dumps(header | {"definition": job.identity}, indent=1) + "\n")
            folder = Folder(path, job.fields)
            yield folder
            folder.tidy()
