"""The errors that callers are expected to catch."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A model, file or argument is unusable. The message names the field and the cause."""


class ConvergenceError(RuntimeError):
    """A computation stopped short of its tolerance. ``result`` is the best one so far."""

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
