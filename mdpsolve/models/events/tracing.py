"""Finding a model's `Cells`, by calling its own functions with symbols."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.models.events.cells import MAX_CELLS, MAX_JUMP, Cells, monomials
from mdpsolve.models.events.model import Event, EventModel, variable_ranges
from mdpsolve.models.events.pieces import Pieces, Ranges
from mdpsolve.models.events.symbols import CLEARANCE, FARTHEST, Symbol, Trace, Undecided

#: The limit on cells times actions times events.
MAX_MOVES = 4_000_000
#: For a proof, the narrowest bounded variables are modes from the outset, up to so many modes.
FIRST_MODES = 1000
#: The cells are made finer at most so many times.
MAX_ROUNDS = 300
#: A function is compared with its polynomials in about so many states, or fewer in a large model: those
#: nearer than the second number, and then the others. They must agree to the third.
SAMPLES, NEAR, AGREEMENT = 24_000, 50, 1e-10


class IrregularError(Exception):
    """The model cannot be written as `Cells`. The message names the formula and the reason."""


class _Finer(Exception):
    def __init__(self, cuts: list[Ints], formula: str) -> None:
        self.cuts, self.formula = cuts, formula


class _Action(NamedTuple):
    """An action on the cells that allow it. Its moves are by event, and then by those cells."""

    cells: Ints
    cost: Symbol
    rates: Floats
    jumps: Ints


class _Samples(NamedTuple):
    """States and their local coordinates, with a line for each variable; their cells and sizes."""

    states: Ints
    local: Ints
    cells: Ints
    sizes: Ints


def _samples(pieces: Pieces, count: int) -> _Samples:
    """Both ends of every cell and a state within it, and runs along each variable, near and far."""
    random, size = np.random.default_rng(0), len(pieces.shape)
    within = random.integers(0, np.minimum(pieces.widths, 100).astype(np.int64) + 1)
    across = np.where(np.isinf(pieces.widths), 0, pieces.widths).astype(np.int64)
    parts = [pieces.corners + pieces.ways * local for local in (0, within, across)]
    run = np.append(np.arange(count // size), np.geomspace(10, 1e9, 200)).astype(np.int64)
    for variable, way in itertools.product(range(size), (1, -1)):
        states = parts[1][random.integers(pieces.size, size=len(run))]
        states[:, variable] = pieces.start[variable] + way * run
        parts.append(states[pieces.holds(states)])
    states = np.vstack(parts)
    cells, local = pieces.locate(states)
    return _Samples(states.T.copy(), local.T.copy(), cells, np.abs(states).sum(axis=1))


def described(what: str, formula: Any) -> str:
    """A formula's name in a message, with its text if it has one."""
    text = getattr(formula, "text", None)
    return what if text is None else f"{what}, {text!r},"


