"""How a recommendation divides its budget. These functions decide, and `search` does the work.

1. A solve runs, with learning beside it unless it converges at once.
2. Unless it has converged, the candidates and its policy compete.
3. The choice, a rule sheet and the heuristics are measured on fresh runs, for the rest of the time.
"""

import math
from typing import Literal, NamedTuple

Method = Literal["auto", "table", "learned"]
#: The share of the whole for the solve and the learning, and of the rest for the contest.
SOLVE_SHARE, CONTEST_SHARE = 0.72, 0.45
#: With no solve and no fresh runs, learning gets this share, and the contest the rest.
LEARNING_SHARE = 0.8
#: Of any time, this share is planned for. The rest is for finishing.
USED_SHARE = 0.97
#: A small model's solve gets this share to itself, so that nothing is learned in vain.
HEAD_START = 0.02
#: Plans and fitted values cannot wait for batches of more jobs than this, so they are left out.
LARGE_BATCH = 3


class Solving(NamedTuple):
    """How the solve runs. Both shares are of the whole."""

    method: str
    threads: int
    share: float
    head_start: float  # how long learning waits for it


class Shares(NamedTuple):
    """For each part of the learning in turn, its share of what is then left."""

    tour: float
    sheet: float
    index_rule: float
    plans: float
    values: float


WITH_VALUES = Shares(tour=0.03, sheet=0.2, index_rule=0.1, plans=0.09, values=USED_SHARE)
WITHOUT_VALUES = Shares(tour=0.05, sheet=0.5, index_rule=0.5, plans=USED_SHARE, values=0.0)
WITH_BATCHES = Shares(tour=0.01, sheet=0.8, index_rule=USED_SHARE, plans=0.0, values=0.0)
#: About the share of the learning that is left for fitting values.
FIT_SHARE = WITH_VALUES.values * math.prod(1 - share for share in WITH_VALUES[:-1])


def plan_solve(method: Method, cores: int) -> Solving:
    """Learning takes one core. If that is the only one, the two take turns."""
    if method == "table":
        return Solving(method, cores, SOLVE_SHARE, head_start=math.inf)
    name = "marginals" if method == "learned" else method
    if cores == 1:
        return Solving(name, 1, SOLVE_SHARE / 2, head_start=math.inf)
    return Solving(name, cores - 1, SOLVE_SHARE, HEAD_START)


def plan_learning(batch: float, can_fit: bool) -> Shares:
    """Fitted values get most of the time. Where they would take too long, the others get it.

    ``batch`` is the jobs that the server should wait for, or 0 if it should not idle.
    """
    if batch > LARGE_BATCH:
        return WITH_BATCHES
    return WITH_VALUES if can_fit else WITHOUT_VALUES
