"""A policy as a CSV table."""

import csv
import io
import itertools
from collections.abc import Callable

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.budget import format_count
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve._core.files import PathLike, atomic, cell_text
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.models.spaces.state_space import box_region, box_size
from mdpsolve.policies.dispatch import NO_TARGET

MAX_ROWS = 5_000_000


def write_table(
    path: PathLike,
    model: Dynamics,
    max_jobs: int,
    choose_all: Callable[[Ints, Ints, Ints], tuple[Ints, Ints]],
    remembers: bool,
    holds: Callable[[Ints], Bools] | None = None,
) -> int:
    """See `Policy.to_csv`. For a solved policy, ``holds`` says which vectors are in its table."""
    targets = [NO_TARGET, *range(len(model.queues) * remembers)]
    count = len(model.nodes) * len(targets) * box_size(model, whole(max_jobs, "max_jobs"))
    if count > MAX_ROWS:
        raise InputError(
            f"the table would have {format_count(count)} rows, and the limit is {MAX_ROWS:,}"
        )
    levels, phased = box_region(model, max_jobs).vectors(), model.phase_counts > 1
    jobs, phases = model.jobs_and_phases(levels)
    points = model.nodes[: len(model.queues)]
    states = {f"jobs at {name}": jobs[:, queue].tolist() for queue, name in enumerate(points)}
    states |= {f"phases done at {points[q]}": phases[:, q].tolist() for q in np.flatnonzero(phased)}
    names = np.array([*map(cell_text, model.nodes), ""], object)  # NO_TARGET takes the last
    source = {"source": np.where(holds(levels), "table", "fallback")} if holds else {}
    with atomic(path) as file:
        # The byte-order mark lets spreadsheets read accents.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for node, target in itertools.product(range(len(model.nodes)), targets):
            nodes, before = np.full(len(levels), node), np.full(len(levels), target)
            actions, after = choose_all(nodes, levels, before)
            columns = {"node": names[nodes], **states, "action": names[actions], **source}
            if remembers:
                columns |= {"target": names[before], "next target": names[after]}
            if (node, target) == (0, NO_TARGET):
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
        text.detach()
    return count
