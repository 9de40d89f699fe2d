"""Running tasks: in this process, in local processes, or on a Dask cluster.

Each runner yields records as they finish, and None now and then while it waits.
"""

import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent import futures
from typing import Any

from mdpsolve._core.errors import InputError
from mdpsolve.validation.batch.job import Record, Task, attempt, failure
from mdpsolve.validation.batch.user_code import pack

Records = Generator[Record | None, None, None]
#: Enough to keep a large cluster busy, and few enough to look through many times a second.
MAX_SUBMITTED = 500
#: A worker keeps this many unpacked tasks: one for each of its threads, if it has no more.
KEPT_TASKS = 16
#: A process pool on Windows takes no more.
WINDOWS_WORKERS = 61


@functools.lru_cache(KEPT_TASKS)
def _unpacked(packed: bytes, thread: int) -> Task:
    """Kept, so that a user's rule is compiled once. A policy serves only one thread."""
    return pickle.loads(packed)


def _work(packed: bytes, index: int) -> Record:
    def task(index: int, cancel: threading.Event | None) -> Record:
        return _unpacked(packed, threading.get_ident())(index, cancel)

    return attempt(task, index)


def _start_worker(lifeline: Any) -> None:
    import numba

    def watch() -> None:
        lifeline.poll(None)  # it wakes when the parent closes its end, or is killed
        os._exit(1)

    numba.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _pool(
    packed: bytes, waiting: deque[int], workers: int
) -> Generator[Record | None, None, list[int]]:
    """Work through ``waiting``. If a process dies, return the tasks that were under way."""
    context = multiprocessing.get_context("spawn")
    theirs, ours = context.Pipe(duplex=False)
    running: dict[futures.Future[Record], int] = {}
    with futures.ProcessPoolExecutor(workers, context, _start_worker, (theirs,)) as pool:
        try:
            while waiting or running:
                while waiting and len(running) < 2 * workers:
                    future = pool.submit(_work, packed, waiting[0])
                    running[future] = waiting.popleft()
                for future in futures.wait(running, 0.2, futures.FIRST_COMPLETED).done:
                    yield future.result()
                    del running[future]
                yield None
        except futures.BrokenExecutor:
            pass
        finally:
            ours.close()
    return sorted(running.values())


def _check_start() -> None:
    """Tell a task that kills its worker from workers that never get as far as a task."""
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        if pool.submit(int).exception():
            raise InputError(
                "the worker processes cannot start. In a script, put the call under "
                '`if __name__ == "__main__":`, or use one worker'
            )


def local(
    task: Task, indices: Sequence[int], workers: int, cancel: threading.Event | None
) -> Records:
    """One worker means this process. A task that kills a process on its own has failed."""
    if workers == 1 or not indices:
        yield from (attempt(task, index, cancel) for index in indices)
        return
    waiting, packed = deque(indices), pack(task)
    if sys.platform == "win32":
        workers = min(workers, WINDOWS_WORKERS)
    while waiting:
        for index in (yield from _pool(packed, waiting, min(workers, len(waiting)))):
            if (yield from _pool(packed, deque([index]), 1)):
                _check_start()
                yield failure(index, RuntimeError("its worker process died"))


def _on_cluster(packed: bytes, index: int, version: str) -> Record:
    import numba

    import mdpsolve

    if mdpsolve.__version__ != version:
        raise RuntimeError(f"a worker has mdpsolve {mdpsolve.__version__}, not {version}")
    numba.set_num_threads(1)
    return _work(packed, index)


def cluster(task: Task, indices: Sequence[int], address: str) -> Records:
    """Dask gives a lost worker's tasks to the others."""
    import mdpsolve

    try:
        import distributed
    except ImportError:
        raise InputError(
            'scheduler: this needs Dask; install the cluster extra, or pip install "dask[distributed]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {address}: {error}") from None
    waiting, running = deque(indices), dict[Any, int]()
    with client:
        # Sent once. Unlike scattered data, it is made again if its worker is lost.
        packed = client.submit(bytes, pack(task), pure=False)
        while waiting or running:
            while waiting and len(running) < MAX_SUBMITTED:
                index = waiting.popleft()
                running[
                    client.submit(_on_cluster, packed, index, mdpsolve.__version__, pure=False)
                ] = index
            time.sleep(0.05)
            for future in [future for future in running if future.done()]:
                index = running.pop(future)
                try:
                    record = future.result()
                except (Exception, futures.CancelledError) as error:
                    if future.cancelled():
                        raise InputError(
                            f"scheduler: lost the connection to {address}; run again to resume"
                        ) from None
                    record = failure(index, error)
                yield record
            yield None
