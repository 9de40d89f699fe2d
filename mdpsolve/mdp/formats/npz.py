"""An `MDP`, or a `Solution` with its model, in a ``.npz`` archive. See docs/formats.md.

A reader is given ``build``, the constructor of `MDP`, so that its errors too name the file.
"""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import NonNegativeInt
from scipy import sparse

from mdpsolve._core.arrays import frozen
from mdpsolve._core.budget import Budget, Progress, Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import (
    Archive,
    check_format,
    is_archive,
    open_archive,
    write_archive,
)
from mdpsolve._core.files.disk import PathLike, about, storm_format
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve._core.labels import FoundStates, saved_states
from mdpsolve.mdp.choices import (
    Choices,
    Model,
    durations,
    lacks_payoffs,
    policy_rows,
    step_kind,
    timed,
    without_payoffs,
)
from mdpsolve.mdp.figures import Criterion, Scope, Truncation
from mdpsolve.mdp.formats.drn import read_drn
from mdpsolve.mdp.formats.umb import read_umb
from mdpsolve.mdp.inputs import vector
from mdpsolve.mdp.variables import Grid

FORMAT, VERSION = "mdpsolve-mdp", 3
_WHAT = "an MDP exported by mdpsolve"
#: Building a model takes up to 3.4 times the memory of its stored arrays.
_MEMORY_RATIO = 4
_OPTIONAL = ("gain", "lower", "upper", "action_chances", "start", "terminal_values")


class _Figures(Schema):
    criterion: Criterion
    stop: Stop | None
    method: str
    iterations: NonNegativeInt
    seconds: float
    history: tuple[Progress, ...]
    truncations: tuple[Truncation, ...]
    scope: Scope | None
    discount: float | None
    discount_rate: float | None
    horizon: NonNegativeInt | None
    goal: tuple[NonNegativeInt, ...] | None
    advice: str | None = None
    settled: dict[str, tuple[int, int]] | None = None
    settling_error: float | None = None


class _Header(Schema):
    maximize: bool
    time_step: float
    grid: dict[str, tuple[int, int]] | None
    state_labels: list[Any] | None
    solution: _Figures | None
    state_sets: tuple[str, ...] = ()
    no_payoffs: bool = False
    uniformized: bool = False
    endings: list[tuple[NonNegativeInt, Any]] | None = None


def _plain(label: Any) -> Any:
    """A label as JSON can hold it, with tuples for lists; or failing that, its text."""
    if isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(_plain, label))
    if isinstance(label, dict) and all(isinstance(key, str) for key in label):
        return {key: _plain(value) for key, value in label.items()}
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or isinstance(label, int | str | None) else str(label)


def write_mdp(mdp: Choices, path: PathLike, figures: Any, more: dict[str, Any]) -> None:
    """Write a model, with the ``figures`` and ``more`` arrays of its solution if it has one."""
    matrix, labels = mdp.transitions, mdp.state_labels
    # With these five arrays, scipy.sparse.load_npz reads the file as the transition matrix.
    arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    arrays.update(format=b"csr", payoffs=mdp.payoffs, states=mdp.owners, actions=mdp.actions)
    listed = isinstance(labels, list | tuple | range) and labels != range(mdp.state_count)
    header = {
        "maximize": mdp.maximize,
        "time_step": mdp.time_step,
        "grid": labels.ranges if isinstance(labels, Grid) else None,
        "state_labels": _plain(list(labels)) if listed else None,
        "solution": figures,
        "state_sets": list(mdp.state_sets),
        "no_payoffs": lacks_payoffs(mdp),
        "uniformized": step_kind(mdp) == "uniformized",
    }
    if isinstance(labels, FoundStates):
        header["endings"] = _plain(list(labels.endings.items()))
        if labels.start is not None:
            arrays["initial"] = labels.start
    arrays |= {f"set_{number}": states for number, states in enumerate(mdp.state_sets.values())}
    if durations(mdp) is not None:
        arrays["durations"] = durations(mdp)
    write_archive(path, FORMAT, VERSION, header, arrays | more)


