"""The marginals' approximate linear program, and the method of multipliers that solves it.

The *slack* of an entry is its piece of ``f + Q h``, less its share of the gain, and must not be
negative. Its multiplier is its *mass*. A step raises the gain and lowers a weighted square of the
*shortfall*, by which slack falls below mass: first through each marginal's own values, and then
through all that joins the marginals. A low penalty on that square moves the gain quickly, and a high
one makes the slack nearly nonnegative.
"""

from concurrent.futures import Executor

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.optimum.proof.network import marginals as proof
from mdpsolve.optimum.proof.network.choices import Counted
from mdpsolve.optimum.search.network.marginals.blocks import (
    make_axis,
    make_block,
    make_exchange,
    make_moves,
    make_scratch,
)
from mdpsolve.optimum.search.network.marginals.grid import Grid, Plan
from mdpsolve.optimum.search.network.marginals.kernels import step_marginals
from mdpsolve.optimum.search.network.marginals.planning import usual_cost
from mdpsolve.optimum.search.network.marginals.quadratic import Quadratic

#: Service gets this share of the weight, by load, and all choices share the rest evenly.
SERVING_WEIGHT = 0.4
#: A costly switch is rare, and mostly far from paying. Its weight falls with this power of its cost.
DEAR_POWER = 1.5
#: Of the many changeovers that can begin at a demand point, few ever do.
JUMP_WEIGHT = 0.1
#: Slopes aim at this share of the holding cost and not at 0, so that small errors leave them valid.
SLOPE_MARGIN = 0.02


def _choice_weights(model: Counted, scale: float) -> Floats:
    """The search is quickest if a choice weighs about its share of the time, over its usual slack."""
    working = model.jobs == np.arange(len(model.queues))[:, None]
    weights = SERVING_WEIGHT * model.loads / working.sum(axis=1) @ working / model.loads.sum()
    weights += (1 - SERVING_WEIGHT) / len(weights)
    switches = model.jobs < 0
    prices = np.maximum(model.cost_rates, usual_cost(model) * model.rates)
    weights[switches] /= 1 + (prices[switches] / scale) ** DEAR_POWER
    weights[~model.timed & switches] *= JUMP_WEIGHT
    return np.asarray(weights / (weights @ model.timed))


