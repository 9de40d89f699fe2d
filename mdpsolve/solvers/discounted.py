"""A discounted value to its own tolerance, however small it is beside those of other states.

The long-run solvers give every state bounds of one width, which goes by state 0 and cannot fall
below the rounding of the greatest value. docs/certificates.md proves the narrower ones here.
"""

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, TINY, Floats
from mdpsolve.mdp.chain import reachable
from mdpsolve.mdp.choices import least_payoff, period, summary
from mdpsolve.mdp.inputs import without_loops
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.long_run.policy_iteration import first_least
from mdpsolve.solvers.outcome import Outcome
from mdpsolve.solvers.shaping import Original

#: Interval iteration goes on while so many sweeps leave at most this share of some state's width.
PATIENCE, PROGRESS = 100, 0.9
#: Bounds this close have met, since a value below that has lost its digits to underflow.
UNDERFLOW = TINY / EPSILON


def mean_bounds(start: Floats, found: Outcome) -> Bounds:
    """The bounds' means over the chances of a start, for judging a tolerance."""
    used = start > 0
    return Bounds(float(start[used] @ found.lower[used]), float(start[used] @ found.upper[used]))


def _with_signs(found: Outcome, mdp: MDP, costs: Floats) -> Outcome:
    """A value is at least 0 if no gain can be reached, and at most 0 if all costs can be avoided."""
    size, owners, dear = mdp.state_count, mdp.owners, costs > 0
    moves = mdp.transitions.tocoo()
    backward = sparse.csr_array((moves.data, (moves.col, owners[moves.row])), (size, size))
    gains = reachable(backward, np.bincount(owners, costs < 0) > 0)
    # In this model, a choice with a cost leads to one more state.
    free = sparse.diags_array(~dear, dtype=float) @ mdp.transitions
    rows = sparse.block_array(
        [[free, sparse.csr_array(dear[:, None], dtype=float)], [None, [[1.0]]]]
    )
    paying = MDP(rows, states=np.append(owners, size), costs=np.zeros(len(owners) + 1))
    picks = np.array(paying.starts[:-1])
    avoids = Structure(paying).avoid(np.arange(size + 1) == size, picks)[:size] & (found.upper > 0)
    return found._replace(
        lower=np.where(gains, found.lower, np.maximum(found.lower, 0)),
        upper=np.where(avoids, 0, found.upper),
        choices=np.where(avoids, picks[:size], found.choices),
    )


class _Tightening:
    """One solve's way to the tolerance at each of its ``starts``."""

    def __init__(
        self, starts: list[Floats], run: LongRun, mdp: MDP, restart: float, original: Original
    ) -> None:
        self.starts, self.run, self.mdp = starts, run, mdp
        self.restart, self.original, self.rtol = restart, original, run.rtol
        self.costs = -mdp.payoffs if mdp.maximize else mdp.payoffs

    def unmet(self, found: Outcome) -> list[Floats]:
        """The starts whose bounds are not within the tolerance of their own size."""
        return [x for x in self.starts if not mean_bounds(x, found).within(self.rtol, UNDERFLOW)]

    def solved_again(self, found: Outcome) -> Outcome:
        """With ever smaller tolerances at state 0, until rounding ends that."""
        run, run.accepts_zero = self.run, False
        while found.stop is None and (unmet := self.unmet(found)):
            bounds = mean_bounds(unmet[0], found)
            allowed = self.rtol * max(abs(bounds.middle), EPSILON * bounds.width)
            run.rtol = min(allowed / max(abs(found.values[0]), allowed, TINY), run.rtol) / 2
            again = run.solve(self.mdp, self.restart, found.values.copy(), self.original)
            again = _with_signs(again, self.mdp, self.costs)
            if not mean_bounds(unmet[0], again).width < bounds.width:
                break
            found = again
        return found

    def iterated(self, found: Outcome) -> Outcome:
        """Interval iteration: a Bellman step keeps a bound true, and its rounding is each state's own."""
        mdp, firsts = self.mdp, self.mdp.starts[:-1]
        moves, leaving = without_loops(mdp.transitions, mdp.owners)
        discount, paid = self.original.step_discount(period(mdp)), self.costs * period(mdp)
        outflow = self.restart + discount * leaving
        share = (2 * summary(mdp).longest + 16) * EPSILON

        def step(values: Floats, outward: int) -> Floats:
            ahead = discount * (moves @ (values + outward * share * np.abs(values)))
            return np.asarray((paid + outward * (share * np.abs(paid) + TINY) + ahead) / outflow)

        sweeps, widths = 0, found.upper - found.lower
        while self.unmet(found) and not self.run.budget.exhausted():
            above = step(found.upper, 1)
            best = first_least(above, mdp.starts)
            found = found._replace(
                lower=np.fmax(found.lower, np.minimum.reduceat(step(found.lower, -1), firsts)),
                upper=np.fmin(found.upper, above[best]),
                choices=np.where(above[best] < found.upper, best, found.choices),
                iterations=found.iterations + 1,
            )
            sweeps += 1
            if sweeps % PATIENCE == 0:
                before, widths = widths, found.upper - found.lower
                if not np.any(widths < PROGRESS * before):
                    break
        return found

    def cancels(self, start: Floats, found: Outcome) -> bool:
        """Whether gains and costs may cancel exactly, which no relative tolerance can confirm."""
        bounds, least = mean_bounds(start, found), least_payoff(self.costs)
        allowed = self.rtol * least * period(self.mdp)
        return bounds.lower < 0 < bounds.upper and bounds.width <= allowed


def accurate_at(
    starts: list[Floats], found: Outcome, run: LongRun, mdp: MDP, restart: float, original: Original
) -> Outcome:
    """Narrow what ``run`` has found, until the mean over each start meets its tolerance."""
    work = _Tightening(starts, run, mdp, restart, original)
    if found.stop not in (None, "rounding") or not np.isfinite(found.upper - found.lower).all():
        return found
    if work.unmet(found):
        found = _with_signs(found, mdp, work.costs)
        if restart * PATIENCE >= 1:  # sweeps then cost less than exact evaluations
            found = work.iterated(found)
        found = work.iterated(work.solved_again(found))
        found = found._replace(values=np.clip(found.values, found.lower, found.upper))
    if not (unmet := work.unmet(found)):
        return found._replace(stop=None)
    may_be_zero = all(work.cancels(start, found) for start in unmet)
    return found._replace(stop=run.budget.exhausted() or (None if may_be_zero else "rounding"))
