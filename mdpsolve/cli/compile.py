"""``mdpsolve compile``, and compiling beside a command that has to wait for it."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from mdpsolve._core.budget import clock
from mdpsolve._core.errors import InputError
from mdpsolve.cli import options, output

#: Each process that compiles takes up to this many bytes.
PROCESS_BYTES = 500_000_000


def _command(*jobs: str) -> list[str]:
    # -P: a file in the user's folder must not be taken for a module.
    return [sys.executable, "-P", "-m", "mdpsolve.cli.warming", *jobs]


def _room() -> int:
    """How many processes can compile at once."""
    from mdpsolve._core.machine import allowed_cores, free_memory

    return max(min(allowed_cores(), free_memory() // (2 * PROCESS_BYTES)), 1)


@contextlib.contextmanager
def helped(*jobs: str) -> Iterator[None]:
    """If the work within has to compile, let a spare core compile what it will need later."""

    with contextlib.ExitStack() as stack:
        waiting = list(jobs)

        def start() -> None:
            from mdpsolve._core.compiled.kernel_cache import folder

            wanted, waiting[:] = waiting[:], []
            if wanted and _room() > 1 and folder():
                with contextlib.suppress(OSError):
                    quiet = subprocess.DEVNULL
                    helper = subprocess.Popen(
                        _command(*wanted), stdin=quiet, stdout=quiet, stderr=quiet
                    )
                    stack.callback(helper.wait)
                    stack.callback(helper.kill)

        clock.watchers.append(start)
        stack.callback(clock.watchers.remove, start)
        yield


def compile_kernels(as_json: options.Json = False) -> None:
    """Compile now, so that no later command has to wait.

    Run it once after installing, as in a container's build or before a job on a cluster. Set
    NUMBA_CACHE_DIR to choose where the compiled code is kept.

    \b
    Example:
      mdpsolve compile --json
    """
    from mdpsolve._core.compiled.kernel_cache import folder
    from mdpsolve.cli.warming import JOBS

    if folder() is None:
        raise InputError("no folder for compiled code can be written; set NUMBA_CACHE_DIR to one")
    began = time.perf_counter()

    def run(job: str) -> None:
        done = subprocess.run(_command(job), capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or "its process was stopped"
            raise InputError(f"compiling for {job} failed: {cause}")

    with output.monitor(cancellable=False) as monitor, ThreadPoolExecutor(_room()) as pool:
        for count, _ in enumerate(pool.map(run, JOBS), 1):
            monitor.say(f"compiled {count} of {len(JOBS)} parts")
    seconds = time.perf_counter() - began
    if as_json:
        output.print_json({"folder": str(folder()), "seconds": seconds})
    else:
        print(output.plain(f"Compiled in {seconds:.0f} s, into {folder()}"))
