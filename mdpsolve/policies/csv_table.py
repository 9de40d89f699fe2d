"""A policy as a CSV table."""

from __future__ import annotations

import csv
import io

import numpy as np

from mdpsolve.budget import format_count
from mdpsolve.errors import InputError
from mdpsolve.fields import whole
from mdpsolve.files import PathLike, atomic, cell_text
from mdpsolve.models.service import jobs_and_phases
from mdpsolve.models.state_space import box_region, box_size
from mdpsolve.policies.policy import NO_TARGET, Policy

MAX_ROWS = 5_000_000


def write_table(policy: Policy, path: PathLike, max_jobs: int) -> int:
    """See `Policy.to_csv`."""
    network = policy.network
    count = len(network.nodes) * box_size(network, whole(max_jobs, "max_jobs"))
    if count > MAX_ROWS:
        raise InputError(
            f"the table would have {format_count(count)} rows, and the limit is {MAX_ROWS:,}"
        )
    levels, counts = box_region(network, max_jobs).vectors(), network.phase_counts
    names, phased = [cell_text(name) for name in network.nodes], np.flatnonzero(counts > 1)
    header = ["node", *(f"jobs at {point.name}" for point in network.demand_points)]
    header += [*(f"phases done at {network.nodes[queue]}" for queue in phased), "action"]
    jobs, phases = jobs_and_phases(network, levels)
    states = np.column_stack([jobs, phases[:, phased]]).tolist()
    with atomic(path) as file:
        # The byte-order mark lets spreadsheets read accents.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        for node, name in enumerate(names):
            nodes = np.full(len(levels), node)
            actions, _ = policy._choose_all(nodes, levels, 0 * nodes + NO_TARGET)
            writer.writerows(
                [name, *state, names[action]] for state, action in zip(states, actions, strict=True)
            )
        text.detach()
    return count
