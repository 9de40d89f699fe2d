"""Classic queueing control problems, as examples of `EventModel`."""

from __future__ import annotations

from collections.abc import Mapping

from mdpsolve.models.events.model import Event, EventModel

__all__ = ["admission_control", "criss_cross", "service_rate_control"]


def criss_cross(arrival_rate: float = 0.3, second_rate: float = 1.5) -> EventModel:
    """Server 1 shares itself between classes 1 and 3. Class 1 goes on to server 2, as class 2.

    The cost is the number of jobs. The setting is that of Dai and Gluzman (arXiv:2008.01644).
    """
    return EventModel(
        variables={"x1": None, "x2": None, "x3": None},
        actions=["serve 1", "serve 3", "idle"],
        allowed=lambda s, a: {"serve 1": s.x1 > 0, "serve 3": s.x3 > 0, "idle": True}[a],
        cost=lambda s, a: s.x1 + s.x2 + s.x3,
        events=[
            Event("arrival 1", arrival_rate, {"x1": +1}),
            Event("arrival 3", arrival_rate, {"x3": +1}),
            Event("service 1", lambda s, a: 2.0 * (a == "serve 1"), {"x1": -1, "x2": +1}),
            Event("service 2", lambda s, a: second_rate * (s.x2 > 0), {"x2": -1}),
            Event("service 3", lambda s, a: 2.0 * (a == "serve 3"), {"x3": -1}),
        ],
    )


def service_rate_control(arrival_rate: float, rate_costs: Mapping[float, float]) -> EventModel:
    """An M/M/1 queue whose service rate is chosen from the keys of ``rate_costs``.

    A busy server costs the chosen rate's price, and each job costs 1, per unit of time.
    """
    return EventModel(
        variables={"jobs": None},
        actions=list(rate_costs),
        cost=lambda s, rate: s.jobs + rate_costs[rate] * (s.jobs > 0),
        events=[
            Event("arrival", arrival_rate, {"jobs": +1}),
            Event("service", lambda s, rate: rate * (s.jobs > 0), {"jobs": -1}),
        ],
    )


def admission_control(arrival_rate: float, service_rate: float, penalty: float) -> EventModel:
    """An M/M/1 queue that may turn an arrival away for ``penalty``. A job costs 1 per unit of time."""
    return EventModel(
        variables={"jobs": None},
        actions=["admit", "reject"],
        cost=lambda s, a: s.jobs,
        events=[
            Event("admission", lambda s, a: arrival_rate * (a == "admit"), {"jobs": +1}),
            Event("rejection", lambda s, a: arrival_rate * (a == "reject"), {}, cost=penalty),
            Event("service", lambda s, a: service_rate * (s.jobs > 0), {"jobs": -1}),
        ],
    )
