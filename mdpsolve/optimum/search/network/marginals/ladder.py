"""Ever larger programs: single queues, then pairs, and then the largest that the budget allows."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Allowance, Budget
from mdpsolve._core.compiled.threads import thread_count
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.optimum.proof.network.choices import Counted
from mdpsolve.optimum.proof.network.closed_forms import lower_bound
from mdpsolve.optimum.proof.network.marginals import Marginals, least_residual, least_slopes
from mdpsolve.optimum.search.network.least_effort import lyapunov_bytes
from mdpsolve.optimum.search.network.marginals.blocks import make_moves
from mdpsolve.optimum.search.network.marginals.grid import Plan
from mdpsolve.optimum.search.network.marginals.planning import MOST_MARKS, best_plan
from mdpsolve.optimum.search.network.marginals.program import Program

#: The steps that a program is sized for, and the most that it takes if time is left.
STEPS, MOST_STEPS = 900, 3000
#: The first programs only need to be roughly right.
QUICK_STEPS, QUICK_GRADES = 400, 12
#: The fewest steps that are of use on single queues.
SINGLES_STEPS = 250
#: The first penalty, for one queue in light traffic. It is lower where h is larger, under heavy load
#: and with many phases, and higher where more queues share the cost. Groups need twice as much.
FIRST_PENALTY, LEAST_SPARE = 1.25, 0.02
#: It rises by this factor over this share of the steps, and then to the last figure.
EARLY_RISE, EARLY_SHARE, LAST_PENALTY = 4.0, 0.4, 3e4
#: Measured, for each entry and choice: the time of a step on one core, and the peak memory.
SECONDS_PER_ENTRY, BYTES_PER_ENTRY = 7e-9, 48
#: Threads share the memory, so the speed grows with this power of their number.
THREAD_POWER = 0.85
#: Setting a program up, and checking its certificate, each take about as long as this many steps.
SETUP_STEPS = 15
#: The time of one array operation in factorising the nodes' system, apart from its entries.
SECONDS_PER_OPERATION = 3e-6
#: A program's mean queues and cost fall short of the true ones by about this factor.
UNDERSHOOT = 1.15
#: A quick program can be far out where its marginals are short, so it revises a guess by at most this.
REVISION = 2
#: A program of this many entries shows how fast a larger one will run.
TIMED_ENTRIES = 500_000
#: A program that had all its steps is followed only by one that is this many times as large. No
#: program is followed by one of less than half its size.
LEAST_GROWTH = 1.5
#: With fewer entries, handing work to a thread costs more than it saves.
THREADED_ENTRIES = 150_000


class Ladder:
    """``bound`` is the best that ``proof`` has shown. ``means`` guesses the jobs in each queue."""

    def __init__(
        self, model: Dynamics, means: Floats, budget: Budget, report: Callable[[], object]
    ) -> None:
        self._report = report
        self.model, self._means, self._budget = Counted(model), means, budget
        self.bound = -math.inf
        self._scale = max(float(model.holding_costs @ means), lower_bound(model))
        self.proof: Marginals | None = None
        #: Whether more time, or more memory, would have allowed a better program than the last.
        self.wants_time = self.wants_memory = False
        #: The bytes of the budget that are in other use.
        self.reserved = 0
        moves = make_moves(self.model, np.ones(len(self.model.sources)))
        #: The cost of one entry of a marginal, in entries and choices.
        self._width = len(moves.sources) + len(moves.order) / 2
        self._operations = float((np.bincount(moves.order[:, 1]) ** 2).sum() / 2)
        self._largest, self._steps = 0.0, 0
        self._rate = thread_count() ** THREAD_POWER / SECONDS_PER_ENTRY

    def _entries(self, plan: Plan) -> float:
        count, order = plan.groups.shape
        return self._width * (len(plan.means) * plan.marks + count * plan.grades**order)

    def _plan(self, seconds: float, order: int, quick: bool) -> Plan | None:
        """The best program for ``seconds`` and the memory. Note which of them holds it back."""
        steps, grades = (QUICK_STEPS, QUICK_GRADES) if quick else (STEPS, MOST_MARKS)
        timely = max(seconds, 0) * self._rate / (steps + 2 * SETUP_STEPS)
        free = self._budget.max_memory - self.reserved - lyapunov_bytes(self.model)
        roomy = max(free, 0) / BYTES_PER_ENTRY
        plan = best_plan(self.model, self._means, min(timely, roomy) / self._width, order, grades)
        if not quick and (plan is None or not len(plan.groups)):
            # Single queues settle sooner, and where they barely fit, longer marginals gain more.
            timely *= STEPS / SINGLES_STEPS
            plan = best_plan(self.model, self._means, min(timely, roomy) / self._width, 1, 1)
        cramped = not plan or not len(plan.groups) or self._entries(plan) > min(timely, roomy) / 2
        self.wants_time, self.wants_memory = cramped and timely < roomy, cramped and roomy <= timely
        return plan

    def climb(self, seconds: float, order: int, quick: bool) -> None:
        """Solve one program, sized for ``seconds``. If work is counted, the clock has no say."""
        budget, steps, allowance = self._budget, QUICK_STEPS, self._budget.allow(seconds)
        seconds -= 2 * SECONDS_PER_OPERATION * self._operations
        plan = self._plan(seconds, order, quick)
        if plan is None or budget.exhausted() or (quick and self.proof and not len(plan.groups)):
            return
        entries = self._entries(plan)
        if not quick:
            if entries <= self._largest * (LEAST_GROWTH if self._steps == MOST_STEPS else 0.5):
                return
            steps = int(np.clip(seconds * self._rate / entries, SINGLES_STEPS, MOST_STEPS))
            self._largest, self._steps = entries, steps
        lanes = thread_count() if entries >= THREADED_ENTRIES else 1
        # The marginals' products are small, and each thread works on its own.
        with (
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(lanes) as threads,
            np.errstate(all="ignore"),
        ):
            program = Program(self.model, plan, self._scale, lanes)
            if not self._iterate(program, threads, steps, allowance):
                return
            proof = program.certificate()
            # A check with another order of operations must confirm the bound.
            bound = least_residual(self.model.original, proof)
            bound -= 1e-9 * abs(bound)
            if bound > self.bound and least_slopes(self.model.original, proof).min() >= 0:
                self.bound, self.proof = bound, proof
                if len(plan.groups) and bound > 0:
                    means = program.mean_jobs() * UNDERSHOOT
                    self._means = np.clip(means, self._means / REVISION, self._means * REVISION)
                    self._scale = bound * UNDERSHOOT

    def _iterate(
        self, program: Program, threads: ThreadPoolExecutor, steps: int, allowance: Allowance
    ) -> bool:
        """Raise the penalty with the steps, or faster if time is short. False if it was cancelled."""
        budget, model = self._budget, self.model
        spare = max(1 - model.unlimited_load, LEAST_SPARE)
        first = FIRST_PENALTY * spare * len(model.queues) ** 0.5
        first *= (2 if len(program.plan.groups) else 1) / model.phase_counts.mean()
        penalties = np.log([first, EARLY_RISE * first, LAST_PENALTY])
        program.set_penalty(first)
        seconds = allowance.left
        program.step(threads)  # not metered, since it may have to load its kernel
        run, done, count = budget.allow(min(seconds, budget.left())), 0.0, 0
        while done < 1 and budget.exhausted() != "interrupted":
            if count % 4 == 0:
                program.set_penalty(float(np.exp(np.interp(done, [0, EARLY_SHARE, 1], penalties))))
            program.step(threads)
            count, spent = count + 1, run.spent
            allowed = run.seconds - SETUP_STEPS * spent / max(count, SETUP_STEPS)
            done = max(count / steps, spent / max(allowed, 1e-9))
            self._report()
        if not budget.counted and (entries := self._entries(program.plan)) > TIMED_ENTRIES:
            self._rate = entries * count / max(run.spent, 1e-9)
        return done >= 1
