"""Classic queueing control problems, as examples of `EventModel`.

``mdpsolve init --example NAME`` writes each as a commented file, which shows its parameters'
defaults and its named policies. docs/gallery.md lists their optima.
"""

from collections.abc import Mapping

from mdpsolve.models.events.model import Event, EventModel
from mdpsolve.models.examples import example_path

__all__ = [
    "admission_control",
    "criss_cross",
    "impatient_classes",
    "lost_sales",
    "machine_repair",
    "make_to_stock",
    "n_model",
    "reentrant_line",
    "routing",
    "rybko_stolyar",
    "service_rate_control",
    "slow_server",
]


def _example(name: str, parameters: Mapping[str, float]) -> EventModel:
    return EventModel.load(example_path(name)).replace(**parameters)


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


def n_model(**parameters: float) -> EventModel:
    """Build the N-model, in which a second server may leave its own class to help the first.

    Parameters
    ----------
    parameters : float
        Any of ``load``, ``holding_cost_1`` and ``holding_cost_2``.

    Returns
    -------
    EventModel
        With the variables ``x1`` and ``x2``, and the actions ``"help"`` and ``"own"``.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.n_model(load=0.5)
    >>> round(mdpsolve.solve(model).average_cost, 2)
    3.31
    """
    return _example("n_model", parameters)


def rybko_stolyar(**parameters: float) -> EventModel:
    """Build the Rybko–Stolyar network, in which two routes cross two stations in opposite directions.

    Parameters
    ----------
    parameters : float
        Any of ``arrival_rate``, and the mean service times ``first_time`` and ``second_time``.

    Returns
    -------
    EventModel
        With the variables ``x1`` to ``x4``, and the decisions ``left`` and ``right``.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.rybko_stolyar(arrival_rate=0.3)
    >>> round(mdpsolve.solve(model).average_cost, 2)
    0.52
    """
    return _example("rybko_stolyar", parameters)


def reentrant_line(**parameters: float) -> EventModel:
    """Build a line in which each job visits machine 1, machine 2 and then machine 1 again.

    Parameters
    ----------
    parameters : float
        Any of ``arrival_rate``, and the machines' ``first_rate`` and ``second_rate``.

    Returns
    -------
    EventModel
        With the variables ``x1`` to ``x3``. The action is the buffer that machine 1 serves: 1 or 3.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.reentrant_line(arrival_rate=0.05)
    >>> round(mdpsolve.solve(model).average_cost, 2)
    0.85
    """
    return _example("reentrant_line", parameters)


def routing(**parameters: float) -> EventModel:
    """Build two queues with unequal servers, to one of which each arrival is sent.

    Parameters
    ----------
    parameters : float
        Any of ``arrival_rate``, ``fast_rate`` and ``slow_rate``.

    Returns
    -------
    EventModel
        With the variables ``fast`` and ``slow``, and actions of the same names.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.routing(arrival_rate=1)
    >>> round(mdpsolve.solve(model).average_cost, 2)
    0.72
    """
    return _example("routing", parameters)


def slow_server(**parameters: float) -> EventModel:
    """Build one queue with a fast server, and a slow one that may be left idle.

    Parameters
    ----------
    parameters : float
        Any of ``arrival_rate``, ``fast_rate`` and ``slow_rate``.

    Returns
    -------
    EventModel
        With the variables ``queue`` and ``slow``. The action is the jobs sent to the slow server: 0 or 1.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.slow_server()
    >>> round(mdpsolve.solve(model).average_cost, 2)
    2.7
    """
    return _example("slow_server", parameters)


def impatient_classes(**parameters: float) -> EventModel:
    """Build one server with two classes of job, which abandon at different rates.

    Parameters
    ----------
    parameters : float
        Any of ``arrival_rate_1``, ``service_rate_1`` and ``abandonment_rate_1``, and the same for class 2.

    Returns
    -------
    EventModel
        With the variables ``x1`` and ``x2``. The action is the class in service: 1 or 2.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.impatient_classes()
    >>> round(mdpsolve.solve(model).average_cost, 2)
    3.9
    """
    return _example("impatient_classes", parameters)


def make_to_stock(**parameters: float) -> EventModel:
    """Build one machine that makes two products to stock, with backorders.

    Parameters
    ----------
    parameters : float
        Any of ``production_rate``; ``demand_rate_1``, ``holding_cost_1`` and ``backorder_cost_1``, and the
        same for product 2.

    Returns
    -------
    EventModel
        With the net stocks ``x1`` and ``x2``, and the actions ``"idle"``, ``"make 1"`` and ``"make 2"``.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.make_to_stock(production_rate=2)
    >>> round(mdpsolve.solve(model).average_cost, 2)
    1.8
    """
    return _example("make_to_stock", parameters)


def lost_sales(**parameters: float) -> EventModel:
    """Build an inventory that is ordered in batches, and loses the demand that finds it empty.

    Parameters
    ----------
    parameters : float
        Any of ``demand_rate``, ``delivery_rate``, ``batch``, ``order_cost``, ``holding_cost`` and
        ``lost_sale_cost``.

    Returns
    -------
    EventModel
        With the variable ``stock``, and the actions ``"wait"`` and ``"order"``.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.lost_sales()
    >>> round(mdpsolve.solve(model).average_cost, 2)
    4.58
    """
    return _example("lost_sales", parameters)


def machine_repair(**parameters: float) -> EventModel:
    """Build a shop in which one repairer looks after four presses and six lathes.

    Parameters
    ----------
    parameters : float
        Any of ``press_failure_rate``, ``press_repair_rate`` and ``press_cost``, and the same for a lathe.

    Returns
    -------
    EventModel
        With the variables ``presses`` and ``lathes`` that are down, and the actions ``"press"`` and
        ``"lathe"``.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.machine_repair()
    >>> round(mdpsolve.solve(model).average_cost, 2)
    2.89
    """
    return _example("machine_repair", parameters)
