"""Running a study, or the rest of one."""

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
    """The tables of a study, from `run_study`.

    Attributes
    ----------
    instances : int
        The number of instances that finished. The tables are over these.
    failed : tuple of int
        The indices of the instances that ended in an error.
    stop : str or None
        Why the run ended early, or None if it did not.
    seconds : float
        The wall time taken.
    tables : tuple
        Each has a ``name``, a ``title`` and ``cells``. A cell has its ``row``, ``column``,
        number of ``instances``, ``value`` and 95% ``half_width``; and, where there is a figure
        to compare with, ``published``, ``published_half_width`` and whether it ``agrees``.

    Examples
    --------
    >>> import mdpsolve
    >>> with open("study.toml", "w") as file:
    ...     print('layout = "two-clusters"', file=file)
    ...     print('policies = ["1-stop"]', file=file)
    ...     print("instances = 2", file=file)
    ...     print("steps = 2000", file=file)
    ...     print("optimum = { max_demand_points = 0 }", file=file)
    >>> study = mdpsolve.Study.load("study.toml")
    >>> result = mdpsolve.run_study(study, "results", workers=1)
    >>> "improvement" in [table.name for table in result.tables]
    True
    """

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
    """Run a study's instances, and write its tables to a folder.

    Instances that the folder already holds are skipped, so a second call resumes the first.
    Instances that failed before are tried again.

    Parameters
    ----------
    study : Study
        What to run, from `Study.load`.
    out : str or path-like
        The folder for the records and the tables.
    instances : int, optional
        Run only the first so many instances. By default, the number in the study file.
    workers : int, optional
        The number of local processes; by default, one for each core. A script that uses more
        than one needs the usual ``if __name__ == "__main__"`` guard.
    scheduler : str, optional
        The address of a Dask scheduler, to use instead of local processes.
    progress : callable, optional
        Called with a line of text as each instance finishes.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early.
    allow_partial : bool, default False
        Return a result that falls short, instead of raising `ConvergenceError`. Its ``stop``
        then says why.

    Returns
    -------
    StudyResult
        The tables over the instances that finished.

    Raises
    ------
    InputError
        If both ``workers`` and ``scheduler`` are given, a count is invalid, or the folder
        belongs to another study.
    ConvergenceError
        If the run was cancelled. The error's ``result`` covers the instances so far.

    Examples
    --------
    >>> import mdpsolve
    >>> with open("study.toml", "w") as file:
    ...     print('layout = "two-clusters"', file=file)
    ...     print('policies = ["1-stop"]', file=file)
    ...     print("instances = 2", file=file)
    ...     print("steps = 2000", file=file)
    ...     print("optimum = { max_demand_points = 0 }", file=file)
    >>> study = mdpsolve.Study.load("study.toml")
    >>> result = mdpsolve.run_study(study, "results", workers=1)
    >>> result.instances, result.failed
    (2, ())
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
