"""Running a study, or the rest of one."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpsolve._core.budget import Budget, Stop, checked
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance, whole
from mdpsolve._core.files import PathLike
from mdpsolve._core.notebook import html_table
from mdpsolve.validation.study import workers as runners
from mdpsolve.validation.study.definition import MAX_INSTANCES
from mdpsolve.validation.study.folder import open_folder
from mdpsolve.validation.study.report import grid, write_report
from mdpsolve.validation.study.study_file import Study, contents
from mdpsolve.validation.study.tables import StudyTable, build_tables


@dataclass(frozen=True)
class StudyResult:
    """The tables over the ``instances`` that finished. ``failed`` lists those with an error."""

    instances: int
    failed: tuple[int, ...]
    stop: Stop | None
    seconds: float
    tables: tuple[StudyTable, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The result, as the command line's ``--json`` prints it."""
        return dataclasses.asdict(self)

    def _repr_html_(self) -> str:
        return "".join(
            html_table([], [table.title]) + html_table(grid(table)) for table in self.tables
        )


def run_study(
    study: Study,
    out: PathLike,
    *,
    instances: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> StudyResult:
    """Run the first ``instances`` that the folder ``out`` lacks, and write the tables there.

    ``workers`` is a number of local processes, by default one a core; a script that uses more than
    one needs the usual ``if __name__ == "__main__"`` guard. ``scheduler`` is a Dask address instead.
    Instances that failed before are tried again.
    """
    instance(study, Study, "study")
    (definition, published), budget = contents(study), Budget(cancel=cancel)
    count = study.instances if instances is None else whole(instances, "instances", 1)
    if count > MAX_INSTANCES:
        raise InputError(f"instances must be at most {MAX_INSTANCES:,}")
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, not both")
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    processes, stop = cores if workers is None else whole(workers, "workers", 1), None
    with open_folder(Path(out), definition) as folder:
        missing = [i for i in range(count) if i not in folder.records or folder.records[i]["error"]]
        source = (
            runners.local(definition, missing, processes)
            if scheduler is None
            else runners.cluster(definition, missing, scheduler)
        )
        left, first = len(missing), 0.0
        if progress is not None and scheduler is not None:
            progress(f"waiting for a first result; {scheduler} needs at least one worker")
        with contextlib.closing(source):
            for record in source:
                if record is not None:
                    folder.add(record)
                    # The first record has waited for compilation, so the pace is taken after it.
                    left, first = left - 1, first or budget.seconds
                    if progress is not None:
                        pace = (budget.seconds - first) / max(len(missing) - left - 1, 1)
                        progress(
                            f"{count - left:,} of {count:,} instances, {left * pace / 60:.1f} min left"
                        )
                if left and (stop := budget.exhausted()):
                    break
        records = [folder.records[index] for index in range(count) if index in folder.records]
        finished = [record for record in records if not record["error"]]
        tables = build_tables(definition, finished, published)
        write_report(Path(out), definition, finished, tables)
    failed = tuple(record["index"] for record in records if record["error"])
    return checked(
        StudyResult(len(finished), failed, stop, budget.seconds, tables), stop, allow_partial
    )
