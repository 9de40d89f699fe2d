"""From a caller's question about an `MDP` to the solver for it, and back to the caller's terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdpsolve._core.arrays import EPSILON, Floats, Ints, frozen
from mdpsolve._core.budget import Budget, Progress, real, tolerance
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.mdp.choices import durations, least_payoff, period, require_payoffs
from mdpsolve.mdp.derived import mixed, with_costs
from mdpsolve.mdp.inputs import vector
from mdpsolve.mdp.model import MDP, in_even_steps
from mdpsolve.mdp.names import action_chances, asked_start, initial_chances, named_states
from mdpsolve.mdp.solution import Solution
from mdpsolve.solvers.constrained import constrained
from mdpsolve.solvers.constrained_total import constrained_total
from mdpsolve.solvers.discounted import accurate_at, mean_bounds
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.finite_horizon import backward_induction
from mdpsolve.solvers.outcome import Outcome, is_tight
from mdpsolve.solvers.question import Question
from mdpsolve.solvers.ratio import least_ratio
from mdpsolve.solvers.shaping import Original
from mdpsolve.solvers.total.reach import reach
from mdpsolve.solvers.total.solve import total_cost

#: The default tolerance, and what is accepted in its place where rounding rules it out.
RTOL, LENIENT_RTOL = 1e-8, 1e-4
#: A solution keeps the bounds after at most so many passes.
MOST_HISTORY = 1000


class _History:
    """The latest bounds, and earlier ones at even steps, however long the run."""

    def __init__(self) -> None:
        self.steps: list[Progress] = []
        self._count, self._stride = 0, 1

    def add(self, step: Progress) -> None:
        if self.steps and (self._count - 1) % self._stride:
            self.steps.pop()
        if len(self.steps) >= MOST_HISTORY:
            self.steps, self._stride = self.steps[::2], 2 * self._stride
        self._count += 1
        self.steps.append(step)


def _scaled(found: Outcome, factor: float) -> Outcome:
    """For costs that are so many times as great."""
    if factor == 1:
        return found
    lower, upper = (
        part * factor * (1 + way * np.sign(part) * 2 * EPSILON)
        for part, way in ((found.lower, -1), (found.upper, 1))
    )
    if np.any(np.isinf(lower) & np.isfinite(found.lower)):
        raise InputError("the totals are too large for double precision; use a larger unit of cost")
    return found._replace(values=found.values * factor, lower=lower, upper=upper)


def _signed_as_payoffs(found: Outcome, *costs: ArrayLike) -> Outcome:
    """If no cost is below 0, no total or gain is, whatever the rounding; and likewise above."""
    least = 0.0 if min(map(np.min, costs)) >= 0 else -np.inf
    most = 0.0 if max(map(np.max, costs)) <= 0 else np.inf
    names = "lower", "upper", "values" if found.gain is None else "gain"
    parts = {name: getattr(found, name) for name in names}
    # Infinity stays: it stands for a goal that may be out of reach, or constraints that may be unmet.
    return found._replace(
        **{
            name: np.where(np.isposinf(part), part, np.clip(part, least, most))
            for name, part in parts.items()
        }
    )


def _nearly_met(found: Outcome, starts: list[Floats], least: float) -> bool:
    """Whether the bounds meet the lenient tolerance: at the ``starts`` if any, and else everywhere."""
    if starts:
        return all(mean_bounds(start, found).within(LENIENT_RTOL) for start in starts)
    figures = found.values if found.gain is None else found.gain
    finite = np.isfinite(figures)
    parts = figures[finite], found.lower[finite], found.upper[finite]
    return bool(finite.any()) and is_tight(*parts, LENIENT_RTOL, least)


def solve_mdp(
    mdp: MDP, question: Question, rtol: float | None, budget: Budget, fixed: Ints | None = None
) -> Solution:
    """The best result that the budget allows. ``fixed`` gives the choices for each step of a horizon."""
    question = question.with_ends(mdp)
    criterion, lenient = question.criterion, rtol is None
    rtol, times = tolerance(rtol, RTOL), durations(mdp)
    if criterion == "reach" or question.share is not None:
        counted = np.zeros(mdp.state_count)
        if criterion != "reach":
            counted = named_states(mdp, question.share, "share")
        weights = counted[mdp.owners] * (1.0 if times is None else times)
        mdp = with_costs(mdp, weights, bool(question.maximize))
    require_payoffs(mdp)
    # Only these two questions go by time. Every other counts decisions, whatever they take.
    by_time = question.discount_rate is not None or (
        criterion == "average" and not question.constraints and (times is None or times.all())
    )
    even = in_even_steps(mdp, "discount_rate") if by_time else mdp
    restart = question.restart(even)
    start = asked_start(mdp, question.start)
    sign, size, chances = -1.0 if mdp.maximize else 1.0, mdp.state_count, None
    # With a discount rate, the cost of a step is itself discounted over that step.
    unit = sign * (
        1 if question.discount_rate is None else 1 / (1 + question.discount_rate * even.time_step)
    )
    history = _History()

    def record(lower: float, upper: float) -> None:
        history.add(budget.report(size, *sorted((unit * lower, unit * upper))))

    def given(values: ArrayLike | None, field: str) -> Floats | None:
        return None if values is None else vector(values, size, field) / unit

    terminal = given(question.terminal_values, "terminal_values")
    terminal = np.zeros(size) if terminal is None else terminal
    begin = np.eye(1, size)[0] if start is None else start
    initial = initial_chances(mdp) if start is None else None
    shown = [begin] if initial is None else [begin, initial]
    goal = np.zeros(size, bool)
    if criterion == "reach":
        goal = named_states(mdp, question.reach, "reach")
    elif criterion == "total":
        goal = named_states(mdp, question.goal, "goal")
    steps = None if question.horizon is None else whole(question.horizon, "horizon", 1)
    found: Outcome
    if criterion == "reach":
        found = reach(mdp, goal, steps, rtol, budget, fixed)
    elif steps is not None:
        found = backward_induction(mdp, steps, restart, terminal, budget, fixed)
    elif question.constraints and criterion != "average":
        discount = 1.0 if question.discount is None else float(question.discount)
        found, chances = constrained_total(
            mdp, question.constraints, discount, goal, begin, rtol, budget
        )
    elif criterion == "total":
        found = _scaled(total_cost(mdp, sign * mdp.payoffs, goal, rtol, budget), period(mdp))
    elif question.constraints:
        found, chances = constrained(mdp, question.constraints, rtol, budget)
    elif criterion == "average" and times is not None and not by_time:
        found = least_ratio(mdp, sign * mdp.payoffs, times, rtol, question.method or "auto", budget)
    else:
        run = LongRun(rtol, question.method or "auto", budget)
        scale = even.time_step / restart if restart else 1
        run.on_pass = lambda bounds: record(bounds.lower * scale, bounds.upper * scale)
        original = Original(
            mdp,
            times if by_time else None,
            1.0 if question.discount is None else float(question.discount),
            float(question.discount_rate or 0),
        )
        found = run.solve(even, restart, given(question.initial_values, "initial_values"), original)
        if restart:
            found = accurate_at(shown, found, run, even, restart, original)
    if found.stop is not None:
        found = found._replace(stop=budget.exhausted() or found.stop)
    if lenient and found.stop == "rounding":
        judged = shown if criterion == "discounted" else []
        if _nearly_met(found, judged, least_payoff(even.payoffs)):
            found = found._replace(stop=None)
    if criterion != "reach":
        found = _signed_as_payoffs(found, sign * mdp.payoffs, terminal)
    if not history.steps:
        record(found.lower[0], found.upper[0])

    def signed(array: Floats) -> Floats:
        return frozen(array if unit == 1 else unit * array + 0.0)

    lower, upper = (found.upper, found.lower) if mdp.maximize else (found.lower, found.upper)
    return Solution(
        mdp=mdp,
        criterion=criterion,
        gain=None if found.gain is None else signed(found.gain),
        values=signed(found.values),
        policy=frozen(mdp.actions[found.choices]),
        lower=signed(lower),
        upper=signed(upper),
        stop=found.stop,
        method=found.method,
        iterations=found.iterations,
        seconds=budget.seconds,
        history=tuple(history.steps),
        action_chances=None if chances is None else frozen(chances),
        discount=None if question.discount is None else float(question.discount),
        discount_rate=None if question.discount_rate is None else float(question.discount_rate),
        horizon=steps,
        goal=tuple(np.flatnonzero(goal).tolist()) if criterion in ("total", "reach") else None,
        start=start,
        terminal_values=None if question.terminal_values is None else signed(terminal),
    )


def _weights(mdp: MDP, chances: Floats, question: Question) -> Floats:
    """How to mix choices into one with the same values. A discount rate wears a long one down."""
    times = durations(mdp)
    if times is None or question.discount_rate is None:
        return chances
    weights = chances / (1 + real(question.discount_rate, "discount_rate") * times)
    return weights / np.bincount(mdp.owners, weights)[mdp.owners]


def evaluate_mdp(
    mdp: MDP, policy: Any, question: Question, rtol: float | None, budget: Budget
) -> Solution:
    """What ``policy`` achieves: see `action_chances`; with a horizon, also actions by step and state."""
    question = question.with_ends(mdp)
    if question.reach is None and question.share is None:
        require_payoffs(mdp)
    else:
        question = replace(question, maximize=False)
    ruled = callable(policy) or isinstance(policy, Mapping)
    if question.horizon is not None and not ruled:
        steps, labels = whole(question.horizon, "horizon", 1), np.asarray(policy)
        if labels.ndim == 2 and len(labels) != steps:
            raise InputError(f"policy has {len(labels)} steps, and the horizon is {steps}")
        rows = [mdp.choices(row) for row in (labels if labels.ndim == 2 else [labels])]
        fixed = np.broadcast_to(rows, (steps, mdp.state_count))
        return replace(solve_mdp(mdp, question, rtol, budget, fixed), mdp=mdp)
    chances = action_chances(mdp, policy)
    found = solve_mdp(mixed(mdp, _weights(mdp, chances, question)), question, rtol, budget)
    random = np.count_nonzero(chances) > mdp.state_count
    return replace(found, mdp=mdp, action_chances=frozen(chances) if random else None)
