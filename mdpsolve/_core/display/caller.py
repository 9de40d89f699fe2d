"""Warnings that point to the user's own line."""

import inspect
import warnings


def warn_caller(message: str, kind: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line, so one of our lines would hide later ones."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mdpsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
