"""A table from a spreadsheet as a policy. Beyond its rows the server polls, which is stable."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.network import Network
from mdpsolve.models.network.states.state_space import state_at
from mdpsolve.policies.dispatch import NO_TARGET, choose_each, chooser
from mdpsolve.policies.memory import LapsingTarget, NoMemory, Target, memory_text
from mdpsolve.policies.network.csv_reader import Lines
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.dvo import DVO
from mdpsolve.policies.network.policy import Decision, Policy, own_behaviour
from mdpsolve.policies.network.polling.policy import Polling, TourRule, choose_visit, tour_rule

#: The box around a table's states is indexed directly, at 4 bytes a cell.
MAX_BOX = 50_000_000
#: So many lines, evenly spread, tell DVO's table from polling's, if it states no kind.
COMPARED_LINES = 20_000


class CsvRule(NamedTuple):
    """`CsvPolicy`, for compiled code. Numbers from ``polls_from`` on are polling's targets."""

    tops: Ints
    numbers: Ints  # by cell of the box: its vector's number, or -1
    actions: Ints  # by memory, node and vector
    after: Ints  # the same
    polls_from: int
    polling: TourRule


@lean_kernel
def _vector(rule: CsvRule, levels: Ints) -> int:
    cell = 0
    for queue in range(len(levels)):
        if levels[queue] > rule.tops[queue]:
            return -1
        cell = cell * (rule.tops[queue] + 1) + levels[queue]
    return int(rule.numbers[cell])


