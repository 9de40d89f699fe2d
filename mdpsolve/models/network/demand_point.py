"""A queue of the network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import label, listed, positive, whole

MAX_PHASES = 100
MAX_CAPACITY = 10**9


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
    capacity : int, optional
        The most jobs that can be present, the one in service included. By default there is no
        limit. A job that finds the queue full is lost.
    loss_cost : float, default 0
        The cost of each lost job.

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
    capacity: int | None
    loss_cost: float

    def __init__(
        self,
        name: str | int,
        *,
        arrival_rate: float,
        holding_cost: float,
        service_rate: float | None = None,
        service_phases: Sequence[float] | None = None,
        cluster: str | int | None = None,
        capacity: int | None = None,
        loss_cost: float = 0.0,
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
        if isinstance(capacity, float) and capacity.is_integer():
            capacity = int(capacity)
        if capacity is not None and whole(capacity, f"{where} capacity", 1) > MAX_CAPACITY:
            raise InputError(f"{where} capacity must be at most 1e9; leave it out for no limit")
        self.__dict__.update(
            capacity=None if capacity is None else int(capacity),
            loss_cost=positive(loss_cost, f"{where} loss_cost", zero=True),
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
