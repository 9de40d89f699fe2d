"""The prefixes of a policy's name: a guard, for any kind of model, and a file's rule sheet."""

import os
import re

LEAST_LIMIT = 2
_PREFIX = re.compile(r"\s*guarded(?:-(\d{1,18}))?:", re.IGNORECASE)


def split_guard(name: str) -> tuple[str, int | None] | None:
    """The inner policy and the limit in ``guarded:P`` or ``guarded-50:P``."""
    limits: list[int] = []
    start = 0
    while match := _PREFIX.match(name, start):
        limits += [int(match[1])] if match[1] else []
        start = match.end()
    return (name[start:], min(limits, default=None)) if start else None


def sheet_file(name: str) -> str | None:
    """The file in ``sheet:FILE``, unless a file has the whole name."""
    kind, colon, file = name.partition(":")
    if colon and kind.strip().lower() == "sheet" and not os.path.exists(name):
        return os.path.expanduser(file.strip())
    return None
