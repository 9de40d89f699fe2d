"""``mdpsolve study``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

import mdpsolve
from mdpsolve._core.files.disk import about, check_writable
from mdpsolve.cli import options, output


def study(
    context: Context,
    spec: Annotated[Path, Argument(metavar="SPEC", help="A study file (TOML).")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the records and tables.")],
    instances: Annotated[int | None, Option(metavar="N", help="Run only the first N.")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
        from mdpsolve.validation.batch.folder import check_folder, manifest
        from mdpsolve.validation.study.report import LEGEND, grid
        from mdpsolve.validation.study.study_file import contents

        loaded = mdpsolve.Study.load(spec)
        if write_model is not None:
            flags = {"--instances", "--workers", "--scheduler"}
            options.refuse_unused(context, flags, "with --write-model")
            network, path = loaded.instance(write_model), out / f"instance-{write_model}.toml"
            with about(out):
                if manifest(out, "study").exists():
                    check_folder(out, "study", contents(loaded)[0].identity())
                out.mkdir(parents=True, exist_ok=True)
            check_writable(path, spec)
            network.save(path)
            return output.wrote(path, as_json)

        for table_file in out.glob("tables.*"):
            check_writable(table_file, spec)
        result = mdpsolve.run_study(
            loaded,
            out,
            instances=instances,
            workers=workers,
            scheduler=scheduler,
            progress=output.logged(monitor),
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
        output.fall_short("interrupted; the same command resumes")
    if not result.instances:
        raise Exit(output.SHORT)
    return None
