"""Limits on time and memory, cancellation and progress, for one computation."""

import copy
import math
import numbers
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

from mdpsolve._core.errors import ConvergenceError, InputError
from mdpsolve._core.machine import free_memory

#: Why a computation ended short of its tolerance.
Stop = Literal[
    "time-limit",
    "memory-limit",
    "interrupted",
    "rounding",
    "stalled",
    "diverging",
    "unattained",
    "cancelling-cycle",
]
STOP_ADVICE: dict[Stop, str] = {
    "time-limit": "the time limit ran out; allow more time",
    "memory-limit": "going further needs more memory than the limit allows",
    "interrupted": "it was interrupted",
    "rounding": "floating-point rounding rules out this tolerance; ask for a looser one",
    "stalled": "the iteration stopped making progress",
    "cancelling-cycle": "the gains and costs round some cycle cancel to within rounding, so it "
    "cannot be told whether repeating it pays; give its steps a small extra cost",
    "unattained": "the optimum mixes separate recurrent classes, which no stationary policy does",
    "diverging": "the cost keeps growing with the state space: the policy looks unstable",
}
#: The default memory limit, as a share of the memory that is free at the start.
MEMORY_SHARE = 0.6
#: With no limit on time or steps, a search that has no end of its own is sized for so many seconds.
OPEN_SECONDS = 60.0
#: Counted work is in steps, which stand for time at this rate. A search pauses about this often.
STEPS_PER_SECOND, STEPS_PER_PAUSE = 1e6, 5000
_PREFIXES = "kmgt"
Result = TypeVar("Result")


@dataclass(frozen=True)
class Progress:
    """The bounds known partway through a computation.

    The ``progress`` function of `solve`, `evaluate` or `compare` receives one at each report.

    Attributes
    ----------
    seconds : float
        The wall time since the computation began.
    states : int
        The number of states in use.
    lower, upper : float or None
        The bounds so far. None stands for no bound yet.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> reports = []
    >>> optimum = mdpsolve.solve(network, progress=reports.append)
    >>> reports[-1].lower <= optimum.average_cost <= reports[-1].upper
    True
    """

    seconds: float
    states: int
    lower: float | None
    upper: float | None


class _Clock:
    """Wall time that stands still while kernels compile, so that a first run gets as far as a later."""

    def __init__(self) -> None:
        #: How deep the pauses are nested, when the first began, and the length of those before it.
        self._state = 0, 0.0, 0.0
        #: Called whenever a kernel begins to compile.
        self.watchers: list[Callable[[], None]] = []

    def nest(self, change: int) -> None:
        """Begin (1) or end (-1) a pause. The compiler's lock keeps these calls apart."""
        (depth, began, paused), now = self._state, time.perf_counter()
        self._state = depth + change, now, paused + now - began if depth else paused

    def __call__(self) -> float:
        depth, began, paused = self._state
        return (began if depth else time.perf_counter()) - paused


clock = _Clock()


class Budget:
    """What a computation may spend. The clock starts at construction.

    Its parts meter their work with `allow`. Given ``steps``, or no time limit, that work is counted
    and not timed, so that the result is repeatable.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        max_memory: int | str | None = None,
        progress: Callable[[Progress], None] | None = None,
        cancel: threading.Event | None = None,
        steps: float | None = None,
    ) -> None:
        self._start = clock()
        self.time_limit = math.inf if time_limit is None else real(time_limit, "time_limit")
        self.max_memory = (
            int(MEMORY_SHARE * free_memory()) if max_memory is None else parse_size(max_memory)
        )
        self._progress, self._signals = progress, [] if cancel is None else [cancel]
        self.counted = steps is not None or math.isinf(self.time_limit)
        #: The seconds that counted work is sized for.
        self.open_seconds = OPEN_SECONDS if steps is None else steps / STEPS_PER_SECOND

    def until(self, cancel: threading.Event) -> "Budget":
        """The same limits and clock, with one more signal to stop."""
        other = copy.copy(self)
        other._signals = [*self._signals, cancel]  # noqa: SLF001
        return other

    def shortened(self, share: float) -> "Budget":
        """The same, with this share of the seconds that are `left`."""
        other = copy.copy(self)
        other.time_limit = self.seconds + share * self.left()
        return other

    @property
    def seconds(self) -> float:
        """The wall time spent, apart from compiling."""
        return clock() - self._start

    def left(self, share: float = 1.0) -> float:
        """The seconds to plan for, up to this share of the time limit. Counted work has its all."""
        return self.open_seconds if self.counted else share * self.time_limit - self.seconds

    def allow(self, seconds: float) -> "Allowance":
        """A meter for so many seconds of work, from now."""
        return Allowance(self, seconds)

    def exhausted(self) -> Stop | None:
        """The reason to stop now, if there is one."""
        if any(signal.is_set() for signal in self._signals):
            return "interrupted"
        return "time-limit" if self.seconds >= self.time_limit else None

    def report(self, states: int, lower: float | None, upper: float | None) -> Progress:
        """Tell the caller's ``progress`` function where things stand."""
        progress = Progress(self.seconds, states, finite(lower), finite(upper))
        if self._progress is not None:
            self._progress(progress)
        return progress

    def require_memory(self, size: int, what: str) -> None:
        """Refuse a job that cannot fit, before anything is allocated."""
        if size > self.max_memory:
            raise InputError(
                f"{what} needs about {format_size(size)} of memory, "
                f"and the limit is {format_size(self.max_memory)}"
            )


