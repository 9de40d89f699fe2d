"""A policy's cost from its Markov chain: exact on a box, and estimated on growing regions."""

import dataclasses
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget, Stop, finite, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.display import digits
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.evaluation.network.guarded import guarded_bounds
from mdpsolve.evaluation.network.policy_chain import PolicyChain, memory_needed, policy_chain
from mdpsolve.evaluation.network.policy_spec import make_policy
from mdpsolve.models.divergence import diverging
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.boundary import is_whole
from mdpsolve.models.network.states.state_space import (
    box_region,
    box_size,
    describe_box,
    truncation,
)
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.growth import Growth
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.system import PolicySpec, is_optimal
from mdpsolve.optimum.cost import Cost
from mdpsolve.optimum.network.solve import TRUNCATED_RTOL, UNTRUNCATED_RTOL, solve_network
from mdpsolve.optimum.search.network.least_effort import (
    lyapunov_bytes,
    lyapunov_seconds,
    require,
    require_first_bounds,
)
from mdpsolve.optimum.search.network.regions import MAX_REGION_QUEUES
from mdpsolve.optimum.search.network.rules import mode_means
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.drift import polling_cost
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.policy import Polling
from mdpsolve.policies.network.polling.sequence import ModePolicy, VisitSequence
from mdpsolve.policies.network.tabular import TabularPolicy, acting
from mdpsolve.simulation import runs
from mdpsolve.simulation.network.means import queue_means
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.performance import CostParts, QueueMeans, TimeShares
from mdpsolve.simulation.runs import most_jobs
from mdpsolve.solvers.bellman.operator import Bounds

#: The first region is quick to solve. Each next one aims at the first factor, and needs the second.
FIRST_STATES, GROWTH, LEAST_GROWTH = 5000, 2.5, 1.5
#: Each also holds a simplex this many times what the pilot run saw, within a share of its size.
SEEN_FACTOR, SEEN_SHARE = 1.5, 0.7
#: Scaling the likely states further adds about this share of them at a time.
GROWTH_STEP = 0.3
#: Losing a share of the arrivals lowers the cost by up to about this many times that share.
LOSS_EFFECT = 20
#: Divergence is judged from where a queue has the first multiple of what the pilot saw, once it
#: has the second multiple of that room.
FAR, FARTHER = 2, 4
#: A region that loses more of some queue's arrivals than this says nothing about the true cost.
MOST_LOST = 0.01
#: A finite model of up to this many states is evaluated whole at once, in a second or two.
WHOLE_STATES = 200_000
#: A pilot run finds the shape of the first region. One that diverges is confirmed by a longer one.
PILOT_STEPS = (400_000, 8_000_000)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Cost):
    """A policy's long-run average cost on a network, and what makes it up.

    `evaluate` returns one. The system starts empty, with the server at the first node.

    Attributes
    ----------
    policy : str
        The policy's name.
    average_cost : float or None
        The estimate of the cost per unit of time. None if the policy diverges, or if the
        computation stopped before it had any estimate.
    average_cost_kind : {"exact", "estimate", "midpoint"} or None
        What ``average_cost`` is. Only the policy ``"optimal"`` can have a ``"midpoint"``: the
        middle of bounds that are more than 1% apart, which estimates nothing.
    lower, upper : float or None
        Proven bounds on the cost, or None where none is proven.
    relative_width : float or None
        ``(upper - lower) / lower``, where both are known and ``lower`` is positive.
    diverging : bool
        Whether some queue grows without limit.
    growing_queues : tuple of str
        The names of those queues.
    queues : tuple
        For each demand point: its ``name``, ``mean_jobs``, ``mean_sojourn_time``,
        ``mean_waiting_time`` and ``lost_share``. Empty if there is no ``average_cost``.
    costs : CostParts or None
        The cost in parts: ``holding``, ``switching`` and ``losses``.
    shares : TimeShares or None
        The server's shares of time ``serving``, ``switching`` and ``idling``. None if there is
        no ``average_cost``.
    truncate : int, tuple of int or None
        The most jobs in a queue. The figures are for the box ``0..truncate``, or, if this is
        None, for the infinite system.
    scope : {"truncated", "untruncated"}
        Which of those two systems the figures are about.
    stop : str or None
        Why the tolerance was not met, such as ``"time-limit"``. None if it was met.
    advice : str or None
        The cause in words, and what would help if anything would. None if the tolerance was met.
    converged : bool
        Whether the tolerance was met.
    states : int
        The number of states that the computation used.
    seconds : float
        The wall time taken.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> result = mdpsolve.evaluate(network, "polling")
    >>> round(result.shares.serving, 3), result.diverging
    (0.3, False)
    """

    policy: str
    growing_queues: tuple[str, ...] = ()
    queues: tuple[QueueMeans, ...] = field(default=(), repr=False)
    shares: TimeShares | None = field(default=None, repr=False)
    costs: CostParts | None = field(default=None, repr=False)

    @property
    def diverging(self) -> bool:
        """Whether some queue grows without limit."""
        return bool(self.growing_queues)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        return super().to_dict() | dataclasses.asdict(self) | {"diverging": self.diverging}


