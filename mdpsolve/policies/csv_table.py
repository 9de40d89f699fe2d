"""A policy as a CSV table."""

from __future__ import annotations

import csv
import io
import itertools

import numpy as np

from mdpsolve._core.budget import format_count
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve._core.files import PathLike, atomic, cell_text
from mdpsolve.models.dynamics.queue import jobs_and_phases
from mdpsolve.models.spaces.state_space import box_region, box_size
from mdpsolve.policies.policy import NO_TARGET, Policy
from mdpsolve.policies.table import TablePolicy

MAX_ROWS = 5_000_000


def write_table(policy: Policy, path: PathLike, max_jobs: int) -> int:
    """See `Policy.to_csv`."""
    network = policy.network
    # A solved policy remembers only beyond its table, so its rows are marked and not multiplied.
    remembers = policy._remembers and not isinstance(policy, TablePolicy)
    targets = [NO_TARGET, *range(len(network.demand_points) * remembers)]
    count = len(network.nodes) * len(targets) * box_size(network, whole(max_jobs, "max_jobs"))
    if count > MAX_ROWS:
        raise InputError(
            f"the table would have {format_count(count)} rows, and the limit is {MAX_ROWS:,}"
        )
    levels, phased = box_region(network, max_jobs).vectors(), network.phase_counts > 1
    jobs, phases = jobs_and_phases(network, levels)
    points = [point.name for point in network.demand_points]
    states = {f"jobs at {name}": jobs[:, queue].tolist() for queue, name in enumerate(points)}
    states |= {f"phases done at {points[q]}": phases[:, q].tolist() for q in np.flatnonzero(phased)}
    names = np.array([*map(cell_text, network.nodes), ""], object)  # NO_TARGET takes the last
    source = {}
    if isinstance(policy, TablePolicy):
        source["source"] = np.where(policy._holds(levels), "table", "fallback")
    with atomic(path) as file:
        # The byte-order mark lets spreadsheets read accents.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for node, target in itertools.product(range(len(network.nodes)), targets):
            nodes, before = np.full(len(levels), node), np.full(len(levels), target)
            actions, after = policy._choose_all(nodes, levels, before)
            columns = {"node": names[nodes], **states, "action": names[actions], **source}
            if remembers:
                columns |= {"target": names[before], "next target": names[after]}
            if (node, target) == (0, NO_TARGET):
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
        text.detach()
    return count
