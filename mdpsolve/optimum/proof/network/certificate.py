"""A type for each kind of proof, with its conditions, its saving and its loading.

A proof of an upper bound is about one form of policy, and fails for any other.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states import boundary
from mdpsolve.models.network.states.state_space import Limits, box_jobs, box_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.network import hand_back
from mdpsolve.optimum.proof.network.closed_forms import greatest_cost, lower_bound
from mdpsolve.optimum.proof.network.marginals import Marginals, least_residual, least_slopes
from mdpsolve.optimum.proof.network.mode_drift import check_modes
from mdpsolve.optimum.proof.network.residuals import residual_range
from mdpsolve.policies.network.polling.drift import polling_bound
from mdpsolve.policies.network.stored import region_arrays
from mdpsolve.policies.network.tabular import Fallback, TabularActions

Proof = Literal["closed-form", "table", "marginals", "polling"]
#: The policy has the form that its proof is about, or it has not.
FITS = Condition("policy", "missing parts of the policy and its proof <= 0", 0, 0)
MISFITS = replace(FITS, left=1)


class Claim(NamedTuple):
    """Bounds on the optimal cost, and a ``policy`` that costs at most ``upper``."""

    lower: float
    upper: float
    policy: TabularActions
    truncate: Limits | None = None


class Saved(NamedTuple):
    """An open result file, with the parts of it that are already read."""

    archive: Archive
    #: Those of the header that have a value, with the figures among them.
    fields: dict[str, Any]
    model: Dynamics
    #: By name: the ``"policy"``'s and the ``"lower"`` values', if there are such.
    regions: dict[str, Region | None]

    def floats(self, name: str, axes: int) -> Floats:
        """An array, in double precision."""
        return self.archive.array(name, "f", axes).astype(float, copy=False)

    def values_on(self, owner: str, name: str) -> tuple[Region, Floats]:
        """The region of this ``owner``, and the array ``name``, by place and vector."""
        region, values = self.regions[owner], self.floats(name, 2)
        if region is None or values.shape != (len(places_of(self.model)), region.size):
            raise InputError(f"{name} does not fit its region")
        return region, values


class Kind:
    """The proof of one bound. As it stands here it has no data, as befits a closed form."""

    #: What ``lower_proof`` or ``upper_proof`` calls it.
    name: ClassVar[Proof]
    #: The fields and arrays by which it is known in a file.
    marks: ClassVar[set[str]] = set()

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        """If all hold, the bound is proven."""
        raise NotImplementedError

    def save(self) -> dict[str, Any]:
        """Its arrays and its fields of the header, by name."""
        return {}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        """Read what `save` gave."""
        return cls()


class ClosedForm(Kind):
    """The cμ rule's cost, and the least that travel adds."""

    name = "closed-form"

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        bound = lower_bound(model)
        return [Condition("lower-closed-form", "lower <= the closed form", claim.lower, bound)]


@dataclass(frozen=True, eq=False)
class LowerValues(Kind):
    """Values on a region, whose least residual is a lower bound. `Projection` explains the prices.

    Where losing work proves nothing, the boundary is a `Reentry`, and prices play no part.
    """

    name, marks = "table", {"price"}

    region: Region
    values: Floats
    price: float = 0.0
    outer_prices: tuple[float, ...] = ()

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        if not (boundary.loses_safely(model) or boundary.is_whole(model, self.region)):
            return self._reentering(model, claim)
        prices, found = boundary.Projection(self.price, self.outer_prices), []
        if model.buffered.any() or any(self.outer_prices):
            faults = boundary.disordered(model, self.region)
            faults += boundary.mispriced(model, self.region, prices)
            statement = "queues whose work cannot be lost or hidden as it is <= 0"
            found.append(Condition("lower-order", statement, len(faults), 0))
        low, _ = residual_range(model, self.region, prices, self.values)
        return [*found, Condition("lower-residuals", "lower <= every residual", claim.lower, low)]

    def _reentering(self, model: Dynamics, claim: Claim) -> list[Condition]:
        edge, flat = boundary.Reentry(model, self.region), self.values.ravel()
        offset = flat[edge.entries].min() - flat[0] - 2 * EPSILON * np.abs(flat).max()
        exits = boundary.Exit(lambda levels: edge.lumps(levels) + offset)
        low, _ = residual_range(model, self.region, exits, self.values)
        return [
            Condition("lower-outside", "lower <= every cost outside", claim.lower, edge.least_cost),
            Condition("lower-residuals", "lower <= every residual", claim.lower, low),
        ]

    def save(self) -> dict[str, Any]:
        prices = {"price": self.price, "outer_prices": self.outer_prices}
        return region_arrays("lower", self.region) | {"lower_values": self.values} | prices

    @classmethod
    def load(cls, saved: Saved) -> Self:
        region, values = saved.values_on("lower", "lower_values")
        if len(saved.fields["outer_prices"]) >= len(region.axes):
            raise InputError("outer_prices does not fit its region")
        return cls(region, values, saved.fields["price"], saved.fields["outer_prices"])


