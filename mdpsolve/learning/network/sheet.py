"""A rule sheet as a supervisor reads it: a few instructions, and a table."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields

from mdpsolve.evaluation.comparison import Entry
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.sheet import Sheet, SheetPolicy, waiting_places

#: The table's headings, which the instructions quote.
PLACE, STAY, GO_FIRST, LEAST = "Queue", "Jobs in all", "When it is empty, go to", "Smallest batch"
ZONE, WAIT, URGENT, RANK = "Zone", "Wait at", "Urgent at", "Rank"


@dataclass(frozen=True, kw_only=True)
class _Measured:
    """A sheet's guard, and what they cost on the same fresh runs as the full policy."""

    #: At so many jobs in all, the guard's round takes over. None if every queue has a capacity.
    limit: int | None
    guard_order: tuple[str, ...]
    average_cost: float
    half_width: float
    #: Its cost less the full policy's, and half the 95% interval of that.
    excess: float
    excess_half_width: float


@dataclass(frozen=True, kw_only=True)
class WholeSheet(_Measured, Sheet):
    """All that a file holds of a sheet, which is enough to put it into words."""

    #: By row of the table, the nearest of ``wait_at``, where that is another node.
    wait_from: dict[str, str] = field(default_factory=dict)
    #: As for the network.
    interrupt_switches: bool = True
    interrupt_jobs: bool = True

    def columns(self) -> dict[str, dict[str, str]]:
        """By heading and place, the cells that are not blank."""
        least = {}
        if self.skip_below:
            least = {name: f"{self.skip_below.get(name, 1):,}" for name in self.order}
        columns = {
            STAY: {name: f"{jobs:,}" for name, jobs in self.stay_below.items()},
            GO_FIRST: {
                place: ", ".join(f"{name} ({jobs:,})" for name, jobs in row)
                for place, row in self.go_first.items()
            },
            LEAST: least,
            ZONE: self.zones if len(self.weights) > 1 else {},
        }
        for zone, weights in self.weights.items():
            heading = f"From {zone}" if len(self.weights) > 1 else "Weight"
            columns[heading] = {name: str(weights[name]) for name in self.order}
        columns[WAIT] = self.wait_from
        if self.urgent_at:
            columns[URGENT] = {name: f"{jobs:,}" for name, jobs in self.urgent_at.items()}
            columns[RANK] = {name: str(rank) for rank, name in enumerate(self.ranking, 1)}
        return {heading: cells for heading, cells in columns.items() if cells}

    def _choosing(self) -> Iterator[str]:
        """How the next queue is found."""
        start = "Then"
        if self.stay_below:
            yield (
                f"If its row has a figure under “{STAY}”, choose no other queue until all the "
                "queues together hold that many jobs."
            )
        if self.go_first:
            start = "If there is none,"
            yield (
                f"Then read its row under “{GO_FIRST}”, and go to the first queue there that has "
                "at least the jobs in brackets."
            )
        if not self.weights:
            enough = f"at least its “{LEAST}”" if self.skip_below else "any jobs"
            jump = " After a move from the table, go on from that queue." if self.go_first else ""
            yield (
                f"{start} go to the next queue of this round that has {enough}: "
                f"{' → '.join(self.order)}, and again from the start.{jump}"
            )
            return
        column = "its “Weight”"
        if len(self.weights) > 1:
            column = f"its figure in the column for the “{ZONE}” that you are in"
        enough = f", if that is {self.least_score:,} or more" if self.least_score > 1 else ""
        yield (
            f"{start} score each queue that has jobs: multiply them by {column}. Go to the highest "
            f"score{enough}. A tie goes to the upper row."
        )

    def _turning(self) -> Iterator[str]:
        """When a changeover is given up."""
        if not self.interrupt_switches:
            yield "Always finish a changeover that you have begun."
        elif self.turns_back:
            yield "If a job arrives where you are before you have got away, stay and do it first."
        places = [f"at {place}" for place in self.zones if place not in self.ranking]
        if self.turns_back and self.weights:
            places.insert(0, "at a queue")
        if places:
            yield (
                f"On the way, keep scoring while you are {' or '.join(places)}. Turn to the "
                "highest score, unless it is further off than the queue that you were going to."
            )

    def instructions(self) -> tuple[str, ...]:
        """A step to a line."""
        lines = ["Work on one queue until it is empty, with the jobs that arrive meanwhile."]
        lines += [*self._choosing(), *self._turning()]
        where = "where you are"
        if self.wait_from:
            where = f"at the place under “{WAIT}”, or where you are if that is blank"
        serving = ", and do any job that arrives there" if self.serves_on else ""
        lines.append(f"Until there is a queue to go to, wait {where}{serving}.")
        if self.urgent_at:
            aim = "are working on or going to"
            if not self.interrupt_switches:
                aim = "are working on, or would go to next"
            leave = "leave at once" if self.interrupt_jobs else "finish the job in hand, then leave"
            after = "" if self.weights else " Then go on with the round where you left it."
            lines.append(
                f"A queue is urgent once it has the jobs under “{URGENT}”. If it ranks above the "
                f"queue that you {aim}, {leave} and empty it. Do so too if you would otherwise wait. "
                f"Rank 1 is the top, and of several urgent queues the top one comes first.{after}"
            )
        if left_out := [name for name in self.ranking if name not in self.order]:
            lines.append(f"Otherwise never go to {', '.join(left_out)}: other jobs are worth more.")
        if not self.direct:
            lines.append("Take the quickest way to a queue, even if that leads past others.")
        if self.limit is not None:
            lines.append(
                f"Should the queues without a capacity ever hold {self.limit:,} jobs in all, just "
                f"empty {', '.join(self.guard_order)} in turn, until they hold fewer than "
                f"{self.limit // 2:,}."
            )
        return tuple(lines)


