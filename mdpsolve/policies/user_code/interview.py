"""Putting states to a user's function, and refusing one whose answers vary.

Answers are cached, tabulated and compiled, so a function with hidden state would get a cost that
is not its own. Only answers are compared: a function may keep counters and caches.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve.policies.memory import Memories

#: So many answers are kept, and each is followed by a second look at an earlier one. Later on,
#: one in `LATER_SPACING` is, and takes the place of a kept one.
KEPT, LATER_SPACING = 4000, 4

#: The numbers of the node, the levels and the memory; and of the action and the next memory.
Question = tuple[int, tuple[int, ...], int]
Answer = tuple[int, int]


class InconsistentError(InputError):
    """A function gave two answers to one question."""


class Interview(ABC):
    """The questions of one job. Between jobs, the user may change what the function reads.

    ``phase_counts`` has the levels of one unit of each variable. ``layout`` is whatever else of the
    model a compiled function depends on.
    """

    #: Why the function cannot be compiled, if its parameters tell.
    obstacle: str | None = None

    def __init__(self, memories: Memories, phase_counts: Ints, layout: Hashable) -> None:
        self.memories, self.phase_counts, self.layout = memories, phase_counts, layout
        self.kept: list[tuple[Question, Answer]] = []
        self._asked, self._random = 0, random.Random(0)

    @abstractmethod
    def put(self, question: Question) -> Answer:
        """Call the function once."""

    @abstractmethod
    def where(self, question: Question) -> str:
        """The state in words, for a message."""

    @abstractmethod
    def _inconsistency(self, question: Question, *answers: Answer) -> str:
        """The message for two answers to one question."""

    def confirm(self, question: Question, answer: Answer) -> None:
        """Ask again, and refuse the function if its answer has changed."""
        if (again := self.put(question)) != answer:
            raise InconsistentError(self._inconsistency(question, answer, again))

    def review(self, count: int) -> None:
        """Confirm some earlier answers, picked at random."""
        for earlier in self._random.choices(self.kept, k=count) if self.kept else ():
            self.confirm(*earlier)

    def ask(self, question: Question) -> Answer:
        """The function's answer. Other questions come between it and its confirmation."""
        answer = self.put(question)
        self._asked += 1
        if len(self.kept) < KEPT:
            self.kept.append((question, answer))
        elif self._asked % LATER_SPACING:
            return answer
        else:
            place = self._random.randrange(KEPT)
            self.confirm(*self.kept[place])
            self.kept[place] = question, answer
            return answer
        self.review(1)
        return answer

    def ask_all(self, nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
        """The action and the next memory in each of many states."""
        questions = zip(nodes.tolist(), map(tuple, levels.tolist()), memories.tolist(), strict=True)
        answers = np.array([self.ask(question) for question in questions], np.int64).reshape(-1, 2)
        return answers[:, 0], answers[:, 1]
