"""Event models for the tests, and plain value iteration on a box to check their optima."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from mdpsolve import Event, EventModel


def queue(arrival=0.5, service=lambda s, a: 1.0 * (s.x > 0), cost=lambda s, a: s.x):
    events = [Event("in", arrival, {"x": 1}), Event("out", service, {"x": -1})]
    return EventModel(variables={"x": None}, actions=[0], events=events, cost=cost)


def lost_sales():
    return EventModel(
        variables={"x": None},
        actions=[0, 100],
        cost=lambda s, order: 0.05 * s.x + 10 * (s.x == 0),
        events=[
            Event("demand", lambda s, order: s.x > 0, {"x": -1}),
            Event("delivery", lambda s, order: order > 0, {"x": 100}, cost=200),
        ],
    )


def production_runs():
    return EventModel(
        variables={"on": 1, "x": None},
        actions=[0, 1],
        cost=lambda s, run: 0.05 * s.x + 6 * (s.x == 0) + 5 * s.on,
        events=[
            Event("demand", lambda s, run: s.x > 0, {"x": -1}),
            Event("make", lambda s, run: 3 * s.on * run, {"x": 1}),
            Event("start", lambda s, run: (1 - s.on) * run, {"on": 1}, cost=200),
            Event("stop", lambda s, run: 10 * s.on * (1 - run), {"on": -1}),
        ],
    )


def two_classes(arrivals, services, cost, patience=(0, 0)):
    """The action names the queue that is served."""

    def events(name, arrival, service, leaving):
        def departures(s, served):
            jobs = getattr(s, name)
            return service * (served == name) * (jobs > 0) + leaving * jobs

        return Event(f"{name} in", arrival, {name: 1}), Event(f"{name} out", departures, {name: -1})

    both = itertools.chain(*map(events, "xy", arrivals, services, patience))
    return EventModel(variables=dict.fromkeys("xy"), actions="xy", events=both, cost=cost)


def routing(arrival=2.4, fast=2.0, servers=1):
    joins = {"x": lambda s, a: a == "x", "y": lambda s, a: a == "y"}
    return EventModel(
        variables=dict.fromkeys("xy"),
        actions="xy",
        cost=lambda s, a: s.x + s.y,
        events=[
            Event("arrival", arrival, joins),
            Event("fast", lambda s, a: fast * (s.x > 0), {"x": -1}),
            Event("slow", lambda s, a: np.minimum(s.y, servers), {"y": -1}),
        ],
    )


def backorders():
    return EventModel(
        variables=dict.fromkeys("xy", (None, None)),
        actions=["idle", "x", "y"],
        cost=lambda s, a: np.maximum(s.x, -2 * s.x) + np.maximum(1.25 * s.y, -4 * s.y),
        events=[
            *(Event(f"{name} sold", 0.4, {name: -1}) for name in "xy"),
            Event("made", 1.0, {"x": lambda s, a: a == "x", "y": lambda s, a: a == "y"}),
        ],
    )


def _routed(draw):
    return routing(draw(0.8, 1.4), draw(1.5, 2.5), servers=round(draw(1, 3)))


def _impatient(draw):
    weight, leaving = draw(0.5, 3), (draw(0.1, 0.3), draw(0.1, 0.3))
    return two_classes((draw(0.5, 1.5), 0.5), (1.5, 1), lambda s, a: weight * s.x + s.y, leaving)


def _polynomial(draw):
    best, reward = round(draw(0, 3)), draw(5, 30)
    arrivals = draw(0.1, 0.3), draw(0.1, 0.3)
    return two_classes(arrivals, (1, 1.5), lambda s, a: (s.x - best) ** 2 + 2 * s.y - reward)


def _setups(draw):
    weight = draw(1, 3)
    return EventModel(
        variables={"x": None, "at": 1, "y": None},
        actions=[0, 1],
        cost=lambda s, a: weight * s.x + s.y,
        events=[
            *(Event(f"{name} in", draw(0.1, 0.2), {name: 1}) for name in "xy"),
            Event("x out", lambda s, a: (s.at == 0) * (a == 0) * (s.x > 0), {"x": -1}),
            Event("y out", lambda s, a: (s.at == 1) * (a == 1) * (s.y > 0), {"y": -1}),
            Event("setup", lambda s, a: s.at != a, {"at": lambda s, a: a - s.at}, draw(0, 2)),
        ],
    )


def _batches(draw):
    size = round(draw(3, 6))
    return EventModel(
        variables={"x": (-3, None)},
        actions=[0, 1],
        cost=lambda s, a: s.x,
        events=[
            Event("in", draw(0.2, 0.4), {"x": 2}),
            Event(
                "out", lambda s, a: a, {"x": lambda s, a: -np.minimum(s.x + 3, size)}, draw(1, 9)
            ),
        ],
    )


def _stock(draw):
    """It is made in pairs from material that is ordered, and may be owed without limit."""
    shortage = draw(2, 9)
    return EventModel(
        variables={"stock": (None, 5), "material": 6},
        actions=["idle", "make", "order"],
        allowed=lambda s, a: (a != "make") | ((s.stock < 4) & (s.material > 0)),
        cost=lambda s, a: np.maximum(s.stock, -shortage * s.stock) + 0.5 * s.material,
        events=[
            Event("demand", draw(0.3, 0.5), {"stock": -1}),
            Event("make", lambda s, a: 1.5 * (a == "make"), {"stock": 2, "material": -1}),
            Event(
                "order",
                lambda s, a: (a == "order") & (s.material < 4),
                {"material": 3},
                cost=draw(0, 4),
            ),
        ],
    )


def _buffer(draw):
    """Two stations with a finite buffer between them, and a reward for each job that leaves."""
    room = round(draw(2, 6))
    return EventModel(
        variables={"x": None, "buffer": (1, room)},
        actions=[0, 1, 2],
        allowed=lambda s, speed: (speed == 0) | ((s.x > 0) & (s.buffer < room)),
        cost=lambda s, speed: s.x + 2 * s.buffer + speed**2,
        events=[
            Event("in", draw(0.3, 0.6), {"x": 1}),
            Event("on", lambda s, speed: speed, {"x": -1, "buffer": 1}),
            Event("out", lambda s, a: 0.8 * (s.buffer - 1), {"buffer": -1}, cost=-draw(0, 20)),
        ],
    )


def _two_sided(draw):
    target, price = round(draw(-4, 4)), draw(0, 3)
    return EventModel(
        variables={"x": (None, None)},
        actions=[-1, 0, 1],
        cost=lambda s, push: abs(s.x - target) ** 3 + price * abs(push),
        events=[
            Event("up", draw(0.2, 0.5), {"x": 1}),
            Event("down", draw(0.1, 0.3), {"x": -2}),
            Event("push", 1.5, {"x": lambda s, push: push}),
        ],
    )


FAMILIES = {
    family.__name__[1:]: family
    for family in (_routed, _impatient, _polynomial, _setups, _batches, _stock, _buffer, _two_sided)
}


def generated(family, seed):
    return FAMILIES[family](np.random.default_rng(seed).uniform)


def written_out(model, states):
    """By action: the cost in each state, infinite where it is barred, and each rate and target."""
    named = SimpleNamespace(**dict(zip(model.variables, states.T, strict=True)))

    def of(formula, action):
        found = formula(named, action) if callable(formula) else formula
        return np.broadcast_to(found, len(states)).astype(float)

    for action in model.actions:
        allowed, cost, moves = of(model.allowed, action), of(model.cost, action), []
        for event in model.events:
            rate = of(event.rate, action) * allowed
            jump = np.transpose([of(event.effect.get(name, 0), action) for name in model.variables])
            moves.append((rate, states + jump.astype(int) * (rate > 0)[:, None]))
            cost += rate * of(event.cost, action)
        yield np.where(allowed, cost, np.inf), moves


class Box:
    """The states within ``room`` of 0. A jump out of them stops at the edge."""

    def __init__(self, model, room):
        ends = model.variables.values()
        self.least = np.array([-room if low is None else low for low, _ in ends])
        self.most = np.array([room if top is None else top for _, top in ends])
        self.states = np.array(list(itertools.product(*map(range, self.least, self.most + 1))))
        self.model, size = model, len(self.states)
        costs, generators = [], []
        for cost, moves in written_out(model, self.states):
            rates = sum(
                sparse.csr_array((rate, (range(size), self.index(targets))), (size, size))
                for rate, targets in moves
            )
            costs.append(cost)
            generators.append(rates - sparse.diags_array(rates.sum(axis=1)))
        self.costs, self.generators = np.array(costs), sparse.vstack(generators, "csr")
        self.speed = -1.05 * self.generators.min()

    def index(self, states):
        places = states.clip(self.least, self.most) - self.least
        return np.ravel_multi_index(tuple(places.T), self.most - self.least + 1)

    def values(self, discount_rate=None, policy=None):
        """By state, the least average or discounted cost; or that of a policy's actions."""
        costs, values, rate = self.costs, np.zeros(len(self.states)), discount_rate or 0
        if policy is not None:
            costs = np.where(np.array(self.model.actions)[:, None] == policy, costs, np.inf)
        for _ in range(100_000):
            drifts = (self.generators @ values).reshape(costs.shape)
            residuals = (costs + drifts).min(axis=0) - rate * values
            if np.ptp(residuals) < 1e-7:
                return values + residuals / rate if rate else residuals
            values += (residuals - residuals.min()) / (self.speed + rate)
        raise AssertionError("value iteration did not settle")
