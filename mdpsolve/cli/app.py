"""The ``mdpsolve`` command. Commands import the library when they run, so help is instant."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import mdpsolve
from mdpsolve._core.errors import ConvergenceError, InputError
from mdpsolve.cli import (
    compile,
    export,
    init,
    plot,
    policies,
    recommend,
    sensitivity,
    solve,
    spreadsheets,
    study,
    sweep,
    verify,
)
from mdpsolve.cli.output import BAD_INPUT, INTERRUPTED, SHORT, show_warning, table_notes, warn

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    init.init,
    solve.solve,
    recommend.recommend,
    policies.evaluate,
    policies.simulate,
    policies.decide,
    policies.compare,
    sweep.sweep,
    sensitivity.sensitivity,
    verify.verify,
    study.study,
    export.export,
    plot.plot,
):
    app.command()(command)
app.command("import")(spreadsheets.import_tables)
app.command("compile")(compile.compile_kernels)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mdpsolve {mdpsolve.__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimal control of queues, and of any Markov decision process, with proven bounds.

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 stopped short of the tolerance.

    \b
    Example:
      mdpsolve init shop.toml
      mdpsolve solve shop.toml
    """


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn what can go wrong into a message and an exit status."""
    if arguments is None:  # a whole process: collecting among Numba's many objects only wastes time
        gc.set_threshold(200_000, 20, 100)
        atexit.register(gc.freeze)
    # Idle BLAS threads spin on the cores that the kernels need, and no matrix here is large.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            table_notes.clear()
            app(arguments, prog_name="mdpsolve")
    except (InputError, OSError) as error:
        warn(f"error: {error}")
        sys.exit(BAD_INPUT)
    except ConvergenceError:
        warn(
            "error: the optimal policy is out of reach. Save the best one that can be found with "
            "solve --out FILE, or for a network recommend --out FILE, and use --policy FILE"
        )
        sys.exit(SHORT)
    except MemoryError:
        warn("error: out of memory; try a smaller problem, or set --max-memory")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
