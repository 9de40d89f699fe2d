"""Claims about the MDP and its values: the paper's section 2, section 3 and appendix A."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.model import MDP
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import box_region
from mdpsolve.models.network.states.transitions import Transitions
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.polling.drift import drift_bounds, polling_cost
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.tabular import actions_of
from mdpsolve.validation.claims.finding import (
    SOLVE_SECONDS,
    Finding,
    Subject,
    UnmetError,
    describe,
    finding,
)

#: Long enough for values to cross every box that is checked; and a discount that settles quickly.
HORIZON, DISCOUNT = 150, 0.9
#: Differences below this share of the values' size are rounding.
TOLERANCE = 1e-9


def stability(subject: Subject) -> Finding:
    """With ρ < 1 some policy is stable."""
    network, optima = subject.network, []
    try:
        largest = subject.truncation(most=64)
        sizes = sorted({max(largest >> halvings, 1) for halvings in range(5)})
        optima = [solve_network(network, m, None, Budget(SOLVE_SECONDS)) for m in sizes]
    except UnmetError:
        pass  # the Lyapunov function settles it without them
    costs = {str(result.truncate): result.average_cost for result in optima}
    growth = ", ".join(f"{cost:.5g} at {m}" for m, cost in costs.items()) or "out of reach"
    if not network.is_stable:
        summary = f"unmet hypothesis: ρ < 1, but ρ = {network.traffic_intensity:.4g}"
        return finding("not-applicable", f"{summary}. Truncated optima: {growth}", optima=costs)
    lyapunov = PollingLyapunov(dynamics(network), network.work_costs)
    spread = network.work_costs.max() / network.work_costs.min()
    stiffness = spread * network.uniformization_rate / network.arrival_rates.min()
    stiffness /= (1 - network.traffic_intensity) ** 2
    polling = polling_cost(lyapunov)
    if not polling.within(1e-6):
        drift = drift_bounds(lyapunov)
        if stiffness * EPSILON > 1e-10:
            summary = "the rates are too far apart for a proof in floating point"
            return finding("inconclusive", summary)
        witness = {"drift_constant": drift.top, "drift_slopes": (-drift.weights).tolist()}
        summary = "polling's quadratic Lyapunov function does not have the drift it should"
        return finding("fails", summary, witness)
    limit = solve_network(
        network, None, None, Budget(max_memory=2000 * subject.max_states, time_limit=10), "table"
    )
    steps = [(str(result.truncate), result.lower, result.upper) for result in optima]
    steps += [("unlimited", limit.lower, limit.upper), ("polling", polling.lower, polling.upper)]
    for (name, lower, _), (following, _, upper) in itertools.combinations(steps, 2):
        if lower > upper:
            witness = {"truncate": name, "lower": lower, "above": following, "upper": upper}
            summary = f"the optimum at {name} exceeds the cost at {following}"
            return finding("fails", summary, witness)
    return finding(
        "holds",
        f"polling has a Lyapunov function on all states, and costs {polling.middle:.6g}. Truncated "
        f"optima: {growth}; their limit is in [{limit.lower:.5g}, {limit.upper:.5g}]",
        checked=len(optima),
        margin=polling.lower - limit.upper,
        optima=costs,
        polling=polling.middle,
    )


def _backup(
    mdp: MDP, costs: Floats, values: Floats, discount: float = 1.0
) -> tuple[Floats, Floats]:
    """One step of value iteration: the value of each choice, and of each state."""
    choices = costs + discount * (mdp.transitions @ values)
    return choices, np.minimum.reduceat(choices, mdp.starts[:-1])


def _finite_horizons(mdp: MDP) -> Iterator[tuple[Floats, Floats]]:
    values = np.zeros(mdp.state_count)
    for _ in range(HORIZON):
        choices, values = _backup(mdp, mdp.payoffs, values)
        yield choices, values


def value_monotonicity(subject: Subject) -> Finding:
    """Finite-horizon values rise with the horizon, the jobs and the truncation."""
    network, m = subject.network, subject.truncation() - 1
    small, large = network.to_mdp(m), network.to_mdp(m + 1)
    region, nodes = box_region(dynamics(network), m), len(network.nodes)
    vectors = region.vectors()
    inside = box_region(dynamics(network), m + 1).index(vectors)
    more = [region.index(vectors + step) for step in np.diag(network.phase_counts)]
    previous, least, checked = np.zeros((nodes, region.size)), np.inf, 0
    sequences = zip(_finite_horizons(small), _finite_horizons(large), strict=True)
    for horizon, ((_, flat), (_, wider)) in enumerate(sequences, 1):
        values = flat.reshape(nodes, -1)
        rises = {"a longer horizon": values - previous}
        rises["a larger truncation"] = wider.reshape(nodes, -1)[:, inside] - values
        for name, ahead in zip(network.nodes, more, strict=False):
            rises[f"one more job at {name!r}"] = np.where(
                ahead >= 0, values[:, ahead] - values, np.inf
            )
        for change, rise in rises.items():
            least, checked = min(least, rise.min()), checked + int(np.isfinite(rise).sum())
            if rise.min() < -TOLERANCE * np.abs(values).max():
                state = describe(small.state_labels[int(rise.argmin())])
                witness = {**state, "truncate": m, "horizon": horizon, "change": change}
                return finding("fails", f"{change} lowers a value by {-rise.min():.3g}", witness)
        previous = values
    summary = f"every state of the box 0..{m}, for horizons up to {HORIZON}"
    return finding("holds", summary, checked=checked, margin=float(least))


def w_independence(subject: Subject) -> Finding:
    """Values and optimal actions of the augmented model ignore w."""
    network, copies = subject.network, len(subject.network.demand_points)
    m = subject.truncation(copies)
    mdp, worst = network.to_mdp(m, augmented=True), 0.0
    sequences = zip(_finite_horizons(mdp), _finite_horizons(network.to_mdp(m)), strict=True)
    for horizon, ((choices, values), (plain, _)) in enumerate(sequences, 1):
        # Equal values for every choice give equal values and equal sets of optimal actions.
        gaps = np.abs(choices.reshape(copies, -1) - plain)
        worst = max(worst, gaps.max() / np.abs(values).max())
        if not worst <= TOLERANCE:
            choice = int(gaps.argmax())
            witness = describe(mdp.state_labels[mdp.owners[choice]])
            witness |= {"action": str(mdp.actions[choice]), "truncate": m, "horizon": horizon}
            return finding("fails", f"w changes an action's value by {gaps.max():.3g}", witness)
    summary = (
        f"every action and w in the box 0..{m} has the value that it has without w, "
        f"for horizons up to {HORIZON}, to a relative {worst:.1g}"
    )
    return finding("holds", summary, checked=HORIZON * mdp.choice_count, margin=TOLERANCE - worst)


def uniformization(subject: Subject) -> Finding:
    """The continuous-time chain and the uniformized one have the same average cost."""
    network, model, m = subject.network, dynamics(subject.network), subject.truncation(4)
    mdp, region = network.to_mdp(m), box_region(dynamics(network), m)
    counts = np.diff(mdp.starts).reshape(len(network.nodes), -1)
    policies: dict[str, Ints] = {
        "optimal": actions_of(solve_network(network, m, None, Budget(SOLVE_SECONDS)).policy).actions
    }
    for seed in range(2):
        policies[f"random (seed {seed})"] = np.random.default_rng(seed).integers(counts)
    worst = 0.0
    for name, actions in policies.items():
        discrete = mdp.chain(mdp.actions[mdp.starts[:-1] + actions.ravel()])
        # In continuous time: the cost per jump over the time per jump, on the chain of jumps.
        aims = [np.take(model.graph.actions(node), row) for node, row in enumerate(actions)]
        continuous = Transitions(model, region).chain(np.array(aims))
        outflow = continuous.rates.sum(axis=1)
        holding = 1 / np.where(outflow > 0, outflow, 1)
        jumps = sparse.diags_array(holding) @ continuous.rates
        gain = (
            MarkovChain(jumps, continuous.costs * holding).gain / MarkovChain(jumps, holding).gain
        )
        gaps = np.where(continuous.classes >= 0, np.abs(discrete.gain / gain - 1), 0)
        worst = max(worst, gaps.max())
        if not worst <= 100 * TOLERANCE:
            state = int(gaps.argmax())
            witness = {**describe(mdp.state_labels[state]), "policy": name, "truncate": m}
            witness["continuous"] = float(gain[state])
            witness["uniformized"] = float(discrete.gain[state])
            return finding("fails", f"the costs of the {name} policy differ", witness)
    summary = (
        f"the optimal and two random policies on the box 0..{m} agree to a relative {worst:.1g}"
    )
    return finding("holds", summary, checked=len(policies), margin=100 * TOLERANCE - worst)


def _discounted(mdp: MDP, costs: Floats) -> tuple[Floats, Floats]:
    choices, values = costs, np.zeros(mdp.state_count)
    for _ in range(int(np.log(TOLERANCE / 1e4) / np.log(DISCOUNT))):
        choices, values = _backup(mdp, costs, values, DISCOUNT)
    return choices, values


def reward_equivalence(subject: Subject) -> Finding:
    """Minimising the discounted cost is maximising the discounted service reward."""
    network, m = subject.network, subject.truncation()
    mdp, levels = network.to_mdp(m), box_region(dynamics(network), m).vectors()
    (nodes, vectors), scale = np.divmod(mdp.owners, len(levels)), DISCOUNT / (1 - DISCOUNT)
    rewards, lost = np.zeros(mdp.choice_count), np.zeros(mdp.choice_count)
    for queue, point in enumerate(network.demand_points):
        level, worth = levels[vectors, queue], scale * point.holding_cost * mdp.time_step
        finishing = (level > 0) & ((level - 1) % len(point.service_phases) == 0)
        serving = (nodes == queue) & (mdp.actions == point.name)
        rewards[finishing & serving] += worth * point.service_phases[-1]
        lost[level > (m - 1) * len(point.service_phases)] += worth * point.arrival_rate
    arrivals = scale * mdp.time_step * network.holding_costs @ network.arrival_rates
    # The cost if no job were ever served or lost.
    passive = (mdp.payoffs + arrivals) / (1 - DISCOUNT)
    costs, allowed = _discounted(mdp, mdp.payoffs)[0], TOLERANCE * passive.max()
    # On a box, a blocked arrival saves as much as a service. With that counted the match is exact.
    mismatch = np.abs(costs - passive - _discounted(mdp, -rewards - lost)[0])
    # Without it, the most that blocking can ever save bounds the difference.
    edge, gap = -_discounted(mdp, -lost)[0], passive + _discounted(mdp, -rewards)[0] - costs
    excess = np.maximum(mismatch, np.maximum(-gap, gap - edge))
    if not excess.max() <= allowed:
        choice = int(excess.argmax())
        witness = describe(mdp.state_labels[mdp.owners[choice]])
        witness |= {"action": str(mdp.actions[choice]), "truncate": m, "discount": DISCOUNT}
        summary = f"an action's cost and reward disagree by {excess.max():.3g}"
        return finding("fails", summary, witness)
    summary = (
        f"with discount {DISCOUNT} on the box 0..{m}, each action's cost is a term free of the "
        f"action less its reward, once blocked arrivals count as served. "
        f"For {(edge <= 1e3 * allowed).sum():,} "
        "actions far from the edge, that correction is below a relative 1e-6"
    )
    return finding("holds", summary, checked=mdp.choice_count, margin=float(allowed - excess.max()))