class _Measured(NamedTuple):
    result: Evaluation
    shares: Floats  # of time, by vector
    lost: Floats  # by queue: the share of its arrivals


def measure(network: Network, found: PolicyChain, blank: Evaluation) -> _Measured:
    """Fill in ``blank`` from the chain's stationary distribution."""
    law = found.chain.stationary_distribution(found.start)
    shares = np.bincount(found.vectors, law, len(found.jobs))
    queue = np.minimum(found.nodes, len(network.demand_points) - 1)
    staying = found.actions == found.nodes
    serving = staying & (found.nodes == queue) & (found.jobs[found.vectors, queue] > 0)
    model, jobs = dynamics(network), shares @ found.jobs
    full, blocked = shares @ (found.jobs == model.capacities), shares @ found.blocked
    switching = law @ model.graph.cost_rates[found.nodes, found.actions]
    parts = jobs @ model.holding_costs, switching, full @ (model.arrival_rates * model.loss_costs)
    result = replace(
        blank,
        average_cost=float(sum(parts)),
        costs=CostParts(*map(float, parts)),
        states=len(law),
        queues=queue_means(model, jobs, np.minimum(full + blocked, 1)),
        shares=TimeShares(*(float(law @ part) for part in (serving, ~staying, staying & ~serving))),
    )
    return _Measured(result, shares, blocked)


def _exactly(
    network: Network, policy: Policy, region: Region, blank: Evaluation, rtol: float, budget: Budget
) -> Evaluation:
    """The cost on a region that the question itself sets, with proven bounds."""
    found = policy_chain(network, policy, region, budget)
    gain, error = float(found.chain.gain[found.start]), float(found.chain.gain_error[found.start])
    bounds = Bounds(max(gain - error, 0.0), gain + error)
    return replace(
        measure(network, found, blank).result,
        average_cost=gain,
        lower=bounds.lower,
        upper=bounds.upper,
        stop=None if bounds.within(rtol) else "rounding",
    )


def _from_work(
    model: Dynamics, blank: Evaluation, work: Floats, switching: float, waiting: float
) -> Evaluation:
    """For a rule that never interrupts a job, from its mean work and its share of time waiting."""
    jobs, load = work * model.service_rates + model.mean_progress, model.traffic_intensity
    holding = float(model.holding_costs @ jobs)
    return replace(
        blank,
        average_cost=holding + float(switching),
        costs=CostParts(holding, float(switching), 0.0),
        queues=queue_means(model, jobs, 0 * jobs),
        shares=TimeShares(load, 1 - load - float(waiting), float(waiting)),
    )


