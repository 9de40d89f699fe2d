"""A study's folder: its definition, and a log with one line of JSON for each finished instance."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from mdpsolve._core.archive import check_format
from mdpsolve._core.errors import InputError
from mdpsolve._core.files import about, read_text, write_text
from mdpsolve.validation.study.definition import Definition
from mdpsolve.validation.study.task import VERSION, Record

FORMAT = "mdpsolve-study"
MANIFEST, _LOG, _LOCK = "study.json", "records.jsonl", ".lock"


def _line(record: Record) -> str:
    return json.dumps(record, allow_nan=False) + "\n"


class Folder:
    """The records so far, by index. A later record replaces an earlier one."""

    def __init__(self, path: Path, definition: Definition) -> None:
        self._log, self.records = path / _LOG, dict[int, Record]()
        needed = {f"cost:{name}" for name in definition.all_policies} | {"certified"}
        # Whatever follows the last line end is a record cut off by a crash, and is done again.
        lines = self._log.read_bytes().split(b"\n")[:-1] if self._log.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                if record["version"] != VERSION or not (record["error"] or needed <= record.keys()):
                    raise ValueError
                self.records[int(record["index"])] = record
            except (KeyError, TypeError, ValueError):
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


def check_folder(path: Path, definition: Definition) -> None:
    """Refuse a folder that holds another study, or something else."""
    if not (path / MANIFEST).exists():
        if path.exists() and any(
            not item.name.startswith((".", "instance-")) for item in path.iterdir()
        ):
            raise InputError("the folder holds files that are not a study's; choose an empty one")
        return
    try:
        stored = check_format(
            dict(json.loads(read_text(path / MANIFEST))), FORMAT, VERSION, "a study's folder"
        )["definition"]
        different = [key for key, value in definition.identity().items() if stored[key] != value]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{MANIFEST} is damaged") from None
    if different:
        raise InputError(
            f"the folder holds a different study (its {', '.join(different)} differ); choose another"
        )


@contextlib.contextmanager
def open_folder(path: Path, definition: Definition) -> Iterator[Folder]:
    """Create or resume a folder, which no other run may use meanwhile."""
    with about(path):
        check_folder(path, definition)
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise InputError("another run is using this folder") from None
        with lock:
            check_folder(path, definition)
            identity = definition.identity()
            if not (path / MANIFEST).exists():
                manifest = {"format": FORMAT, "version": VERSION, "definition": identity}
                write_text(path / MANIFEST, json.dumps(manifest, indent=1) + "\n")
            folder = Folder(path, definition)
            yield folder
            folder.tidy()
