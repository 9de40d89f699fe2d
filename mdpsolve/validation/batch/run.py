"""Running the tasks that a folder still lacks."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from mdpsolve._core.budget import Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve._core.machine import allowed_cores
from mdpsolve.validation.batch import workers as runners
from mdpsolve.validation.batch.folder import Folder
from mdpsolve.validation.batch.job import Job


def choose_workers(workers: int | None, scheduler: str | None) -> int | str:
    """The number of local processes, or else a scheduler's address."""
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, not both")
    if scheduler is not None:
        return str(scheduler)
    return allowed_cores() if workers is None else whole(workers, "workers", 1)


def fill(
    folder: Folder,
    job: Job,
    missing: Sequence[int],
    *,
    total: int,
    workers: int | str,
    progress: Callable[[str], None] | None,
    cancel: threading.Event | None,
) -> Stop | None:
    """Add the ``missing`` records, of ``total``, to the folder. Say why, if that stops early."""
    say = progress or (lambda text: None)
    if isinstance(workers, str):
        say(f"waiting for a first result; {workers} needs at least one worker")
        source = runners.cluster(job.task, missing, workers)
    else:
        source = runners.local(job.task, missing, workers, cancel)
    left, first = len(missing), 0.0
    with contextlib.closing(source):
        for record in source:
            if record is not None:
                folder.add(record)
                # The first record has waited for compilation, so the pace is taken after it.
                left, first = left - 1, first or time.monotonic()
                pace = (time.monotonic() - first) / max(len(missing) - left - 1, 1)
                say(f"{total - left:,} of {total:,} {job.units}, {left * pace / 60:.1f} min left")
            if left and cancel is not None and cancel.is_set():
                return "interrupted"
    return None
