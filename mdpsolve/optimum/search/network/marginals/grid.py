"""How finely the marginals see each queue, and how much each of their entries weighs."""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.optimum.proof.network.marginals import grade_chances, job_tokens

#: A queue's own marginal reaches to this many times its mean, and the last grade to this many. Beyond
#: the marginal's end a transfer is bounded crudely, so nearly every grade there must be the last.
REACH, SPAN = 5, 2
#: Weights fall with this power of the count. Steeper ones neglect rare entries, whose slack counts
#: for as much as any other; flatter ones move the gain slowly.
DECAY = 3
#: This share of the weight is spread evenly over the grades' range, so that no corner is ignored.
EVEN = 0.6
#: The weights fall from a full queue within about so many levels, and levels beyond it get this.
FULL_WIDTH, BEYOND = 2, 1e-4
#: The slope weighs as much as this share of the mass would, one mean beyond the marginal.
SLOPE_WEIGHT = 0.1


#: A slope must be right to within a share of its queue's holding cost, so a cheap queue's weighs
#: more. Below this share of the average queue's cost, it is better to have no slope at all.
NEGLIGIBLE = 0.01


class Plan(NamedTuple):
    """The shape of a program."""

    means: Floats  # by queue: a guess at its mean number of jobs
    marks: int  # the entries of a queue's own marginal
    grades: int
    groups: Ints


class Grid:
    """Arrays by queue and entry of its own marginal, whose last entry is a slope."""

    def __init__(self, model: Dynamics, plan: Plan) -> None:
        free, top, tokens = ~model.buffered, plan.marks - 2, model.each(job_tokens)[:, 0]
        typical = (plan.means + 0.5) * tokens
        self.marking = np.where(free, np.minimum(top / (REACH * typical), 1), 1)
        typical = np.minimum(typical * self.marking, top)
        shares = model.holding_costs * plan.means / np.mean(model.holding_costs * plan.means)
        #: Whether h has terms that grow with the queue.
        self.growing = free & (shares > NEGLIGIBLE)
        # The grades' steps widen from one mark, so that the last grade is about SPAN means.
        spans = SPAN * plan.means * tokens * self.marking + 1
        widening = np.linspace(0, 1, plan.grades - 1) ** 2
        growth = free * np.maximum(spans - len(widening), 0) / max(widening.sum(), 1)
        self.raising = np.pad(1 / (1 + np.outer(growth, widening)), ((0, 0), (0, 1)))
        #: The constant 1, the number of tokens x, and x² / 2, as far as a marginal can hold them.
        self.ones, marks = np.r_[np.ones(top + 1), 0], np.r_[np.arange(top + 1.0), 1]
        self.tokens = marks / self.marking[:, None]
        self.squares = (self.tokens * (marks - 1) / self.marking[:, None] + self.tokens) / 2
        self.squares[:, -1] = top / self.marking**2 + 0.5 / self.marking
        ends = np.minimum(model.tops, top)[:, None]

        def spread(weights: Floats) -> Floats:
            weights = self.ones * np.where(marks <= ends, weights, BEYOND)
            return np.asarray(weights / weights.sum(axis=1, keepdims=True))

        # A finite queue that is mostly long is often full.
        fullness = (np.minimum(plan.means * tokens / ends[:, 0], 1) ** 2 * model.buffered)[:, None]
        peaks = (1 - fullness) * spread((1 + marks / typical[:, None]) ** -DECAY)
        peaks += fullness * spread((1 + abs(ends - marks) / FULL_WIDTH) ** -DECAY)
        even = spread(marks < np.maximum(spans, plan.grades)[:, None])
        self.weights = peaks + EVEN * (even - peaks)
        self.weights[:, -1] = SLOPE_WEIGHT * typical**2 / np.clip(shares, NEGLIGIBLE**0.5, 1)
        #: By queue, entry and grade. With the weights that these give the grades, a transfer
        #: whose mean is 0 in a group's marginal has the mean 0 in the queue's own.
        self.chances = np.array([grade_chances(line, top + 2) for line in self.raising])
        self.chances[:, -1] = 0
        self.grade_weights = np.einsum("iz,izk->ik", self.weights, self.chances) + 1e-9
