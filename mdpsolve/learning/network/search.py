"""One recommendation: a solve and learning, side by side if there are cores, and then fresh runs."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.compiled.threads import limited_threads, thread_count
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.evaluation.network.policy_spec import default_policies, make_policy
from mdpsolve.learning.allowance import STEPS_PER_SECOND, Allowance
from mdpsolve.learning.network import contest
from mdpsolve.learning.network.fitting import can_fit, fit_values
from mdpsolve.learning.network.planning import best_tour, grow_plans
from mdpsolve.learning.network.result import Recommendation
from mdpsolve.learning.network.sheet import rule_sheet
from mdpsolve.learning.network.tuning import tune_index, tune_sheet
from mdpsolve.learning.network.walks import Walks
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.network.least_effort import (
    potential_bytes,
    potential_seconds,
    require,
    tour_seconds,
)
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.guard import MOST_LIMIT, Guarded, usual_limit
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.sequence import OPTIMISED, PollingTable
from mdpsolve.policies.network.table import TablePolicy
from mdpsolve.simulation.race import excess
from mdpsolve.simulation.runs import Simulation

Method = Literal["auto", "table", "learned"]
#: The shares of the whole for the solve, with learning beside it, and for everything.
SOLVE_SHARE, USED_SHARE = 0.72, 0.97
#: A small model's table gets this share to itself, so that nothing is learned in vain.
HEAD_START = 0.02
#: The shares of what is left, in turn: for a polling table, plans and a sheet. Fitted values get nearly
#: all the rest; where they would take too long, the others get more.
SHARES, FIT_SHARE, UNFITTED_SHARES = (0.03, 0.08, 0.08), 0.97, (0.1, 0.5, 0.25)
#: Before any fitting an index rule gets the first share, or with more queues than this the second.
FEW_QUEUES, INDEX_SHARES = 8, (0.13, 0.25)
#: The share of the rest for choosing, before the fresh runs.
CONTEST_SHARE = 0.45
#: With no fresh runs to make, learning gets this share, and choosing the rest.
LEARNING_SHARE = 0.8
#: Beside a proven optimum, the sheet and the comparisons get at most so many seconds.
PROVEN_SECONDS = 4.0
#: The choice and the fresh runs each get so many seconds even after an interruption.
LEAST_SECONDS = 0.3
#: A budget in steps stands for a solve with so many bytes for each.
BYTES_PER_STEP, LEAST_BYTES = 8, 10_000_000
#: Candidates get this many times the usual guard. The winner's is then this many times what it saw.
ROOMY, SEEN = 3, 1.25
#: An interval needs so many arrivals, and a half-width below this share, to be relied on.
LEAST_ARRIVALS, WIDEST = 2000, 0.15
#: Besides the solve's, the least search takes the time, and then the memory, of so many potentials.
LEAST_POTENTIALS, HELD_POTENTIALS = 5, 3
#: The paper's heuristics are those with these in their names.
PAPERS = ("-stop", "-from-", "dvo")


class _Either(threading.Event):
    """Set when it is itself, or when the user's ``budget`` is cancelled."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget

    def is_set(self) -> bool:
        return super().is_set() or self._budget.exhausted() == "interrupted"


def set_aside(network: Network, budget: Budget) -> None:
    """Refuse a budget too small for any search, and take from it the memory that every search holds."""
    model = dynamics(network)
    held = HELD_POTENTIALS * potential_bytes(model)
    seconds = tour_seconds(model) + LEAST_POTENTIALS * potential_seconds(model)
    require(model, budget, seconds, held + potential_bytes(model))
    budget.max_memory -= held


def repeatable_solve(network: Network, method: str, steps: float, budget: Budget) -> Optimum:
    """A solve that takes about as long as so many steps, in a ``budget`` with no time limit."""
    budget.max_memory = min(budget.max_memory, max(int(BYTES_PER_STEP * steps), LEAST_BYTES))
    budget.open_seconds = steps / STEPS_PER_SECOND
    with limited_threads(1):  # programs are sized by the threads
        return solve_network(network, None, None, budget, method)


