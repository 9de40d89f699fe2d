"""Several policies simulated side by side on the same arrivals, for as long as the caller likes."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mdpsolve._core.budget import clock
from mdpsolve.models.network.network import Network
from mdpsolve.policies.network.policy import Policy
from mdpsolve.simulation.network.simulator import CHUNK, Simulator
from mdpsolve.simulation.runs import Batches, Simulation, half_width, summary

#: On reaching so many batches, neighbours are joined. The first few are the warm-up.
MOST_BATCHES, WARM_BATCHES = 32, 2
#: The steps of a batch at first, and the fewest batches that give a result.
FIRST_LENGTH, LEAST_BATCHES = 256, 16
#: A heuristic's step takes time as the square of the queues. A first batch has at most so many steps
#: times that square, if it then still has the second figure.
FIRST_WORK, LEAST_LENGTH = 1_000_000, 16
#: A turn has about so many events times queues, and at most so many steps.
TURN_WORK, MOST_TURN = 200_000, 2**20


class Runner:
    """A policy's run, by batch."""

    def __init__(self, network: Network, policy: Policy, seed: int) -> None:
        self.policy, self.simulator, self.seconds = policy, Simulator(network, policy, seed), 0.0
        self.batches: list[Batches] = []

    def advance(self, steps: int) -> None:
        """Take some steps of the present batch."""
        began = clock()
        for first in range(0, steps, CHUNK):
            self.simulator.advance(min(CHUNK, steps - first))
        self.seconds += clock() - began

    def end_batch(self) -> None:
        """Keep the statistics so far, and begin anew."""
        self.batches.append(Batches.of(self.simulator.tally))
        self.simulator.clear()
        if len(self.batches) == MOST_BATCHES:
            self.batches = list(map(Batches.joined, self.batches[::2], self.batches[1::2]))


class Race:
    """The ``runners`` keep in step, and the caller may drop any of them."""

    def __init__(self, network: Network, policies: Sequence[Policy], seed: int) -> None:
        size = len(network.demand_points)
        self.network, self.seed, self._taken = network, seed, 0
        self._length = int(np.clip(FIRST_WORK // size**2, LEAST_LENGTH, FIRST_LENGTH))
        #: The steps between two turns for the caller: fewer with more queues, and more if most are idle.
        busy = 2 * network.arrival_rates.sum() / network.uniformization_rate
        turn = TURN_WORK / (busy * size) * self._length / FIRST_LENGTH
        self._turn = int(np.clip(turn, self._length, MOST_TURN))
        self.runners = [Runner(network, policy, seed) for policy in policies]

    @property
    def ready(self) -> bool:
        """Whether there are enough batches for a result."""
        return len(self.runners[0].batches) >= LEAST_BATCHES

    @property
    def between_batches(self) -> bool:
        """Whether a batch has just ended."""
        return not self._taken

    def advance(self, threads: int) -> int:
        """Take a few more steps. Return how many, over all the runners."""
        steps = min(self._turn, self._length - self._taken)
        if steps < self._turn / 4 or threads == 1:  # starting threads would cost more than it saves
            for runner in self.runners:
                runner.advance(steps)
        else:
            with ThreadPoolExecutor(threads) as pool:
                slowest_first = sorted(self.runners, key=lambda runner: -runner.seconds)
                list(pool.map(lambda runner: runner.advance(steps), slowest_first))
        self._taken = (self._taken + steps) % self._length
        if not self._taken:
            self._length *= 1 + (len(self.runners[0].batches) == MOST_BATCHES - 1)
            for runner in self.runners:
                runner.end_batch()
        return steps * len(self.runners)

    def result(self, runner: Runner, *, stable: bool = False) -> Simulation:
        """Over the whole batches so far. A policy that is known to be ``stable`` cannot diverge."""
        found = Batches(*map(np.array, zip(*runner.batches[WARM_BATCHES:], strict=True)))
        steps, warm_up = len(found.times) * self._length, WARM_BATCHES * self._length
        growing = () if stable else found.growing(self.network, steps, warm_up)
        return summary(
            self.network, runner.policy, found, growing, steps, self.seed, runner.seconds
        )


def excess(run: Simulation, other: Simulation) -> tuple[float, float]:
    """How much dearer one run of a race is than another, and half the 95% interval of that."""
    return run.run_average - other.run_average, half_width(run.batch_costs - other.batch_costs)
