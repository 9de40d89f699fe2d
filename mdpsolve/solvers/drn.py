"""Storm's explicit text format, DRN, for MDPs."""

from __future__ import annotations

import re
import urllib.parse
from itertools import pairwise
from typing import Any

import numpy as np

from mdpsolve.files import PathLike, atomic
from mdpsolve.solvers.mdp import MDP

_BATCH = 20_000
_ITEM = re.compile(r"(state|action)\s+(\S+)\s*(?:\[([^\]]*)\])?.*")
_SECTIONS = ("type", "value_type", "parameters", "reward_models", "nr_states", "nr_choices")


def write_drn(mdp: MDP, path: PathLike) -> None:
    """Write the payoffs as one reward model, named ``cost`` or ``reward`` by the objective."""
    matrix, name = mdp.transitions, "reward" if mdp.maximize else "cost"
    names, codes = np.unique(mdp.actions, return_inverse=True)
    labels = [_escaped(label) for label in names.tolist()]
    header = (
        f"// mdpsolve format 1\n@type: MDP\n@parameters\n\n@reward_models\n{name}\n"
        f"@nr_states\n{mdp.state_count}\n@nr_choices\n{mdp.choice_count}\n@model\n"
    )
    with atomic(path) as file:
        file.write(header.encode())
        for begin in range(0, mdp.state_count, _BATCH):
            starts = mdp.starts[begin : begin + _BATCH + 1]
            block = slice(starts[0], starts[-1])
            rows = matrix[block]
            moves = [
                f"\t\t{j} : {p!r}\n"
                for j, p in zip(rows.indices.tolist(), rows.data.tolist(), strict=True)
            ]
            choices = [
                f"\taction {labels[code]} [{payoff!r}]\n" + "".join(moves[first:last])
                for code, payoff, (first, last) in zip(
                    codes[block].tolist(),
                    mdp.payoffs[block].tolist(),
                    pairwise(rows.indptr.tolist()),
                    strict=True,
                )
            ]
            states = (
                f"state {state} [0]{'' if state else ' init'}\n" + "".join(choices[first:last])
                for state, (first, last) in enumerate(
                    pairwise((starts - starts[0]).tolist()), begin
                )
            )
            file.write("".join(states).encode())


def _escaped(label: Any) -> str:
    """A label as one word: other characters become %XX, as in a URL."""
    return urllib.parse.quote(str(label), safe="") or "%"
