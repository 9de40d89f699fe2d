"""Printing: results go to standard output, and everything else to standard error."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import typer

from mdpsolve._core.budget import Progress, Stop, clock, shortfall
from mdpsolve._core.display.digits import interval
from mdpsolve._core.display.strict import strict
from mdpsolve._core.files.disk import check_writable

FAILED, BAD_INPUT, SHORT, INTERRUPTED = 1, 2, 3, 130
#: The notes on the tables that this command has read.
table_notes: list[str] = []


def plain(text: object) -> str:
    """Text with its control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def warn(message: str) -> None:
    """Print one line on standard error."""
    print(plain(message), file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning, and keep a note on a table for the JSON too."""
    from mdpsolve._core.spreadsheets.sheet import TableNote

    warn(f"warning: {message}")
    if isinstance(message, TableNote):
        table_notes.append(str(message))


def print_json(value: Any) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    if table_notes and isinstance(value, dict):
        value = value | {"notes": [*value.get("notes", ()), *dict.fromkeys(table_notes)]}
    print(json.dumps(strict(value), allow_nan=False))


def wrote(path: object, as_json: bool) -> None:
    """Report a file that was written."""
    if as_json:
        print_json({"file": str(path)})
    else:
        print(plain(f"Wrote {path}"))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns."""
    from rich.cells import cell_len

    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        print("  ".join(padded).rstrip())


def fall_short(reason: str) -> NoReturn:
    """End with a warning, and the exit status of a result that is short of what was asked."""
    warn(f"warning: {reason}")
    raise typer.Exit(SHORT)


def finish(stop: Stop | None, advice: str | None = None) -> None:
    """Say why a result fell short, if it did, and set the exit status."""
    if stop is not None:
        fall_short(shortfall(stop, advice))


class Monitor(NamedTuple):
    """A running computation's link to the terminal."""

    say: Callable[[str], None]
    cancel: threading.Event

    def progress(self, step: Progress) -> None:
        """Show the bounds so far."""
        self.say(
            f"{step.states:,} states, {interval(step.lower, step.upper)}, {step.seconds:.0f} s"
        )


def logged(monitor: Monitor) -> Callable[[str], None]:
    """Show a long run's progress. Without a terminal, as in a batch job, log a line a minute."""
    last = time.monotonic()

    def progress(text: str) -> None:
        nonlocal last
        monitor.say(text)
        if not sys.stderr.isatty() and time.monotonic() > last + 60:
            last = time.monotonic()
            warn(text)

    return progress


@contextlib.contextmanager
def monitor(*, cancellable: bool = True) -> Iterator[Monitor]:
    """Show a status line on a terminal. A first Ctrl-C asks the work to stop; a second aborts."""
    cancel, shown = threading.Event(), -math.inf

    def interrupt(number: int, frame: object) -> None:
        cancel.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with contextlib.ExitStack() as stack:
        if cancellable and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        if not sys.stderr.isatty():
            yield Monitor(lambda text: None, cancel)
            return
        from rich.console import Console
        from rich.text import Text

        status = stack.enter_context(Console(stderr=True).status("starting"))
        counter = itertools.count(1)

        def compiling() -> None:
            status.update(
                f"compiling part {next(counter)}; later runs skip this, and it is not timed"
            )

        clock.watchers.append(compiling)
        stack.callback(clock.watchers.remove, compiling)

        def say(text: str) -> None:
            nonlocal shown
            if time.monotonic() > shown + 0.1:
                shown = time.monotonic()
                status.update(Text(plain(text)))

        yield Monitor(say, cancel)


def check_archive(out: Path | None, model: Path, as_table: bool = False) -> None:
    """Look at ``--out`` before any work."""
    from mdpsolve._core.spreadsheets.sheet import split_sheet_name

    if out is not None:
        check_writable(out, split_sheet_name(model)[0])
        others = ".csv", ".drn", ".html", ".json", ".toml", ".txt", ".umb", ".xlsx"
        if not as_table and out.suffix.lower() in others:
            warn(f"warning: {out} will be a NumPy archive (.npz), whatever its name")