class _Tracer:
    """One attempt, on given pieces. ``truncated`` pieces stop a jump at their ends."""

    def __init__(self, model: EventModel, pieces: Pieces, truncated: bool) -> None:
        self.model, self.pieces, self.truncated = model, pieces, truncated
        #: Once the cells are settled, states in which each function is compared with its polynomials.
        self.samples: _Samples | None = None
        self.whole = Pieces(variable_ranges(model), [()] * len(pieces.shape))
        self.formula = ""

    def action(self, action: Any) -> _Action | None:
        """None if it is never allowed."""
        trace = Trace(self.pieces, np.arange(self.pieces.size))
        try:
            cells = np.flatnonzero(self._call(trace, self.model.allowed, action, "allowed") != 0)
            if not len(cells):
                return None
            trace = Trace(self.pieces, cells)
            cost, moves = self._call(trace, self.model.cost, action, "the cost"), []
            for event in self.model.events:
                rate = self._call(trace, event.rate, action, f"the rate of {event.name!r}")
                rates = _affine(rate)
                moves.append((rates, self._jumps(trace, event, action, rates.any(axis=1))))
                lump = self._call(trace, event.cost, action, f"the cost of {event.name!r}")
                cost = trace.symbol(cost + rate * lump)
            self.formula = described("the cost", self.model.cost)
            if not self.truncated:
                _make_monotone(cost)
        except Undecided:
            if trace.fault is not None or trace.cuts is None:
                raise IrregularError(f"{self.formula} {trace.fault}") from None
            raise _Finer(trace.cuts, self.formula) from None
        return _Action(cells, cost, *map(np.array, zip(*moves, strict=True)))

    def _call(self, trace: Trace, formula: Any, action: Any, what: str) -> Symbol:
        def called(variables: Iterable[Any]) -> Any:
            named = dict(zip(self.pieces.ranges, variables, strict=True))
            return formula(SimpleNamespace(**self.model.parameters, **named), action)

        self.formula = described(what, formula)
        try:
            symbols = map(trace.variable, range(trace.variables))
            result = trace.symbol(called(symbols) if callable(formula) else formula)
            if self.samples is not None and callable(formula):
                self._compare(self.samples, result, called)
        except Exception as error:
            trace.refuse(f"does something that cannot be followed ({error})")
        if trace.fault is not None or trace.cuts is not None:
            raise Undecided
        if not all(np.isfinite(part).all() for part in result.terms.values()):
            trace.refuse("is not a finite number in every state")
        return result

    def _compare(self, samples: _Samples, result: Symbol, called: Callable[[Any], Any]) -> None:
        """Refuse a function that treats arrays otherwise than symbols, or does not go state by state."""
        trace, numbers = result.trace, np.full(self.pieces.size, -1)
        numbers[trace.cells] = np.arange(trace.size)
        degree = max(2, *map(sum, result.terms))  # far enough out, the function's integers overflow
        kept = (numbers[samples.cells] >= 0) & (samples.sizes < 2 ** (58 / degree))
        for batch in (kept & (samples.sizes < NEAR), kept & (samples.sizes >= NEAR)):
            if batch.any():
                states, cells = samples.states[:, batch], numbers[samples.cells[batch]]
                terms = monomials(samples.local[:, batch].T, np.array(list(result.terms))).T
                terms *= np.array(list(result.terms.values()))[:, cells]
                errors = np.abs(np.asarray(called(states.copy()), float) - terms.sum(axis=0))
                sizes = np.abs(terms).sum(axis=0)
                scale = sizes + np.abs(result.terms[trace.constant]).max()
                if (wrong := ~(errors <= AGREEMENT * scale) & (sizes < 2.0**53)).any():
                    state = dict(
                        zip(self.pieces.ranges, states[:, wrong.argmax()].tolist(), strict=True)
                    )
                    trace.refuse(f"is not the polynomial that it seems to be, in the state {state}")

    def _jumps(self, trace: Trace, event: Event, action: Any, active: Any) -> Ints:
        """By cell and variable. Cells are cut so that a jump takes all their states to one zone."""
        pieces, jumps = self.pieces, np.zeros(trace.corners.shape, np.int64)
        for i, name in enumerate(pieces.ranges):
            if name in event.effect:
                what = f"the effect of {event.name!r} on {name!r}"
                given = self._call(trace, event.effect[name], action, what)
                effect = trace.symbol(given * active).plain("grows with an unbounded variable")
                if (effect != np.round(effect)).any() or np.abs(effect).max() > MAX_JUMP:
                    trace.refuse(f"is not always a whole number of at most {MAX_JUMP:,}")
                jumps[:, i] = effect
        self.formula = f"the event {event.name!r}"
        near, ways = trace.corners + jumps, trace.ways
        for border in (self.whole.lows, self.whole.highs + 1, pieces.start):
            distances = np.where(ways > 0, border - near, near - border + 1)
            crossed = (distances > 0) & (distances <= trace.widths) & np.isfinite(distances)
            if crossed.any():
                trace.cut(np.where(crossed, distances, 0))
        if not self.whole.holds(near).all():
            trace.refuse("can take a variable out of its range")
        far = near + ways * trace.widths
        beyond = (np.minimum(near, far) < pieces.lows) | (np.maximum(near, far) > pieces.highs)
        if (stopped := beyond & (trace.widths > 0)).any():
            inside = np.where(jumps > 0, pieces.highs + 1, pieces.lows) - near
            if (stopped & (inside > 0) & (inside <= trace.widths)).any():
                trace.cut(np.where(stopped & (inside <= trace.widths), inside, 0).clip(0))
            trace.tabulate(stopped, "jumps too far beyond the truncation")
        return np.clip(near, pieces.lows, pieces.highs).astype(np.int64) - trace.corners


