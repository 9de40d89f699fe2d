"""Running instances: in this process, in local processes, or on a Dask cluster.

Each runner yields records as they finish, and None now and then while it waits.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent import futures
from typing import Any

from mdpsolve._core.errors import InputError
from mdpsolve.validation.study.definition import Definition
from mdpsolve.validation.study.task import Record, failure, run_instance

Records = Generator[Record | None, None, None]


def _start_worker(lifeline: Any) -> None:
    import numba

    def watch() -> None:
        lifeline.poll(None)  # it wakes when the parent closes its end, or is killed
        os._exit(1)

    numba.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _pool(
    definition: Definition, waiting: deque[int], workers: int
) -> Generator[Record | None, None, list[int]]:
    """Work through ``waiting``. If a process dies, return the instances that were under way."""
    context = multiprocessing.get_context("spawn")
    theirs, ours = context.Pipe(duplex=False)
    running: dict[futures.Future[Record], int] = {}
    with futures.ProcessPoolExecutor(workers, context, _start_worker, (theirs,)) as pool:
        try:
            while waiting or running:
                while waiting and len(running) < 2 * workers:
                    future = pool.submit(run_instance, definition, waiting[0])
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


def local(definition: Definition, indices: Sequence[int], workers: int) -> Records:
    """One worker means this process. An instance that kills a process on its own has failed."""
    waiting = deque(indices)
    while waiting and workers == 1:
        yield run_instance(definition, waiting.popleft())
    while waiting:
        for index in (yield from _pool(definition, waiting, min(workers, len(waiting)))):
            if (yield from _pool(definition, deque([index]), 1)):
                yield failure(index, RuntimeError("its worker process died"))


def _on_cluster(definition: Definition, index: int, version: str) -> Record:
    import numba

    import mdpsolve

    if mdpsolve.__version__ != version:
        raise RuntimeError(f"a worker has mdpsolve {mdpsolve.__version__}, not {version}")
    numba.set_num_threads(1)
    return run_instance(definition, index)


def cluster(definition: Definition, indices: Sequence[int], address: str) -> Records:
    """Dask gives a lost worker's instances to the others."""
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
        while waiting or running:
            while waiting and len(running) < 500:
                index = waiting.popleft()
                running[
                    client.submit(_on_cluster, definition, index, mdpsolve.__version__, pure=False)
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
