"""Upper bounds with no region of states: polling by a visit sequence, and then a rule with modes."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.optimum.proof.network.certificate import Kind, ModeDrift, PollingDrift
from mdpsolve.optimum.proof.network.mode_drift import check_modes
from mdpsolve.optimum.search.network.fallback import charged_model
from mdpsolve.optimum.search.network.found import MARGIN
from mdpsolve.optimum.search.network.modes.evaluation import Valued, find_moments, find_values
from mdpsolve.optimum.search.network.modes.growth import first_guess, grow, rates_of, recurrent
from mdpsolve.policies.network.polling.controller import Controller, from_tour
from mdpsolve.policies.network.polling.drift import drift_bounds, polling_bound, safe_lyapunov
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.tour_search import best_pause, search_tours
from mdpsolve.policies.network.tabular import Fallback, TabularActions

#: A rule has at most so many modes, and its Lyapunov functions so many coefficients.
MOST_MODES, MOST_COEFFICIENTS = 4000, 4_000_000
#: The search holds about so many copies of them, in doubles.
BYTES_PER_COEFFICIENT = 8 * 30
#: The room that Lyapunov functions leave for rounding, tried in turn, and their accuracy as a share of it.
ROOMS, ACCURACY = (1e-8, 1e-6, 1e-4), 1e-4
#: A proof takes as long as a few rounds. It waits for this gain, or for so many pauses.
WORTH_PROVING, MOST_PAUSES = 2e-3, 1000
#: A bound is widened by this share, so that a check in another order of operations confirms it.
WIDENING = 1e-9
#: The accuracy to which a given rule is evaluated.
MEAN_ACCURACY = 1e-10


class Rule(NamedTuple):
    """A policy, a proven bound on its cost, and the proof."""

    bound: float
    policy: TabularActions
    proof: Kind


def _tour_rule(lyapunov: PollingLyapunov, bound: float) -> Rule:
    fallback = Fallback(lyapunov.tour, lyapunov.weights, 0 * lyapunov.weights, 0.0)
    no_actions = np.zeros((len(lyapunov.model.nodes), 0), int)
    return Rule(bound, TabularActions(None, no_actions, fallback), PollingDrift())


def polling_rule(lyapunov: PollingLyapunov) -> Rule:
    """Polling along a Lyapunov function's tour."""
    margin = MARGIN * abs(drift_bounds(lyapunov).top - lyapunov.gain)
    return _tour_rule(lyapunov, polling_bound(lyapunov) + margin)


def prove(
    model: Dynamics, charged: Dynamics, found: Valued, start: Rule
) -> Generator[None, None, Rule]:
    """Work out Lyapunov functions closely enough to pass the check, or else keep ``start``."""
    nodes, served, actions, following = found.modes
    controller, width = Controller(nodes, served >= 0, actions, following), following.shape[1]
    rates = rates_of(charged, controller)
    for room in ROOMS:
        exact = yield from find_values(rates, found, ACCURACY * room, 1 + room)
        if exact is None:
            continue
        # The search charges the gain only between services. A term in the total work spreads it.
        found, values = exact, exact.values.reshape(-1, width, width).copy()
        values[:, -1, :-1] -= exact.gain * controller.polled(model)
        values = (values + values.transpose(0, 2, 1)) / 2
        faults, growth, bound = check_modes(model, controller, values)
        if not faults and growth <= 0:
            policy = replace(start.policy, controller=controller)
            return Rule(bound * (1 + WIDENING), policy, ModeDrift(values))
    return start


def mode_means(
    model: Dynamics, rule: Controller, budget: Budget
) -> tuple[Floats, float, float] | None:
    """With unlimited queues: the mean work, the cost of switching, and the share of time waiting."""
    rates = rates_of(model, rule)
    if (kept := recurrent(rates, first_guess(rule))) is None:
        return None
    steps = find_moments(rates, kept, MEAN_ACCURACY)
    try:
        while not budget.exhausted():
            next(steps)
    except StopIteration as end:
        shares, edges = kept.moments[:, -1], (kept.modes.nodes, kept.modes.actions)
        shares = shares * (1 - model.traffic_intensity) / shares.sum()
        if end.value is not None:
            return end.value, shares @ rates.cost_rates[edges], shares @ np.equal(*edges)
    return None


def better_rules(model: Dynamics, polling: PollingLyapunov, memory: int) -> Iterator[Rule | None]:
    """Rules with proven bounds, and None now and then. The steps do not depend on the clock."""
    best, tour, charged = _tour_rule(polling, math.inf), polling.tour, charged_model(polling)
    coefficients = (len(model.queues) + 1) ** 2
    most = min(MOST_MODES, min(MOST_COEFFICIENTS, memory // BYTES_PER_COEFFICIENT) // coefficients)

    def start(tour: Ints) -> Controller:
        """Up to half of the modes count the arrivals while the server idles."""
        return from_tour(model, tour, best_pause(charged, tour)[0], most // (2 * len(tour)))

    idle = best_pause(charged, tour)[0] if most >= 2 * len(tour) else 0.0
    if idle:  # polling may then be far too dear, even as a first bound
        yield from _with_modes(model, charged, start(tour), best, 0)
    for found in search_tours(charged, tour, pause=idle):
        if found is not None:
            # With hundreds of points each step here is slow, so a None divides them.
            tour = found
            lyapunov = PollingLyapunov(model, charged.work_costs * (1 + ROOMS[0]), tour)
            yield None
            best = _tour_rule(lyapunov, polling_bound(lyapunov) * (1 + WIDENING))
            if math.isinf(best.bound):
                best = polling_rule(safe_lyapunov(model, charged.work_costs, tour))
        yield best
    if len(tour) > 1 and len((first := start(tour)).nodes) <= most:
        yield from _with_modes(model, charged, first, best, most)


def _with_modes(
    model: Dynamics, charged: Dynamics, start: Controller, best: Rule, most: int
) -> Iterator[Rule | None]:
    """Grow a rule to up to ``most`` modes, or with 0 leave it as it is. Prove its bound on the way."""
    proven, last, pauses = math.inf, None, 0
    for latest in grow(charged, start, most):
        last, pauses = latest or last, pauses + 1
        if last and (last.gain < (1 - WORTH_PROVING) * proven or pauses > MOST_PAUSES):
            yield (yield from prove(model, charged, last, best))
            proven, last, pauses = last.gain, None, 0
        yield None
    if last:
        yield (yield from prove(model, charged, last, best))
