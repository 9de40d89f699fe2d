"""Counts and lists, as they stand in a sentence."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def some(items: Sequence[str], most: int = 6) -> str:
    """The start of a list, for a message."""
    start = ", ".join(items[:most])
    return f"{start} and {len(items) - most:,} more" if len(items) > most else start
