"""Narrowing the interval by regions, marginals and polling rules. `moves` says when to change."""

import contextlib
import math
from typing import Literal

from mdpsolve._core.budget import Budget, Stop
from mdpsolve.models.network.dynamics.batches import economic_batches
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.spaces.growth import Attempt
from mdpsolve.models.spaces.region import RegionTooWideError
from mdpsolve.optimum.search.network.found import Found
from mdpsolve.optimum.search.network.interval import Interval
from mdpsolve.optimum.search.network.marginals.ladder import Ladder
from mdpsolve.optimum.search.network.marginals.planning import guess_means, usual_cost
from mdpsolve.optimum.search.network.moves import CLOSE, Known, next_move
from mdpsolve.optimum.search.network.regions import MAX_REGION_QUEUES, RegionSearch

Method = Literal["auto", "table", "marginals"]
#: No search gets through more states than this in a second, counting all its sweeps.
STATES_PER_SECOND = 1e6
#: The most of the time left for each quick bound, and for polling in the end.
QUICK_SHARE, QUICK_SECONDS, POLLING_SHARE = 0.06, 4.0, 0.1
#: With batches of so many jobs, small marginals are nearly as good as any, and the rule gets this.
LARGE_BATCH, BATCHED_SHARE = 10, 0.6
#: A smaller program comes before the last. It shows the speed and the queues' lengths, and under
#: heavy load, where a large one is slow to settle, it can be the better of the two.
REHEARSAL_SHARE = 0.15
#: What the regions hold while marginals are at work, by state: values, actions and masses.
HELD_BYTES = 30
#: Time that is kept for putting the result together.
RESERVE = 0.02


