"""The long-run average and discounted criteria, by any method, on a model of any structure."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mdpsolve._core.arrays import EPSILON, HUGE, Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.chain import limited
from mdpsolve.mdp.choices import least_payoff, period
from mdpsolve.mdp.derived import restricted, with_costs
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.linear_program import linear_programming
from mdpsolve.solvers.long_run.modified_policy_iteration import modified_policy_iteration
from mdpsolve.solvers.long_run.policy_iteration import first_least, policy_iteration
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate, relative_value_iteration
from mdpsolve.solvers.multichain import best_ending
from mdpsolve.solvers.outcome import Outcome, is_tight
from mdpsolve.solvers.shaping import Original

METHODS: dict[str, Callable[[Any, Done, Budget, Floats | None], Iterate]] = {
    "value-iteration": relative_value_iteration,
    "policy-iteration": policy_iteration,
    "modified-policy-iteration": modified_policy_iteration,
    "linear-programming": linear_programming,
}
#: Up to this many states, exact evaluation costs less than many sweeps.
SMALL = 500
#: Gauss-Seidel gets this many passes before the structure is looked at, and then must halve the
#: width in every so many.
TRIAL_PASSES, HALVING_PASSES = 7, 30
#: On a grid of at least this side, policy steps take the place of Gauss-Seidel. Once the structure
#: is known, their patience is multiplied by the second number, to that of a few exact evaluations.
GRID_SIDE, GRID_PATIENCE = 10, 20
#: With more end components than this, the small ones are solved together.
MANY = 20
#: Rounds that solve again for the error in the values, where rounding has ended a solve.
REFINEMENTS = 3
#: A gain is taken for 0 only once its bounds are within so many allowances for rounding.
ZERO_ROUNDINGS = 16
#: Gains of both signs may cancel on the way to them. They are then found to this share of the tolerance.
CANCELLING_SHARE = 1e-6
#: Gauss-Seidel may widen the bounds for a while. At the first factor its values are no longer a
#: useful start for policy iteration, and at the second it is stopped.
USELESS_WIDENING, DIVERGED_WIDENING = 1e3, 1e6


class LongRun:
    """One solve: its tolerance, its budget, and the bounds after each exact pass."""

    def __init__(self, rtol: float, method: str, budget: Budget) -> None:
        self.rtol, self.method, self.budget = rtol, method, budget
        self.on_pass: Callable[[Bounds], None] = lambda bounds: None
        #: Whether a gain that may be 0 is good enough on the scale of the least payoff.
        self.accepts_zero = True
        self._used, self._sweeps, self._least = method, 0, 0.0

    def _good(self, bounds: Bounds, mdp: MDP) -> bool:
        """Within the tolerance; or, for a gain that may be 0, within it on the least payoff's scale."""
        if bounds.within(self.rtol):
            return True
        if not self.accepts_zero:
            return False
        if not bounds.lower <= 0 <= bounds.upper or bounds.width > ZERO_ROUNDINGS * bounds.rounding:
            return False
        return bounds.width <= self.rtol * (self._least or least_payoff(mdp.payoffs))

    def _run(
        self,
        name: str,
        operator: SparseOperator,
        values: Floats | None,
        enough: Done | None = None,
        **options: Any,
    ) -> Iterate:
        """Run one method. It stalls if ``enough`` ends it before the tolerance is met."""

        def done(bounds: Bounds) -> bool:
            self.on_pass(bounds)
            return self._good(bounds, operator.mdp) or (enough is not None and enough(bounds))

        solver: Any = gauss_seidel if name == "gauss-seidel" else METHODS[name]
        found: Iterate = solver(operator, done, self.budget, values, **options)
        self._used, self._sweeps = name, self._sweeps + found.sweeps
        if self._good(found.bounds, operator.mdp):
            return found._replace(stop=None)
        return found._replace(stop=found.stop or "stalled")

    def _quickly(self, operator: SparseOperator, values: Floats | None) -> Iterate:
        """Try methods that are cheap. Bounds that meet are right whatever the structure."""
        found = self._run("modified-policy-iteration", operator, values, patience=1)
        if found.stop != "stalled" or operator.grid_side() >= GRID_SIDE:
            return found
        passes = itertools.count()
        return self._sweep(operator, found, lambda _: next(passes) >= TRIAL_PASSES)

    def _sweep(self, operator: SparseOperator, start: Iterate, enough: Done) -> Iterate:
        values = start.values if np.isfinite(start.bounds.width) else np.zeros(operator.states)
        gain = float(operator.residuals(values)[: operator.mdp.starts[1]].min())
        widest = DIVERGED_WIDENING * start.bounds.width
        return self._run(
            "gauss-seidel", operator, values, lambda b: enough(b) or not b.width < widest, gain=gain
        )

    def _thoroughly(
        self, operator: SparseOperator, values: Floats | None, start: Iterate | None
    ) -> Iterate:
        """Solve a problem whose optimal gain is the same in every state."""
        if self.method != "auto":
            return self._run(self.method, operator, values)
        if start is not None:
            widths: list[float] = []

            def slow(bounds: Bounds) -> bool:
                widths.append(min([bounds.width, *widths[-1:]]))
                return len(widths) > HALVING_PASSES and widths[-1] > widths[-HALVING_PASSES] / 2

            if np.isfinite(start.bounds.width) and operator.grid_side() >= GRID_SIDE:
                name = "modified-policy-iteration"
                found = self._run(name, operator, start.values, patience=GRID_PATIENCE)
            else:
                found = self._sweep(operator, start, slow)
            if found.stop not in ("stalled", "rounding"):
                return found
            useful = found.bounds.width < USELESS_WIDENING * start.bounds.width
            values = found.values if useful else None
        return self._run("policy-iteration", operator, values)

    def _refined(self, operator: SparseOperator, found: Iterate, original: Original) -> Iterate:
        """Go on in extended precision. The operator's choices become those of the result."""
        mdp, rows, used = operator.mdp, operator.rows, self._used
        costs, errors = rows.sign * original.mdp.payoffs, np.zeros(mdp.choice_count)
        self._least = least_payoff(mdp.payoffs)
        base, change, choices = found.values, found.values, np.array(rows.chosen)
        for _ in range(REFINEMENTS):
            if found.stop != "rounding" or not np.abs(change).max() < HUGE:
                break
            costs, errors = original.shaped(costs, errors, change, period(mdp))
            left = with_costs(mdp, original.per_time(costs))
            rest = SparseOperator(left, operator.restart, original.per_time(errors))
            again = self._run("policy-iteration", rest, None, choices=choices)
            rest.bellman(change := again.values)
            base, choices = base + change, np.array(rest.rows.chosen)
            if again.bounds.width < found.bounds.width:
                found = again._replace(values=base)
                rows.chosen[:] = choices
        self._used = used
        return found

    def solve(
        self,
        mdp: MDP,
        restart: float = 0.0,
        values: Floats | None = None,
        original: Original | None = None,
    ) -> Outcome:
        """Start from ``values``, in the sign that is minimised, and overwrite them.

        If ``mdp`` and ``restart`` were rounded from an ``original``, the bounds are for that.
        """
        original = original or Original(mdp, discount=1 - restart)
        operator = SparseOperator(mdp, restart)
        large = self.method == "auto" and mdp.state_count > SMALL
        found = self._quickly(operator, values) if large else None
        if found is None or found.stop in ("stalled", "rounding"):
            if not restart:
                component, inside = Structure(mdp).end_components()
                if component.max() > 0:
                    return self._multichain(operator, original, component, inside, self.rtol / 2)
            found = self._thoroughly(operator, values, found)
        if found.stop is not None:
            operator.bellman(found.values)  # the policy must be the greedy one for these values
            found = self._refined(operator, found, original)
        values, bounds, choices = found.values - found.values[0], found.bounds, operator.rows.chosen
        if restart:
            scale, gain = 1 / operator.rows.decay, None
            size = abs(bounds.middle) * scale + np.abs(values) + abs(found.values[0])
            error = bounds.width / 2 * scale + (4 + REFINEMENTS) * EPSILON * size
            values += bounds.middle * scale
            lower, upper = values - error, values + error
        else:
            lower, upper, gain = (np.full(len(values), x) for x in (*bounds[:2], bounds.middle))
        return Outcome(values, choices, lower, upper, found.stop, self._used, self._sweeps, gain)

    def _components(
        self,
        operator: SparseOperator,
        original: Original,
        component: Ints,
        inside: Bools,
        rtol: float,
    ) -> tuple[Floats, Floats, Ints]:
        """Bounds on the best gain of staying in each end component, and the choices that attain it."""
        mdp = operator.mdp
        sizes = np.bincount(component[component >= 0])
        owners = mdp.owners
        lower = np.full(len(sizes), -np.inf)
        upper = np.full(len(sizes), np.inf)
        choices = np.array(mdp.starts[:-1])
        alone = sizes > (SMALL if (sizes > 1).sum() > MANY and rtol == self.rtol / 2 else 1)
        for number in np.flatnonzero(alone):
            rows = np.flatnonzero(inside & (component[owners] == number))
            part = LongRun(rtol, self.method, self.budget)
            posed = None if original.times is None else original.restricted(rows)
            found = part.solve(restricted(mdp, rows), original=posed)
            lower[number] = found.lower[0]
            upper[number] = found.upper[0]
            choices[component == number] = rows[found.choices]
            self._used, self._sweeps = found.method, self._sweeps + found.iterations
        rows = np.flatnonzero(inside & (~alone & (sizes > 1))[component[owners]])
        if len(rows):
            states = np.unique(owners[rows])
            numbers, blocks = np.unique(component[states], return_inverse=True)
            together = SparseOperator(restricted(mdp, rows))
            joint = policy_iteration(together, lambda _: False, self.budget, blocks=blocks)
            residuals = together.residuals(joint.values)
            best = first_least(residuals, together.mdp.starts)
            lower[numbers], upper[numbers], choices[states] = np.inf, -np.inf, rows[best]
            np.minimum.at(lower, component[states], residuals[best] - joint.bounds.rounding)
            np.maximum.at(upper, component[states], residuals[best] + joint.bounds.rounding)
        least, most = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
        np.minimum.at(least, component[owners[inside]], operator.costs[inside])
        np.maximum.at(most, component[owners[inside]], operator.costs[inside])
        # A single state stays by its cheapest choice, and that is its gain exactly.
        single = sizes == 1
        cheapest = inside & single[component[owners]] & (operator.costs == least[component[owners]])
        choices[owners[cheapest]] = np.flatnonzero(cheapest)
        most = np.where(single, least, most)
        if original.times is not None:  # the costs are rounded quotients
            least, most = least - EPSILON * abs(least), most + EPSILON * abs(most)
        return np.fmax(lower, least), np.fmin(upper, most), choices

    def _multichain(
        self,
        operator: SparseOperator,
        original: Original,
        component: Ints,
        inside: Bools,
        rtol: float,
    ) -> Outcome:
        """Solve each end component, and then choose where to end."""
        mdp, self._used = operator.mdp, "policy-iteration" if self.method == "auto" else self.method
        lower, upper, staying = self._components(operator, original, component, inside, rtol)
        found = best_ending(original.mdp, component, lower, upper, staying, rtol / 4)
        gain, choices, lower, upper = found[:4]
        good = is_tight(gain, lower, upper, self.rtol, least_payoff(mdp.payoffs))
        if not good and rtol == self.rtol / 2 and not self.budget.exhausted():
            return self._multichain(operator, original, component, inside, rtol * CANCELLING_SHARE)
        chain = limited(operator.chain(choices - mdp.starts[:-1]), self.budget)
        try:
            values = np.array(chain.relative_values)
        except OutOfTimeError:
            values = np.full(len(gain), np.nan)
        self.on_pass(Bounds(float(lower[0]), float(upper[0])))
        stop = None if good and not np.isnan(values[0]) else self.budget.exhausted() or "rounding"
        return Outcome(
            values, choices, lower, upper, stop, self._used, self._sweeps + found.iterations, gain
        )
