"""A model's cells are its functions, however far out they change; or a reason names the formula."""

import contextlib
import itertools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from mdpsolve import Event, EventModel
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.tracing import IrregularError, traced

TABLE, FAR = np.array([0, 0.7, 1.1, 1.5]), 777_777
VARIABLES = {"x": None, "y": None, "z": (None, None), "k": 1500}
LEVELS = [*range(13), 4999, 5000, 5001, FAR - 2, FAR - 1, FAR, FAR + 1, 10**7]
STATES = np.array(list(itertools.product(LEVELS, LEVELS, (-FAR, -4, -1, 0, 3), (0, 7, 1500))))


def cells_of(cost=lambda s: 0, rate=lambda s: 1, jump=1, variables=VARIABLES, box=None):
    event = Event("arrival", lambda s, a: rate(s), {"x": jump})
    model = EventModel(variables=variables, actions=[0], events=[event], cost=lambda s, a: cost(s))
    return traced(model, Budget(), box)


def accumulated(s):
    total = np.zeros(s.x.size)
    total += s.x
    total += 2 * s.y
    return total


def masked(s):
    own = s.x.astype(float)
    own[s.x > 5000] = 5000
    return own + s.x


def through_an_alias(s):
    own = s.x.copy()
    alias = own
    own += 1
    return (alias == FAR) + 2 * (s.x == FAR + 1)


def through_out(s):
    own = 1.0 * s.x
    np.subtract(own, FAR, out=own)
    return own == 5


def through_a_plain_out(s):
    own = np.zeros(len(s.x))
    np.add(own, s.x, out=own)
    return own == FAR


def caught(attempt):
    def cost(s):
        with contextlib.suppress(BaseException):
            return s.x + (attempt(s.x) == FAR)
        return s.x

    return cost


FOLLOWED = {
    "table": lambda s: TABLE[np.minimum(s.x, 3)],
    "select": lambda s: np.select([s.x < 3, s.x < 5000], [s.x, 2 * s.x], s.y),
    "clip": lambda s: np.clip(s.z, -3, 5000) + s.x.clip(max=4),
    "where": lambda s: np.where((s.x > 5000) & (s.y == FAR), 9, s.x),
    "sum": lambda s: sum(c * x for c, x in zip((1, 2.5), (s.x, s.y), strict=True)),
    "excess": lambda s: np.maximum(s.x - 5000, 0),
    "halved": lambda s: s.k // 2 + s.x,
    "shared buffer": lambda s: s.x + s.y < 10,
    "square": lambda s: (s.x - 3) ** 2,
    "dear square": lambda s: 100 * s.x**2 + 0.5 * (1000 * s.y**2),
    "product": lambda s: s.x * s.y,
    "two-sided": lambda s: abs(s.z + 3) + np.sign(s.z) + 5 * (s.z == -FAR),
    "no capacity": lambda s: np.minimum(s.x, np.inf) + (s.y < np.inf) + (s.z <= -np.inf),
    "rounded threshold": lambda s: (0.1 * s.x > 0.3) + 2 * (s.y / 3 >= 5000 / 3),
    "root": lambda s: np.sqrt(np.minimum(s.x, 9)),
    "interpolated": lambda s: np.interp(s.x, [0.5, 4, 9.5], [1, 3, 4]),
    "listed": lambda s: np.isin(s.x, [2, 5000]),
    "accumulated": accumulated,
    "masked": masked,
    "alias": through_an_alias,
    "out": through_out,
}
REFUSED = {
    "plain out": (through_a_plain_out, "cannot be followed"),
    "caught index": (caught(lambda x: x[:]), "picks items"),
    "caught method": (caught(lambda x: x.round()), "round"),
    "caught loop": (caught(lambda x: np.array(list(x))), "picks items"),
    "caught option": (caught(lambda x: np.clip(x, 0, None, casting="unsafe")), "numpy.clip"),
    "caught cast": (caught(lambda x: x.astype(np.int32)), "rounds"),
    "remainder": (lambda s: s.x % FAR, "remainder"),
    "quotient": (lambda s: s.x // FAR, "floor_divide"),
    "ratio": (lambda s: s.x / (s.x + 1), "divides"),
    "reduction": (lambda s: s.x - np.max(s.x), "numpy.max"),
    "list": (lambda s: np.sum([s.x, s.y], axis=0), "sum"),
    "dot": (lambda s: np.dot([1, 2], [s.x, s.y]), "sum"),
    "greatest": (lambda s: np.maximum.reduce([s.x, s.y]), "numpy.maximum"),
    "stack": (lambda s: np.stack([s.x, s.y]).sum(axis=0), "numpy.stack"),
    "infinite": (lambda s: np.where(s.x == FAR, np.inf, s.x), "finite"),
    "not a number": (lambda s: s.x >= np.where(s.y == FAR, np.nan, 1), "finite"),
    "overflow": (lambda s: 1e303 * (FAR - s.x) > 0, "finite"),
    "absorbed": (lambda s: 1e-6 * s.x + 1e13 >= 1e13 + 5, "polynomial|changes its form"),
    "huge": (lambda s: s.x > 10**14, "settle"),
    "shorter queue": (lambda s: np.minimum(s.x, s.y), "two unbounded"),
    "imbalance": (lambda s: (s.x - s.y) ** 2 + s.x + s.y, "neither"),
    "parabola": (lambda s: s.x * s.x > s.y, "two unbounded"),
    "hyperbola": (lambda s: s.x * s.y > s.x + 5 * s.y**2, "two unbounded|cells|settle"),
    "type": (lambda s: s.x + isinstance(s.x, np.ndarray), "not the polynomial"),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_the_cells_give_the_function_near_and_far(name):
    given = FOLLOWED[name](SimpleNamespace(**dict(zip(VARIABLES, STATES.T.copy(), strict=True))))
    assert cells_of(FOLLOWED[name]).steps(STATES).costs == pytest.approx(1.0 * given, rel=1e-12)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_followed_is_refused_with_a_reason(name):
    cost, reason = REFUSED[name]
    with pytest.raises(IrregularError, match=f"^the cost .*({reason})"):
        cells_of(cost)


@pytest.mark.parametrize("slope", [0.1, 0.3, 0.7, 1.0])
def test_a_rate_that_falls_to_zero_is_not_negative_in_exact_arithmetic(slope):
    cells = cells_of(rate=lambda s: np.maximum(slope * (10 - s.x), 0), variables={"x": None})
    widths = cells.pieces.widths[cells.cells[cells.choices], 0]
    ends = [
        Fraction(a) + Fraction(b) * int(width)
        for (a, b), width in zip(cells.rates, widths, strict=True)
        if b
    ]
    assert min(ends) >= 0


def test_a_range_that_doubles_cannot_hold_is_refused():
    with pytest.raises(IrregularError, match="range of 'x'"):
        cells_of(variables={"x": (2**53 + 1, None)})


@pytest.mark.parametrize("jump", [-5000, -7, 7, 5000])
@pytest.mark.parametrize("box", [None, {"x": (-20, 30)}])
def test_a_jump_crosses_zero_and_stops_at_a_truncation(jump, box):
    states = np.arange(-20, 31)[:, None]
    steps = cells_of(jump=jump, variables={"x": (None, None)}, box=box).steps(states)
    targets = states.copy()
    targets[steps.choices] = steps.targets
    assert (targets == (np.clip(states + jump, -20, 30) if box else states + jump)).all()
