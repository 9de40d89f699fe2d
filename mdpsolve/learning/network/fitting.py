"""Approximate policy iteration. docs/methods.md says why each safeguard is here."""

import contextlib
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Allowance
from mdpsolve.learning.blocks import BlockSolver
from mdpsolve.learning.network.equations import Equations
from mdpsolve.learning.network.features import (
    PRODUCTS,
    Journeys,
    degrees,
    feature_pairs,
    feature_rows,
)
from mdpsolve.learning.network.walks import (
    ACTION,
    DETOUR_SAMPLES,
    LEVELS,
    NODE,
    ON_DETOUR,
    OWN_SAMPLES,
    Walks,
)
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.held import held
from mdpsolve.policies.network.learned.policy import Learned, resting_actions
from mdpsolve.policies.network.learned.values import MOST_LEVEL, Values, value_rule
from mdpsolve.policies.network.policy import Policy, behaviour, own_behaviour

#: The walkers; and the fewest, usual and most legs that each takes between two fits.
WALKERS, LEAST_LEGS, LEGS, MOST_LEGS = 200, 2, 10, 20
#: Within those, the legs are such that sampling alone would allow so many fits.
SAMPLED_FITS = 300
LEG_SAMPLES = WALKERS * (OWN_SAMPLES + DETOUR_SAMPLES)
#: An event of a walk takes about this share of the time of a step.
EVENT_COST = 0.5
#: One event is sampled for so many jobs in the system, and at most one in the second figure.
JOBS_PER_EVENT, LEAST_SPACING = 15, 3
#: The first fit has the samples of so many later ones, and hardly any damping.
FIRST_BATCHES, FIRST_DAMPING = 4, 1e-6
#: Old samples fade by the first share at each fit, and in the end by the second.
FIRST_FADE, LAST_FADE = 0.2, 0.04
#: The walkers that still follow the guide fall by this share at each fit.
HAND_OVER = 0.1
#: A fit moves the values no further than value iteration would in so many arrivals.
HORIZON = 100
#: The pull toward the last weights, and toward a neighbour's: for products, and for squares.
DAMPING, SMOOTHING, TIE = 1e-3, 1e-4, 1e3
#: Values are trusted up to this multiple of this quantile of the samples, and two jobs more.
TRUSTED_FACTOR, TRUSTED_QUANTILE = 1.3, 0.997
#: That range may grow by this factor at each fit, up to the second in all.
TRUST_GROWTH, MOST_TRUST = 1.02, 3
#: A fit has run away if its residuals are this many times the least so far. It then goes back so
#: many fits, and its damping rises by the last factor.
RUNAWAY, GO_BACK, MORE_DAMPING = 5, 10, 4
#: Policies are offered when these shares of the allowance are used.
OFFERS = (0.3, 0.6, 1.0)
#: Features are chosen so that there is time for this many fits, at so many operations for a step.
LEAST_FITS, OPERATIONS_PER_STEP = 60, 30_000
#: The sums take about so many copies of a block, for each node and edge.
BLOCK_COPIES = 4


def _steps_per_fit(solver: BlockSolver, count: int, samples: int = LEGS * LEG_SAMPLES) -> float:
    return (2 * solver.products * count**3 + 3 * samples * count**2) / OPERATIONS_PER_STEP


def _blocks(model: Dynamics) -> int:
    return BLOCK_COPIES * (len(model.nodes) + len(model.graph.targets))


def _affordable_pairs(model: Dynamics, solver: BlockSolver, allowance: Allowance) -> Ints | None:
    blocks = _blocks(model)
    for products in PRODUCTS:
        count = (pairs := feature_pairs(model, products)).shape[1]
        timely = LEAST_FITS * _steps_per_fit(solver, count) <= allowance.steps_left
        if timely and 8 * blocks * count**2 <= allowance.budget.max_memory:
            return pairs
    return None


def can_fit(model: Dynamics, allowance: Allowance) -> bool:
    """Whether there is time and memory for any fitted values."""
    if 8 * _blocks(model) * (len(model.queues) ** 2 / 2) ** 2 > allowance.budget.max_memory:
        return False  # without listing the pairs, or ordering the nodes
    return _affordable_pairs(model, BlockSolver(model.graph.rates > 0), allowance) is not None