class Program:
    """Costs are in units of ``scale``, a guess at the optimum. The work comes in ``lanes`` shares."""

    def __init__(self, model: Counted, plan: Plan, scale: float, lanes: int = 1) -> None:
        self.model, self.plan, self.scale = model, plan, scale
        self.grid = grid = Grid(model, plan)
        self.gain, self._penalty = 0.0, 1.0
        size, count, serving = len(model.queues), len(plan.groups), model.serving
        shares = _choice_weights(model, scale)
        self._moves = moves = make_moves(model, shares)
        axes = []
        for i, queue in enumerate(model.queues):
            step = proof.marks_rise(queue, grid.marking[i], plan.marks)
            step[:, -1] *= grid.growing[i]
            axes.append(make_axis(model, i, step, grid.weights[i]))
            axes[i].possible[:, -1] &= grid.growing[i]
        self._singles = make_block(model, moves, np.arange(size)[:, None], axes)
        self._quadratic = Quadratic(model, grid, axes, shares, size + count)
        #: By queue, what one more mark costs.
        self._mark_costs = model.holding_costs / model.each(proof.job_tokens)[:, 0] / grid.marking
        switching = np.outer(model.cost_rates / size, grid.ones)
        for i, queue in enumerate(model.queues):
            tokens = grid.tokens[i] + np.outer(serving[i], grid.ones)
            cost = self._mark_costs[i] * grid.marking[i] * tokens
            cost += grid.ones * queue.holding_cost * model.mean_progress[i]
            cost[:, -1] *= 1 - SLOPE_MARGIN
            if model.buffered[i]:
                cost = queue.cost(np.arange(plan.marks) + serving[i, :, None])
            self._singles.slack[i] += (cost + switching) * model.timed[:, None] / scale
        # A queue's marginal is sent a multiple of each grade's chance, of x, and of its last two entries.
        ends = np.broadcast_to(np.eye(plan.marks)[-2:], (size, 2, plan.marks))
        shapes = np.concatenate([grid.chances.swapaxes(1, 2), grid.tokens[:, None], ends], axis=1)
        rises = [
            proof.rise(marking * line)
            for marking, line in zip(grid.marking, grid.raising, strict=True)
        ]
        axes = [make_axis(model, i, rises[i], grid.grade_weights[i]) for i in range(size)]
        self._groups = make_block(model, moves, plan.groups, axes)
        self._exchange = exchange = make_exchange(
            plan.groups, len(shares), grid.grade_weights, shapes
        )
        holders = np.bincount(exchange.pairs.ravel())[:, None, None]
        self._pair_shares = (1 / holders).astype(np.float32)
        self._degrees = np.bincount(plan.groups.ravel(), minlength=size)[:, None, None]
        grams = np.einsum(
            "izk,iz,izl->ikl", grid.chances, grid.weights, grid.chances, optimize=True
        )
        grams += grid.grade_weights[:, :, None] * np.eye(plan.grades) / np.maximum(self._degrees, 1)
        self._inverses = np.linalg.inv(grams) * (self._degrees > 0)
        self._lanes = [
            [make_scratch(block, exchange) for block in (self._singles, self._groups)]
            for _ in range(lanes)
        ]

    def set_penalty(self, penalty: float) -> None:
        """Masses are stored over the penalty, so that they compare with slack."""
        for block in (self._singles, self._groups):
            block.mass[:] *= np.float32(self._penalty / penalty)
        self._penalty = penalty

    def _step_lane(self, lane: int) -> None:
        for block, scratch in zip((self._singles, self._groups), self._lanes[lane], strict=True):
            scratch.requests[:] = scratch.pair_requests[:] = 0
            share = np.arange(lane, len(block.members), len(self._lanes))
            step_marginals(self._moves, block, scratch, self._exchange, share)

    def step(self, threads: Executor) -> None:
        """Update every marginal, and then what joins them."""
        others = [threads.submit(self._step_lane, lane) for lane in range(1, len(self._lanes))]
        self._step_lane(0)
        for other in others:
            other.result()
        grades, exchange, quadratic = self.plan.grades, self._exchange, self._quadratic
        short, degrees = exchange.messages.astype(float), np.maximum(self._degrees, 1)
        means, pieces = short[:, :, :grades].sum(axis=2), len(short) + len(self.plan.groups)
        # Each queue hands its groups what they ask, as far as its own piece can spare it.
        asked = sum(scratch.requests for _, scratch in self._lanes) / degrees
        wanted = self.grid.grade_weights[:, None] * (asked + means[:, :, None])
        handed = (wanted - short[:, :, :grades]) @ self._inverses
        exchange.corrections[:] = handed / degrees - asked
        pairs_asked = sum(own.pair_requests for _, own in self._lanes)
        exchange.pair_means[:] = pairs_asked * self._pair_shares
        # Under each choice, all pieces share their mean shortfall evenly. The gain adds to it.
        total = means.sum(axis=0) + exchange.means.sum(axis=0)
        timed = self._moves.timed
        rise = pieces / self._penalty - self._moves.weights * timed @ total
        self.gain, surplus = self.gain + rise, (total + rise * timed) / pieces
        centres = quadratic.centres[:, None]
        slopes, ends = quadratic.step(
            short[:, :, grades] - means * centres + surplus * quadratic.levels, short[:, :, -2:]
        )
        exchange.surplus[:] = surplus = surplus - (slopes * quadratic.levels).sum(axis=0) / pieces
        exchange.messages[:, :, :grades] = (means - surplus - slopes * centres)[:, :, None] - handed
        exchange.messages[:, :, grades], exchange.messages[:, :, -2:] = slopes, ends

    def mean_jobs(self) -> Floats:
        """The means that the masses give."""
        grid, times = self.grid, self._moves.weights * self._moves.timed
        masses = np.einsum("icz,c,iz->iz", self._singles.mass, times, grid.weights)
        tokens = (masses * grid.tokens).sum(axis=1) / np.maximum(masses @ grid.ones, 1e-30)
        return tokens / self.model.each(proof.job_tokens)[:, 0] + np.minimum(self.model.loads, 1)

    def certificate(self) -> proof.Marginals:
        """The present marginals in the model's own units, shrunk until no slope is negative."""
        plan, grid, quadratic = self.plan, self.grid, self._quadratic
        singles = self._singles.values - (quadratic.diagonal[:, None] * grid.squares)[:, None]
        singles[~grid.growing, :, -1] = 0
        jumps, ends = ~self.model.timed, singles[:, :, -1].T
        np.maximum.at(ends, self.model.targets[jumps], ends[self.model.sources[jumps]])
        marginals = self._groups.values.reshape(
            *self._groups.values.shape[:2], *[plan.grades] * plan.groups.shape[1]
        )
        handed = (
            part.astype(float) for part in (self._exchange.transfers, self._exchange.pair_transfers)
        )
        parts = singles, quadratic.cross + np.diag(quadratic.diagonal), marginals, *handed

        def scaled(factor: float) -> proof.Marginals:
            return proof.Marginals(
                grid.marking, grid.raising, plan.groups, *(factor * part for part in parts)
            )

        slopes = proof.least_slopes(self.model.original, whole := scaled(self.scale))
        lacking = float((-slopes / self._mark_costs).max())
        return scaled(self.scale / (1 + 1.01 * lacking + 1e-9)) if lacking > 0 else whole
