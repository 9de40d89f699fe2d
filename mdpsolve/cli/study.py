"""``mdpsolve study``."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

import mdpsolve
from mdpsolve.cli import options, output


def study(
    context: Context,
    spec: Annotated[Path, Argument(metavar="SPEC", help="A study file (TOML).")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the records and tables.")],
    instances: Annotated[int | None, Option(metavar="N", help="Run only the first N.")] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    write_model: Annotated[
        int | None,
        Option(metavar="I", help="Only write instance I, from 0, as DIR/instance-I.toml."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Compare policies on many random networks, as in the paper's section 4.

    The same command resumes a run that was stopped.

    \b
    Example:
      mdpsolve init study.toml --example two_clusters
      mdpsolve study study.toml --out results --instances 50
    """
    with output.monitor() as monitor:
        from mdpsolve._core.files import about
        from mdpsolve.validation.study.folder import MANIFEST, check_folder
        from mdpsolve.validation.study.report import LEGEND, grid
        from mdpsolve.validation.study.study_file import contents

        loaded, logged = mdpsolve.Study.load(spec), time.monotonic()
        if write_model is not None:
            flags = {"--instances", "--workers", "--scheduler"}
            options.refuse_unused(context, flags, "with --write-model")
            network, path = loaded.instance(write_model), out / f"instance-{write_model}.toml"
            with about(out):
                if (out / MANIFEST).exists():
                    check_folder(out, contents(loaded)[0])
                out.mkdir(parents=True, exist_ok=True)
            network.save(path)
            return output.wrote(path, as_json)

        def progress(text: str) -> None:
            nonlocal logged
            monitor.say(text)
            if not sys.stderr.isatty() and time.monotonic() > logged + 60:  # for a batch job's log
                logged = time.monotonic()
                output.warn(text)

        result = mdpsolve.run_study(
            loaded,
            out,
            instances=instances,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            cancel=monitor.cancel,
            allow_partial=True,
        )
    if as_json:
        output.print_json(result.to_dict())
    else:
        for table in result.tables:
            print(f"{table.title}\n")
            output.print_table(grid(table))
            print()
        print(LEGEND)
        print(output.plain(f"{result.instances:,} instances; the records and tables are in {out}"))
    if result.failed:
        output.warn(
            f"warning: {len(result.failed):,} instances failed; records.jsonl has their errors"
        )
    if result.stop is not None:
        output.warn("warning: interrupted; the same command resumes")
    if result.stop is not None or not result.instances:
        raise Exit(output.SHORT)
    return None
