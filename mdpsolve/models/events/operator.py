"""The matrix-free Bellman operator of an event model on a region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, offsets
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.simd import WIDE, WIDTH
from mdpsolve._core.compiled.threads import Pacer, thread_count
from mdpsolve.models.events import kernels
from mdpsolve.models.events.cells import monomials
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.sweeper import EventSweeper
from mdpsolve.solvers.bellman.operator import Bounds, Sweeper

#: Below this many states, waking threads costs more than they save.
THREADED_STATES = 30_000
#: The jumps of a walk between two looks at the budget, and the states that are listed at once.
WALK_CHUNK, BATCH = 100_000, 10_000


class Outside(NamedTuple):
    """The values beyond a region are ``shape`` plus one offset, which the entries' values set.

    An *entry* is a state of the region that one jump could reach from outside. For an ``upper``
    bound the offset is the least that puts the entries' values at or below the same formula, and at
    least ``limit`` above the start's value. For a lower bound it is the other way round. ``shape``
    gives values for some states, and bounds on their errors.
    """

    upper: bool
    limit: float
    shape: Callable[[Ints], tuple[Floats, Floats]] | None = None


class EventOperator:
    """An `Operator` that stores only values: those of a region, and of a *halo* of states around it.

    Item 0 is a copy of the start's value. With a ``discount`` rate the system returns to the start at
    that rate, so that the gain is the rate times the start's discounted value.
    """

    def __init__(
        self, program: Program, region: Rows, discount: float = 0.0, start: Ints | None = None
    ) -> None:
        cells = self.cells = program.cells
        self.region, self.discount, self._listed = region, discount, program.listed
        #: The trial gain at the last exact pass between sweeps.
        self.gain, self._shape_error = 0.0, 0.0
        places, local = cells.pieces.locate(region.unturned(region.firsts))
        blocks = program.block_of[places]
        self._padded = padded = self._with_halo(program, blocks)
        # A pack may be read beyond its row, in lanes whose rate is 0.
        self._margin = WIDE + int(np.abs(program.terms[:, kernels.SHIFT]).max(initial=0))
        self._margin += int(padded.lengths.max())
        self.states = padded.size + 2 * self._margin
        if self.states >= 2**31:
            raise MemoryError
        least, most = padded.firsts[:, -1].min(), (padded.firsts[:, -1] + padded.lengths).max()
        origins = self._margin + padded.starts[:-1] - (padded.firsts[:, -1] - least)
        rows = np.empty((len(blocks), kernels.LOCAL + len(region.axes) - 1), np.int32)
        rows[:, kernels.ORIGIN], rows[:, kernels.BLOCK] = (
            origins[padded.find(region.firsts)],
            blocks,
        )
        rows[:, kernels.BEGIN] = region.firsts[:, -1] - least
        rows[:, kernels.END] = rows[:, kernels.BEGIN] + region.lengths
        rows[:, kernels.LOCAL :] = local[:, region.axes[:-1]]
        links = np.empty((len(blocks), len(program.links)), np.int32)
        for column, jump in zip(links.T, program.links, strict=True):
            found = padded.find(region.firsts + np.append(jump, 0))
            column[:] = np.where(found >= 0, origins[found], rows[:, kernels.ORIGIN])
        profiles = program.profiles(np.arange(least, most + WIDE) * region.signs[-1])
        terms = program.terms.copy()
        terms[:, kernels.PROFILE] *= profiles.shape[1]
        self._measure()
        labels, lists = program.labels * profiles.shape[1], (program.blocks, program.lists)
        self.stencil = kernels.Stencil(
            rows,
            links,
            *lists,
            labels,
            terms,
            profiles,
            program.powers,
            discount,
            self._floor,
            self.states,
            None,
        )
        steps = np.zeros(self.states + 1, np.int8)
        steps[rows[:, kernels.ORIGIN] + rows[:, kernels.BEGIN]] += 1
        steps[rows[:, kernels.ORIGIN] + rows[:, kernels.END]] -= 1
        #: Which items are the region's states, in their order.
        self.inside = np.cumsum(steps[:-1], dtype=np.int8).view(bool)
        self._halo = np.flatnonzero(~self.inside[self._margin : -self._margin]).astype(np.int32)
        self._halo += self._margin
        #: The start state, if it is not that of the cells.
        self.start = cells.pieces.start if start is None else start
        self._start = int(self.items(self.start[None])[0])
        entries = self._find_entries() if len(self._halo) else [self._start]
        #: The items that may set the offset: the entries, and last the start, for the limit.
        self._anchors = np.append(entries, self._start).astype(np.uint32)
        self._divide()
        self.set_outside(Outside(upper=False, limit=np.inf))

    def _with_halo(self, program: Program, blocks: Ints) -> Rows:
        region, pieces = self.region, self.cells.pieces
        low, high = np.sort(region.turned(np.array([pieces.lows, pieces.highs]))[:, -1])
        padded = region
        for jump, used in zip(region.turned(self.cells.jumps), program.uses.T, strict=True):
            firsts = region.firsts[used[blocks]] + jump
            ends = np.minimum(firsts[:, -1] + region.lengths[used[blocks]], high + 1).astype(int)
            firsts[:, -1] = np.maximum(firsts[:, -1], low)
            rows = padded.find(firsts)
            held = (rows >= 0) & (padded.firsts[rows, -1] <= firsts[:, -1])
            held &= ends <= padded.firsts[rows, -1] + padded.lengths[rows]
            if (new := (ends > firsts[:, -1]) & ~held).any():
                lengths = np.append(padded.lengths, (ends - firsts[:, -1])[new])
                firsts = np.vstack([padded.firsts, firsts[new]])
                padded = Rows.covering(region.axes, region.signs, firsts, lengths)
        return padded

    def _measure(self) -> None:
        """Bound the sizes of rates and costs within the region."""
        cells, pieces = self.cells, self.cells.pieces
        least, most = self.region.ends
        reach = np.where(pieces.ways > 0, most - pieces.corners, pieces.corners - least)
        met = reach.min(axis=1)[cells.cells] >= 0
        reach = np.minimum(reach, pieces.widths).clip(0)[cells.cells]
        rates = cells.rates[:, 0] + (np.abs(cells.rates[:, 1:]) * reach[cells.choices]).sum(axis=1)
        self.rate = (
            float(np.bincount(cells.choices, rates, len(met))[met].max()) + self.discount or 1.0
        )
        self._max_cost = float(
            (np.abs(cells.costs) * monomials(reach, cells.powers)).sum(axis=1)[met].max()
        )
        totals = np.bincount(cells.choices, cells.rates[:, 0])
        self._floor = float(totals[totals > 0].min(initial=self.rate))
        terms = np.diff(cells.first_moves).max() * (len(least) + 1) + len(cells.powers)
        self._roundings = int(terms + 2 * cells.powers.sum(axis=1).max() + 8)

    def _find_entries(self) -> Ints:
        region, found = self.region, np.zeros(self.region.size, bool)
        for jump in self.cells.jumps:
            for numbers in region.leaving(-jump):
                numbers = numbers[~found[numbers]]
                found[numbers[self.cells.pieces.holds(region.states(numbers) - jump)]] = True
        entries = np.zeros(self.states, bool)
        entries[self.inside] = found
        entries[self._start] |= not found.any()
        return np.flatnonzero(entries)

    def _divide(self) -> None:
        """Cut the rows into slabs, two for each thread, so thick that no move jumps over one."""
        region, lanes = self.region, thread_count()
        work = offsets(region.lengths + WIDTH)
        cuts = np.searchsorted(work, np.linspace(0, work[-1], 2 * lanes + 1))
        outermost = region.firsts[:, 0]
        gaps = np.diff(outermost[cuts[1:-1].clip(0, len(outermost) - 1)])
        jump = np.abs(self.cells.jumps[:, region.axes[0]]).max(initial=0)
        thick = len(region.axes) > 1 and (gaps > jump).all()
        if lanes == 1 or region.size < THREADED_STATES or not thick:
            cuts = cuts[[0, -1]]
        self._slabs = np.column_stack([cuts[:-1], cuts[1:], WIDTH * np.arange(len(cuts) - 1)])
        self._pacer = Pacer(len(cuts) > 2)

    def items(self, states: Ints) -> Ints:
        """Where the values of states of the region, or of its halo, are kept."""
        return self._padded.index(states) + self._margin

    def states_at(self, items: Ints) -> Ints:
        """The inverse of `items`."""
        return self._padded.states(items - self._margin)

    def follow(self, policy: Callable[[Ints], Ints]) -> None:
        """From now on take only its actions, whose numbers it gives for states. They must be allowed."""
        fixed, items = np.zeros(self.states), np.flatnonzero(self.inside)
        for batch in self.cells.batches(len(items)):
            states = self.region.states(batch)
            owners, choices, _ = self.cells.choices_in(states)
            taken = choices[self.cells.actions[choices] == policy(states)[owners]]
            fixed[items[batch]] = self._listed[taken]
        self.stencil = self.stencil._replace(fixed=fixed)

    def _shape_at(self, items: Ints) -> Floats | float:
        if (shape := self._outside.shape) is None:
            return 0.0
        result = np.empty(len(items))
        for first in range(0, len(items), BATCH):
            result[first : first + BATCH], errors = shape(
                self.states_at(items[first : first + BATCH])
            )
            self._shape_error = max(self._shape_error, float(errors.max()))
        return result

    def set_outside(self, outside: Outside) -> None:
        """Say what the states beyond the region are worth."""
        self._outside, self._shape_error = outside, 0.0
        self._halo_shape = self._shape_at(self._halo)
        self._anchor_shape = np.full(len(self._anchors), -outside.limit)
        self._anchor_shape[:-1] = self._shape_at(self._anchors[:-1])

    def outside_error(self, values: Floats) -> float:
        """More than the rounding in any value beyond the region, here or in a proof's check."""
        if self._outside.shape is None:
            return 0.0
        size = abs(self.offset(values)) + max(values.max(), -values.min())
        return float(4 * (self._shape_error + 4 * EPSILON * size))

    def _offsets(self, values: Floats) -> Floats:
        """By anchor, the offset that it would set."""
        return values[self._anchors] - self._anchor_shape

    def offset(self, values: Floats) -> float:
        """See `Outside`."""
        found = self._offsets(values)
        return float(found.max() if self._outside.upper else found.min())

    def anchor(self, values: Floats) -> int:
        """The item whose value sets the `offset`: an entry's, or the start's if the limit does."""
        found = self._offsets(values)
        return int(self._anchors[found.argmax() if self._outside.upper else found.argmin()])

    def _completed(self, values: Floats) -> Floats:
        values[: self._margin] = values[-self._margin :] = values[self._start]
        if len(self._halo):
            values[self._halo] = self._halo_shape + self.offset(values)
        return values

    def _bellman(self, values: Floats, wanted: kernels.Wanted) -> Bounds:
        job = self.stencil, self._completed(values), wanted
        extremes = np.tile([np.inf, -np.inf], (len(self._slabs), 1))

        def serial() -> None:
            for slab, own in zip(self._slabs, extremes, strict=True):
                kernels.bellman_rows(*job, slab, own)

        self._pacer.run(serial, lambda: kernels.bellman_threaded(*job, self._slabs, extremes))
        size = 2 * max(values.max(), -values.min())
        rounding = self._roundings * EPSILON * (self._max_cost + self.rate * size)
        return Bounds.widened(extremes[:, 0].min(), extremes[:, 1].max(), rounding)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        return self._bellman(values, kernels.Wanted() if out is None else kernels.Wanted(step, out))

    def greedy(self, values: Floats) -> Ints:
        """By item, the number of the best action among the model's. Ties go to the first."""
        actions = np.zeros(self.states, np.uint16)
        self._bellman(values, kernels.Wanted(actions=actions))
        return actions

    def sweeper(self) -> Sweeper:
        """See `Operator`."""

        def exact(values: Floats, greedy: kernels.Greedy) -> tuple[Bounds, Floats]:
            self.gain, found = greedy.gain, self._offsets(values)
            slack = found.max() - found if self._outside.upper else found - found.min()
            return self._bellman(values, kernels.Wanted(greedy=greedy)), slack

        scales = self.rate, self._max_cost or 1.0
        return EventSweeper(
            self.stencil, self._slabs, self._anchors, self._outside.upper, exact, *scales
        )

    def visits(self, actions: Ints, jumps: int, budget: Budget) -> Ints:
        """By state of the region, how often a simulated walk under ``actions`` is there."""
        owners, counts = np.full(self.states, -1, np.int32), np.zeros(self.states, np.int32)
        lengths = self.region.lengths
        owners[self.inside] = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        random, at = np.random.default_rng(0), np.full(2, self._start)
        factors = np.empty(len(self.stencil.powers))
        for _ in range(0, jumps, WALK_CHUNK):
            kernels.walk(
                self.stencil, owners, actions, random.random(WALK_CHUNK), at, counts, factors
            )
            if budget.exhausted():
                break
        return counts[self.inside]
