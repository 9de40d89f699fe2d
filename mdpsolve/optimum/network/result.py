"""What `solve` returns for a network."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdpsolve._core.budget import Progress
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.cost import Cost
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.network.certificate import Certificate, Claim, Proof
from mdpsolve.policies.network.tabular import TabularPolicy, actions_of, polling_fields
from mdpsolve.simulation.performance import CostParts, QueueMeans


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Cost):
    """The optimal long-run average cost of a network, and a policy that costs at most ``upper``.

    `solve` returns one, and `recheck` checks the proof of its bounds.

    Attributes
    ----------
    average_cost : float
        The middle of the bounds. It estimates the optimal cost only if they are close.
    average_cost_kind : {"exact", "estimate", "midpoint"}
        ``"exact"`` if the bounds agree to a relative 1e-9, and ``"estimate"`` if to 1%. Otherwise
        ``"midpoint"``: the optimum may be far from ``average_cost``, so quote the bounds.
    lower, upper : float
        Proven bounds on the optimal cost per unit of time.
    lower_proof, upper_proof : str
        How each is proven: by a ``"closed-form"``, by values on a region of states (``"table"``),
        for the lower bound by ``"marginals"``, or for the upper bound by ``"polling"``.
    relative_width : float or None
        ``(upper - lower) / lower``, or None unless ``lower`` is positive.
    policy : Policy
        A policy that costs at most ``upper``.
    network : Network
        The model that was solved.
    costs : CostParts or None
        With switching costs or buffers, an estimate of what the policy pays for ``holding``,
        ``switching`` and ``losses``. None if all the cost is for holding, or if they are out of reach.
    queues : tuple of QueueMeans
        Beside ``costs``, each queue's mean jobs, times and ``lost_share``.
    history : tuple of Progress
        The bounds after each region of states that was solved.
    truncate : int, tuple of int or None
        The most jobs in a queue. The figures are for the box ``0..truncate``, or, if this is
        None, for the infinite system.
    scope : {"truncated", "untruncated"}
        Which of those two systems the figures are about.
    stop : str or None
        Why the tolerance was not met, such as ``"time-limit"``. None if it was met.
    advice : str or None
        The cause in words, and what would help if anything would. None if the tolerance was met.
    converged : bool
        Whether the tolerance was met.
    states : int
        The number of states that the computation used.
    seconds : float
        The wall time taken.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> optimum = mdpsolve.solve(network)
    >>> optimum.scope, round(optimum.average_cost, 2), optimum.relative_width <= 1e-3
    ('untruncated', 0.81, True)
    >>> optimum.average_cost_kind, optimum.lower_proof, optimum.advice
    ('estimate', 'table', None)
    """

    average_cost: float
    lower: float
    upper: float
    policy: TabularPolicy = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    _certificate: Certificate = field(repr=False)
    costs: CostParts | None = field(default=None, repr=False)
    queues: tuple[QueueMeans, ...] = field(default=(), repr=False)
    #: The tolerance that was asked for. Files of version 1 do not record it.
    _rtol: float | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        costs = None if self.costs is None else dataclasses.asdict(self.costs)
        return super().to_dict() | {
            "lower_proof": self.lower_proof,
            "upper_proof": self.upper_proof,
            "costs": costs,
            "queues": list(map(dataclasses.asdict, self.queues)),
            "polling": polling_fields(self.policy),
        }

    @property
    def lower_proof(self) -> Proof:
        """How the lower bound is proven."""
        return self._certificate.lower.name

    @property
    def upper_proof(self) -> Proof:
        """How the upper bound is proven."""
        return self._certificate.upper.name

    @property
    def network(self) -> Network:
        """The model that was solved."""
        return self.policy.network

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, figures, policy and certificate to one file, atomically.

        `load` reads it back, and its name may stand for a policy, as in `make_policy`.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from mdpsolve.optimum.network.result_file import write_result

        write_result(vars(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Optimum:
        """Read a file written by `save` or by ``mdpsolve solve --out``.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Optimum
            The result as it was stored. Use `recheck` to confirm its bounds.

        Raises
        ------
        InputError
            If the file cannot be read, or does not hold a network's result.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> mdpsolve.solve(network).save("optimum.npz")
        >>> mdpsolve.Optimum.load("optimum.npz").network == network
        True
        """
        from mdpsolve.optimum.network.result_file import read_result

        return Optimum(**read_result(path))


def certificate_of(optimum: Optimum) -> Certificate:
    """The proof of an optimum's bounds."""
    return optimum._certificate  # noqa: SLF001


def _figures(optimum: Optimum) -> Iterator[Condition]:
    """Whether the other figures claim no more than the bounds prove."""
    lower, upper, estimate = optimum.lower, optimum.upper, optimum.average_cost
    yield Condition("estimate-above", "lower <= average_cost", lower, estimate)
    yield Condition("estimate-below", "average_cost <= upper", estimate, upper)
    if optimum.converged and (rtol := optimum._rtol) is not None:  # noqa: SLF001
        statement = f"with no stop recorded, the width <= the tolerance of {rtol:g}"
        yield Condition("stop", statement, upper - lower, rtol * lower * (1 + 1e-9))
    closer = sum(
        (step.lower or 0) > lower or (step.upper is not None and step.upper < upper)
        for step in optimum.history
    )
    statement = "earlier bounds that are closer than the proven ones <= 0"
    yield Condition("history", statement, closer, 0)
    wrong = sum(values.size > optimum.states for values in certificate_of(optimum).region_values)
    wrong += sum(step.states != optimum.states for step in optimum.history[-1:])
    yield Condition("states", "tables and history that belie the count of states <= 0", wrong, 0)


def conditions(optimum: Optimum) -> list[Condition]:
    """Every condition behind an optimum's bounds and figures."""
    claim = Claim(optimum.lower, optimum.upper, actions_of(optimum.policy), optimum.truncate)
    with np.errstate(all="ignore"):
        proof = certificate_of(optimum).conditions(dynamics(optimum.network), claim)
    return [*_figures(optimum), *proof]
