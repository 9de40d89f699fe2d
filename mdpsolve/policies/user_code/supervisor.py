"""A user's function through one simulation: compile it if that pays, and keep checking it."""

import time
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

import numpy as np

from mdpsolve.policies.dispatch import choose_each
from mdpsolve.policies.user_code.callback import LOG_HEAD, LOG_SPACING, FunctionRule
from mdpsolve.policies.user_code.compiler import Compiled, Wrapper, compile_rule
from mdpsolve.policies.user_code.interview import Interview
from mdpsolve.policies.user_code.snapshot import Snapshot

#: About the processor time that compiling a rule takes.
COMPILE_SECONDS = 1.5
#: Python first gets this share of that time: a small model soon has every answer in the cache.
PATIENCE = 0.2
#: One answer is checked in Python for so many steps, which costs about a tenth of their time.
CHECK_SPACING = 4096
#: Enough lines for the checks of one of the simulator's chunks.
LOG_LINES = 9
#: The outcomes of so many compilations are kept, for later runs of the same rule.
KEPT_RULES = 64
_outcomes: dict[Hashable, Compiled] = {}


class MiscompiledError(Exception):
    """The compiled function has differed from Python. A new run will not use it."""


class Supervisor:
    """``why_not_compiled`` is None once the simulator runs the function as machine code."""

    def __init__(self, interview: Interview, function: Callable[..., Any], wrap: Wrapper) -> None:
        size, counts = len(interview.phase_counts), interview.phase_counts
        address, answered, state = (np.zeros(length, np.int64) for length in (1, 1, 2 * size))
        log = np.zeros((LOG_LINES, LOG_HEAD + size), np.int64)
        self.rule = FunctionRule(address, answered, counts, state, log)
        self.why_not_compiled: str | None = "this run is quicker without compiling it"
        self._interview, self._function = interview, getattr(function, "py_func", function)
        self._decorated, self._wrap = self._function is not function, wrap
        self._snapshot: Snapshot | None = None  # while compiling is still to be decided
        self._key: Hashable = None
        self._compiled, self._left, self._clock, self._spent = Compiled(), 0, 0.0, 0.0

    @property
    def undecided(self) -> bool:
        """Whether it may yet compile, and so wants a `review` every `CHECK_SPACING` steps."""
        return self._snapshot is not None

    def plan(self, steps: int) -> None:
        """Prepare for a run of about so many steps."""
        interview, self._left = self._interview, steps
        if interview.obstacle:
            self.why_not_compiled = interview.obstacle
            return
        if not isinstance(self._function, FunctionType):
            kind = type(self._function).__name__
            self.why_not_compiled = f"Numba compiles only plain functions, and this is a {kind}"
            return
        try:
            self._snapshot = Snapshot(self._function)
        except (ValueError, RecursionError):  # an unset variable, or a list that holds itself
            self.why_not_compiled = "Numba cannot read its variables"
            return
        self._key = self._snapshot.key, len(interview.phase_counts), interview.layout
        if (earlier := _outcomes.get(self._key)) is not None:
            for value in earlier.memories:
                interview.memories.number(value)
            self._adopt(earlier)

    def _adopt(self, compiled: Compiled) -> None:
        _outcomes[self._key] = self._compiled = compiled
        for old in list(_outcomes)[:-KEPT_RULES]:
            _outcomes.pop(old, None)
        self._snapshot, self.why_not_compiled = None, compiled.refusal
        self.rule.address[0] = 0 if compiled.callback is None else compiled.callback.address

    def _check(self, lines: list[list[int]]) -> None:
        """Compare the callback's answers, as in its log, with Python's."""
        interview = self._interview
        for node, memory, action, after, *levels in lines:
            question = node, tuple(levels), memory
            if action >= 0 and interview.put(question) != (action, after):
                where = interview.where(question)
                self._adopt(Compiled(refusal=f"compiled by Numba, it answers otherwise {where}"))
                raise MiscompiledError

    def _compile(self, snapshot: Snapshot) -> None:
        self._adopt(compile_rule(snapshot, self._interview.memories, self._wrap))
        if self.rule.address[0]:
            questions = (question for question, _ in self._interview.kept)
            nodes, levels, memories = map(np.array, zip(*questions, strict=True))
            answers = choose_each(self.rule, nodes, levels, memories)
            self._check(np.column_stack([nodes, memories, *answers, levels]).tolist())

    def review(self, steps: int) -> None:
        """Call this after some steps. It may raise `MiscompiledError`, if a run was planned."""
        count, answered = steps // CHECK_SPACING, int(self.rule.answered[0])
        if answered:
            self._check(self.rule.log[: min(count + 1, -(-answered // LOG_SPACING))].tolist())
            self.rule.answered[0] = 0
        else:
            self._interview.review(count)
        self._left -= steps
        if self._snapshot is not None and self._interview.kept:
            # The first steps are not timed: they load the simulator, and fill its cache.
            spent = time.thread_time() - self._clock if self._clock else 0.0
            self._spent += spent
            slow = spent * self._left > COMPILE_SECONDS * steps
            if self._decorated or (slow and self._spent > PATIENCE * COMPILE_SECONDS):
                self._compile(self._snapshot)
            self._clock = time.thread_time()