def _without_states(
    network: Network, policy: Policy, blank: Evaluation, rtol: float, budget: Budget
) -> Evaluation | None:
    """The cost of a rule whose Lyapunov function is quadratic. None for any other."""
    model = dynamics(network)
    policy = acting(policy) if isinstance(policy, TabularPolicy) else policy
    if model.buffered.any() or policy.network != network:
        return None
    if isinstance(policy, ModePolicy):
        means = mode_means(model, policy.controller, budget)
        return means and _from_work(model, blank, *means)
    if not isinstance(policy, Polling | VisitSequence):
        return None
    tour = policy.tour if isinstance(policy, VisitSequence) else None
    bounds = polling_cost(lyapunov := PollingLyapunov(model, model.work_costs, tour))
    waiting = 1 - model.traffic_intensity if len(model.queues) == 1 else 0.0
    return replace(
        _from_work(model, blank, lyapunov.mean_work, lyapunov.switching_cost, waiting),
        average_cost=float(lyapunov.gain + model.mean_excess),
        lower=bounds.lower,
        upper=bounds.upper,
        stop=None if bounds.within(rtol) else "rounding",
    )


def _guarded(
    network: Network, policy: Policy, blank: Evaluation, rtol: float, budget: Budget
) -> Evaluation | None:
    """Proven bounds for a guarded policy, if the states within its limit fit."""
    if not isinstance(policy, Guarded):
        return None
    result, lower, upper = None, 0.0, math.inf
    with Growth[Floats](budget) as growth:
        for found, bounds in guarded_bounds(policy, growth):
            lower, upper = max(lower, bounds.lower), min(upper, bounds.upper)
            result = replace(blank, states=len(found.nodes))
            if not digits.is_wide(lower, upper):  # otherwise the chain is too small to go by
                result = measure(network, found, blank).result
                result = replace(
                    result, average_cost=min(max(result.average_cost or 0, lower), upper)
                )
            result = replace(result, lower=lower, upper=finite(upper))
            budget.report(result.states, lower, upper)
            if result.average_cost is not None and Bounds(lower, upper).within(rtol):
                return result
    return result and replace(result, stop=growth.stop)


def _next_region(
    model: Dynamics, region: Region, shares: Floats, seen: Floats, budget: Budget
) -> Region:
    size, core = GROWTH * region.size, shapes.likely_core(region, shares)
    if box := shapes.whole_box(model.tops, 2 * size, region.axes):
        return box
    simplex = shapes.fitted_simplex(model.tops, SEEN_FACTOR * seen, SEEN_SHARE * size, region.axes)
    factor = (size / core.size) ** (1 / len(seen))
    while (
        larger := shapes.union(region, simplex, shapes.dilated(model.tops, core, factor))
    ).size < LEAST_GROWTH * region.size:
        if budget.exhausted():
            raise OutOfTimeError
        factor *= 1 + GROWTH_STEP / len(seen)
    return larger