def _affine(rate: Symbol) -> Floats:
    """By cell, a rate's constant and slopes."""
    trace = rate.trace
    if (curved := rate.varies(1)).any():
        finite = curved & np.isfinite(trace.widths)
        trace.tabulate(finite if finite.any() else curved, "is not affine in the variables")
    powers = [trace.constant, *map(tuple, np.eye(trace.variables, dtype=int).tolist())]
    rates = np.column_stack([rate.terms.get(power, np.zeros(trace.size)) for power in powers])
    least, room = rate.span()[0], CLEARANCE * np.abs(rates[:, 0])
    if (least < -room).any():
        trace.refuse("is negative in some state")
    # Where a rate falls to 0, rounding decides its sign, unless that is at a corner.
    if (vanishing := (rates[:, 1:] < 0) & (least <= room)[:, None]).any():
        trace.cut(np.where(vanishing, trace.widths, 0))
    return rates


def _make_monotone(cost: Symbol) -> None:
    """Cut until the cost moves one way along each variable. Then its least values are easy to find."""
    for variable in range(cost.trace.variables):
        try:
            cost.derivative(variable).is_positive()
        except Undecided:
            if cost.trace.fault is not None:
                cost.trace.fault = "neither only rises nor only falls with a variable, far out"
            raise


def _first_cuts(ranges: Ranges) -> Iterator[range]:
    counts = [
        FARTHEST if low is None or top is None else top - low + 1 for low, top in ranges.values()
    ]
    order = np.argsort(counts, kind="stable")
    modes = np.cumprod(np.array(counts, float)[order])[np.argsort(order)]
    for (low, _), count, total in zip(ranges.values(), counts, modes, strict=True):
        yield range(low, low + count) if low is not None and total <= FIRST_MODES else range(0)


def _assembled(pieces: Pieces, actions: dict[int, _Action]) -> Cells:
    parts = actions.values()
    cells = np.concatenate([np.zeros(0, int), *(part.cells for part in parts)])
    if len(np.unique(cells)) < pieces.size:
        raise IrregularError("allowed leaves some state with no action")
    numbers = np.concatenate([np.full(len(part.cells), a) for a, part in actions.items()])
    powers = sorted({power for part in parts for power in part.cost.terms})
    costs = np.vstack(
        [
            np.column_stack([part.cost.terms.get(p, np.zeros(len(part.cells))) for p in powers])
            for part in parts
        ]
    )
    order = np.argsort(cells, kind="stable")
    rates = np.hstack([part.rates for part in parts]).swapaxes(0, 1)[order]
    jumps = np.hstack([part.jumps for part in parts]).swapaxes(0, 1)[order]
    real = rates.any(axis=2) & jumps.any(axis=2)
    distinct, kinds = np.unique(jumps[real], axis=0, return_inverse=True)
    choice = cells[order], numbers[order], costs[order], np.array(powers)
    return Cells(pieces, *choice, np.nonzero(real)[0], rates[real], kinds.ravel(), distinct)


def traced(
    model: EventModel, budget: Budget, box: Ranges | None = None, cuts: Iterable[Ints] | None = None
) -> Cells:
    """The model's cells, or those of its truncation to a ``box``. It may raise `IrregularError`."""
    ranges = variable_ranges(model)
    for name, ends in (box or ranges).items():
        if max(abs(end or 0) for end in ends) > FARTHEST:
            raise IrregularError(f"the range of {name!r} has an end beyond {FARTHEST:.0e}")
    pieces = Pieces(ranges, _first_cuts(ranges)) if box is None else Pieces(box, [()] * len(box))
    if cuts is not None:
        pieces = Pieces(pieces.ranges, cuts)
    most = min(MAX_CELLS, MAX_MOVES // (len(model.actions) * len(model.events)))
    culprit, numbers = "the model", list(range(len(model.actions)))
    tracer = _Tracer(model, pieces, box is not None)
    for _ in range(MAX_ROUNDS):
        if tracer.pieces.size > most:
            raise IrregularError(f"{culprit} needs more than {most:,} cells, which is the limit")
        found: dict[int, _Action | None] = {}
        try:
            for number in numbers:
                if budget.exhausted():
                    raise OutOfTimeError
                with np.errstate(all="ignore"):
                    found[number] = tracer.action(model.actions[number])
        except _Finer as finer:
            tracer = _Tracer(model, tracer.pieces.refined(finer.cuts), box is not None)
            culprit = finer.formula
            numbers = numbers[len(found) :] + numbers[: len(found)]  # those that passed come last
            continue
        if tracer.samples is not None:
            return _assembled(tracer.pieces, {a: part for a in sorted(found) if (part := found[a])})
        tracer.samples = _samples(tracer.pieces, min(SAMPLES, most))
    raise IrregularError(f"{culprit} still changes its form after {MAX_ROUNDS} cuts")
