"""What `solve` returns for a network."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any

from mdpsolve._core.budget import Progress, Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.notebook import Several, Shown
from mdpsolve.mdp.figures import Scope
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.spaces.state_space import Limits
from mdpsolve.optimum.proof.certificate import Certificate, Claim
from mdpsolve.optimum.proof.recheck import Condition, conditions
from mdpsolve.policies.table import TablePolicy, table_of
from mdpsolve.simulation.performance import CostParts, QueueMeans


@dataclass(frozen=True, eq=False)
class Cost(Shown):
    """A long-run average cost per unit of time.

    ``average_cost`` is an estimate. ``lower`` and ``upper`` are proven bounds, or None where none
    is proven. They hold for the box ``0..truncate``, or without a truncation for the infinite
    system. ``stop`` says why the tolerance was not met, and is None if it was.
    """

    average_cost: float | None
    lower: float | None
    upper: float | None
    truncate: Limits | None
    stop: Stop | None
    states: int
    seconds: float

    @property
    def scope(self) -> Scope:
        """Which system the figures are about."""
        return "untruncated" if self.truncate is None else "truncated"

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.stop is None

    @property
    def relative_width(self) -> float | None:
        """``(upper - lower) / lower``, where both are known and the quotient exists."""
        if self.lower is None or self.upper is None or self.lower <= 0:
            return None
        return (self.upper - self.lower) / self.lower

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        names = (
            "average_cost lower upper relative_width scope truncate converged stop states seconds"
        )
        return {name: getattr(self, name) for name in names.split()}


@dataclass(frozen=True, eq=False)
class Optimum(Cost):
    """The optimal long-run average cost of a network, and a policy that costs at most ``upper``.

    `solve` returns one, and `recheck` checks the proof of its bounds.

    Attributes
    ----------
    average_cost : float
        The estimate of the optimal cost per unit of time: the middle of the bounds.
    lower, upper : float
        Proven bounds on the optimal cost.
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
    truncate : int or None
        The most jobs in a queue. The figures are for the box ``0..truncate``, or, if this is
        None, for the infinite system.
    scope : {"truncated", "untruncated"}
        Which of those two systems the figures are about.
    stop : str or None
        Why the tolerance was not met, such as ``"time-limit"``. None if it was met.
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
    """

    average_cost: float
    lower: float
    upper: float
    policy: TablePolicy = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    _certificate: Certificate = field(repr=False)
    costs: CostParts | None = field(default=None, repr=False)
    queues: tuple[QueueMeans, ...] = field(default=(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        costs = None if self.costs is None else dataclasses.asdict(self.costs)
        return super().to_dict() | {
            "costs": costs,
            "queues": list(map(dataclasses.asdict, self.queues)),
        }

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
        from mdpsolve.optimum.result_file import write_result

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
        from mdpsolve.optimum.result_file import read_result

        return Optimum(**read_result(path))


def certificate_of(optimum: Optimum) -> Certificate:
    """The proof of an optimum's bounds."""
    return optimum._certificate  # noqa: SLF001


def recheck(optimum: Optimum) -> tuple[Condition, ...]:
    """Check again every condition on which an optimum's bounds rest.

    The check takes one pass over the stored certificate. It uses sparse matrices, and not the
    fast kernel that found the bounds.

    Parameters
    ----------
    optimum : Optimum
        A network's result, from `solve` or `Optimum.load`.

    Returns
    -------
    tuple of Condition
        Each has a ``name``, a ``statement``, two numbers ``left`` and ``right``, and ``holds``,
        which is whether ``left <= right``. If all hold, ``optimum.lower`` and ``optimum.upper``
        are proven. Otherwise nothing is.

    Raises
    ------
    InputError
        If ``optimum`` is not an `Optimum`. Other results have no certificate.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> conditions = mdpsolve.recheck(mdpsolve.solve(network))
    >>> all(condition.holds for condition in conditions)
    True
    """
    if not isinstance(optimum, Optimum):
        raise InputError(
            f"only a network's Optimum has a certificate, not a {type(optimum).__name__}"
        )
    lower, upper, estimate = optimum.lower, optimum.upper, optimum.average_cost
    claim = Claim(lower, upper, table_of(optimum.policy), certificate_of(optimum))
    above = Condition("estimate-above", "lower <= average_cost", lower, estimate)
    below = Condition("estimate-below", "average_cost <= upper", estimate, upper)
    return Several([above, below, *conditions(dynamics(optimum.network), claim, optimum.truncate)])
