"""Running HiGHS so that it can be stopped.

It does not look at Ctrl-C, and some of its phases do not look at the clock. So a large program is
solved by a process of its own, which runs this file, and is killed when the budget runs out.
"""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdpsolve._core.budget import Budget

#: A program with fewer variables is solved before another process would have started.
SMALL = 3000


def _solve(problem: dict[str, Any]) -> Any:
    from scipy.optimize import linprog

    return linprog(**problem)


def run_highs(problem: dict[str, Any], budget: "Budget") -> Any:
    """The result of ``linprog(**problem)``, or None if the budget runs out first."""
    if len(problem["c"]) < SMALL or not sys.executable:
        return _solve(problem)
    command, pipe = [sys.executable, "-P", __file__], subprocess.PIPE
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as child,
    ):
        answer = pool.submit(child.communicate, pickle.dumps(problem))
        try:
            while not (answer.done() or budget.exhausted()):
                wait([answer], 0.05)
        finally:
            child.kill()
            output = answer.result()[0]
    if child.returncode and not budget.exhausted():
        raise MemoryError  # the likeliest end of a solver that neither answers nor fails
    return None if child.returncode else pickle.loads(output)  # our own child's answer


if __name__ == "__main__":
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    pickle.dump(_solve(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