def _growing(
    network: Network, policy: Policy, blank: Evaluation, rtol: float, budget: Budget
) -> Evaluation:
    """Grow the region until the cost settles and hardly any arrival is lost."""
    model, stable = dynamics(network), isinstance(policy, Guarded)
    pilot = runs.run_until_stable(partial(Simulator, network), policy, PILOT_STEPS, budget)
    if pilot is None:
        raise OutOfTimeError
    endless = tuple(q for q in pilot.growing_queues if not model.buffered[network.node_index(q)])
    if endless and not stable:
        return replace(blank, stop="diverging", growing_queues=endless)
    if len(model.queues) > MAX_REGION_QUEUES:
        advice = f"the chain of {len(model.queues)} queues is too large for any memory"
        return replace(blank, stop="memory-limit", advice=advice)
    seen, best, previous = (most_jobs(pilot) + 2.0) * network.phase_counts, blank, math.inf
    # The extent and the mean jobs when a region first went well beyond what the pilot saw.
    far_tops, far_jobs = np.full(len(seen), math.inf), np.zeros(len(seen))
    with Growth[Region](budget) as growth:
        first = shapes.fitted_simplex(model.tops, seen, FIRST_STATES / len(model.nodes))
        for region in growth.regions(first, lambda r: memory_needed(network, policy, r.size)):
            if is_whole(model, region):
                return _exactly(network, policy, region, blank, rtol, budget)
            found = policy_chain(network, policy, region, budget)
            result, shares, lost = measure(network, found, blank)
            del found  # the next chain needs its memory
            budget.report(result.states, None, None)
            cost = result.average_cost or 0.0
            if abs(cost - previous) <= rtol * cost and LOSS_EFFECT * lost.max() <= rtol:
                return result
            best = result if lost.max() <= MOST_LOST else replace(blank, states=result.states)
            jobs = np.array([queue.mean_jobs for queue in result.queues])
            if np.isinf(far_tops[0]) and (region.tops > FAR * seen).any():
                far_tops, far_jobs = np.maximum(region.tops, FAR * seen), jobs
            # A drift too slow for the pilot shows as a mean that keeps pace with its room.
            room = region.tops / far_tops
            stuck = (
                ~model.buffered & (room > FARTHER) & diverging(np.array([far_jobs, jobs]), room - 1)
            )
            if stuck.any() and not stable:
                names = tuple(network.nodes[queue] for queue in np.flatnonzero(stuck))
                return replace(blank, stop="diverging", growing_queues=names, states=result.states)
            previous, growth.proposed = cost, _next_region(model, region, shares, seen, budget)
    return replace(best, stop=growth.stop)


@limited_blas()
def evaluate_policy(
    network: Network, policy: Policy, truncate: Any, rtol: float | None, budget: Budget
) -> Evaluation:
    """The best result that the budget allows, whether or not it meets the tolerance."""
    model = dynamics(network)
    truncate = None if truncate is None else truncation(model, truncate)
    blank = Evaluation(None, None, None, truncate, None, 0, 0.0, policy.name)
    rtol = tolerance(rtol, UNTRUNCATED_RTOL if truncate is None else TRUNCATED_RTOL)
    began = budget.seconds
    try:
        if truncate is not None:
            needed = memory_needed(network, policy, box_size(model, truncate))
            budget.require_memory(needed, f"{describe_box(model, truncate)}, and evaluating them")
            result = _exactly(network, policy, box_region(model, truncate), blank, rtol, budget)
        elif (box := shapes.whole_box(model.tops, WHOLE_STATES / len(model.nodes))) and (
            memory_needed(network, policy, box.size) <= budget.max_memory
        ):
            result = _exactly(network, policy, box, blank, rtol, budget)
        else:
            model.require_stable()
            known = _without_states(network, policy, blank, rtol, budget)
            known = known or _guarded(network, policy, blank, rtol, budget)
            result = known or _growing(network, policy, blank, rtol, budget)
    except OutOfTimeError:
        result = replace(blank, stop=budget.exhausted())
    return replace(result, seconds=budget.seconds - began)


def evaluate_network(
    network: Network, policy: PolicySpec, truncate: Any, rtol: float | None, budget: Budget
) -> Evaluation:
    """`evaluate_policy` for a policy in any form. The optimal one brings its certificate's bounds."""
    if not is_optimal(policy):
        rule, model = make_policy(network, policy), dynamics(network)
        if isinstance(rule, Polling | VisitSequence) and not model.buffered.any():
            require(model, budget, lyapunov_seconds(model), lyapunov_bytes(model))
        return evaluate_policy(network, rule, truncate, rtol, budget)
    require_first_bounds(dynamics(network), budget)
    optimum = solve_network(network, truncate, rtol, budget)
    result = evaluate_policy(network, optimum.policy, truncate, rtol, budget)
    cost = optimum.average_cost if result.average_cost is None else result.average_cost
    if truncate is None or result.lower is None:
        cost = min(max(cost, optimum.lower), optimum.upper)
        result = replace(result, average_cost=cost, lower=optimum.lower, upper=optimum.upper)
    stop: Stop | None = optimum.stop or (result.stop if result.stop == "diverging" else None)
    return replace(result, stop=stop, advice=optimum.advice, seconds=budget.seconds)