@chooser(CsvRule)
@lean_kernel
def choose_csv(rule: CsvRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The line's action and memory, or else polling's."""
    vector = _vector(rule, levels)
    if vector < 0:
        aim = max(target - rule.polls_from, NO_TARGET)
        action, aim = choose_visit(rule.polling, node, levels, aim)
        return action, aim + rule.polls_from
    place = target - NO_TARGET if target - NO_TARGET < len(rule.actions) else 0
    return int(rule.actions[place, node, vector]), int(rule.after[place, node, vector])


class CsvPolicy(Policy):
    """Follow the lines. A target passes to and from polling, and a memory starts afresh."""

    def __init__(self, network: Network, lines: Lines, name: str) -> None:
        super().__init__(network, name)
        self._heading, self._memories = lines.heading, lines.memories
        model, moves = self._model, lines.nodes != lines.actions
        if not model.interrupt_switches:  # a changeover goes by the demand point at its end
            moves &= lines.actions >= len(model.queues)
        if (wrong := moves & (model.graph.rates[lines.nodes, lines.actions] == 0)).any():
            line = wrong.argmax()
            start, end = (network.nodes[node[line]] for node in (lines.nodes, lines.actions))
            raise InputError(f"row {lines.rows[line]}: no edge leads from {start!r} to {end!r}")
        self._rule: CsvRule = self._tabulate(lines)
        # Lines that were edited need not repeat their answer when given their own memory.
        if lines.heading is None:
            self._memory = Target()  # polling's, beyond the table
        elif lines.heading == "memory":
            self._memory = lines.memories
        elif lines.stated is LapsingTarget or (lines.stated is None and self._is_dvo(lines)):
            self._memory = LapsingTarget(settles=False)
        else:
            self._memory = Target(settles=False)

    def _missing(self, node: int, levels: Ints, memory: int, count: int) -> InputError:
        state = str(state_at(self._model, node, levels))
        if self._heading and memory == NO_TARGET:
            state += f" with a blank {self._heading}"
        elif self._heading:
            values = self.network.nodes if self._heading == "target" else self._memories
            state += f" with {self._heading} {memory_text(values[memory])}"
        more = f", nor for {count - 1:,} more" if count > 1 else ""
        each = f"node and {self._heading}" if self._heading else "node"
        return InputError(
            f"no row is for {state}{more}. A table needs each of its queue lengths at every {each}, "
            "and all shorter ones too"
        )

    def _tabulate(self, lines: Lines) -> CsvRule:
        tops = lines.levels.max(axis=0)
        sides = (tops + 1).tolist()
        if math.prod(sides) > MAX_BOX:
            row = lines.rows[lines.levels.max(axis=1).argmax()]
            raise InputError(f"the table spans over {MAX_BOX:,} queue lengths; is row {row} right?")
        strides = np.array([math.prod(sides[queue + 1 :]) for queue in range(len(sides))])
        cells, firsts, vectors = np.unique(lines.levels @ strides, True, True)
        numbers, levels = np.full(math.prod(sides), -1, np.int32), lines.levels[firsts]
        numbers[cells] = np.arange(len(cells))
        for queue, stride in enumerate(strides):
            longer = np.flatnonzero(levels[:, queue])
            if len(gaps := longer[numbers[cells[longer] - stride] < 0]):
                shorter = self._model.after_service(levels[gaps[0]], queue)
                raise self._missing(0, shorter, NO_TARGET, 1)
        count = len(sides) + 1 if self._heading == "target" else len(self._memories.values)
        shape = count, len(self.network.nodes), len(cells)
        states = np.ravel_multi_index((lines.before - NO_TARGET, lines.nodes, vectors), shape)
        present, kept, owners = np.unique(states, True, True)
        if absent := math.prod(shape) - len(present):
            first = np.count_nonzero(present == np.arange(len(present)))
            place, node, vector = map(int, np.unravel_index(first, shape))
            raise self._missing(node, levels[vector], place + NO_TARGET, absent)
        actions, after = lines.actions[kept], lines.after[kept]
        if (wrong := (actions[owners] != lines.actions) | (after[owners] != lines.after)).any():
            line = wrong.argmax()
            raise InputError(
                f"rows {lines.rows[kept[owners[line]]]} and {lines.rows[line]} are for the same "
                "state, and disagree"
            )
        polls_from = 0 if self._heading == "target" else count + NO_TARGET
        actions, after = actions.reshape(shape), after.reshape(shape)
        return CsvRule(tops, numbers, actions, after, polls_from, tour_rule(self._model))

    def _is_dvo(self, lines: Lines) -> bool:
        """For a file that states no kind: DVO's target lapses, and then only its rows show it."""
        try:
            rivals = DVO(self.network), Polling(self.network)
        except InputError:
            return False
        order = np.lexsort((lines.before, lines.nodes, *lines.levels.T))
        some, agreements = order[:: len(order) // COMPARED_LINES + 1], []
        for rival in rivals:
            state = lines.nodes[some], lines.levels[some], lines.before[some]
            agreements.append(
                np.sum(own_behaviour(rival).choose_all(*state)[1] == lines.after[some])
            )
        return bool(agreements[0] > agreements[1])

    def _holds(self, levels: Ints) -> Bools:
        return np.array([_vector(self._rule, vector) >= 0 for vector in levels])

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        polls_from = self._rule.polls_from
        return self._follow(node, levels, target if target == NO_TARGET else target + polls_from)

    def _recall(self, node: int, levels: Ints, memory: Any) -> Decision:
        if self._heading != "memory":
            return super()._recall(node, levels, memory)
        if memory not in self._memories.values:
            raise InputError(f"memory: the table has no rows for {memory!r}")
        return self._follow(node, levels, self._memories.number(memory))

    def _follow(self, node: int, levels: Ints, number: int) -> Decision:
        action, after = choose_csv(self._rule, node, levels, number)
        if _vector(self._rule, levels) < 0:
            reason = "beyond the table, poll the demand points in turn until the state is in it"
            return self._plain_decision(action, after - self._rule.polls_from, reason)
        reason = "the table's row for this state"
        if self._heading == "memory":
            decision = self._plain_decision(action, NO_TARGET, reason)
            return replace(decision, memory=self._memories[after])
        if self._memory.lapses:
            reason += "; as in DVO, its target lapses when a job is completed"
        return self._plain_decision(action, after, reason)

    def _write(self, path: PathLike, max_jobs: int) -> int:
        def without_polling(nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
            actions, after = choose_each(self._rule, nodes, levels, memories)
            return actions, np.where(after < self._rule.polls_from, after, NO_TARGET)

        if self._heading == "target":
            return super()._write(path, max_jobs)
        memory = self._memories if self._heading else NoMemory()
        own = self._behaviour()._replace(choose_all=without_polling, memory=memory)
        return write_table(path, self._model, max_jobs, own, self._holds)
