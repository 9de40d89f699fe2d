"""Running a study, or the rest of one."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpsolve._core.budget import Budget, Stop, checked
from mdpsolve._core.display.notebook import html_table
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance, whole
from mdpsolve._core.files.disk import PathLike
from mdpsolve.policies.network.registry import built_in
from mdpsolve.validation.batch.folder import open_folder
from mdpsolve.validation.batch.job import Job
from mdpsolve.validation.batch.rules import check_name, try_out
from mdpsolve.validation.batch.run import choose_workers, fill
from mdpsolve.validation.batch.user_code import fingerprint
from mdpsolve.validation.study.definition import MAX_INSTANCES, Definition
from mdpsolve.validation.study.report import grid, write_report
from mdpsolve.validation.study.study_file import Study, contents
from mdpsolve.validation.study.tables import StudyTable, build_tables
from mdpsolve.validation.study.task import measure

Rules = Mapping[str, Callable[..., Any]]
#: A rule that fails at once on this many instances is taken to be broken.
TRIALS = 3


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


def _own_rules(study: Study, policies: Rules | None) -> Rules:
    if policies is not None and not isinstance(policies, Mapping):
        raise InputError('policies must map names to functions, as in {"mine": rule}')
    rules = dict(policies or {})
    for name, rule in rules.items():
        check_name(name, built_in)
        if not callable(rule):
            raise InputError(
                f"policies: {name!r} must be a function, not {type(rule).__name__}; "
                "built-in heuristics are listed in the study file"
            )
        try_out(name, rule, [study.instance(index) for index in range(TRIALS)])
    return rules


def _job(definition: Definition, rules: Rules) -> tuple[Definition, Job]:
    """The definition with the user's rules among its policies, and the job that runs it."""
    digests = {name: fingerprint(rule) for name, rule in rules.items()}
    identity = definition.identity() | {"rules": digests or None}
    definition = definition.model_copy(update={"policies": (*definition.policies, *rules)})
    fields = frozenset({"certified", *(f"cost:{name}" for name in definition.all_policies)})
    task = functools.partial(measure, definition, rules)
    lined = {name: fingerprint(rule, with_lines=True) for name, rule in rules.items()}
    return definition, Job("study", "instances", identity, fields, task, {"rules": lined or None})


def run_study(
    study: Study,
    out: PathLike,
    *,
    policies: Mapping[str, Callable[..., Any]] | None = None,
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
    policies : mapping, optional
        Rules of your own, by name, to run after the study file's policies. Each is a function
        that `make_policy` accepts. It is sent to the workers, which need not be able to import it.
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
        If both ``workers`` and ``scheduler`` are given, a count is invalid, a rule fails at
        once, or the folder belongs to another study or to other rules.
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
    (definition, published), budget = contents(study), Budget()
    count = study.instances if instances is None else whole(instances, "instances", 1)
    if count > MAX_INSTANCES:
        raise InputError(f"instances must be at most {MAX_INSTANCES:,}")
    crew = choose_workers(workers, scheduler)
    definition, job = _job(definition, _own_rules(study, policies))
    with open_folder(Path(out), job) as folder:
        missing = [i for i in range(count) if i not in folder.records or folder.records[i]["error"]]
        stop = fill(
            folder, job, missing, total=count, workers=crew, progress=progress, cancel=cancel
        )
        records = [folder.records[index] for index in range(count) if index in folder.records]
        finished = [record for record in records if not record["error"]]
        tables = build_tables(definition, finished, published)
        write_report(Path(out), definition, finished, tables)
    failed = tuple(record["index"] for record in records if record["error"])
    return checked(
        StudyResult(len(finished), failed, stop, budget.seconds, tables), stop, allow_partial
    )
