"""A production line's tables, as the arguments of a `Network`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import instance, positive, whole
from mdpsolve._core.files.disk import about
from mdpsolve._core.spreadsheets.frames import frame_sheet
from mdpsolve._core.spreadsheets.sheet import AmbiguousNumber, Sheet, TableNote, read_sheet
from mdpsolve.models.network.demand_point import MAX_PHASES
from mdpsolve.models.network.spreadsheets import headings, links
from mdpsolve.models.network.spreadsheets.changeovers import ChangeoverReader, Names, Pair
from mdpsolve.models.network.spreadsheets.choices import Account, Choices, Reading
from mdpsolve.models.network.spreadsheets.products import Product, read_products
from mdpsolve.models.network.spreadsheets.table import Answers, Table, describe
from mdpsolve.models.network.spreadsheets.units import Amount, Clock

#: The titles by which each table is found among a workbook's sheets.
_SHEETS = {
    "products": "product|item|part|sku|demand",
    "changeovers": "^(?!.*cost).*(change.?over|set.?up|switch|times)",
    "changeover_costs": "^(?!.*(hold|product)).*cost",
}
_Entry = TypeVar("_Entry")


class Sources(NamedTuple):
    """Each table's path or data frame, or None."""

    products: Any
    changeovers: Any
    changeover_costs: Any


def _check(choices: Choices) -> None:
    for keyword in ("columns", "hours_per"):
        if (value := getattr(choices, keyword)) is not None:
            instance(value, Mapping, keyword)
    if choices.decimal not in (None, ".", ","):
        raise InputError(f"{choices.name('decimal')} must be '.' or ',', not {choices.decimal!r}")
    for keyword in ("changeover_phases", "service_phases"):
        if whole(getattr(choices, keyword), choices.name(keyword), 1) > MAX_PHASES:
            raise InputError(f"{choices.name(keyword)} must be at most {MAX_PHASES}")


@contextlib.contextmanager
def _opened(source: Any, kind: str, choices: Choices, account: Account) -> Iterator[Sheet]:
    """A file or a frame as a sheet, which every error raised inside names."""
    is_path = isinstance(source, str | os.PathLike)
    sheet = read_sheet(source, likely=_SHEETS[kind]) if is_path else frame_sheet(source, kind)
    sheet.decimal = choices.decimal
    with about(sheet.name):
        try:
            yield sheet
        except AmbiguousNumber as error:
            marks = " or ".join(choices.spell("decimal", mark) for mark in ".,")
            raise InputError(f"{error} Give the decimal mark, with {marks}") from None
    account.notes += sheet.told()


def _read(
    sources: Sources, choices: Choices, most: int, account: Account
) -> tuple[list[Product], dict[Pair, Amount], dict[Pair, float]]:
    answers = Answers(choices)
    with _opened(sources.products, "products", choices, account) as sheet:
        table = Table(sheet, headings.PRODUCTS, choices, answers, account)
        products = read_products(table, most)
        for role, kind in (("setup", "changeovers"), ("setup cost", "changeover_costs")):
            if getattr(sources, kind) is not None:
                table.drop(role, f"{choices.name(kind)} is used")
        reader = ChangeoverReader(Names([p.name for p in products]), choices, answers, account)
        times, costs = reader.by_product(table)
        table.report([*(a for p in products for a in p.amounts()), *(times or {}).values()])
    for kind in ("changeovers", "changeover_costs"):
        if getattr(sources, kind) is not None:
            with _opened(getattr(sources, kind), kind, choices, account) as sheet:
                found = reader.read(sheet, costs=kind == "changeover_costs")
            if found.costs is not None and costs is not None:
                account.notes.append(f"the changeover costs of {sheet.name} replace those above it")
            times = times if found.times is None else found.times
            costs = costs if found.costs is None else found.costs
    if (key := next(iter(answers.unused), None)) is not None:
        hint = suggestion(key, answers.seen)
        raise InputError(f"{choices.name('columns')}: no column is headed {key!r}{hint}")
    if times is None and len(products) > 1:
        raise InputError(
            f"how long do changeovers take? Give a table with {choices.name('changeovers')}, or add "
            f"a column headed 'setup time' to {table.sheet.name}"
        )
    return products, times or {}, costs or {}


def _mirrored(entries: dict[Pair, _Entry]) -> dict[Pair, _Entry]:
    return {(b, a): entry for (a, b), entry in entries.items()} | entries


def _listing(pairs: list[Pair]) -> str:
    return some([f"{source} to {target}" for source, target in pairs])


def _without_zeros(
    times: dict[Pair, Amount], choices: Choices, account: Account
) -> dict[Pair, Amount]:
    if choices.zero_time is None:
        return times
    short = positive(choices.zero_time, choices.name("zero_time"))
    zeros = [pair for pair, time in times.items() if time.number == 0]
    account.notes.append(
        f"a time of 0 was taken as {short:g}: {_listing(zeros)}"
        if zeros
        else f"{choices.name('zero_time')} has no effect: no changeover takes a time of 0"
    )
    return times | {pair: times[pair]._replace(number=short) for pair in zeros}


def _with_unit(item: Reading, unit: str | None) -> Reading:
    """A reading that stated no unit, with the model's."""
    if unit and item.meaning and item.description == describe(item.meaning, None):
        words = describe(item.meaning, unit)
        if words != item.description:
            return item._replace(unit=unit, description=f"{words} (assumed)")
    return item


def line_arguments(
    sources: Sources, choices: Choices, most_points: int, most_nodes: int
) -> tuple[dict[str, Any], Account]:
    """The arguments of a `Network`, and how they were read."""
    _check(choices)
    account = Account()
    products, times, costs = _read(sources, choices, most_points, account)
    names = [product.name for product in products]
    if choices.symmetric:
        times, costs = _mirrored(times), _mirrored(costs)
    times = _without_zeros(times, choices, account)
    # Demand comes first, so that its unit is the model's.
    clock = Clock([*(a for p in products for a in p.amounts()), *times.values()], choices, account)
    account.readings = [_with_unit(item, clock.unit) for item in account.readings]
    rates = {pair: clock.rate(time) for pair, time in times.items()}
    links.check_connected(names, rates, choices)
    if forbidden := [(a, b) for a in names for b in names if a != b and (a, b) not in rates]:
        account.notes.append(f"forbidden, for want of a time: {_listing(forbidden)}")
    if wasted := [pair for pair in forbidden if costs.get(pair)]:
        account.notes.append(f"ignored, as the cost of a forbidden changeover: {_listing(wasted)}")
    if choices.service_phases > 1 and all(product.phases for product in products):
        raise InputError(
            f"{choices.name('service_phases')} has no effect: each product has its own"
        )
    if choices.changeover_phases > 1:
        edges, stages = links.staged_edges(names, rates, costs, choices, most_nodes)
    else:
        edges, stages = links.direct_edges(names, rates, costs), []
    points = [product.demand_point(clock, choices.service_phases) for product in products]
    return {"demand_points": points, "edges": edges, "stages": stages}, account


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
