"""A policy's cost by simulation, with a batch-means interval and a test for divergence."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.special import stdtrit

from mdpsolve._core import defaults
from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.notebook import Shown
from mdpsolve.models.system import Batches, Named, Simulator
from mdpsolve.policies.user_code.supervisor import MiscompiledError
from mdpsolve.simulation.batches import Series, far_from_empty, growing_queues, joined, stacked
from mdpsolve.simulation.performance import (
    ChangeoverRate,
    CostParts,
    EventRate,
    QueueMeans,
    SimulatedQueue,
    TimeShares,
    VariableMean,
)

#: What begins a run, from a policy, a seed and the planned steps: a `System.simulator`.
Start = Callable[[Any, int, int], Simulator]
#: Whether jobs and changeovers take their exponential phases, or exactly their means.
Times = Literal["random", "fixed"]
#: Steps between two turns for Python, to look at the clock and at Ctrl-C.
CHUNK = 32_768
#: Few and long, so that their means are nearly independent even under heavy load.
BATCHES = 20
#: A run this long needs no sequel to judge whether it diverges.
DECISIVE_STEPS = 5_000_000
#: A sequel is this many times as long. A short run's gets batches as long as itself, up to a limit.
SEQUEL, SEQUEL_BATCH = 3, 100_000


@dataclass(frozen=True, eq=False)
class Simulation(Shown):
    """An estimate of a policy's long-run average cost, from `simulate`.

    Attributes
    ----------
    policy : str
        The policy's name.
    average_cost : float or None
        The estimate. None if the run is ``diverging``, since it then estimates nothing.
    half_width : float or None
        Half the width of the estimate's 95% confidence interval. None if ``diverging``.
    diverging : bool
        Whether some queue grew steadily, so that the policy looks unstable.
    growing_queues : tuple of str
        The names of those queues, or of an event model's variables.
    run_average : float
        The mean cost over the run, whether or not it diverges.
    queues : tuple
        For each demand point: its ``name``, ``mean_jobs``, ``mean_sojourn_time`` and
        ``mean_waiting_time`` over the run, whether or not it diverges. Empty for an event model.
        Its ``sojourn_quantiles`` has the keys ``"0.5"``, ``"0.9"``, ``"0.95"`` and ``"0.99"``: the
        time within which that share of its admitted jobs leave, first come first served. A
        value is None if fewer than ten jobs lay beyond it, or the queue kept growing.
    changeover_rate : float or None
        Changeovers completed per unit of time, each from one demand point to another, through
        any stages. None for an event model.
    changeovers : tuple
        The same for each pair that occurred, the commonest first: ``source``, ``target``, ``rate``.
    times : str
        ``"random"`` or ``"fixed"``, as `simulate` was asked.
    shares : TimeShares or None
        The server's shares of the run spent ``serving``, ``switching`` and ``idling``. None
        for an event model, as is ``costs``.
    costs : CostParts or None
        The run's average in parts: ``holding``, ``switching`` and ``losses``.
    variables : tuple
        For each variable of an event model: its ``name``, its ``mean`` over the run, and the
        ``half_width`` of that mean's 95% interval, which is None if the run is ``diverging``.
    events : tuple
        For each event of an event model: its ``name``, ``rate`` and ``half_width``, likewise.
    duration : float or None
        For an event model, the length of the run in the model's own time.
    batch_costs : numpy.ndarray
        The mean cost in each successive batch of steps. The interval is computed from these.
    steps, seed : int
        The length of the run, which is less than asked if it was cancelled, and its seed.
    seconds : float
        The wall time taken.
    compiled : bool
        Whether the policy ran as machine code, as the built-in ones always do. True for an event
        model, whose compiled run looks the policy's actions up in a table.
    why_not_compiled : str or None
        For a function that ran in Python, the reason. Its results are the same either way.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> run = mdpsolve.simulate(network, "polling", steps=200_000)
    >>> run.diverging, round(run.shares.serving, 1)
    (False, 0.3)
    """

    policy: str
    average_cost: float | None
    half_width: float | None
    growing_queues: tuple[str, ...]
    run_average: float
    steps: int
    seed: int
    seconds: float
    queues: tuple[QueueMeans, ...] = field(repr=False)
    shares: TimeShares | None = field(repr=False)
    costs: CostParts | None = field(repr=False)
    batch_costs: Floats = field(repr=False)
    _most_jobs: Ints = field(repr=False)
    compiled: bool = field(default=True, repr=False)
    why_not_compiled: str | None = field(default=None, repr=False)
    variables: tuple[VariableMean, ...] = field(default=(), repr=False)
    events: tuple[EventRate, ...] = field(default=(), repr=False)
    duration: float | None = field(default=None, repr=False)
    changeover_rate: float | None = field(default=None, repr=False)
    changeovers: tuple[ChangeoverRate, ...] = field(default=(), repr=False)
    times: Times = field(default="random", repr=False)

    @property
    def diverging(self) -> bool:
        """Whether some queue grew steadily, so that the policy looks unstable."""
        return bool(self.growing_queues)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        fields = dataclasses.asdict(self) | {"diverging": self.diverging}
        del fields["batch_costs"], fields["_most_jobs"]
        return fields


def half_width(samples: Floats) -> float:
    """Half of Student's 95% interval for the mean of independent samples."""
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / np.sqrt(len(samples)))


