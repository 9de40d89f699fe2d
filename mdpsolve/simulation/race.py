"""Several policies simulated side by side on the same arrivals, for as long as the caller likes."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic

import numpy as np

from mdpsolve._core.budget import clock
from mdpsolve.models.system import Rule, Simulator
from mdpsolve.simulation.batches import Series, growing_queues, stacked
from mdpsolve.simulation.runs import CHUNK, Simulation, Start, half_width, summary, with_growth

#: On reaching so many batches, neighbours are joined. The first few are the warm-up.
MOST_BATCHES, WARM_BATCHES = 32, 2
#: The steps of a batch at first, and the fewest batches that give a result.
FIRST_LENGTH, LEAST_BATCHES = 256, 16
#: A heuristic's step takes time as the square of the queues. A first batch has at most so many steps
#: times that square, if it then still has the second figure.
FIRST_WORK, LEAST_LENGTH = 1_000_000, 16
#: A turn has about so many events times queues, and at most so many steps.
TURN_WORK, MOST_TURN = 200_000, 2**20


class Runner(Generic[Rule]):
    """A policy's run, by batch."""

    def __init__(self, policy: Rule, simulator: Simulator) -> None:
        length = np.clip(FIRST_WORK // len(simulator.queues) ** 2, LEAST_LENGTH, FIRST_LENGTH)
        self.policy, self.simulator, self.seconds = policy, simulator, 0.0
        self.series = Series(MOST_BATCHES, int(length))

    def advance(self, steps: int) -> None:
        """Take some steps of the present batch."""
        began = clock()
        for first in range(0, steps, CHUNK):
            self.simulator.advance(min(CHUNK, steps - first))
        self.seconds += clock() - began


class Race(Generic[Rule]):
    """The ``runners`` keep in step, and the caller may drop any of them."""

    def __init__(self, start: Start, policies: Sequence[Rule], seed: int) -> None:
        self.runners = [Runner(policy, start(policy, seed, 0)) for policy in policies]
        self.seed, self._taken = seed, 0
        chances, length = self.runners[0].simulator.arrival_chances, self.runners[0].series.length
        #: The steps between two turns for the caller: fewer with more queues, and more if most are idle.
        turn = TURN_WORK / (2 * chances.sum() * len(chances)) * length / FIRST_LENGTH
        self._turn = int(np.clip(turn, length, MOST_TURN))

    @property
    def ready(self) -> bool:
        """Whether there are enough batches for a result."""
        return len(self.runners[0].series.batches) >= LEAST_BATCHES

    @property
    def between_batches(self) -> bool:
        """Whether a batch has just ended."""
        return not self._taken

    def advance(self, threads: int) -> int:
        """Take a few more steps. Return how many, over all the runners."""
        length = self.runners[0].series.length
        steps = min(self._turn, length - self._taken)
        if steps < self._turn / 4 or threads == 1:  # starting threads would cost more than it saves
            for runner in self.runners:
                runner.advance(steps)
        else:
            with ThreadPoolExecutor(threads) as pool:
                slowest_first = sorted(self.runners, key=lambda runner: -runner.seconds)
                list(pool.map(lambda runner: runner.advance(steps), slowest_first))
        self._taken = (self._taken + steps) % length
        if not self._taken:
            for runner in self.runners:
                runner.series.add(runner.simulator.end_batch(), length)
        return steps * len(self.runners)

    def result(self, runner: Runner[Rule], *, stable: bool = False) -> Simulation:
        """Over the whole batches so far. A policy that is known to be ``stable`` cannot diverge."""
        found, length = stacked(runner.series.batches[WARM_BATCHES:]), runner.series.length
        simulator, steps = runner.simulator, len(found.times) * length
        growing = () if stable else growing_queues(simulator, found, steps, WARM_BATCHES * length)
        result = summary(simulator, runner.policy, found, steps, self.seed, runner.seconds)
        return with_growth(result, growing)


def excess(run: Simulation, other: Simulation) -> tuple[float, float]:
    """How much dearer one run of a race is than another, and half the 95% interval of that."""
    return run.run_average - other.run_average, half_width(run.batch_costs - other.batch_costs)
