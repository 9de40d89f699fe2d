"""Running a sweep, or the rest of one."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget, Stop, checked, finite, parse_size, real, tolerance
from mdpsolve._core.display.notebook import Shown, as_html
from mdpsolve._core.display.units import units_of
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import listed, whole
from mdpsolve._core.files.disk import PathLike
from mdpsolve.evaluation.kinds import ModelOrFile, model_from, system_of
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.system import PolicySpec, is_optimal
from mdpsolve.optimum.cost import Cost
from mdpsolve.simulation.runs import BATCHES
from mdpsolve.validation.batch.folder import open_folder
from mdpsolve.validation.batch.job import Job
from mdpsolve.validation.batch.rules import check_name, try_out
from mdpsolve.validation.batch.run import choose_workers, fill
from mdpsolve.validation.batch.user_code import fingerprint
from mdpsolve.validation.sweep.grid import Grid, make_grid
from mdpsolve.validation.sweep.report import Row, build_rows, readable, write_tables
from mdpsolve.validation.sweep.task import Plan

Policies = Sequence[PolicySpec] | Mapping[str, PolicySpec]
PICTURE = "sweep.png"


@dataclass(frozen=True)
class SweepResult(Shown):
    """The rows of a sweep, from `sweep`.

    Attributes
    ----------
    rows : tuple of dict
        For each point, a row for the optimum and one for each policy, as in ``sweep.csv``.
        ``pandas.DataFrame(result.rows)`` makes a data frame. A figure that is unknown is None.
        After each quantity's value, a row has:

        - ``policy``: its name, or ``"optimal"``.
        - ``status``: ``"solved"``, ``"wide"``, ``"estimated"``, ``"simulated"``, ``"diverging"``,
          ``"unstable"``, ``"invalid"``, ``"failed"`` or ``"pending"``. A ``note`` gives any cause.
        - ``average_cost``, an estimate; and a simulation's 95% ``half_width``.
        - ``lower`` and ``upper``: proven bounds on the optimum.
        - ``gap``: ``average_cost / optimum - 1``, if the optimum met its tolerance.
        - For a network, estimates of the cost's parts (``holding``, ``switching`` and ``losses``)
          and of the share of all jobs that are lost (``lost_share``).
        - For an event model, a simulation's ``mean X`` for each variable X.
    stop : str or None
        Why the run ended early, or None if it did not.
    seconds : float
        The wall time taken.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> network = mdpsolve.Network([a])
    >>> result = mdpsolve.sweep(network, {"load": [0.5, 1]}, "loads", policies=[], workers=1)
    >>> [row["status"] for row in result.rows]
    ['solved', 'unstable']
    """

    rows: tuple[Row, ...] = field(repr=False)
    stop: Stop | None
    seconds: float

    def _repr_html_(self) -> str:
        return as_html(self.to_dict() | {"rows": list(map(readable, self.rows))})


def _name(spec: PolicySpec, is_built_in: Callable[[str], bool]) -> str:
    if isinstance(spec, str) and is_built_in(spec):
        return spec.strip().lower()
    if isinstance(spec, Solution):
        return "optimal (fixed)"
    if isinstance(spec, str | os.PathLike):
        return os.fspath(spec)
    rule: Any = getattr(spec, "policy", None) if isinstance(spec, Cost) else spec
    if hasattr(rule, "name") and not callable(rule):  # made for one model, and used at every point
        return f"{rule.name} (fixed)"
    return getattr(spec, "__name__", "function") if callable(spec) else str(spec)


def _named(grid: Grid, policies: Policies | None) -> dict[str, PolicySpec]:
    """The policies by name, each as text, a function or a `Policy`."""
    corners, system = grid.corners(), system_of(grid.model)
    if policies is None:
        policies = system.named_policies(few=True)
    if isinstance(policies, Mapping):
        pairs = list(policies.items())
    else:
        pairs = [(_name(spec, system.is_built_in), spec) for spec in listed(policies, "policies")]
    named: dict[str, PolicySpec] = {}
    for name, spec in pairs:
        if is_optimal(spec):
            continue  # the optimum is always sought
        if isinstance(spec, str) and system.is_named(spec):
            spec = _name(spec, system.is_built_in)
        elif not callable(spec):
            spec = system.policy(spec)
        if name != spec:
            check_name(name, system.is_built_in)
        if named.setdefault(name, spec) != spec:
            raise InputError(
                f'policies: two are called {name!r}; name them, as in {{"mine": rule, "dvo": "dvo"}}'
            )
        if not (isinstance(spec, str) and system.is_built_in(spec)):
            try_out(name, spec, corners)
    return named


def _job(plan: Plan) -> Job:
    def rules(with_lines: bool) -> dict[str, str]:
        return {
            name: spec if isinstance(spec, str) else fingerprint(spec, with_lines=with_lines)
            for name, spec in plan.policies.items()
            if name != spec
        }

    identity = {
        "model": system_of(plan.grid.model).description(),
        "quantities": [[name, list(map(finite, values))] for name, _, values in plan.grid.axes],
        "policies": list(plan.policies),
        "rules": rules(with_lines=False),
        **{name: getattr(plan, name) for name in ("steps", "seed", "rtol")},
    }
    aliases = {"rules": rules(with_lines=True)}
    return Job("sweep", "rows", identity, frozenset({"status"}), plan.measure, aliases)


def sweep(
    network: ModelOrFile,
    vary: Mapping[str, Any],
    out: PathLike,
    *,
    policies: Policies | None = None,
    rtol: float | None = None,
    time_limit: float = defaults.SWEEP_SECONDS,
    max_memory: int | str | None = None,
    steps: int = defaults.STEPS,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> SweepResult:
    """Bound the optimum and simulate some policies, as one or two quantities vary.

    The folder gets ``sweep.csv``, ``sweep.md``, ``sweep.tex`` and ``sweep.png``. Rows that it
    already holds are skipped, so a second call resumes the first. A point that is unstable, invalid
    or out of reach does not end the sweep: its rows have a ``status`` that says so.

    Parameters
    ----------
    network : Network, EventModel or path
        The model, of which ``replace`` makes a copy for each point.
    vary : mapping
        One or two quantities, each with a list of values, or a range such as ``"0.1:0.9:9"``
        (first, last and count; add ``:log`` for equal ratios). A quantity is one of these:

        - An event model's parameter.
        - A network's ``"load"``, ``"switching_rate"``, ``"switching_cost"`` or ``"switching_speed"``.
        - A field of every demand point, as in ``"capacity"``, or of one, as in ``"a.capacity"``.
        - A field of an edge, as in ``"a-b.rate"``.
    out : str or path-like
        The folder for the records, the table and the picture.
    policies : sequence or mapping, optional
        Policies in any form that `make_policy` accepts; a mapping gives them names. A heuristic's
        name, a formula or a function is applied afresh at each point, and a solved or built policy
        is held fixed. By default, 1-stop, 2-stop, DVO and polling, or an event model's ``policies``.
    rtol : float, optional
        The relative width to which each optimum is sought. By default, as for `solve`.
    time_limit : float, default 10
        The seconds for each optimum. A later call with more tries again those that ran out.
    max_memory : int or str, optional
        The memory for each optimum, in bytes or as text such as ``"8GB"``. By default, the
        workers share 60% of what is free.
    steps : int, default 1_000_000
        The length of each simulation.
    seed : int, default 0
        The seed of every simulation.
    workers : int, optional
        The number of local processes; by default, one for each core. A script that uses more
        than one needs the usual ``if __name__ == "__main__"`` guard.
    scheduler : str, optional
        The address of a Dask scheduler, to use instead of local processes.
    progress : callable, optional
        Called with a line of text as each row is finished.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early.
    allow_partial : bool, default False
        Return the rows so far after ``cancel``, instead of raising `ConvergenceError`.

    Returns
    -------
    SweepResult
        A row for the optimum, and one for each policy, at each point.

    Raises
    ------
    InputError
        If a quantity is unknown or would have no effect, no point gives a valid model, a rule
        fails at once, or the folder belongs to another sweep.
    ConvergenceError
        If the run was cancelled. The error's ``result`` has the rows so far.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> result = mdpsolve.sweep(network, {"load": [0.3, 0.6]}, "loads", policies=["dvo"], workers=1)
    >>> best, dvo = result.rows[:2]
    >>> best["load"], round(best["lower"], 2), dvo["gap"] > 0
    (0.3, 0.81, True)
    """
    from mdpsolve.plots import style
    from mdpsolve.validation.sweep.plot import draw

    network = model_from(network)
    clock, grid, crew = Budget(), make_grid(network, vary), choose_workers(workers, scheduler)
    plan = Plan(
        grid,
        steps=whole(steps, "steps", BATCHES),
        seed=whole(seed, "seed"),
        rtol=tolerance(rtol, system_of(network).rtol),
        time_limit=real(time_limit, "time_limit"),
        max_memory=None if max_memory is None else parse_size(max_memory),
        sharers=crew if isinstance(crew, int) else None,
        policies=_named(grid, policies),
    )
    for corner in grid.corners():
        system_of(corner).require_first_bounds(Budget(time_limit, max_memory))
    with open_folder(Path(out), job := _job(plan)) as folder:
        missing = [i for i in range(len(plan)) if not plan.is_done(folder.records.get(i))]
        stop = fill(
            folder, job, missing, total=len(plan), workers=crew, progress=progress, cancel=cancel
        )
        if any(folder.records.get(i, {}).get("stop") == "interrupted" for i in missing):
            stop = "interrupted"
        rows = build_rows(plan, folder.records)
        write_tables(Path(out), rows, len(grid.axes), units := units_of(grid.model))
        style.save(draw(grid.axes, rows, units), Path(out) / PICTURE)
    return checked(SweepResult(rows, stop, clock.seconds), stop, allow_partial)
