"""Counts and lists, as they stand in a sentence."""

from collections.abc import Sequence

#: More growing queues than this are counted, since their names would stretch a table.
NAMED_QUEUES = 3


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def some(items: Sequence[str], most: int = 6) -> str:
    """The start of a list, for a message."""
    start = ", ".join(items[:most])
    return f"{start} and {len(items) - most:,} more" if len(items) > most else start


def growth(queues: Sequence[str]) -> str:
    """What is said of a policy under which these queues diverge."""
    if len(queues) > NAMED_QUEUES:
        return f"diverging: {len(queues)} queues keep growing, such as {queues[0]!r}"
    return f"diverging: the queue at {' and '.join(map(repr, queues))} keeps growing"
