"""One recommendation: a solve and learning, side by side if there are cores, and then fresh runs."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np
from threadpoolctl import threadpool_limits

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import STEPS_PER_SECOND, Allowance, Budget, Stop
from mdpsolve._core.compiled.threads import limited_threads, thread_count
from mdpsolve.evaluation.network.policy_spec import default_policies, make_policy
from mdpsolve.learning.network import contest, schedule
from mdpsolve.learning.network.fitting import can_fit, fit_values
from mdpsolve.learning.network.lots import Lots
from mdpsolve.learning.network.planning import best_tour, grow_plans
from mdpsolve.learning.network.result import Recommendation
from mdpsolve.learning.network.schedule import Method, Solving
from mdpsolve.learning.network.sheet import rule_sheet
from mdpsolve.learning.network.trial import Findings, measure
from mdpsolve.learning.network.tuning import tune_index, tune_sheet
from mdpsolve.learning.network.walks import Walks
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.guard import MOST_LIMIT, Guarded, usual_limit
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.sequence import OPTIMISED, VisitSequence
from mdpsolve.policies.network.tabular import TabularPolicy
from mdpsolve.policies.network.wheel import Wheel
from mdpsolve.simulation.runs import Simulation

#: Beside a proven optimum, the sheet and the comparisons get at most so many seconds.
PROVEN_SECONDS = 4.0
#: The choice and the fresh runs each get so many seconds even after an interruption.
LEAST_SECONDS = 0.3
#: A budget in steps stands for a solve with so many bytes for each.
BYTES_PER_STEP, LEAST_BYTES = 8, 10_000_000
#: Candidates get this many times the usual guard. The winner's is then this many times what it saw.
ROOMY, SEEN = 3, 1.25
#: An interval needs so many arrivals and rounds, and a half-width below this share, to be relied on.
LEAST_ARRIVALS, LEAST_ROUNDS, WIDEST = 2000, 10, 0.15
#: The paper's heuristics are those with these in their names.
PAPERS = ("-stop", "-from-", "dvo")


def repeatable_solve(network: Network, method: str, steps: float, budget: Budget) -> Optimum:
    """A solve that takes about as long as so many steps, in a ``budget`` with no time limit."""
    budget.max_memory = min(budget.max_memory, max(int(BYTES_PER_STEP * steps), LEAST_BYTES))
    budget.open_seconds = steps / STEPS_PER_SECOND
    with limited_threads(1):  # programs are sized by the threads
        return solve_network(network, None, None, budget, method)


class Search:
    """If the budget counts steps, the clock has no say unless its time limit is reached.

    The ``rivals`` are measured beside the heuristics. Those that are wheels compete too.
    """

    def __init__(
        self,
        network: Network,
        seed: int,
        budget: Budget,
        say: Callable[[str], object] = str,
        rivals: Sequence[Policy] = (),
    ) -> None:
        self.network, self.budget, self.say = network, budget, say
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.whole = budget.allow(budget.left(schedule.USED_SHARE))
        #: About the seconds that it takes.
        self._size = budget.open_seconds if budget.counted else budget.time_limit
        self._least = min(LEAST_SECONDS, self._size / 10)
        self.rivals, self.lots = list(rivals), Lots(dynamics(network), self.rng)
        self._usual_limit = usual_limit(dynamics(network))
        self.limit = min(ROOMY * self._usual_limit, MOST_LIMIT)
        self.heuristics = [make_policy(network, name) for name in default_policies(network)]
        self.sheet: Guarded | None = None

    def _solve(self, plan: Solving, stop: threading.Event) -> Optimum:
        if self.budget.counted:
            steps = schedule.SOLVE_SHARE * self.budget.left() * STEPS_PER_SECOND
            budget = Budget(None, self.budget.max_memory, cancel=stop)
            return repeatable_solve(self.network, plan.method, steps, budget)
        seconds = max(plan.share * self.budget.left(), 1e-3)
        with limited_threads(plan.threads):
            budget = Budget(seconds, self.budget.max_memory, cancel=stop)
            return solve_network(self.network, None, None, budget, plan.method)

    def _tune_sheet(self, tour: Ints, allowance: Allowance) -> Guarded:
        return tune_sheet(self.network, tour, self.lots, self.limit, self.rng, allowance)

    def _learn(self, allowance: Allowance) -> list[Policy]:
        """The candidates, apart from the heuristics and the solve's policy."""
        network, model = self.network, dynamics(self.network)
        fits = can_fit(model, allowance.part(schedule.FIT_SHARE))
        shares = schedule.plan_learning(self.lots.common.mean() if self.lots.idles else 0, fits)
        self.say("searching for a polling table")
        tour = best_tour(model, allowance.part(shares.tour))
        self.say("tuning a rule sheet")
        self.sheet = self._tune_sheet(tour, allowance.part(shares.sheet))
        self.say("tuning an index rule")
        index = tune_index(
            network, self.lots, self.limit, self.rng, allowance.part(shares.index_rule)
        )
        walks, learned = Walks(model, self.rng), []
        if shares.plans:
            self.say("growing plans")
            learned = grow_plans(network, tour, walks, allowance.part(shares.plans))
        if shares.values:
            self.say("fitting values")
            guide = self.sheet.inner
            learned += fit_values(learned[-1], guide, walks, allowance.part(shares.values))
        found: list[Policy] = [Guarded(network, p, self.limit) for p in [*learned[::-1], index]]
        found.append(self.sheet)
        if model.traffic_intensity < 1 - LOAD_ROUNDING:
            found.append(VisitSequence(network, tour, OPTIMISED))
        return found

    def _solve_and_learn(self, method: Method) -> tuple[Optimum, list[Policy]]:
        stop_solving, stop_learning = threading.Event(), threading.Event()
        plan = schedule.plan_solve(method, thread_count())
        learning = self.whole.part(schedule.SOLVE_SHARE)
        learning.budget = self.budget.until(stop_learning)

        def settled(solving: Future[Optimum]) -> bool:
            return solving.done() and (bool(solving.exception()) or solving.result().converged)

        with ThreadPoolExecutor(1) as pool:
            solving, candidates = pool.submit(self._solve, plan, stop_solving), []
            solving.add_done_callback(lambda done: stop_learning.set() if settled(done) else None)
            try:
                self.say("solving")
                end = self.budget.seconds + plan.head_start * self._size
                while not (solving.done() or self.budget.exhausted()) and self.budget.seconds < end:
                    wait([solving], 0.01)
                if method != "table" and not settled(solving):
                    candidates = self._learn(learning)
                self.say("finishing the proof of the lower bound")
                while not solving.done():
                    if self.budget.exhausted():
                        stop_solving.set()
                    wait([solving], 0.05)
                return solving.result(), candidates
            finally:
                stop_solving.set()

    def _choose(self, candidates: list[Policy], share: float, threads: int) -> Policy:
        self.say("choosing among the policies")
        seed, allowance = int(self.rng.integers(2**62)), self.whole.part(share, self._least)
        best, most = contest.select(
            self.network, candidates, seed, allowance, threads, self.lots.steps
        )
        if isinstance(best, TabularPolicy | VisitSequence):
            return best  # their bounded costs prove them stable
        if best is self.sheet:
            return best  # with the guard that its instructions give
        limit = max(self._usual_limit, math.ceil(SEEN * most))
        return Guarded(self.network, best, min(limit, self.limit))

    def learned_policy(self) -> Policy:
        """The policy alone, on one thread, with no bound and no measurement."""
        with threadpool_limits(1, "blas"):
            candidates = self._learn(self.whole.part(schedule.LEARNING_SHARE))
            return self._choose([*candidates, *self.heuristics], 1, threads=1)

    def run(self, method: Method) -> Recommendation:
        """The best policy that the budget allows."""
        network = self.network
        with threadpool_limits(1, "blas"):  # the matrices are small, and the other cores are in use
            optimum, candidates = self._solve_and_learn(method)
            policy: Policy = optimum.policy
            allowance = self.whole
            if optimum.converged:  # how far the learning had got must not matter
                seconds = schedule.USED_SHARE * self.budget.left()
                allowance = self.budget.allow(min(PROVEN_SECONDS, seconds))
                self.rng = np.random.default_rng(self.seed)
            elif candidates:
                wheels = [Wheel(network), *(p for p in self.rivals if isinstance(p, Wheel))]
                rivals = [*candidates, policy, *self.heuristics, *wheels]
                policy = self._choose(rivals, schedule.CONTEST_SHARE, thread_count())
            if self.sheet is None or optimum.converged:
                tour = best_tour(dynamics(network), allowance.part(2 * schedule.WITH_VALUES.tour))
                self.sheet = self._tune_sheet(tour, allowance.part(0.4))
            self.say("measuring on fresh runs")
            papers = [p for p in self.heuristics if any(part in p.name for part in PAPERS)]
            others, rest = papers or self.heuristics, allowance.part(1)
            seed = int(np.random.SeedSequence([self.seed, 1]).generate_state(1)[0])
            found = measure(policy, self.sheet, self.rivals, others, seed, rest, self._least)
        return self._result(method, optimum, policy, found)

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
            advice = "no table settled the optimum; the method auto also learns a policy"
            return optimum.stop, advice
        if cut and self.budget.counted:
            return cut, "the time limit cut the steps short, so this result is not repeatable"
        width = run.half_width or 0.0
        settled = width < WIDEST * run.run_average and run.run_average + 2 * width > optimum.lower
        short = arrivals < LEAST_ARRIVALS or run.steps < LEAST_ROUNDS * self.lots.steps
        if short or not settled:
            return "time-limit", "the fresh run was too short for a reliable cost; allow more time"
        return None, None

    def _result(
        self, method: Method, optimum: Optimum, policy: Policy, found: Findings
    ) -> Recommendation:
        run, close = found.run, optimum.upper - optimum.lower < 2 * (found.run.half_width or 0)
        narrow = policy is optimum.policy and optimum.average_cost_kind != "midpoint"
        proven = optimum.converged or (narrow and close)
        stop, advice = self._shortfall(method, optimum, run)
        tabular = policy is optimum.policy and optimum.upper_proof == "table"
        assert self.sheet is not None
        assert run.costs is not None and run.shares is not None  # a network's run has both
        return Recommendation(
            average_cost=optimum.average_cost if proven else run.run_average,
            half_width=None if proven else run.half_width,
            lower=optimum.lower,
            upper=optimum.upper if policy is optimum.policy else None,
            lower_proof=optimum.lower_proof,
            method="table" if method == "table" or tabular else "learned",
            policy=policy,
            costs=run.costs,
            queues=run.queues,
            shares=run.shares,
            policies=found.others,
            sheet=rule_sheet(self.sheet, found.sheet),
            stop=stop,
            advice=advice,
            seed=self.seed,
            steps=run.steps,
            seconds=self.budget.seconds,
            measured=found.measured,
            fixed_times=found.fixed_times,
            worth_shortening=found.worth_shortening,
        )
