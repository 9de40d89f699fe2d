"""A policy as a CSV table."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.budget import format_count
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve._core.files.disk import PathLike, atomic, cell_text
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.states.state_space import box_region, box_size, truncation
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import LapsingTarget, Memories, Place, Target, memory_text

MAX_ROWS = 5_000_000
#: A memory with more values is most likely a count without an end.
MAX_MEMORIES = 2000
#: The heading under which a file with a memory states its kind, and the word for each.
KIND = "memory kind"
KINDS = {Target: "target", LapsingTarget: "lapsing target", Memories: "value"}


def _memory_blocks(memories: Memories, nodes: int, vectors: int) -> Iterator[tuple[int, int]]:
    """Each node with each memory, including those that the earlier blocks bring to light."""
    for place, _ in enumerate(memories.values):
        count = len(memories.values)
        if count > MAX_MEMORIES or count * nodes * vectors > MAX_ROWS:
            raise InputError(
                f"the rule's memory takes {count:,} values or more, and a table may have "
                f"{MAX_MEMORIES:,}, and {MAX_ROWS:,} rows; cap what it counts, or allow fewer jobs"
            )
        yield from ((node, place + NO_TARGET) for node in range(nodes))


def _memory_cells(memories: Memories, numbers: Ints) -> list[str]:
    texts = {n: cell_text(memory_text(memories[n])) for n in set(numbers.tolist()) - {NO_TARGET}}
    return [texts.get(number, "") for number in numbers.tolist()]


def write_table(
    path: PathLike,
    model: Dynamics,
    max_jobs: Any,
    policy: Behaviour,
    holds: Callable[[Ints], Bools] | None = None,
) -> int:
    """See `Policy.to_csv`. For a solved policy, ``holds`` says which vectors are in its region."""
    memory = policy.memory
    if isinstance(policy.memory, Place):
        memory = Memories()
        for place in range(policy.memory.count):
            memory.number(place)
    by_queue = isinstance(max_jobs, Iterable) and not isinstance(max_jobs, str)
    limits = truncation(model, max_jobs) if by_queue else whole(max_jobs, "max_jobs")
    targets = range(NO_TARGET, len(model.queues)) if isinstance(memory, Target) else [NO_TARGET]
    count = len(model.nodes) * len(targets) * box_size(model, limits)
    if count > MAX_ROWS:
        raise InputError(
            f"the table would have {format_count(count)} rows, and the limit is {MAX_ROWS:,}"
        )
    levels, phased = box_region(model, limits).vectors(), model.phase_counts > 1
    jobs, phases = model.jobs_and_phases(levels)
    points = model.nodes[: len(model.queues)]
    states = {f"jobs at {name}": jobs[:, queue].tolist() for queue, name in enumerate(points)}
    states |= {f"phases done at {points[q]}": phases[:, q].tolist() for q in np.flatnonzero(phased)}
    names = np.array([*map(cell_text, model.nodes), ""], object)  # NO_TARGET takes the last
    source = {"source": np.where(holds(levels), "table", "fallback")} if holds else {}
    blocks: Iterator[tuple[int, int]] = itertools.product(range(len(model.nodes)), targets)
    if isinstance(memory, Memories):
        blocks = _memory_blocks(memory, len(model.nodes), len(levels))
    with atomic(path) as file:
        # The byte-order mark lets spreadsheets read accents.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for node, target in blocks:
            nodes, before = np.full(len(levels), node), np.full(len(levels), target)
            actions, after = policy.choose_all(nodes, levels, before)
            columns = {"node": names[nodes], **states, "action": names[actions], **source}
            if isinstance(memory, Memories):
                columns["memory"] = _memory_cells(memory, before)
                columns["next memory"] = _memory_cells(memory, after)
            elif isinstance(memory, Target):
                columns |= {"target": names[before], "next target": names[after]}
            if type(memory) in KINDS:
                columns[KIND] = [KINDS[type(memory)]] * len(levels)
            if (node, target) == (0, NO_TARGET):
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
        text.detach()
    return count * len(memory.values) if isinstance(memory, Memories) else count