class Search:
    """With finite ``steps``, the clock has no say unless the budget's time limit is reached."""

    def __init__(
        self,
        network: Network,
        seed: int,
        budget: Budget,
        steps: float,
        say: Callable[[str], object] = str,
    ) -> None:
        self.network, self.budget, self.steps, self.say = network, budget, steps, say
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.whole = Allowance(budget, USED_SHARE * budget.time_limit - budget.seconds, steps)
        #: About the seconds that it takes.
        self._size = budget.time_limit if math.isinf(steps) else steps / STEPS_PER_SECOND
        self._usual_limit = usual_limit(dynamics(network))
        self.limit = min(ROOMY * self._usual_limit, MOST_LIMIT)
        self.heuristics = [make_policy(network, name) for name in default_policies(network)]
        self.sheet: Guarded | None = None

    def _seconds(self, seconds: float, budget: Budget | None = None) -> Allowance:
        steps = seconds * STEPS_PER_SECOND if math.isfinite(self.steps) else math.inf
        return Allowance(budget or self.budget, seconds, steps)

    def _at_least(self, allowance: Allowance) -> Allowance:
        """The same, but with a moment's work even if the time is up or the user has interrupted."""
        allowance.floor = self._seconds(min(LEAST_SECONDS, self._size / 10), Budget())
        return allowance

    def _solve(self, method: str, stop: threading.Event, threads: int, share: float) -> Optimum:
        if math.isfinite(self.steps):
            budget = Budget(None, self.budget.max_memory, cancel=stop)
            return repeatable_solve(self.network, method, SOLVE_SHARE * self.steps, budget)
        seconds = max(share * (self.budget.time_limit - self.budget.seconds), 1e-3)
        with limited_threads(threads):
            budget = Budget(seconds, self.budget.max_memory, cancel=stop)
            return solve_network(self.network, None, None, budget, method)

    def _learn(self, allowance: Allowance) -> list[Policy]:
        """The candidates, apart from the heuristics and the solve's policy."""
        network, model = self.network, dynamics(self.network)
        fits = can_fit(model, allowance.part(FIT_SHARE * np.prod(1 - np.array(SHARES))))
        for_tour, for_plans, for_sheet = SHARES if fits else UNFITTED_SHARES
        self.say("searching for a polling table")
        tour, walks = best_tour(model, allowance.part(for_tour)), Walks(model, self.rng)
        self.say("growing plans")
        learned = grow_plans(network, tour, walks, allowance.part(for_plans))
        self.say("tuning a rule sheet")
        self.sheet = tune_sheet(network, tour, self.limit, self.rng, allowance.part(for_sheet))
        self.say("tuning an index rule")
        share = INDEX_SHARES[len(model.queues) > FEW_QUEUES] if fits else FIT_SHARE
        index = tune_index(network, self.limit, self.rng, allowance.part(share))
        if fits:
            self.say("fitting values")
            learned += fit_values(learned[-1], walks, allowance.part(FIT_SHARE))
        tables = [PollingTable(network, tour, OPTIMISED)]
        tables *= model.traffic_intensity < 1 - LOAD_ROUNDING
        return [
            *(Guarded(network, p, self.limit) for p in [*learned[::-1], index]),
            self.sheet,
            *tables,
        ]

    def _solve_and_learn(self, method: Method) -> tuple[Optimum, list[Policy]]:
        stop_solving, stop_learning = _Either(self.budget), _Either(self.budget)
        name = "marginals" if method == "learned" else method
        learning = self.whole.part(SOLVE_SHARE)
        learning.budget = self.budget.until(stop_learning)

        def settled(solving: Future[Optimum]) -> bool:
            return solving.done() and (bool(solving.exception()) or solving.result().converged)

        with ThreadPoolExecutor(1) as pool:
            threads = max(thread_count() - (method != "table"), 1)
            # On one core the two take turns, and each has half of the time.
            in_turn = method != "table" and thread_count() == 1
            share = SOLVE_SHARE / 2 if in_turn else SOLVE_SHARE
            solving, candidates = pool.submit(self._solve, name, stop_solving, threads, share), []
            solving.add_done_callback(lambda done: stop_learning.set() if settled(done) else None)
            try:
                self.say("solving")
                alone = Allowance(self.budget, math.inf if in_turn else HEAD_START * self._size)
                while not solving.done() and alone.used < 1:
                    wait([solving], 0.01)
                if method != "table" and not settled(solving):
                    candidates = self._learn(learning)
                self.say("finishing the proof of the lower bound")
                while not solving.done():
                    wait([solving], 0.05)
                    if self.budget.exhausted():
                        stop_solving.set()
                return solving.result(), candidates
            finally:
                stop_solving.set()

    def _choose(self, candidates: list[Policy], allowance: Allowance, threads: int) -> Policy:
        self.say("choosing among the policies")
        seed = int(self.rng.integers(2**62))
        best, most = contest.select(
            self.network, candidates, seed, self._at_least(allowance), threads
        )
        if isinstance(best, TablePolicy | PollingTable):
            return best  # their bounded costs prove them stable
        limit = max(self._usual_limit, math.ceil(SEEN * most))
        return Guarded(self.network, best, min(limit, self.limit))

    def learned_policy(self) -> Policy:
        """The policy alone, on one thread, with no bound and no measurement."""
        with threadpool_limits(1, "blas"):
            candidates = self._learn(self.whole.part(LEARNING_SHARE))
            return self._choose([*candidates, *self.heuristics], self.whole.part(1), 1)

    def run(self, method: Method) -> Recommendation:
        """The best policy that the budget allows."""
        network = self.network
        with threadpool_limits(1, "blas"):  # the matrices are small, and the other cores are in use
            optimum, candidates = self._solve_and_learn(method)
            policy: Policy = optimum.policy
            allowance = self.whole
            if optimum.converged:  # how far the learning had got must not matter
                left = self._size - self.budget.seconds * math.isinf(self.steps)
                allowance = self._seconds(min(PROVEN_SECONDS, USED_SHARE * left))
                self.rng = np.random.default_rng(self.seed)
            elif candidates:
                policy = self._choose(
                    [*candidates, policy, *self.heuristics],
                    allowance.part(CONTEST_SHARE),
                    thread_count(),
                )
            if self.sheet is None or optimum.converged:
                tour = best_tour(dynamics(network), allowance.part(2 * SHARES[0]))
                self.sheet = tune_sheet(network, tour, self.limit, self.rng, allowance.part(0.4))
            self.say("measuring on fresh runs")
            papers = [p for p in self.heuristics if any(part in p.name for part in PAPERS)]
            runs = contest.measure(
                network,
                [policy, self.sheet],
                papers or self.heuristics,
                int(np.random.SeedSequence([self.seed, 1]).generate_state(1)[0]),
                self._at_least(allowance.part(1)),
            )
        return self._result(method, optimum, policy, runs)

    def _shortfall(
        self, method: Method, optimum: Optimum, run: Simulation
    ) -> tuple[Stop | None, str | None]:
        network, cut = self.network, self.budget.exhausted()
        arrivals = run.steps * network.arrival_rates.sum() / network.uniformization_rate
        if optimum.converged:
            return None, None
        if cut == "interrupted":
            return cut, "it was interrupted, so a full run may find a better policy"
        if method == "table":
            return (
                optimum.stop,
                "no table settled the optimum; the method auto also learns a policy",
            )
        if cut and math.isfinite(self.steps):
            return cut, "the time limit cut the steps short, so this result is not repeatable"
        width = run.half_width or 0.0
        settled = width < WIDEST * run.run_average and run.run_average + 2 * width > optimum.lower
        if arrivals < LEAST_ARRIVALS or not settled:
            return "time-limit", "the fresh run was too short for a reliable cost; allow more time"
        return None, None

    def _result(
        self, method: Method, optimum: Optimum, policy: Policy, runs: list[Simulation]
    ) -> Recommendation:
        run, close = runs[0], optimum.upper - optimum.lower < 2 * (runs[0].half_width or 0)
        narrow = policy is optimum.policy and optimum.average_cost_kind != "midpoint"
        proven = optimum.converged or (narrow and close)
        sheet, *others = (_entry(other, run) for other in runs[1:])
        stop, advice = self._shortfall(method, optimum, run)
        tabled = policy is optimum.policy and optimum.upper_proof == "table"
        assert self.sheet is not None
        return Recommendation(
            average_cost=optimum.average_cost if proven else run.run_average,
            half_width=None if proven else run.half_width,
            lower=optimum.lower,
            upper=optimum.upper if policy is optimum.policy else None,
            lower_proof=optimum.lower_proof,
            method="table" if method == "table" or tabled else "learned",
            policy=policy,
            costs=run.costs,
            queues=run.queues,
            shares=run.shares,
            policies=tuple(sorted(others, key=lambda entry: entry.average_cost or math.inf)),
            sheet=rule_sheet(self.sheet, sheet),
            stop=stop,
            advice=advice,
            seed=self.seed,
            steps=run.steps,
            seconds=self.budget.seconds,
        )


def _entry(run: Simulation, chosen: Simulation) -> Entry:
    entry = Entry(run.policy, "simulated", run.average_cost, run.half_width)
    if run.diverging:
        return replace(entry, diverging=True, growing_queues=run.growing_queues)
    more, width = excess(run, chosen)
    return replace(entry, excess=more, excess_half_width=width, costs=run.costs)
