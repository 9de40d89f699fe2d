"""What a policy achieves besides its cost."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QueueMeans:
    """Long-run means at one demand point. The times are per admitted job, by Little's law."""

    name: str
    #: Jobs present, the one in service included.
    mean_jobs: float
    #: From arrival to departure.
    mean_sojourn_time: float
    #: The part of that time without service.
    mean_waiting_time: float
    #: The share of arrivals that find the queue full, at its capacity or at a truncation.
    lost_share: float


@dataclass(frozen=True)
class SimulatedQueue(QueueMeans):
    """The means at one demand point, and what only a simulation tells."""

    #: By ``"0.5"``, ``"0.9"``, ``"0.95"`` and ``"0.99"``: the time within which that share of the
    #: admitted jobs leave, first come first served. None if the run saw too few jobs to tell.
    sojourn_quantiles: dict[str, float | None]


@dataclass(frozen=True)
class ChangeoverRate:
    """How often, per unit of time, the server reaches ``target`` having last been at ``source``."""

    source: str
    target: str
    rate: float


@dataclass(frozen=True)
class VariableMean:
    """A variable's mean over time, and half the width of its 95% interval."""

    name: str
    mean: float
    half_width: float | None


@dataclass(frozen=True)
class EventRate:
    """How often an event happens per unit of time, and half the width of its 95% interval."""

    name: str
    rate: float
    half_width: float | None


@dataclass(frozen=True)
class CostParts:
    """What makes up a cost per unit of time."""

    holding: float
    switching: float
    losses: float


@dataclass(frozen=True)
class TimeShares:
    """How the server spends its time."""

    serving: float
    switching: float
    idling: float