@dataclass(frozen=True, eq=False)
class LowerMarginals(Kind):
    """A sum of functions of a few queues each. See `marginals`."""

    name, marks = "marginals", {"marginal_groups"}

    marginals: Marginals

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        self.marginals.check(model)
        slope = min(float(least_slopes(model, self.marginals).min()), 1.0)
        low = least_residual(model, self.marginals)
        return [
            Condition("marginal-slopes", "0 <= every slope beyond a queue's table", 0.0, slope),
            Condition("marginal-residuals", "lower <= every sum of least pieces", claim.lower, low),
        ]

    def save(self) -> dict[str, Any]:
        return {f"marginal_{name}": array for name, array in vars(self.marginals).items()}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        groups = saved.archive.array("marginal_groups", "i", 2).astype(np.int64)
        axes = {"marking": 1, "raising": 2, "singles": 3, "quadratic": 2}
        axes |= {"tables": 2 + groups.shape[1], "transfers": 4, "pair_transfers": 4}
        arrays = {name: saved.floats(f"marginal_{name}", count) for name, count in axes.items()}
        marginals = Marginals(groups=groups, **arrays)
        marginals.check(saved.model)
        return cls(marginals)


def _upper_residuals(high: float, claim: Claim) -> Condition:
    """The condition on the greatest residual of the policy's actions."""
    return Condition("upper-residuals", "the policy's residuals <= upper", high, claim.upper)


def _overload(model: Dynamics, fallback: Fallback) -> Condition | None:
    """The condition that fails if the polled queues have no Lyapunov function."""
    load = math.fsum(model.loads[np.unique(fallback.tour)])
    stability = Condition("stability", "the load of the polled queues < 1", load, 1 - 1e-13)
    return None if load < 1 - LOAD_ROUNDING else stability


class GreatestCost(Kind):
    """With finite queues alone, no policy costs more than the dearest state."""

    name = "closed-form"

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        if claim.policy.fallback or claim.policy.controller or not model.buffered.all():
            return [MISFITS]
        high = greatest_cost(model, model.capacities, bool(claim.policy.actions.any()))
        return [Condition("greatest-cost", "the greatest cost <= upper", high, claim.upper)]


class PollingDrift(Kind):
    """Polling alone. Its Lyapunov function follows from the policy's tour and weights."""

    name, marks = "polling", {"fallback"}

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        fallback = claim.policy.fallback
        if fallback is None or claim.policy.region is not None or claim.policy.controller:
            return [MISFITS]
        if overload := _overload(model, fallback):
            return [FITS, overload]
        bound, statement = polling_bound(fallback.lyapunov(model)), "polling's cost plus drift"
        return [FITS, Condition("polling-drift", f"{statement} <= upper", bound, claim.upper)]


@dataclass(frozen=True, eq=False)
class ModeDrift(Kind):
    """A rule with modes, and the matrix of its Lyapunov function in each. See `mode_drift`."""

    name, marks = "polling", {"mode_nodes"}

    values: Floats

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        rule, width = claim.policy.controller, len(model.queues) + 1
        if rule is None or self.values.shape != (len(rule.nodes), width, width):
            return [MISFITS]
        faults, growth, bound = check_modes(model, rule, self.values)
        return [
            FITS,
            Condition(
                "mode-form", "faults in the modes and their Lyapunov functions <= 0", faults, 0
            ),
            Condition("mode-growth", "cost plus drift's terms in the queues <= 0", growth, 0),
            Condition("mode-drift", "the rule's cost plus drift <= upper", bound, claim.upper),
        ]

    def save(self) -> dict[str, Any]:
        return {"mode_values": self.values}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(saved.floats("mode_values", 3))


@dataclass(frozen=True, eq=False)
class UpperValues(Kind):
    """Values on the policy's region, which holds every state of a model with finite queues."""

    name, marks = "table", {"offset"}

    values: Floats
    #: What is added to the values outside the region, if anything lies there.
    offset: float = 0.0

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        region = claim.policy.region
        if region is None or claim.policy.fallback or not model.buffered.all():
            return [MISFITS]
        _, high = residual_range(model, region, boundary.Block(), self.values, claim.policy.actions)
        gaps = int(not boundary.is_whole(model, region))
        box = Condition("box", "tables that leave out a state <= 0", gaps, 0)
        return [box, _upper_residuals(high, claim)]

    def save(self) -> dict[str, Any]:
        return {"upper_values": self.values, "offset": self.offset}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(saved.values_on("policy", "upper_values")[1], saved.fields["offset"])


