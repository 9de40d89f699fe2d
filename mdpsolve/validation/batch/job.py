"""A batch of numbered tasks, each of which gives one record."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

#: Plain JSON values. Every record has a ``version``, an ``index`` and an ``error``.
Record = dict[str, Any]
#: From an index to a record's other fields. In the caller's own process it also gets the event
#: that cancels the run; a worker is ended instead.
Task = Callable[[int, threading.Event | None], Record]
#: The version of a folder and its records.
VERSION = 1


class Job(NamedTuple):
    """What to run, and how to recognise its folder."""

    #: ``"study"`` or ``"sweep"``, which names the folder's format and its manifest.
    kind: str
    #: What a message calls the tasks.
    units: str
    #: All that decides what the records hold, as JSON values.
    identity: dict[str, Any]
    #: The fields of a record without an error.
    fields: frozenset[str]
    task: Task
    #: Another form of some of the identity, under which a folder may have been stored.
    aliases: dict[str, Any]


def failure(index: int, error: BaseException) -> Record:
    """The record of a task that could not be finished."""
    return {"version": VERSION, "index": index, "error": f"{type(error).__name__}: {error}"}


def attempt(task: Task, index: int, cancel: threading.Event | None = None) -> Record:
    """The record of one task, whose failure must not end the others."""
    try:
        # The error is not null, from which Polars would infer a column that can hold no text.
        return {"version": VERSION, "index": index, "error": ""} | task(index, cancel)
    except Exception as error:
        return failure(index, error)
