"""A policy's cost by simulation, with a batch-means interval and a test for divergence."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from mdpsolve._core import defaults
from mdpsolve._core.arrays import Bools, Floats, Ints, frozen
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.notebook import Shown
from mdpsolve.models.divergence import diverging
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.user_code.supervisor import MiscompiledError
from mdpsolve.simulation.network.performance import CostParts, QueueMeans, TimeShares, queue_means
from mdpsolve.simulation.network.simulator import CHUNK, Simulator, Tally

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
        The names of those queues.
    run_average : float
        The mean cost over the run, whether or not it diverges.
    queues : tuple
        For each demand point: its ``name``, ``mean_jobs``, ``mean_sojourn_time`` and
        ``mean_waiting_time`` over the run, whether or not it diverges.
    shares : TimeShares
        The server's shares of the run spent ``serving``, ``switching`` and ``idling``.
    costs : CostParts
        The run's average in parts: ``holding``, ``switching`` and ``losses``.
    batch_costs : numpy.ndarray
        The mean cost in each successive batch of steps. The interval is computed from these.
    steps, seed : int
        The length of the run, which is less than asked if it was cancelled, and its seed.
    seconds : float
        The wall time taken.
    compiled : bool
        Whether the policy ran as machine code, as the built-in ones always do.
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
    shares: TimeShares = field(repr=False)
    costs: CostParts = field(repr=False)
    batch_costs: Floats = field(repr=False)
    _most_jobs: Ints = field(repr=False)
    compiled: bool = field(default=True, repr=False)
    why_not_compiled: str | None = field(default=None, repr=False)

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


class Batches(NamedTuple):
    """By batch, the fields of a `Tally`."""

    areas: Floats
    times: Floats
    least: Ints
    most: Ints
    arrived: Ints
    lost: Ints
    paid: Floats

    @classmethod
    def of(cls, tally: Tally) -> "Batches":
        """One batch, with no axis for it."""
        return cls(*(getattr(tally, name).copy() for name in cls._fields))

    def joined(self, later: "Batches") -> "Batches":
        """Two batches as one."""
        least, most = np.minimum(self.least, later.least), np.maximum(self.most, later.most)
        return Batches(*map(np.add, self, later))._replace(least=least, most=most)

    @property
    def means(self) -> Floats:
        """The mean jobs, by batch and queue."""
        return self.areas / self.times.sum(axis=1)[:, None]

    def far_from_empty(self, batches: int) -> Bools:
        """By queue, and last for all: whether it kept jobs in the last batches, yet never filled."""
        free = np.append(~self.lost.any(axis=0), True)
        return free & (self.least[-batches:].min(axis=0) > 0)

    def growing(self, network: Network, steps: int, earlier: int) -> tuple[str, ...]:
        """The queues that rise through the run, stay far from empty, and outgrow chance.

        Chance alone moves a queue by about the square root of its arrivals. The total is tested too,
        since unstable queues may take turns to empty.
        """
        model = dynamics(network)
        means = self.means * ~self.lost.any(axis=0)  # a queue that has filled can grow no further
        means = np.column_stack([means, means.sum(axis=1)])
        quarters = np.array([part.mean(axis=0) for part in np.array_split(means, 4)])
        rates = np.append(model.arrival_rates, model.arrival_rates.sum())
        noise = np.sqrt(rates * steps / model.uniformization_rate)
        # The first quarter's mean dates from an eighth of the way in, or later after earlier steps.
        rise, growth = quarters[-1] - quarters[0], steps / (steps + 8 * earlier)
        growing = diverging(quarters, growth, noise) & self.far_from_empty(len(means) // 2)
        if not growing[:-1].any() and (growing[-1] or not model.is_stable):
            growing[np.argmax(rise[:-1])] = True
        return tuple(model.nodes[queue] for queue in np.flatnonzero(growing[:-1]))


class _Stretches:
    """A run so far, in under twice `BATCHES` stretches of about equal length, in case it is cut short."""

    def __init__(self) -> None:
        self.parts: list[Batches] = []
        self.steps, self._chunks, self._each = 0, 0, 1

    def add(self, chunk: Batches, steps: int) -> None:
        self.parts.append(self.parts.pop().joined(chunk) if self._chunks % self._each else chunk)
        self.steps, self._chunks = self.steps + steps, self._chunks + 1
        if self._chunks == 2 * BATCHES * self._each:
            self.parts = list(map(Batches.joined, self.parts[::2], self.parts[1::2]))
            self._each *= 2

    def enough(self) -> bool:
        """Whether there is an interval to be had. A last stretch that is short joins the one before."""
        if self._chunks < BATCHES:
            return False
        if self._chunks % self._each:
            self.parts[-2:] = [self.parts[-2].joined(self.parts[-1])]
        return True


def _batches(
    simulator: Simulator, steps: int, budget: Budget, salvage: bool = False
) -> tuple[Batches, int] | None:
    """`BATCHES` batches and their steps. If the budget runs out: None, or to ``salvage``, those so far."""

    def stacked(parts: list[Batches]) -> Batches:
        return Batches(*map(np.array, zip(*parts, strict=True)))

    batches, so_far = list[Batches](), _Stretches()
    for length in ((steps + batch) // BATCHES for batch in range(BATCHES)):
        for first in range(0, length, CHUNK):
            simulator.clear()
            count = min(CHUNK, length - first)
            if salvage:
                simulator.advance(count)
            else:
                simulator.advance_within(count, budget)
            chunk = Batches.of(simulator.tally)
            batches.append(batches.pop().joined(chunk) if first else chunk)
            if salvage:
                so_far.add(chunk, count)
            if budget.exhausted() and (not salvage or so_far.enough()):
                return (stacked(so_far.parts), so_far.steps) if salvage else None
    return stacked(batches), steps


def run(
    network: Network,
    policy: Policy,
    steps: int,
    seed: int,
    budget: Budget,
    warm_up: int = defaults.WARM_UP,
    *,
    salvage: bool = False,
) -> Simulation | None:
    """Simulate. If the budget runs out, return None, or to ``salvage`` the work, a shorter run."""

    def attempt() -> Simulation | None:
        began, simulator = budget.seconds, Simulator(network, policy, seed, warm_up + steps)
        simulator.advance_within(warm_up, budget)
        if (made := _batches(simulator, steps, budget, salvage)) is None:
            return None
        (found, taken), seconds = made, budget.seconds - began
        growing = found.growing(network, taken, warm_up)
        if taken < DECISIVE_STEPS and (growing or found.far_from_empty(2)[:-1].any()):
            # A queue that has stopped emptying may be growing slowly, or only of late. A longer
            # sequel gives the verdict.
            length = BATCHES * max(SEQUEL * taken // BATCHES, min(taken, SEQUEL_BATCH))
            if sequel := _batches(simulator, length, budget):
                growing = sequel[0].growing(network, length, warm_up + taken)
            elif not salvage:
                return None
        result = summary(network, policy, found, growing, taken, seed, seconds)
        why = simulator.why_not_compiled
        return dataclasses.replace(result, compiled=why is None, why_not_compiled=why)

    try:
        return attempt()
    except MiscompiledError:
        return attempt()


def cost_parts(model: Dynamics, found: Batches) -> Floats:
    """By batch, the cost rates of holding, switching and losses, each times the batch's steps."""
    lumps = np.column_stack([found.paid, found.lost @ model.loss_costs]) * model.uniformization_rate
    return np.column_stack([found.areas @ model.holding_costs, lumps])


