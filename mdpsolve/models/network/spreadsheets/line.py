"""A production line's tables, as the arguments of a `Network`."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import positive
from mdpsolve._core.files.disk import about
from mdpsolve._core.spreadsheets.frames import frame_sheet
from mdpsolve._core.spreadsheets.sheet import AmbiguousNumber, Sheet, TableNote, read_sheet
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.account import Account
from mdpsolve.models.network.spreadsheets.cells import Amount
from mdpsolve.models.network.spreadsheets.changeovers import ChangeoverReader
from mdpsolve.models.network.spreadsheets.choices import Choices
from mdpsolve.models.network.spreadsheets.links import edges_and_stages
from mdpsolve.models.network.spreadsheets.names import Names, Pair
from mdpsolve.models.network.spreadsheets.products import Product, read_products
from mdpsolve.models.network.spreadsheets.table import Table
from mdpsolve.models.network.spreadsheets.units import Clock

#: The titles by which each table is found among a workbook's sheets.
_SHEETS = {
    "products": "product|item|part|sku|demand\nsite|location",
    "changeovers": "^(?!.*cost).*(change.?over|set.?up|switch|times)\n^(?!.*cost).*travel",
    "changeover_costs": "^(?!.*(hold|product)).*cost",
}


class Sources(NamedTuple):
    """Each table's path or data frame, or None."""

    products: Any
    changeovers: Any
    changeover_costs: Any


@contextlib.contextmanager
def _opened(source: Any, kind: str, account: Account) -> Iterator[Sheet]:
    """A file or a frame as a sheet, which every error raised inside names."""
    is_path = isinstance(source, str | os.PathLike)
    sheet = read_sheet(source, likely=_SHEETS[kind]) if is_path else frame_sheet(source, kind)
    sheet.decimal = account.choices.decimal
    with about(sheet.name):
        try:
            yield sheet
        except AmbiguousNumber as error:
            marks = " or ".join(account.choices.spell("decimal", mark) for mark in ".,")
            raise InputError(f"{error} Give the decimal mark, with {marks}") from None
    account.notes += sheet.told()


def _names_in(sheet: Sheet, products: list[Product], depots: list[str]) -> Names:
    """The families, if a sheet has more of them than of the products. One in none is its own."""
    families: dict[str, list[str]] = {}
    for product in products:
        families.setdefault(product.cluster or product.name, []).append(product.name)
    by_product = Names({p.name: [p.name] for p in products}, depots, "product")
    share = by_product.share_in(sheet)
    by_family = Names(families, depots, "family")
    if share == 1 or by_family.share_in(sheet) <= share:
        return by_product
    sheet.note("it was read by family, with a family to itself for changeovers within it")
    return by_family


def _read(
    sources: Sources, most: int, account: Account
) -> tuple[list[Product], list[str], dict[Pair, Amount], dict[Pair, float]]:
    choices = account.choices
    with _opened(sources.products, "products", account) as sheet:
        table = Table(sheet, headings.PRODUCTS, account)
        products, depots = read_products(table, most)
        for role, kind in (("setup", "changeovers"), ("setup cost", "changeover_costs")):
            if getattr(sources, kind) is not None:
                table.drop(role, f"{choices.name(kind)} is used")
        reader = ChangeoverReader(sheet, _names_in(sheet, products, depots), account)
        times, costs = reader.by_product(table)
        table.report([*(a for p in products for a in p.amounts()), *(times or {}).values()])
    for kind in ("changeovers", "changeover_costs"):
        if getattr(sources, kind) is not None:
            with _opened(getattr(sources, kind), kind, account) as sheet:
                reader = ChangeoverReader(sheet, _names_in(sheet, products, depots), account)
                own_times, own_costs = reader.read(costs=kind == "changeover_costs")
            if own_costs is not None and costs is not None:
                account.notes.append(f"the changeover costs of {sheet.name} replace those above it")
            times = times if own_times is None else own_times
            costs = costs if own_costs is None else own_costs
    account.check_answers()
    if times is None and len(products) > 1:
        raise InputError(
            f"how long do changeovers take? Give a table with {choices.name('changeovers')}, or add "
            f"a column headed 'setup time' to {table.sheet.name}"
        )
    return products, depots, times or {}, costs or {}


def line_arguments(
    sources: Sources, choices: Choices, most_points: int, most_nodes: int
) -> tuple[dict[str, Any], Account]:
    """The arguments of a `Network`, and how they were read."""
    account = Account(choices)
    products, depots, times, costs = _read(sources, most_points, account)
    if choices.symmetric:
        times = {(b, a): time for (a, b), time in times.items()} | times
        costs = {(b, a): cost for (a, b), cost in costs.items()} | costs
    if choices.zero_time is not None:
        short = positive(choices.zero_time, field := choices.name("zero_time"))
        if not (zeros := [pair for pair, time in times.items() if time.number == 0]):
            account.notes.append(f"{field} has no effect: no changeover takes a time of 0")
        account.note(f"a time of 0 was taken as {short:g}", zeros)
        times |= {pair: times[pair]._replace(number=short) for pair in zeros}
    # Demand comes first, so that its unit is the model's.
    clock = Clock([*(a for p in products for a in p.amounts()), *times.values()], account)
    links = {pair: (clock.rate(time), costs.get(pair, 0.0)) for pair, time in times.items()}
    names = [product.name for product in products]
    edges, stages = edges_and_stages(names, depots, links, most_nodes, account)
    wasted = [pair for pair, cost in costs.items() if cost and pair not in times]
    account.note("ignored, as the cost of a forbidden changeover", wasted)
    if choices.service_phases > 1 and all(product.phases for product in products):
        field = choices.name("service_phases")
        raise InputError(f"{field} has no effect: each product has its own")
    points = [product.demand_point(clock, choices.service_phases) for product in products]
    arguments: dict[str, Any] = {"demand_points": points, "edges": edges, "stages": stages}
    arguments.update(interrupt_switches=choices.interruptions, interrupt_jobs=choices.interruptions)
    return arguments | {"time_unit": clock.unit, "currency": account.currency()}, account


def tell(account: Account, report: Callable[[str], object] | None) -> None:
    """Give ``report`` the whole account. Without one, warn of what was ignored or assumed."""
    if report is None:
        for note in account.warnings():
            warn_caller(note, TableNote)
        return
    for item in account.readings:
        report(f"{item.table}: {item.column}: {item.description}")
    for note in account.notes:
        report(note)
    if account.time_unit is not None:
        report(f"the model's unit of time is the {account.time_unit}")
