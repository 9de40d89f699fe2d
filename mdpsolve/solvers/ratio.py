"""The least cost for a unit of time, where some choices take no time. docs/certificates.md has the proof.

A trial gain g turns each cost into ``cost - g * duration``. The best policy for those, step by step,
has a better ratio unless g is the optimum (Dinkelbach, 1967).
"""

import numpy as np

from mdpsolve._core.arrays import EPSILON, HUGE, Floats, Ints, first_true
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.mdp.chain import MarkovChain, limited
from mdpsolve.mdp.choices import least_payoff
from mdpsolve.mdp.derived import restricted, with_costs
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure, groups
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.multichain import best_ending
from mdpsolve.solvers.outcome import Outcome, is_tight
from mdpsolve.solvers.shaping import shaped

#: The trials converge faster than linearly, so more than this many are stuck on rounding.
MOST_TRIALS = 30


def _within(mdp: MDP, costs: Floats, times: Floats, run: LongRun) -> tuple[float, float, Ints, int]:
    """Bounds for a model that is one end component, a policy within them, and the iterations."""
    found = LongRun(0.1, run.method, run.budget).solve(with_costs(mdp, times))
    pace, choices, iterations = found.lower[0], found.choices, found.iterations
    lower, upper, best = -np.inf, np.inf, choices
    scale, errors = least_payoff(costs) / times.max(), np.zeros(len(costs))
    for _ in range(MOST_TRIALS if pace > 0 else 0):
        try:
            paid, taken = (
                limited(MarkovChain(mdp.transitions[choices], part[choices]), run.budget).gain[0]
                for part in (costs, times)
            )
        except OutOfTimeError:
            break
        if not (taken > 0 and abs(paid) / HUGE < taken):
            break
        gain = paid / taken
        # A constant gives the relative tolerance a scale, since the rest averages about 0.
        shift = pace * (abs(gain) or scale)
        found = run.solve(with_costs(mdp, costs - gain * times + shift))
        error = (
            4 * EPSILON * float(np.max(np.abs(costs) + abs(gain) * times) + shift) + errors.max()
        )
        low = gain + min(found.lower[0] - shift - error, 0) / pace * (1 + 4 * EPSILON)
        high = gain + max(found.upper[0] - shift + error, 0) / pace * (1 + 4 * EPSILON)
        stuck, choices = not (low > lower or high < upper), found.choices
        lower, iterations = max(lower, np.nextafter(low, -np.inf)), iterations + found.iterations
        if high < upper:
            upper, best = np.nextafter(high, np.inf), choices
        if stuck or upper - lower <= 2 * run.rtol * shift / pace or run.budget.exhausted():
            break
        # That changes no policy's ratio, and takes out costs that cancel, with their rounding.
        if np.abs(found.values).max() < HUGE:
            costs, errors = shaped(mdp, costs, errors, found.values)
    return lower, upper, best, iterations


def least_ratio(
    mdp: MDP, costs: Floats, times: Floats, rtol: float, method: str, budget: Budget
) -> Outcome:
    """``costs`` and ``times`` are by choice."""
    structure, owners = Structure(mdp), mdp.owners
    if (state := first_true(structure.end_components(times == 0)[0] >= 0)) is not None:
        raise InputError(
            f"from state {mdp.state_labels[state]!r} a policy can go on for ever in no time, "
            "so there is no average for a unit of time"
        )
    if not costs.any():
        values, lower, upper, gain = np.zeros((4, mdp.state_count))
        return Outcome(values, np.array(mdp.starts[:-1]), lower, upper, None, "dinkelbach", 0, gain)
    component, inside = structure.end_components()
    staying, bounds, iterations = np.array(mdp.starts[:-1]), [], 0
    for rows in groups(np.where(inside, component[owners], -1)):
        if owners[rows[0]] == owners[rows[-1]]:
            ratios = costs[rows] / times[rows]
            staying[owners[rows[0]]] = rows[ratios.argmin()]
            bounds.append(ratios.min() + 2 * EPSILON * abs(ratios.min()) * np.array([-1, 1]))
            continue
        run = LongRun(rtol / 8, method, budget)
        *ends, choices, count = _within(restricted(mdp, rows), costs[rows], times[rows], run)
        staying[np.unique(owners[rows])], iterations = rows[choices], iterations + count
        bounds.append(np.array(ends))
    (lower, upper), size = np.transpose(bounds), mdp.state_count
    values = np.full(size, np.nan)
    if not np.isfinite(upper - lower).all():
        wide, stop = np.full(size, np.inf), budget.exhausted() or "rounding"
        return Outcome(values, staying, -wide, wide, stop, "dinkelbach", iterations, values.copy())
    found = best_ending(mdp, component, lower, upper, staying, rtol / 4)
    gain, chosen = found.values, found.choices
    chain = MarkovChain(mdp.transitions[chosen], costs[chosen] - gain * times[chosen])
    good = is_tight(gain, found.lower, found.upper, rtol, least_payoff(costs) / times.max())
    try:
        values = np.array(limited(chain, budget).relative_values)
    except OutOfTimeError:
        good = False
    return found._replace(
        values=values,
        stop=None if good else budget.exhausted() or "rounding",
        method="dinkelbach",
        iterations=iterations + found.iterations,
    )