class HandBack(UpperValues):
    """Values on the policy's region, and beyond it the fallback's Lyapunov function plus ``offset``."""

    name, marks = "table", {"offset", "fallback"}

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        region, fallback = claim.policy.region, claim.policy.fallback
        if region is None or fallback is None:
            return [MISFITS]
        if overload := _overload(model, fallback):
            return [FITS, overload]
        lyapunov, offset, upper = fallback.lyapunov(model), self.offset, claim.upper
        bound = hand_back.fallback_bound(lyapunov, fallback)
        limit = fallback.threshold * (1 + 2 * hand_back.SLACK)
        edge = hand_back.least_workload_outside(model, region, fallback.slopes)
        needed = hand_back.ReturnStates(region, lyapunov, fallback).least_offset(self.values)
        beyond = hand_back.ExitValues(lyapunov, fallback)
        exits = boundary.Exit(lambda levels: beyond(levels) + offset)
        _, high = residual_range(model, region, exits, self.values, claim.policy.actions)
        inside = "the hand-back threshold <= every workload outside"
        lowers = "values - Lyapunov function <= offset on handing back"
        return [
            FITS,
            Condition("fallback-drift", "the fallback's cost plus drift <= upper", bound, upper),
            Condition("hand-back-set", inside, limit, edge),
            Condition("hand-back-values", lowers, needed, offset),
            _upper_residuals(high + hand_back.exit_rounding(lyapunov, region, offset), claim),
        ]


def _is_box(model: Dynamics, region: Region | None, truncate: Limits) -> bool:
    return (
        region is not None
        and region.size == box_size(model, truncate)
        and region.tops.tolist() == (model.phase_counts * box_jobs(model, truncate)).tolist()
        and region.axes.tolist() == list(range(len(region.axes)))
    )


class BoxValues(LowerValues):
    """Values on the box of a truncation. They prove both bounds, and only for that box."""

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        if (truncate := claim.truncate) is None:
            return [MISFITS]
        region = self.region
        wrong = sum(not _is_box(model, box, truncate) for box in (claim.policy.region, region))
        box = Condition("box", f"tables that do not cover the box 0..{truncate} <= 0", wrong, 0)
        if wrong:
            return [box]
        low, _ = residual_range(model, region, boundary.Block(), self.values)
        _, high = residual_range(model, region, boundary.Block(), self.values, claim.policy.actions)
        high = min(high, greatest_cost(model, box_jobs(model, truncate)))
        lower = Condition("lower-residuals", "lower <= every residual", claim.lower, max(low, 0.0))
        return [box, lower, _upper_residuals(high, claim)]


#: For each bound, a file holds the first of these kinds whose `Kind.marks` it has.
LOWER = LowerMarginals, LowerValues, ClosedForm
UPPER = ModeDrift, HandBack, UpperValues, PollingDrift, GreatestCost


class Certificate(NamedTuple):
    """The proof of each bound. For a truncation, both are the same `BoxValues`."""

    lower: Kind
    upper: Kind

    @property
    def parts(self) -> list[Kind]:
        """Each proof, once."""
        return list(dict.fromkeys(self))

    @property
    def region_values(self) -> list[Floats]:
        """Values by place and vector, where the proofs have such. The upper bound's come last."""
        return [part.values for part in self.parts if isinstance(part, LowerValues | UpperValues)]

    def conditions(self, model: Dynamics, claim: Claim) -> list[Condition]:
        """Every condition behind a claim. All hold, or nothing is proven."""
        if claim.truncate is None and not model.is_stable:
            return [Condition("stability", "ρ < 1", model.unlimited_load, 1 - 1e-13)]
        if claim.truncate is not None and not all(isinstance(part, BoxValues) for part in self):
            return [MISFITS]
        return [condition for part in self.parts for condition in part.conditions(model, claim)]

    @classmethod
    def load(cls, saved: Saved) -> "Certificate":
        """The proofs in a file."""
        if "truncate" in saved.fields:
            box = BoxValues(*saved.values_on("lower", "lower_values"))
            return cls(box, box)
        present = saved.archive.names | set(saved.fields)
        kinds = (next(k for k in side if k.marks <= present) for side in (LOWER, UPPER))
        return cls(*(kind.load(saved) for kind in kinds))