def _batches(
    simulator: Simulator, steps: int, budget: Budget, salvage: bool = False
) -> tuple[Batches, int] | None:
    """`BATCHES` batches and their steps. If the budget runs out: None, or to ``salvage``, those so far."""
    batches, so_far, taken = list[Batches](), Series(2 * BATCHES, 1), 0
    simulator.end_batch()
    for length in ((steps + batch) // BATCHES for batch in range(BATCHES)):
        for first in range(0, length, CHUNK):
            count = min(CHUNK, length - first)
            if salvage:
                simulator.advance(count)
            else:
                simulator.advance_within(count, budget)
            chunk, taken = simulator.end_batch(), taken + count
            batches.append(joined(batches.pop(), chunk) if first else chunk)
            if salvage:
                so_far.add(chunk, 1)
                if budget.exhausted() and len(so_far.batches) >= BATCHES:
                    return so_far.closed(), taken
            elif budget.exhausted():
                return None
    return stacked(batches), steps


def run(
    start: Start,
    policy: Named,
    steps: int,
    seed: int,
    budget: Budget,
    warm_up: int = defaults.WARM_UP,
    *,
    salvage: bool = False,
) -> Simulation | None:
    """Simulate. If the budget runs out, return None, or to ``salvage`` the work, a shorter run."""

    def attempt() -> Simulation | None:
        began, simulator = budget.seconds, start(policy, seed, warm_up + steps)
        simulator.advance_within(warm_up, budget)
        if (made := _batches(simulator, steps, budget, salvage)) is None:
            return None
        found, taken = made
        result = summary(simulator, policy, found, taken, seed, budget.seconds - began)
        growing = growing_queues(simulator, found, taken, warm_up)
        if taken < DECISIVE_STEPS and (growing or far_from_empty(simulator, found, 2)[:-1].any()):
            # A queue that has stopped emptying may be growing slowly, or only of late. A longer
            # sequel gives the verdict.
            length = BATCHES * max(SEQUEL * taken // BATCHES, min(taken, SEQUEL_BATCH))
            if sequel := _batches(simulator, length, budget):
                growing = growing_queues(simulator, sequel[0], length, warm_up + taken)
            elif not salvage:
                return None
        return with_growth(result, growing)

    try:
        return attempt()
    except MiscompiledError:
        return attempt()


def summary(
    simulator: Simulator, policy: Named, found: Batches, steps: int, seed: int, seconds: float
) -> Simulation:
    """The estimates from a run's batches, if no queue grows."""
    parts, durations = simulator.costs(found), found.times.sum(axis=1)
    costs, average = parts.sum(axis=1) / durations, float(parts.sum() / durations.sum())
    return Simulation(
        policy=policy.name,
        average_cost=average,
        half_width=half_width(costs),
        growing_queues=(),
        run_average=average,
        steps=steps,
        seed=seed,
        seconds=seconds,
        batch_costs=frozen(costs),
        _most_jobs=found.most.max(axis=0)[:-1],
        compiled=simulator.why_not_compiled is None,
        why_not_compiled=simulator.why_not_compiled,
        **simulator.performance(found),
    )


def with_growth(result: Simulation, growing: tuple[str, ...]) -> Simulation:
    """The result without what it cannot estimate, if some queues are ``growing``."""
    if not growing:
        return result
    queues = list(result.queues)
    for place, queue in enumerate(queues):
        if isinstance(queue, SimulatedQueue) and queue.name in growing:
            queues[place] = replace(queue, sojourn_quantiles=dict.fromkeys(queue.sojourn_quantiles))
    return replace(
        result,
        average_cost=None,
        half_width=None,
        growing_queues=growing,
        queues=tuple(queues),
        variables=tuple(replace(each, half_width=None) for each in result.variables),
        events=tuple(replace(each, half_width=None) for each in result.events),
    )


def run_until_stable(
    start: Start, policy: Named, lengths: Sequence[int], budget: Budget
) -> Simulation | None:
    """The first run of these ``lengths`` that does not diverge, or else the last.

    A slow but stable start can pass for growth, so growth must last through ever longer runs.
    """
    found = None
    for seed, steps in enumerate(lengths):
        found = run(start, policy, steps, seed, budget)
        if found is None or not found.diverging:
            break
    return found


def most_jobs(simulation: Simulation) -> Ints:
    """The most jobs that each queue held."""
    return simulation._most_jobs  # noqa: SLF001