def _read(build: Callable[..., Model], archive: Archive) -> tuple[Model, _Figures | None]:
    header = parse(_Header, check_format(archive.header(), FORMAT, VERSION, _WHAT))
    kinds = {"data": "f", "indices": "i", "indptr": "i"}
    parts = tuple(archive.array(name, kind, 1) for name, kind in kinds.items())
    labels: Any = None if header.grid is None else Grid(header.grid)
    if header.state_labels is not None:
        labels = list(_plain(header.state_labels))
        if header.endings is not None:
            initial = archive.array("initial", "f", 1) if "initial" in archive.names else None
            labels = saved_states(labels, dict(_plain(header.endings)), initial)
    mdp = build(
        sparse.csr_array(parts, shape=tuple(archive.array("shape", "i", 1).tolist())),
        states=archive.array("states", "iu", 1),
        actions=archive.array("actions", "iufU", 1),
        state_labels=labels,
        state_sets={
            name: archive.array(f"set_{n}", "iu", 1) for n, name in enumerate(header.state_sets)
        },
        time_step=header.time_step,
        uniformized=header.uniformized,
        **{"rewards" if header.maximize else "costs": archive.array("payoffs", "f", 1)},
    )
    if "durations" in archive.names:
        times = vector(archive.array("durations", "f", 1), mdp.choice_count, "durations")
        timed(mdp, np.abs(times))
    return without_payoffs(mdp) if header.no_payoffs else mdp, header.solution


def check_suffix(path: PathLike) -> str:
    """The format that a file's name asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".drn"):
        raise InputError(f"{path}: the name must end in .npz or .drn")
    return suffix


def read_mdp(
    build: Callable[..., Model],
    path: PathLike,
    reward: str | None,
    maximize: bool | None,
    budget: Budget | None = None,
) -> Model:
    """See `MDP.load`. With a ``budget``, the model too must fit in it while it is checked."""
    is_umb = storm_format(path) == "umb"
    if is_umb or not (is_archive(path) or Path(path).suffix.lower() == ".npz"):
        with about(path):
            explicit = (read_umb if is_umb else read_drn)(path, reward, budget or Budget())
            return explicit.mdp(build, explicit.maximize if maximize is None else maximize)
    with open_archive(path, _WHAT, budget) as archive:
        if budget is not None:
            budget.require_memory(_MEMORY_RATIO * archive.unpacked_size, "reading the file")
        mdp, _ = _read(build, archive)
        if reward is not None or maximize not in (None, mdp.maximize):
            raise InputError(
                "this file fixes its payoffs and their sense; only DRN and UMB leave them open"
            )
    return mdp


def write_solution(fields: dict[str, Any], path: PathLike) -> None:
    """Write the fields of a `Solution`."""
    figures = {name: fields[name] for name in _Figures.model_fields}
    for name in ("history", "truncations"):
        figures[name] = [dataclasses.asdict(item) for item in figures[name]]
    arrays = {name: fields[name] for name in (*_OPTIONAL, "values") if fields[name] is not None}
    policy = np.reshape(fields["policy"], (-1, fields["mdp"].state_count))
    write_mdp(fields["mdp"], path, figures, arrays | {"policy": policy})


def read_solution(build: Callable[..., Choices], path: PathLike) -> dict[str, Any]:
    """Read the fields of a `Solution`."""
    with open_archive(path, _WHAT) as archive:
        mdp, figures = _read(build, archive)
        if figures is None:
            raise InputError("this file holds a model, but no solution")
        arrays = {
            name: frozen(archive.array(name, "f", 1)) if name in archive.names else None
            for name in _OPTIONAL
        }
        arrays["values"] = frozen(archive.array("values", "f", 1))
        policy = frozen(archive.array("policy", "iufU", 2))
        for name, array in arrays.items():
            size = mdp.choice_count if name == "action_chances" else mdp.state_count
            if array is not None and len(array) != size:
                raise InputError(f"the array {name!r} does not fit the model")
        for step in policy:
            policy_rows(mdp, step)
        if figures.horizon is None:
            policy = policy.reshape(mdp.state_count if len(policy) else 0)
    return {"mdp": mdp, "policy": policy, **arrays, **dict(figures)}
