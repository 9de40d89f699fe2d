"""``mdpsolve import``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mdpsolve._core.display.words import counted
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import check_writable, is_spreadsheet
from mdpsolve.cli import options, output

if TYPE_CHECKING:
    from mdpsolve import Network
    from mdpsolve.models.network.spreadsheets.account import Account


def _print(account: Account, network: Network, out: Path, replaced: bool) -> None:
    for table in dict.fromkeys(item.table for item in account.readings):
        print(output.plain(table))
        output.print_table(
            (f"  {item.column}", item.meaning or "-", item.description)
            for item in account.readings
            if item.table == table
        )
    counts = {"product": len(network.demand_points), "stage": len(network.stages)}
    size = ", ".join(counted(n, noun) for noun, n in counts.items() if n)
    unit = f"; rates and costs are per {account.time_unit}" if account.time_unit else ""
    if network.currency:
        unit += f"; money is in {network.currency}"
    written = f"{out}, replacing the file that was there" if replaced else out
    print(output.plain(f"Wrote {written}: {size}, load {network.traffic_intensity:.3g}{unit}"))


def import_tables(
    products: Annotated[
        Path,
        Argument(
            metavar="PRODUCTS",
            help="CSV or .xlsx, with a row for each product. Name a sheet as in book.xlsx:Sheet.",
        ),
    ],
    out: Annotated[Path, Option(metavar="MODEL", help="The model file to write.")],
    changeovers: Annotated[
        Path | None,
        Option(
            metavar="TIMES",
            help="Mean times: a matrix from row to column, or a from/to/time list, by product or by "
            "family. A blank forbids the changeover. [default: a setup time column in PRODUCTS]",
        ),
    ] = None,
    changeover_costs: Annotated[
        Path | None, Option(metavar="COSTS", help="A matrix or a list. A blank is 0.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option(
            "--column",
            metavar="HEADING=MEANING",
            help="How to read a column, as in speed=service_rate, 'run=service_time (min)' or "
            "price=ignore. May be repeated.",
        ),
    ] = None,
    time_unit: Annotated[
        str | None,
        Option(
            metavar="UNIT",
            help="The unit of the model, and of columns that state none. [default: the demand's]",
        ),
    ] = None,
    changeover_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The unit of the changeover times.")
    ] = None,
    hours_per: Annotated[
        list[str] | None,
        Option(metavar="UNIT=HOURS", help="Working time, as in day=8. May be repeated."),
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="'.' or ',', where the numbers do not show it.")
    ] = None,
    symmetric: Annotated[
        bool, Option("--symmetric", help="A blank changeover takes the opposite one's figure.")
    ] = False,
    zero_time: Annotated[
        float | None, Option(metavar="TIME", help="What stands for a changeover time of 0.")
    ] = None,
    changeover_phases: Annotated[
        int, Option(metavar="K", help="Erlang changeovers: the same mean, 1/K of the variance.")
    ] = 1,
    service_phases: Annotated[
        int, Option(metavar="K", help="Erlang processing: the same mean, 1/K of the variance.")
    ] = 1,
    no_interruptions: Annotated[
        bool, Option("--no-interruptions", help="A job or changeover that has begun is finished.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Write a model from spreadsheets, and say how each column was read.

    PRODUCTS needs columns for the name, demand, processing time and holding cost. It may add a
    setup time, setup cost, capacity, loss cost, order size and family. Units go in brackets, as in
    "demand (orders/day)". A row with no demand is a depot.

    \b
    Examples:
      mdpsolve import products.csv --changeovers times.csv --out line.toml
      mdpsolve import plant.xlsx:Products --changeovers plant.xlsx:Setups --out line.toml
    """
    import warnings

    from mdpsolve._core.spreadsheets.sheet import split_sheet_name
    from mdpsolve.models.network.network import MAX_DEMAND_POINTS, MAX_NODES, Network
    from mdpsolve.models.network.spreadsheets.choices import Choices
    from mdpsolve.models.network.spreadsheets.line import Sources, line_arguments

    sources = Sources(products, changeovers, changeover_costs)
    check_writable(out, *(split_sheet_name(path)[0] for path in sources if path))
    if is_spreadsheet(out):
        raise InputError(f"{out}: a model is not a spreadsheet; choose a name such as line.toml")
    choices = Choices(
        columns=options.pairs(columns, "--column", "speed=service_rate"),
        time_unit=time_unit,
        changeover_unit=changeover_unit,
        hours_per=options.pairs(hours_per, "--hours-per", "day=8"),
        decimal=decimal,
        symmetric=symmetric,
        zero_time=zero_time,
        changeover_phases=changeover_phases,
        service_phases=service_phases,
        interruptions=not no_interruptions,
        shell=True,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        arguments, account = line_arguments(sources, choices, MAX_DEMAND_POINTS, MAX_NODES)
        network = Network(**arguments)
    account.notes += [str(warning.message) for warning in caught]
    if not network.is_stable:
        account.notes.append(
            f"the load is {network.traffic_intensity:.3g}, so the line cannot keep up with demand. "
            "Is a time read as a rate, or in the wrong unit?"
        )
    replaced = out.is_file()
    network.save(out)
    if as_json:
        output.print_json(
            {
                "file": str(out),
                "products": len(network.demand_points),
                "load": network.traffic_intensity,
                "time_unit": account.time_unit,
                "currency": network.currency,
                "columns": [item._asdict() for item in account.readings],
                "notes": account.warnings(),
                "replaced": replaced,
            }
        )
    else:
        _print(account, network, out, replaced)
    for note in account.notes:
        output.warn(f"note: {note}")
