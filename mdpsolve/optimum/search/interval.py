"""The best proven bounds so far on the untruncated optimum, and how a region improves them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.boundary import Exit
from mdpsolve.models.spaces.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof import closed_forms, hand_back
from mdpsolve.optimum.result import Certificate, LowerTable, Optimum, UpperTable
from mdpsolve.policies.table import Fallback, TablePolicy
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import Iterate

#: A bound is widened by this many more allowances for rounding, so that a re-check confirms it.
MARGIN = 4


class Interval:
    """Starts from closed forms. Each bound always has its proof beside it."""

    def __init__(self, network: Network, rtol: float, budget: Budget) -> None:
        self.network, self.rtol, self.budget = network, rtol, budget
        tour, weights = closed_forms.short_tour(network), network.work_costs
        self.polling = closed_forms.safe_potential(network, weights, tour)
        self.lower = closed_forms.lower_bound(network) * (1 - 64 * EPSILON)
        self.upper = closed_forms.polling_bound(self.polling)
        self.upper += MARGIN * abs(self.polling.drift().top - self.polling.gain)
        if not math.isfinite(self.upper):
            raise InputError(
                "the rates are too far apart, or ρ is too close to 1, for a proof in floating point"
            )
        self._lower_table: LowerTable | None = None
        self._upper_table: UpperTable | None = None
        fallback = Fallback(tour, self.polling.weights, np.zeros(len(tour)), 0.0)
        self._policy = TablePolicy(network, None, np.zeros((len(network.nodes), 0), int), fallback)
        self._gain = (self.lower + self.upper) / 2
        #: How much higher than the lower values ask the offset starts, relative to the potential.
        self._headroom = 0.02
        self._history = [budget.report(0, self.lower, self.upper)]

    @property
    def gap(self) -> float:
        """The relative width."""
        return (self.upper - self.lower) / self.lower if self.lower > 0 else math.inf

    def _iterate(
        self,
        operator: NetworkOperator,
        values: Floats,
        bracket: tuple[float, float],
        enough: Callable[[Bounds], bool],
    ) -> Iterate:
        """Solve well enough for this stage. One that crawls is left for a larger region to mend."""
        tolerance = min(max(self.gap / 100, self.rtol / 10), 0.03)
        passes = iter(range(300 + 5 * int(operator.region.tops.sum())))

        def done(bounds: Bounds) -> bool:
            self.budget.report(operator.states, self.lower, self.upper)
            return bounds.within(tolerance) or enough(bounds) or next(passes, None) is None

        return gauss_seidel(
            operator, done, self.budget, values.ravel(), gain=self._gain, bracket=bracket
        )

    def improve_lower(self, operator: NetworkOperator, price: float, values: Floats) -> Iterate:
        """Solve a problem with a `Shed` boundary, starting from ``values``."""

        def proven(bounds: Bounds) -> float:
            return bounds.lower - MARGIN * bounds.rounding

        def enough(bounds: Bounds) -> bool:
            return self.upper <= (1 + self.rtol) * proven(bounds)

        likely = 0.0 if self._lower_table is None else self.lower
        found = self._iterate(operator, values, (likely, self.upper), enough)
        if proven(found.bounds) > self.lower:
            table = LowerTable(operator.region, found.values.reshape(operator.shape), price)
            self.lower, self._lower_table = proven(found.bounds), table
        if math.isfinite(found.bounds.width):
            self._gain = min(max(found.bounds.middle, self.lower), self.upper)
        return found

    def improve_upper(self, region: Region, start: Floats) -> tuple[Floats, Ints] | None:
        """Solve the problem with a fallback. Return its values and actions if they prove a bound."""
        network = self.network
        designed = hand_back.design_fallback(network, region, self.polling, self.lower)
        if designed is None:
            return None
        fallback, potential = designed
        floor = hand_back.fallback_bound(potential, fallback) + hand_back.SLACK * fallback.threshold
        entrances = hand_back.Entrances(region, potential, fallback)
        operator = NetworkOperator(network, region, Exit(potential.least))

        def proven(bounds: Bounds) -> float:
            return max(bounds.upper + MARGIN * bounds.rounding + 2 * error, floor)

        def enough(bounds: Bounds) -> bool:
            coarse = bounds.width <= 0.05 * (bounds.lower - self.lower) or bounds.lower > self.upper
            return coarse or proven(bounds) <= (1 + self.rtol) * self.lower

        values, offset = start.copy(), entrances.least_offset(start)
        offset += 0.2 * abs(offset) + self._headroom * entrances.scale
        for _ in range(3):
            operator.exit_offset, error = offset, hand_back.exit_rounding(potential, region, offset)
            found = self._iterate(operator, values, (self.lower, math.inf), enough)
            values = found.values.reshape(operator.shape)
            needed = entrances.least_offset(values)
            if needed + 1e-9 * entrances.scale <= offset:
                actions = operator.greedy(values).reshape(operator.shape)
                if proven(found.bounds) < self.upper:
                    self._policy = TablePolicy(network, region, actions, fallback)
                    self.upper, self._upper_table = proven(found.bounds), UpperTable(values, offset)
                return values, actions
            if found.stop or not math.isfinite(needed):
                break
            offset = needed + 2 * abs(needed - offset)
            self._headroom = min(2 * self._headroom, 0.2)
        return None

    def record(self, states: int) -> None:
        """Close a stage."""
        self._history.append(self.budget.report(states, self.lower, self.upper))

    def result(self, stop: Stop | None) -> Optimum:
        """The bounds, the policy and the proof."""
        return Optimum(
            average_cost=float(self.lower + self.upper) / 2,
            lower=float(self.lower),
            upper=float(self.upper),
            truncate=None,
            stop=stop,
            states=self._history[-1].states,
            seconds=self.budget.seconds,
            policy=self._policy,
            history=tuple(self._history),
            _certificate=Certificate(self._lower_table, self._upper_table),
        )