@dataclass(frozen=True, kw_only=True)
class RuleSheet(_Measured):
    """What a `Recommendation` shows of a `WholeSheet`, whose other fields are free to change."""

    order: tuple[str, ...]
    skip_below: dict[str, int]
    urgent_at: dict[str, int]
    ranking: tuple[str, ...]
    _whole: WholeSheet = field(repr=False)

    @property
    def instructions(self) -> tuple[str, ...]:
        """How to follow the `table`, a step to a line."""
        return self._whole.instructions()

    @property
    def table(self) -> tuple[list[list[str]], list[str]]:
        """A row for each place, in the sheet's order; and the headings. A plain round has no rows."""
        columns, zones = self._whole.columns(), self._whole.zones
        places = dict.fromkeys([*self.order, *self.ranking, *zones] if columns else [])
        rows = [[place, *(cells.get(place, "") for cells in columns.values())] for place in places]
        return rows, [PLACE, *columns]

    @property
    def lines(self) -> tuple[str, ...]:
        """The whole rule in words: the instructions, and then a line for each column of the table."""
        columns = (
            f"“{heading}”: " + "; ".join(f"{place}: {cell}" for place, cell in cells.items()) + "."
            for heading, cells in self._whole.columns().items()
        )
        return (*self.instructions, *columns)


def shown(whole: WholeSheet) -> RuleSheet:
    """The public view of a sheet."""
    public = (each.name for each in fields(RuleSheet) if each.name != "_whole")
    return RuleSheet(**{name: getattr(whole, name) for name in public}, _whole=whole)


def rule_sheet(policy: Guarded, measured: Entry) -> RuleSheet:
    """With the figures of its run."""
    assert isinstance(policy.inner, SheetPolicy)
    model, sheet = dynamics(policy.network), policy.inner.sheet
    names, places = model.nodes, waiting_places(model, sheet)
    rows = [at for at, name in enumerate(names) if name in sheet.ranking or name in sheet.zones]
    whole = WholeSheet(
        **vars(sheet),
        limit=None if model.buffered.all() else policy.limit,
        guard_order=tuple(names[queue] for queue in policy.tour),
        average_cost=measured.average_cost or 0.0,
        half_width=measured.half_width or 0.0,
        excess=measured.excess or 0.0,
        excess_half_width=measured.excess_half_width or 0.0,
        wait_from={names[at]: names[places[at]] for at in rows if places[at] != at},
        interrupt_switches=model.interrupt_switches,
        interrupt_jobs=model.interrupt_jobs,
    )
    return shown(whole)