class Allowance:
    """So many ``seconds`` of a budget's work: on the clock, or in steps if the budget counts them.

    It lasts for the ``least`` seconds even if the time is up or the user has interrupted.
    """

    def __init__(
        self, budget: Budget, seconds: float, whole: "Allowance | None" = None, least: float = 0.0
    ) -> None:
        self.budget, self.seconds, self._whole, self._least = budget, seconds, whole, least
        self._began, self._steps = budget.seconds, 0.0

    def count(self, steps: float) -> None:
        """Note some simulated steps, or work that takes about as long."""
        self._steps += steps
        if self._whole is not None:
            self._whole.count(steps)

    @property
    def spent(self) -> float:
        """The seconds of work so far."""
        if self.budget.counted:
            return self._steps / STEPS_PER_SECOND
        return self.budget.seconds - self._began

    @property
    def used(self) -> float:
        """The share that is spent. It is 1 or more once the whole budget is."""
        share = 1.0 if self.budget.exhausted() else self.spent / max(self.seconds, 1e-9)
        return min(share, self.spent / self._least) if self._least else share

    @property
    def left(self) -> float:
        """The seconds of work to come."""
        return self.seconds * max(1 - self.used, 0)

    @property
    def steps_left(self) -> float:
        """The same in steps."""
        return STEPS_PER_SECOND * self.left

    def part(self, share: float, least: float = 0.0) -> "Allowance":
        """This share of what is left. What it counts is counted here too."""
        return Allowance(self.budget, share * self.left, self, least)


def shortfall(stop: Stop, advice: str | None = None) -> str:
    """Why a result fell short: a computation's own ``advice``, or else the usual for its stop."""
    return f"the tolerance was not met: {advice or STOP_ADVICE[stop]}"


def checked(
    result: Result, stop: Stop | None, allow_partial: bool, advice: str | None = None
) -> Result:
    """Return a result, unless it fell short and the caller has not opted for that."""
    if stop is not None and not allow_partial:
        raise ConvergenceError(
            f"{shortfall(stop, advice)}. The best result so far is this "
            "error's `result`; pass allow_partial=True to have it returned",
            result,
        )
    return result


def finite(number: float | None) -> float | None:
    """``number`` as a plain float, or None unless it is finite."""
    return float(number) if number is not None and math.isfinite(number) else None


def real(value: object, field: str) -> float:
    """Check an argument that must be a positive number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{field} must be a positive number, not {value!r}")
    return float(value)


def tolerance(rtol: float | None, default: float) -> float:
    """Check a relative tolerance."""
    if rtol is not None and real(rtol, "rtol") == math.inf:
        raise InputError("rtol must be finite")
    return default if rtol is None else float(rtol)


def parse_size(size: int | str) -> int:
    """Read bytes, or text such as ``"8GB"``, ``"1.5 GiB"`` or ``"500M"``."""
    # pydantic's ByteSize refuses "1e9" and "2Gi", and would add 0.2 s of imports to a solve.
    pattern = rf"\s*(\d+\.?\d*|\.\d+)(e\+?\d\d?)?\s*(?:([{_PREFIXES}])(i)?)?b?\s*"
    match = re.fullmatch(pattern, str(size).lower())
    if not match or not 0 < float(match[1]) < math.inf:
        raise InputError(f"max_memory must be a size such as 500MB or 8GB, not {size!r}")
    power = _PREFIXES.index(match[3]) + 1 if match[3] else 0
    return int(float(match[1] + (match[2] or "")) * (1024 if match[4] else 1000) ** power)


def format_size(size: int) -> str:
    """Bytes, for a person to read."""
    if size >= 10**15:
        return f"{format_count(size)} bytes"
    power = (len(str(size)) - 1) // 3
    return f"{size / 1000**power:.4g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def format_count(count: int) -> str:
    """A count of any size, for a person to read."""
    if count < 10**15:
        return f"{count:,}"
    exponent = int(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"
