"""Running a command in a fresh process, for its wall time and peak memory (Linux)."""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple


class Run(NamedTuple):
    output: Any
    seconds: float
    peak_bytes: int
    status: int


def python(*arguments, statuses=(0, 3), **environment):
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, env=os.environ | environment, **pipes) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    status = os.waitstatus_to_exitcode(status)
    assert status in statuses, command
    return Run(output, time.perf_counter() - began, usage.ru_maxrss * 1024, status)


def solve(*arguments, **environment):
    run = python("-m", "mdpsolve", "solve", *arguments, "--json", **environment)
    return run._replace(output=json.loads(run.output))
