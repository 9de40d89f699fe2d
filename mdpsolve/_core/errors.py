"""The errors that callers are expected to catch."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A model, file or argument is unusable.

    It is a `ValueError`. The message names the field, state or action at fault, and the cause.

    Examples
    --------
    >>> import mdpsolve
    >>> try:
    ...     mdpsolve.DemandPoint("a", arrival_rate=-1, service_rate=1, holding_cost=1)
    ... except mdpsolve.InputError as error:
    ...     print("arrival_rate" in str(error))
    True
    """


class ConvergenceError(RuntimeError):
    """A computation stopped short of its tolerance.

    Pass ``allow_partial=True`` to `solve`, `evaluate` or `run_study` to have the result returned
    instead.

    Parameters
    ----------
    message : str
        Why it stopped, and what to try.
    result : object
        The best result so far.

    Attributes
    ----------
    result : Optimum, Evaluation, Solution or StudyResult
        The best result so far. Its ``stop`` says why the computation ended.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> try:
    ...     mdpsolve.solve(network, rtol=1e-12, max_memory="20kB")
    ... except mdpsolve.ConvergenceError as error:
    ...     print(error.result.stop, error.result.lower < error.result.upper)
    memory-limit True
    """

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return str(self.args[0])


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" clause for the known word nearest to ``word``, or nothing."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" (did you mean {folded[close[0]]!r}?)" if close else ""


class OutOfTimeError(Exception):
    """The budget ran out within a step that has no partial result. It never reaches the user."""
