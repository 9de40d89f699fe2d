"""The compiled simulator: the uniformized chain of the paper's appendix E, one draw a step.

The lowest part of a draw's range picks an arrival, whatever the state. So on the same draws every
policy sees the same arrivals at the same steps.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.dispatch import ASK, NO_TARGET, choose
from mdpsolve.policies.memory import lapsed
from mdpsolve.policies.network.policy import Policy, behaviour
from mdpsolve.policies.user_code.supervisor import CHECK_SPACING

#: The decision cache has 2 to this power slots: few enough to stay in a core's own cache, since a
#: read from memory can cost more than a decision. A new decision takes the place of an old one.
CACHE_BITS = 15
#: Steps between two turns for Python, to look at the clock and at Ctrl-C.
CHUNK = 32_768
#: A heuristic can take milliseconds for a step with more queues than this. A piece of a chunk then
#: starts at so many steps, and doubles while it takes less than so many seconds.
QUICK_QUEUES, FIRST_PIECE, PIECE_SECONDS = 8, 16, 0.02
#: Marks a slot as used. The action lies in the bits below.
TAKEN = 1 << 11
NODE, TARGET, ACTION = range(3)
SERVING, SWITCHING, IDLING = range(3)
UNDECIDED, ANSWERED = -1, 1 << 20


class Chances(NamedTuple):
    """The chances of events in one step."""

    arrivals: Floats  # cumulative, by queue
    services: Floats  # by queue, and the phases that its first job has done
    switches: Floats  # by node and node
    switch_costs: Floats  # by node and node
    phase_counts: Ints
    capacities: Ints
    forgets: bool
    key_bits: int  # bits for each level in a cache key; 0 for no cache


class Tally(NamedTuple):
    """The state of a run, and its statistics since they were last cleared."""

    server: Ints
    levels: Ints
    jobs: Ints  # by queue, and last in total
    least: Ints  # the same
    most: Ints
    areas: Floats  # by queue: the integral of its jobs
    times: Floats  # by activity
    arrived: Ints  # by queue
    lost: Ints  # by queue
    paid: Floats  # one number: the cost of switching
    cache: Ints  # by slot: a state's tag, and its action


@inline_kernel
def _cache_key(levels: Ints, node: int, bits: int) -> int:
    """The state packed into a positive integer, or 0 if it does not fit."""
    key, seen = node + 1, 0
    for level in levels:
        key, seen = key << bits | level, seen | level
    return 0 if seen >> bits or not bits else key


@lean_kernel
def _advance(rule: Any, model: Chances, tally: Tally, draws: Floats, lengths: Floats) -> int:
    """Take a step for each draw, of length 1 or as given. Return how many were taken.

    Fewer are taken if the rule needs Python. Call again with the answer plus ANSWERED as the action.
    """
    levels, jobs, size = tally.levels, tally.jobs, len(tally.levels)
    node, target, action = tally.server[NODE], tally.server[TARGET], tally.server[ACTION]
    arriving, clock, step = model.arrivals[size - 1], 0.0, 0
    while step < len(draws):
        key = _cache_key(levels, node, model.key_bits) if target == NO_TARGET else 0
        # The mixing is one to one, so the slot and the tag together tell the state exactly.
        mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
        slot = mixed >> np.uint64(64 - CACHE_BITS)
        tag = np.int64(mixed << np.uint64(CACHE_BITS)) | TAKEN
        if action >= ANSWERED:
            action -= ANSWERED
        elif key and 0 <= tally.cache[slot] ^ tag < TAKEN:
            action = tally.cache[slot] ^ tag
        else:
            action, target = choose(rule, node, levels, target)
            if action == ASK:
                break
        if key and target == NO_TARGET:
            tally.cache[slot] = tag | action
        activity, chance = SWITCHING, model.switches[node, action]
        if action == node:
            activity = SERVING if node < size and levels[node] else IDLING
            if activity == SERVING:
                chance = model.services[node, jobs[node] * model.phase_counts[node] - levels[node]]
        began, limit = step, arriving + chance
        while step < len(draws) and draws[step] >= limit:
            step += 1
        draw = draws[step] if step < len(draws) else 2.0
        step = min(step + 1, len(draws))
        span = 0.0 if len(lengths) else float(step - began)
        for length in lengths[began:step]:
            span += length
        clock += span
        tally.times[activity] += span
        queue, change = 0, 0
        if draw < arriving:
            for other in range(size):
                queue += draw >= model.arrivals[other]
            change = int(jobs[queue] < model.capacities[queue])
            levels[queue] += change * model.phase_counts[queue]
            tally.arrived[queue] += 1
            tally.lost[queue] += 1 - change
        elif draw < limit and activity == SWITCHING:
            tally.paid[0] += model.switch_costs[node, action]
            node = action
        elif draw < limit:
            queue = node
            levels[queue] -= 1
            if levels[queue] == (jobs[queue] - 1) * model.phase_counts[queue]:
                change, target = -1, lapsed(target) if model.forgets else target
        if draw >= limit or (draw < arriving and not change):
            action += ANSWERED  # the state is as it was, and a rule with memory must not be asked
        # The integral of the jobs is their final number times the clock, less these terms.
        tally.areas[queue] -= change * clock
        for place in (queue, size):
            jobs[place] += change
            tally.least[place] = min(tally.least[place], jobs[place])
            tally.most[place] = max(tally.most[place], jobs[place])
    for queue in range(size):
        tally.areas[queue] += jobs[queue] * clock
    tally.server[NODE], tally.server[TARGET] = node, target
    tally.server[ACTION] = action if action >= ANSWERED else UNDECIDED
    return step


class Simulator:
    """A run from the empty state at the first node. Time is counted in steps of Δ.

    DVO runs in continuous time: its steps have independent exponential lengths, which makes them
    the ticks of a Poisson clock.

    A user's function may be compiled if the ``planned`` steps are given. `advance` can then raise
    `MiscompiledError`, and the run must be begun again.
    """

    def __init__(
        self, network: Network, policy: Policy, seed: int | np.random.SeedSequence, planned: int = 0
    ) -> None:
        model, self._policy = dynamics(network), behaviour(policy)
        if self._policy.supervisor and planned:
            self._policy.supervisor.plan(planned)
        self._events = np.random.Generator(np.random.SFC64(seed))
        self._clock = np.random.default_rng(seed) if self._policy.memory.lapses else None
        size, step = len(model.queues), 1 / model.uniformization_rate
        done = np.arange(model.phase_counts.max())
        services = model.each(lambda queue: queue.phase_rate(queue.step - done))
        bits = min((63 - len(network.nodes).bit_length()) // size, 40)
        self._model = Chances(
            arrivals=np.cumsum(model.arrival_rates) * step,
            services=services * step,
            switches=model.graph.rates * step,
            switch_costs=model.graph.costs,
            phase_counts=model.phase_counts,
            capacities=model.capacities,
            forgets=self._policy.memory.lapses,
            key_bits=bits if self._policy.memory.mostly_blank else 0,
        )
        self._piece = CHUNK if size <= QUICK_QUEUES else FIRST_PIECE
        self.tally = Tally(
            server=np.array([0, NO_TARGET, UNDECIDED]),
            levels=np.zeros(size, np.int64),
            jobs=np.zeros(size + 1, np.int64),
            least=np.zeros(size + 1, np.int64),
            most=np.zeros(size + 1, np.int64),
            areas=np.zeros(size),
            times=np.zeros(3),
            arrived=np.zeros(size, np.int64),
            lost=np.zeros(size, np.int64),
            paid=np.zeros(1),
            cache=np.zeros(2**CACHE_BITS, np.int64),
        )

    @property
    def why_not_compiled(self) -> str | None:
        """Why Python makes the decisions, if it does."""
        return self._policy.supervisor.why_not_compiled if self._policy.supervisor else None

    def clear(self) -> None:
        """Forget the statistics, and keep the state."""
        tally = self.tally
        tally.least[:] = tally.most[:] = tally.jobs
        for part in (tally.areas, tally.times, tally.arrived, tally.lost, tally.paid):
            part[:] = 0

    def advance_within(self, steps: int, budget: Budget) -> None:
        """`advance`, but give up partway if the budget runs out."""
        while steps > 0 and not budget.exhausted():
            began, count = budget.seconds, min(self._piece, steps)
            self.advance(count)
            steps -= count
            quick = budget.seconds - began < PIECE_SECONDS
            if quick:
                self._piece = min(2 * self._piece, CHUNK)

    def advance(self, steps: int) -> None:
        """Take some steps. Keep to about `CHUNK`, so that Python gets a turn between calls."""
        while (
            (supervisor := self._policy.supervisor)
            and supervisor.undecided
            and steps > CHECK_SPACING
        ):
            self.advance(CHECK_SPACING)
            steps -= CHECK_SPACING
        tally, draws = self.tally, self._events.random(steps)
        lengths = np.zeros(0) if self._clock is None else self._clock.standard_exponential(steps)
        while len(
            draws := draws[_advance(self._policy.rule, self._model, tally, draws, lengths) :]
        ):
            server = tally.server
            actions, targets = self._policy.choose_all(server[:1], tally.levels[None], server[1:2])
            server[ACTION], server[TARGET] = actions[0] + ANSWERED, targets[0]
        if supervisor:
            supervisor.review(steps)
