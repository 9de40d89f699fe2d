"""A rule sheet as a supervisor reads it: a few instructions, and a table."""

from dataclasses import dataclass, field

from mdpsolve.evaluation.comparison import Entry
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.sheet import Choices, Sheet, SheetPolicy, waiting_places

#: The table's headings, which the instructions quote.
PLACE, BREAK_OFF, GO_FIRST = "Where you are", "Break off for", "When it is empty, go to"
LEAST, WAIT, RANK, URGENT = "Its smallest batch", "Wait at", "Rank", "Urgent at"


@dataclass(frozen=True, kw_only=True)
class RuleSheet(Sheet):
    """A short rule, and what it cost on the same fresh runs as the full policy."""

    #: At so many jobs in all, the guard's round takes over. None if every queue has a capacity.
    limit: int | None
    guard_order: tuple[str, ...]
    average_cost: float
    half_width: float
    #: Its cost less the full policy's, and half the 95% interval of that.
    excess: float
    excess_half_width: float
    #: By demand point, the nearest of ``wait_at``, where that is another node.
    wait_from: dict[str, str] = field(default_factory=dict)
    #: As for the network.
    interrupt_switches: bool = True
    interrupt_jobs: bool = True

    def _columns(self) -> dict[str, dict[str, str]]:
        """By heading and place, the cells that are not blank."""

        def listed(rows: dict[str, Choices]) -> dict[str, str]:
            return {
                place: ", ".join(f"{name} ({jobs:,})" for name, jobs in row)
                for place, row in rows.items()
                if row
            }

        least = {name: "never" for name in self.ranking if name not in self.order}
        if self.skip_below or least:
            least |= {name: f"{self.skip_below.get(name, 1):,}" for name in self.order}
        ranks = {name: str(rank) for rank, name in enumerate(self.ranking, 1)}
        columns = {
            GO_FIRST: listed(self.go_first),
            LEAST: least,
            WAIT: self.wait_from,
            BREAK_OFF: listed(self.break_off),
            URGENT: {name: f"{jobs:,}" for name, jobs in self.urgent_at.items()},
            RANK: ranks if self.urgent_at or self.break_off else {},
        }
        return {heading: cells for heading, cells in columns.items() if cells}

    @property
    def table(self) -> tuple[list[list[str]], list[str]]:
        """A row for each place, in the order of the round; and the headings. A plain round has none."""
        columns = self._columns()
        places = dict.fromkeys([*self.order, *self.ranking, *self.go_first, *self.break_off])
        rows = [[place, *(cells.get(place, "") for cells in columns.values())] for place in places]
        return (rows if columns else []), [PLACE, *columns]

    def _breaking_off(self, columns: dict[str, dict[str, str]]) -> str:
        causes = []
        if BREAK_OFF in columns:
            causes.append(f"the number beside it under “{BREAK_OFF}”, in the row of where you are")
        if URGENT in columns:
            causes.append(f"its own number under “{URGENT}”")
        aim = "working on or going to" if self.interrupt_switches else "working on"
        leave = "leave at once" if self.interrupt_jobs else "finish the job in hand, then leave"
        return (
            f"A queue is urgent once its jobs reach {', or '.join(causes)}. If it ranks above the "
            f"one that you are {aim} (1 is the top), {leave} and empty it. Of several, take the "
            "highest. The round keeps its place meanwhile."
        )

    @property
    def instructions(self) -> tuple[str, ...]:
        """How to follow the `table`, a step to a line."""
        columns = self._columns()
        lines = ["Work on one queue until it is empty, with the jobs that arrive meanwhile."]
        if GO_FIRST in columns:
            lines.append(
                f"Then read the row of where you are, under “{GO_FIRST}”. Go to the first queue "
                "there that has at least the jobs in brackets. The round goes on from that queue."
            )
        enough = f"has at least the jobs under “{LEAST}” in its own row"
        lines.append(
            f"{'If there is none' if GO_FIRST in columns else 'Then'}, go to the next queue of this "
            f"round that {enough if LEAST in columns else 'has any jobs'}: "
            f"{' → '.join(self.order)}, and again from the start."
        )
        where = f"at the place under “{WAIT}”, or else " if WAIT in columns else ""
        serving = ", and do any job that arrives there" if self.serves_on else ""
        lines.append(f"Until some queue has enough, wait {where}where you are{serving}.")
        if RANK in columns:
            lines.append(self._breaking_off(columns))
        if not self.interrupt_switches:
            lines.append("Always finish a changeover that you have begun.")
        if not self.direct:
            lines.append("Take the quickest way to a queue, even if that leads past others.")
        if self.limit is not None:
            lines.append(
                f"Should the queues without a capacity ever hold {self.limit:,} jobs in all, just "
                f"empty {', '.join(self.guard_order)} in turn, until they hold fewer than "
                f"{self.limit // 2:,}."
            )
        return tuple(lines)

    @property
    def lines(self) -> tuple[str, ...]:
        """The whole rule in words: the instructions, and then a line for each column of the table."""
        columns = (
            f"“{heading}”: " + "; ".join(f"{place}: {cell}" for place, cell in cells.items()) + "."
            for heading, cells in self._columns().items()
        )
        return (*self.instructions, *columns)


def rule_sheet(policy: Guarded, measured: Entry) -> RuleSheet:
    """With the figures of its run."""
    assert isinstance(policy.inner, SheetPolicy)
    model, sheet = dynamics(policy.network), policy.inner.sheet
    names, places = model.nodes, waiting_places(model, sheet)[: len(model.queues)]
    return RuleSheet(
        **vars(sheet),
        limit=None if model.buffered.all() else policy.limit,
        guard_order=tuple(names[queue] for queue in policy.tour),
        average_cost=measured.average_cost or 0.0,
        half_width=measured.half_width or 0.0,
        excess=measured.excess or 0.0,
        excess_half_width=measured.excess_half_width or 0.0,
        wait_from={names[at]: names[place] for at, place in enumerate(places) if place != at},
        interrupt_switches=model.interrupt_switches,
        interrupt_jobs=model.interrupt_jobs,
    )