def summary(
    network: Network,
    policy: Policy,
    found: Batches,
    growing: tuple[str, ...],
    steps: int,
    seed: int,
    seconds: float,
) -> Simulation:
    """The estimates from a run's batches."""
    model, durations = dynamics(network), found.times.sum(axis=1)
    parts = cost_parts(model, found)
    costs, average = parts.sum(axis=1) / durations, float(parts.sum() / durations.sum())
    lost = found.lost.sum(axis=0) / np.maximum(found.arrived.sum(axis=0), 1)
    return Simulation(
        policy=policy.name,
        average_cost=None if growing else average,
        half_width=None if growing else half_width(costs),
        growing_queues=growing,
        run_average=average,
        steps=steps,
        seed=seed,
        seconds=seconds,
        queues=queue_means(model, found.areas.sum(axis=0) / durations.sum(), lost),
        shares=TimeShares(*(found.times.sum(axis=0) / durations.sum()).tolist()),
        costs=CostParts(*(parts.sum(axis=0) / durations.sum()).tolist()),
        batch_costs=frozen(costs),
        _most_jobs=found.most.max(axis=0)[:-1],
    )


def run_until_stable(
    network: Network, policy: Policy, lengths: Sequence[int], budget: Budget
) -> Simulation | None:
    """The first run of these ``lengths`` that does not diverge, or else the last.

    A slow but stable start can pass for growth, so growth must last through ever longer runs.
    """
    found = None
    for seed, steps in enumerate(lengths):
        found = run(network, policy, steps, seed, budget)
        if found is None or not found.diverging:
            break
    return found


def most_jobs(simulation: Simulation) -> Ints:
    """The most jobs that each queue held."""
    return simulation._most_jobs  # noqa: SLF001