def _survey(guide: Policy, walks: Walks, allowance: Allowance) -> Ints:
    """Samples of one long run."""
    rule, walker = behaviour(guide).rule, walks.walker()
    found: list[Ints] = []
    while not found or (allowance.used < 1 and len(found) < 100):
        found.append(walks.sample(rule, walker, 200 // OWN_SAMPLES, 50))
        allowance.count(walks.events)
    return np.concatenate(found[len(found) // 10 :])


def _reach(model: Dynamics, levels: Ints) -> Floats:
    usual = np.quantile(levels, TRUSTED_QUANTILE, axis=0)
    return np.minimum(TRUSTED_FACTOR * usual + 2 * model.phase_counts, model.tops)


def _highest_level(model: Dynamics, levels: Ints) -> int:
    """Samples beyond the trusted range count too, up to this level."""
    return int(np.minimum(2 * MOST_TRUST * _reach(model, levels), model.tops).max())


class _Fitting:
    """The walkers, the equations and the present weights. ``seen`` are samples of ``guide``."""

    def __init__(
        self,
        start: Learned,
        guide: Policy,
        walks: Walks,
        solver: BlockSolver,
        pairs: Ints,
        seen: Ints,
    ) -> None:
        model = self.model = dynamics(start.network)
        levels, count = seen[:, LEVELS:], pairs.shape[1]
        costs, self.tops = model.at(Queue.cost, levels).sum(axis=1), _reach(model, levels)
        self.start, self.walks, self.solver = start, walks, solver
        self.most_tops = MOST_TRUST * self.tops
        self.values = Values(
            model.at(Queue.work, levels).mean(axis=0) + 0.5 / model.service_rates,
            pairs,
            np.zeros((len(model.nodes), len(model.queues), count)),
            self.tops.astype(np.int64),
            TRUSTED_FACTOR * np.quantile(costs, TRUSTED_QUANTILE) + 2 * model.holding_costs.max(),
            costs.mean(),
        )
        self.rule = value_rule(model, self.values, _highest_level(model, levels))
        self.journeys = Journeys(model, self.rule, walks.rates, walks.rng)
        self.equations, self.weights = Equations(model, count), np.zeros((len(model.nodes), count))
        self.ties = np.where(degrees(pairs) > 1, TIE, SMOOTHING * (pairs[1] > 0))
        self.walkers = seen[walks.rng.integers(len(seen), size=WALKERS)]
        self.spacing = max(int(levels.sum(axis=1).mean() / JOBS_PER_EVENT), LEAST_SPACING)
        self.guide, self.own = behaviour(guide).rule, own_behaviour(start)
        self.fits, self.damping, self.least_residual = 0, DAMPING, np.inf
        self.past: list[tuple[Floats, float, Ints]] = []
        empty = np.zeros((1, LEVELS + len(model.queues)), np.int64)
        empty[:, [NODE, ACTION]] = -1
        now, drift = (part[0] for part in feature_rows(self.rule, walks.rates, empty))
        #: The mean features after the first arrival at an empty system.
        self.first_arrival = (now + drift[:-1] / self.rule.arrival_rate) / now[0]

    def sample(self, legs: int) -> Ints:
        split = int(WALKERS * (1 - HAND_OVER) ** self.fits)
        legs *= 1 if self.fits else FIRST_BATCHES
        fitted = held(self.model, self.own).rule
        groups = (self.guide, self.walkers[:split]), (fitted, self.walkers[split:])
        return np.vstack([self.walks.sample(*group, legs, self.spacing, True) for group in groups])

    def fit(self, samples: Ints, fade: float) -> None:
        """Move the weights on, or back if they have run away."""
        self.equations.fade(fade)
        gain = self.values.gain
        residual = self.equations.add(self.rule, self.walks, samples, self.weights, gain)
        if self.fits and not residual < RUNAWAY * self.least_residual:
            weights, gain, walkers = self.past[0]
            self.walkers, self.past = walkers.copy(), self.past[:1]
            self.damping *= MORE_DAMPING
            self.least_residual *= 1.5
            self.equations.fade(1)
        else:
            pulls = (self.damping, HORIZON) if self.fits else (FIRST_DAMPING, np.inf)
            weights, gain = self.equations.step(self.solver, self.weights, self.ties, *pulls)
            self.least_residual = min(self.least_residual, residual if self.fits else np.inf)
            self.past = [*self.past[1 - GO_BACK :], (weights, gain, self.walkers.copy())]
            reach = _reach(self.model, samples[samples[:, ON_DETOUR] == 0, LEVELS:])
            farthest = np.minimum(TRUST_GROWTH * self.tops, self.most_tops)
            self.tops = np.clip(reach, self.tops, farthest)
        if not np.isfinite(by_queue := self.journeys.weights(weights, gain)).all():
            raise np.linalg.LinAlgError
        tops = self.tops.astype(np.int64)
        self.values = replace(self.values, weights=by_queue, tops=tops, gain=gain)
        self.weights, self.fits = weights, self.fits + 1
        rule = self.rule._replace(weights=by_queue, tops=tops, gain=gain)
        resting = resting_actions(self.model, weights @ self.first_arrival)
        self.own = self.own._replace(rule=self.own.rule._replace(values=rule, resting=resting))

    @property
    def policy(self) -> Learned:
        return Learned(self.start.network, self.start.plans, self.own.rule.resting, self.values)


def fit_values(start: Learned, guide: Policy, walks: Walks, allowance: Allowance) -> list[Learned]:
    """Policies that may improve on ``guide``, and follow ``start``'s plans beyond their samples.

    There are none if the fits would take too long.
    """
    model = dynamics(start.network)
    solver, found = BlockSolver(model.graph.rates > 0), list[Learned]()
    if (pairs := _affordable_pairs(model, solver, allowance)) is None:
        return found
    seen = _survey(guide, walks, allowance.part(0.05))
    if _highest_level(model, seen[:, LEVELS:]) > MOST_LEVEL:
        return found
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        fitting, offers = _Fitting(start, guide, walks, solver, pairs, seen), list(OFFERS)
        walking = EVENT_COST * fitting.spacing
        legs = allowance.steps_left / (SAMPLED_FITS * LEG_SAMPLES * walking)
        while offers:
            samples = fitting.sample(int(np.clip(legs, LEAST_LEGS, MOST_LEGS)))
            solving = _steps_per_fit(solver, pairs.shape[1], len(samples))
            allowance.count(walking * len(samples) + solving)
            fitting.fit(samples, FIRST_FADE * (LAST_FADE / FIRST_FADE) ** min(allowance.used, 1))
            if (used := allowance.used) >= offers[0]:
                offers = [offer for offer in offers if offer > used]
                found.append(fitting.policy)
    return found
