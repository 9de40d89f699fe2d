"""Classic queueing control problems, as examples of `EventModel`."""

from collections.abc import Mapping

from mdpsolve.models.events.model import Event, EventModel

__all__ = ["admission_control", "criss_cross", "service_rate_control"]


def criss_cross(arrival_rate: float = 0.3, second_rate: float = 1.5) -> EventModel:
    """Build the criss-cross network, in which one server shares itself between two classes of job.

    Server 1 serves class 1 or class 3, each at the rate 2, or idles. A job of class 1 then goes on
    to server 2, as class 2. The cost is the number of jobs. The setting is that of Dai and Gluzman
    (arXiv:2008.01644).

    Parameters
    ----------
    arrival_rate : float, default 0.3
        The arrival rate of class 1, and also that of class 3.
    second_rate : float, default 1.5
        The service rate of server 2.

    Returns
    -------
    EventModel
        With the unbounded variables ``x1``, ``x2`` and ``x3``, the jobs of each class, and the
        actions ``"serve 1"``, ``"serve 3"`` and ``"idle"``.

    Examples
    --------
    >>> import mdpsolve
    >>> round(mdpsolve.solve(mdpsolve.gallery.criss_cross(), truncate=6).average_cost, 2)
    0.67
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
    """Build an M/M/1 queue whose service rate can be chosen, at a price.

    Each job costs 1 per unit of time, and a busy server costs the price of the chosen rate.

    Parameters
    ----------
    arrival_rate : float
        The rate (λ) of Poisson arrivals.
    rate_costs : mapping of float to float
        For each service rate (μ) on offer, its price per unit of time.

    Returns
    -------
    EventModel
        With the unbounded variable ``jobs``. The actions are the keys of ``rate_costs``.

    Examples
    --------
    The rate chosen with 1, 2, 3 and 4 jobs:

    >>> import mdpsolve
    >>> model = mdpsolve.gallery.service_rate_control(0.5, {1: 0, 2: 4})
    >>> mdpsolve.solve(model).policy[1:5].tolist()
    [1, 1, 2, 2]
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
    """Build an M/M/1 queue that may turn an arrival away, for a penalty.

    Each job in the system costs 1 per unit of time.

    Parameters
    ----------
    arrival_rate : float
        The rate (λ) of Poisson arrivals.
    service_rate : float
        The rate (μ) of exponential service.
    penalty : float
        The lump cost of each arrival that is turned away.

    Returns
    -------
    EventModel
        With the unbounded variable ``jobs``, and the actions ``"admit"`` and ``"reject"``.

    Examples
    --------
    The action with 0, 1, 2 and 3 jobs:

    >>> import mdpsolve
    >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
    >>> mdpsolve.solve(model).policy[:4].tolist()
    ['admit', 'admit', 'admit', 'reject']
    """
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