class _Effort:
    def __init__(self, interval: Interval, method: Method) -> None:
        self.interval, self.budget, self.model = interval, interval.budget, interval.model
        self.method, self._polling_helps = method, True
        self.ladder: Ladder | None = None
        self._rehearsed = self._has_best_bounds = False
        self._last_lower = interval.lower

    @property
    def _left(self) -> float:
        return self.budget.left(1 - RESERVE)

    def _poll(self, seconds: float) -> None:
        if self._polling_helps and self.interval.is_open:
            self._polling_helps = self.interval.improve_polling(seconds)

    def _climb(self, ladder: Ladder, seconds: float, order: int, quick: bool) -> None:
        if self.interval.is_open:
            ladder.reserved = HELD_BYTES * self.interval.states
            ladder.climb(seconds, order, quick)
        if ladder.proof is not None and ladder.bound > self.interval.lower:
            self.interval.take_marginals(ladder.bound, ladder.proof)

    def quick_bounds(self) -> Ladder:
        """A short search for a polling rule, and small programs for single queues and pairs."""
        if self.ladder is None:
            model, interval = self.model, self.interval
            seconds = min(QUICK_SHARE * self._left, QUICK_SECONDS)
            self._poll(seconds / 2)
            work = interval.polling.mean_work if interval.polling else 0 * model.loads
            self.ladder = Ladder(model, guess_means(model, work), self.budget, interval.report)
            for order in (1, 2):
                self._climb(self.ladder, seconds, order, quick=True)
        return self.ladder

    def _rehearse(self) -> Ladder:
        ladder = self.quick_bounds()
        if not self._rehearsed:
            self._rehearsed = True
            self._climb(ladder, REHEARSAL_SHARE * self._left, 3, quick=False)
        return ladder

    def best_bounds(self) -> None:
        """Spend what is left on a polling rule and on marginals, or as much as they can use."""
        if self._has_best_bounds:
            return
        ladder, self._has_best_bounds = self._rehearse(), True
        batched = economic_batches(self.model, usual_cost(self.model)).mean() >= LARGE_BATCH
        self._poll((BATCHED_SHARE if batched else POLLING_SHARE) * self._left)
        self._climb(ladder, self._left, 3, quick=False)
        if not self.budget.counted:
            self._poll(self._left)

    @property
    def regions_lead(self) -> bool:
        """Whether the lower bound is better than that of the marginals."""
        return self.ladder is None or self.interval.lower > self.ladder.bound

    def _go_on(self, attempts: list[Attempt]) -> bool:
        """Make the moves that come before the next region. Return whether there is to be one."""
        interval, last = self.interval, attempts[-1]
        leads = self.regions_lead
        next_lower, self._last_lower = 2 * interval.lower - self._last_lower, interval.lower
        while True:
            known = Known(
                last=last,
                states=last.size * len(places_of(self.model)),
                gap=interval.gap,
                seconds=self.budget.seconds,
                time_limit=self.budget.time_limit,
                regions_only=self.method == "table",
                region_proves_upper=interval.has_upper_values,
                arriving=leads and next_lower >= interval.upper,
                has_quick_bounds=self.ladder is not None,
                rehearsed=self._rehearsed,
                has_best_bounds=self._has_best_bounds,
            )
            match next_move(known):
                case "quick bounds":
                    self.quick_bounds()
                case "rehearse":
                    self._rehearse()
                case "best bounds":
                    self.best_bounds()
                case move:
                    return move == "grow" and interval.is_open

    def grow_regions(self) -> Stop | None:
        """Solve on ever larger regions, if they have a chance. Return what stopped that."""
        model, budget = self.model, self.budget
        with contextlib.suppress(MemoryError, RegionTooWideError):
            if self.method != "marginals" and len(model.queues) <= MAX_REGION_QUEUES:
                search = RegionSearch(self.interval)
                # A region must also hold the batches that costly switches call for.
                levels = 1 + economic_batches(model, usual_cost(model)) * model.phase_counts
                batched = math.prod(levels.tolist())
                fits = search.within_reach and batched * search.vector_bytes < budget.max_memory
                states = max(search.least_states, len(model.nodes) * batched)
                timely = states < STATES_PER_SECOND * budget.time_limit
                if self.method == "table" or (fits and timely):
                    return search.run(self._go_on)
                return "time-limit" if fits else "memory-limit"
        return "memory-limit"

    def advice(self, stop: Stop) -> str | None:
        """Why the bounds are no closer, and what would help."""
        timed_out = stop == "time-limit" and self.ladder is None and self.method != "table"
        if stop not in ("time-limit", "memory-limit") or self.interval.gap < CLOSE or timed_out:
            return None
        resource = "the time allowed" if stop == "time-limit" else "memory"
        cause = f"the likely states are too many for a table in {resource}"
        if self.method == "table":
            return f"{cause}; the method auto also has bounds that need none"
        if self.method == "marginals":
            cause = "marginals and polling rules leave a gap that only a table can close"
        if self.ladder is None or self.ladder.wants_time:
            limit = f"a time limit above {self._left:.0f} s" if self.budget.counted else "more time"
            return f"{cause}; {limit} would narrow the bounds somewhat"
        if self.ladder.wants_memory:
            return f"{cause}; more memory would narrow the bounds somewhat"
        return cause


def certify(model: Dynamics, rtol: float, budget: Budget, method: Method = "auto") -> Found:
    """The best proven interval that the budget allows, and a policy that attains its upper end."""
    model.require_stable()
    interval = Interval(model, rtol, budget)
    if interval.gap <= rtol:
        return interval.result(None)
    if len(model.queues) == 1 and not model.buffered.any():
        return interval.result("rounding")  # both closed forms are exact
    effort = _Effort(interval, method)
    stop = effort.grow_regions()
    improvable = interval.gap > CLOSE or not effort.regions_lead
    wanted = method == "marginals" or (method == "auto" and improvable)
    if wanted and stop in ("time-limit", "memory-limit") and not budget.exhausted():
        with contextlib.suppress(MemoryError):
            effort.best_bounds()
        stop = "interrupted" if budget.exhausted() == "interrupted" else stop
    if stop is None or interval.gap <= rtol:
        return interval.result(None)
    return interval.result(stop)._replace(advice=effort.advice(stop))
