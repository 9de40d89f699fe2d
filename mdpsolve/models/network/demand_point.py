"""A queue of the network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import label, listed, positive

MAX_PHASES = 100


@dataclass(frozen=True, init=False)
class DemandPoint:
    """A node with a queue: jobs arrive at random, and cost money until they have been served.

    Give either ``service_rate`` or ``service_phases``.

    Parameters
    ----------
    name : str or int
        The node's name, which is stored as text.
    arrival_rate : float
        The rate (λ) of Poisson arrivals.
    holding_cost : float
        The cost (c) per job and unit of time.
    service_rate : float, optional
        The rate (μ) of exponential service.
    service_phases : sequence of float, optional
        The rates of successive exponential phases of one service. The attribute
        ``service_rate`` is then one over the mean service time.
    cluster : str or int, optional
        The point's group. Only the stratified heuristic reads it.

    Raises
    ------
    InputError
        If a rate or the cost is not positive, or service is given in both ways or in neither.

    Examples
    --------
    Two phases that each take a quarter of a unit of time:

    >>> import mdpsolve
    >>> point = mdpsolve.DemandPoint("a", arrival_rate=1, holding_cost=1, service_phases=[4, 4])
    >>> point.service_rate
    2.0
    """

    name: str
    arrival_rate: float
    service_phases: tuple[float, ...]
    holding_cost: float
    cluster: str | None

    def __init__(
        self,
        name: str | int,
        *,
        arrival_rate: float,
        holding_cost: float,
        service_rate: float | None = None,
        service_phases: Sequence[float] | None = None,
        cluster: str | int | None = None,
    ) -> None:
        name = label(name, "a demand point's name")
        where = f"demand point {name!r}:"
        if service_phases is None:
            phases: tuple[float, ...] = (positive(service_rate, f"{where} service_rate"),)
        elif service_rate is not None:
            raise InputError(f"{where} give service_rate or service_phases, not both")
        else:
            rates = listed(service_phases, f"{where} service_phases")
            if not 1 <= len(rates) <= MAX_PHASES:
                raise InputError(f"{where} service_phases must list 1 to {MAX_PHASES} rates")
            phases = tuple(positive(rate, f"{where} service_phases") for rate in rates)
        self.__dict__.update(
            name=name,
            arrival_rate=positive(arrival_rate, f"{where} arrival_rate"),
            service_phases=phases,
            holding_cost=positive(holding_cost, f"{where} holding_cost"),
            cluster=None if cluster is None else label(cluster, f"{where} cluster"),
        )

    @property
    def service_rate(self) -> float:
        """One over the mean service time."""
        if len(self.service_phases) == 1:
            return self.service_phases[0]
        return 1 / math.fsum(1 / rate for rate in self.service_phases)
