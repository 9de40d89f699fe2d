"""What each action in a state is worth, if a solution's policy is followed afterwards."""

from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.mdp.choices import durations, step_kind

#: Action values within this share of their size are tied, however close the bounds are.
TIED = 1e-9
#: For the average, bounds are on the gain alone. The values are taken to be this much less accurate.
AVERAGE_MARGIN = 100


def _times(mdp: Any, choices: Ints) -> tuple[Floats, Floats]:
    """How long these choices take, and their payoffs over that time."""
    if (times := durations(mdp)) is not None:
        return times[choices], mdp.payoffs[choices]
    return np.full(len(choices), mdp.time_step), mdp.payoffs[choices] * mdp.time_step


def _one_step(solution: Any, choices: Ints, later: Floats) -> Floats:
    """By choice, the total of one step and of the values that come ``later``."""
    mdp = solution.mdp
    owners, (times, payoffs) = mdp.owners[choices], _times(mdp, choices)
    totals = mdp.transitions[choices] @ later
    if solution.discount is not None:
        totals *= solution.discount
    if solution.criterion != "reach":
        totals += payoffs
    if solution.gain is not None:
        totals -= solution.gain[owners] * times
    totals /= 1 + (solution.discount_rate or 0) * times
    return np.where(np.isin(owners, solution.goal or ()), solution.values[owners], totals)


def _after_first_step(solution: Any) -> Floats:
    """With a horizon, the values at the second step."""
    later = np.zeros(solution.states)
    if solution.terminal_values is not None:
        later += solution.terminal_values
    later[list(solution.goal or ())] = 1
    for actions in solution.policy[:0:-1]:
        later = _one_step(solution, solution.mdp.choices(actions), later)
    return later


@np.errstate(invalid="ignore", divide="ignore")
def choice_values(solution: Any, choices: Ints) -> tuple[Floats, Floats]:
    """By choice: its value, as `Solution.action_values` defines that, and about its error."""
    mdp, stepped = solution.mdp, solution.horizon is not None
    rows, owners, times = mdp.transitions[choices], mdp.owners[choices], _times(mdp, choices)[0]
    totals = _one_step(
        solution, choices, _after_first_step(solution) if stepped else solution.values
    )
    widths = np.zeros(solution.states)
    if solution.lower is not None:
        widths = np.nan_to_num(solution.upper - solution.lower, posinf=0)
    errors = rows @ widths if solution.gain is None else AVERAGE_MARGIN * widths[owners] * times
    if step_kind(mdp) == "uniformized" and not stepped and solution.discount is None:
        # Sum out the ticks at which nothing happens, whose number depends on the truncation.
        here = solution.values[owners]
        leaving = 1 - rows[np.arange(len(choices)), owners] / (
            1 + (solution.discount_rate or 0) * times
        )
        tied = (leaving == 0) & (np.abs(totals - here) <= errors + TIED * np.abs(here))
        held = np.where(tied, here, here + (totals - here) / leaving)
        totals = np.where(np.isfinite(here), held, totals)
    if solution.gain is not None:
        rise = rows @ solution.gain - solution.gain[owners]
        unclear = rows @ widths + widths[owners] + TIED * np.abs(solution.gain[owners])
        totals = np.where(np.abs(rise) > unclear, rise * np.inf, totals)
    return totals, errors + TIED * np.nan_to_num(np.abs(totals), posinf=0)
