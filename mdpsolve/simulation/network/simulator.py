"""The compiled simulator: the uniformized chain of the paper's appendix E, one draw a step.

The lowest part of a draw's range picks an arrival, whatever the state. So on the same draws every
policy sees the same arrivals at the same steps.

With fixed times the steps are the ticks of a Poisson clock, and bring only those arrivals. The
server's own events fall between them, each when it has had its mean time.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.system import Batches
from mdpsolve.policies.dispatch import ASK, NO_TARGET, choose
from mdpsolve.policies.memory import lapsed
from mdpsolve.policies.network.policy import Policy, behaviour
from mdpsolve.policies.user_code.supervisor import CHECK_SPACING
from mdpsolve.simulation.network.log import (
    Log,
    Observer,
    new_log,
    note_arrival,
    note_departure,
    note_move,
)
from mdpsolve.simulation.network.means import queue_means
from mdpsolve.simulation.network.step import Rates, own_rate, rates_of, take_event
from mdpsolve.simulation.performance import CostParts, TimeShares
from mdpsolve.simulation.runs import CHUNK

#: The decision cache has 2 to this power slots: few enough to stay in a core's own cache, since a
#: read from memory can cost more than a decision. A new decision takes the place of an old one.
CACHE_BITS = 15
#: A heuristic can take milliseconds for a step with more queues than this. A piece of a chunk then
#: starts at so many steps, and doubles while it takes less than so many seconds.
QUICK_QUEUES, FIRST_PIECE, PIECE_SECONDS = 8, 16, 0.02
#: Marks a slot as used. The action lies in the bits below.
TAKEN = 1 << 11
NODE, TARGET, ACTION, HEADING = range(4)
SERVING, SWITCHING, IDLING = range(3)
ARRIVED, LOST = range(2)
UNDECIDED, ANSWERED = -1, 1 << 20


class Tally(NamedTuple):
    """The state of a run, and its statistics since they were last cleared."""

    server: Ints
    levels: Ints
    jobs: Ints  # by queue, and last in total
    least: Ints  # the same
    most: Ints
    areas: Floats  # by queue: the integral of its jobs
    times: Floats  # by activity
    counts: Ints  # by `ARRIVED` or `LOST`, and queue
    paid: Floats  # one number: the cost of switching
    cache: Ints  # by slot: a state's tag, and its action
    key_bits: int  # bits for each level in a cache key; 0 for no cache
    forgets: bool  # whether the target lapses with each job
    worked: Floats  # for fixed times only: the time spent on each queue's phase, and on the edge


@inline_kernel
def _cache_key(levels: Ints, node: int, bits: int) -> int:
    """The state packed into a positive integer, or 0 if it does not fit."""
    key, seen = node + 1, 0
    for level in levels:
        key, seen = key << bits | level, seen | level
    return 0 if seen >> bits or not bits else key


@inline_kernel
def _wait_random(
    draws: Floats, lengths: Floats, began: int, limit: float
) -> tuple[int, float, float]:
    """Pass the steps up to a draw below ``limit``. Return the next step, that draw, and the time."""
    step = began
    while step < len(draws) and draws[step] >= limit:
        step += 1
    draw = draws[step] if step < len(draws) else np.inf
    step = min(step + 1, len(draws))
    span = 0.0 if len(lengths) else float(step - began)
    for length in lengths[began:step]:
        span += length
    return step, draw, span


@inline_kernel
def _wait_fixed(
    draws: Floats, lengths: Floats, began: int, arriving: float, left: float
) -> tuple[int, float, float]:
    """Likewise, up to an arrival, or to the server's own event once the time ``left`` has passed.

    That event has the draw ``arriving``, and leaves the rest of its step for later.
    """
    span = 0.0
    for step in range(began, len(draws)):
        if span + lengths[step] > left:
            lengths[step] -= left - span
            return step, arriving, left
        span += lengths[step]
        if draws[step] < arriving:
            return step + 1, draws[step], span
    return len(draws), np.inf, span


@lean_kernel
def _advance(
    rule: Any, model: Rates, tally: Tally, log: Log, draws: Floats, lengths: Floats
) -> int:
    """Take a step for each draw, of length 1 or as given. Return how many were taken.

    Fewer are taken if the rule needs Python. Call again with the answer plus ANSWERED as the action.
    """
    levels, jobs, size = tally.levels, tally.jobs, len(tally.levels)
    node, target, action = tally.server[NODE], tally.server[TARGET], tally.server[ACTION]
    arriving, clock, step = model.arrivals[size - 1], 0.0, 0
    fixed, logged = len(tally.worked) > 0, len(log.heads) > 0
    while step < len(draws):
        key = _cache_key(levels, node, tally.key_bits) if target == NO_TARGET else 0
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
        activity = SWITCHING
        if action == node:
            activity = SERVING if node < size and levels[node] else IDLING
        rate = own_rate(model, node, action, levels)
        limit = arriving + rate
        if fixed:
            if action != tally.server[HEADING]:  # an edge that was abandoned is begun afresh
                tally.server[HEADING], tally.worked[size] = action, 0.0
            task = node if activity == SERVING else size
            left = np.inf if activity == IDLING else 1 / rate - tally.worked[task]
            step, draw, span = _wait_fixed(draws, lengths, step, arriving, left)
            tally.worked[task] = 0.0 if draw == arriving else tally.worked[task] + span
        else:
            step, draw, span = _wait_random(draws, lengths, step, limit)
        clock += span
        tally.times[activity] += span
        queue, change, origin = 0, 0, node
        if draw < limit:
            node, queue, change = take_event(model, node, action, levels, draw)
            if draw < arriving:
                tally.counts[ARRIVED, queue] += 1
                tally.counts[LOST, queue] += 1 - change
                if logged and change:
                    note_arrival(log, queue, jobs[queue], clock)
            elif activity == SWITCHING:
                tally.paid[0] += model.switch_costs[origin, node]
                if logged and node < size:
                    note_move(log, node)
            elif levels[queue] == (jobs[queue] - 1) * model.phase_counts[queue]:
                change, target = -1, lapsed(target) if tally.forgets else target
                if logged:
                    note_departure(log, queue, jobs[queue] - 1, clock)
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
    log.clock[0] += clock
    tally.server[NODE], tally.server[TARGET] = node, target
    tally.server[ACTION] = action if action >= ANSWERED else UNDECIDED
    return step


class Simulator:
    """A run from the empty state at the first node. Time is counted in steps of Δ.

    DVO runs in continuous time: its steps have independent exponential lengths, which makes them
    the ticks of a Poisson clock. So does a run with ``fixed`` times.

    A ``detailed`` run also follows each job and changeover, from the end of its first batch, which
    is the warm-up. Its `performance` is for all the steps since.

    A user's function may be compiled if the ``planned`` steps are given. `advance` can then raise
    `MiscompiledError`, and the run must be begun again.
    """

    def __init__(
        self,
        network: Network,
        policy: Policy,
        seed: int | np.random.SeedSequence,
        planned: int = 0,
        *,
        detailed: bool = False,
        fixed: bool = False,
    ) -> None:
        model, self._policy = dynamics(network), behaviour(policy)
        if self._policy.supervisor and planned:
            self._policy.supervisor.plan(planned)
        self._events = np.random.Generator(np.random.SFC64(seed))
        continuous = fixed or self._policy.memory.lapses
        self._clock = np.random.default_rng(seed) if continuous else None
        self._observer = Observer(model, whole_steps=not continuous) if detailed else None
        self._log, self._warm = (
            self._observer.log if self._observer else new_log(np.zeros(0)),
            False,
        )
        size, self._model = len(model.queues), model
        self.queues, self.overloaded = model.nodes[:size], not model.is_stable
        self.arrival_chances = model.arrival_rates / model.uniformization_rate
        self._chances = rates_of(model, 1 / model.uniformization_rate)
        cached = self._policy.memory.mostly_blank
        self._piece = CHUNK if size <= QUICK_QUEUES else FIRST_PIECE
        self.tally = Tally(
            server=np.array([0, NO_TARGET, UNDECIDED, UNDECIDED]),
            levels=np.zeros(size, np.int64),
            jobs=np.zeros(size + 1, np.int64),
            least=np.zeros(size + 1, np.int64),
            most=np.zeros(size + 1, np.int64),
            areas=np.zeros(size),
            times=np.zeros(3),
            counts=np.zeros((2, size), np.int64),
            paid=np.zeros(1),
            cache=np.zeros(2**CACHE_BITS, np.int64),
            key_bits=min((63 - len(model.nodes).bit_length()) // size, 40) if cached else 0,
            forgets=self._policy.memory.lapses,
            worked=np.zeros(size + 1 if fixed else 0),
        )

    @property
    def why_not_compiled(self) -> str | None:
        """Why Python makes the decisions, if it does."""
        return self._policy.supervisor.why_not_compiled if self._policy.supervisor else None

    def end_batch(self) -> Batches:
        """The statistics since the last call."""
        tally = self.tally
        batch = Batches(*(getattr(tally, name).copy() for name in Batches._fields))
        tally.least[:] = tally.most[:] = tally.jobs
        for part in (tally.areas, tally.times, tally.counts, tally.paid):
            part[:] = 0
        if self._observer and not self._warm:
            self._observer.clear()
        self._warm = True
        return batch

    def filled(self, found: Batches) -> Bools:
        """By queue: whether it lost a job."""
        return found.counts[:, LOST].sum(axis=0) > 0

    def costs(self, found: Batches) -> Floats:
        """By batch, the cost rates of holding, switching and losses, each times the batch's steps."""
        model = self._model
        lumps = np.column_stack([found.paid, found.counts[..., LOST, :] @ model.loss_costs])
        return np.column_stack(
            [found.areas @ model.holding_costs, lumps * model.uniformization_rate]
        )

    def performance(self, found: Batches) -> dict[str, Any]:
        """The queues' means, the server's shares of time, and the cost in parts."""
        duration, (arrived, lost) = found.times.sum(axis=1).sum(), found.counts.sum(axis=0)
        jobs = found.areas.sum(axis=0) / duration
        queues = queue_means(self._model, jobs, lost / np.maximum(arrived, 1))
        figures = {
            "queues": queues,
            "times": "fixed" if len(self.tally.worked) else "random",
            "shares": TimeShares(*(found.times.sum(axis=0) / duration).tolist()),
            "costs": CostParts(*(self.costs(found).sum(axis=0) / duration).tolist()),
        }
        if self._observer:
            figures |= self._observer.performance(queues, found.most.max(axis=0))
        return figures

    def advance_within(self, steps: int, budget: Budget) -> None:
        """`advance`, but give up partway if the budget runs out."""
        while steps > 0 and not budget.exhausted():
            began, count = budget.seconds, min(self._piece, steps)
            self.advance(count)
            steps -= count
            if budget.seconds - began < PIECE_SECONDS:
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
        while len(draws):
            taken = _advance(self._policy.rule, self._chances, tally, self._log, draws, lengths)
            draws, lengths = draws[taken:], lengths[taken:]
            if len(draws):
                server = tally.server
                actions, targets = self._policy.choose_all(
                    server[:1], tally.levels[None], server[1:2]
                )
                server[ACTION], server[TARGET] = actions[0] + ANSWERED, targets[0]
        if supervisor:
            supervisor.review(steps)
