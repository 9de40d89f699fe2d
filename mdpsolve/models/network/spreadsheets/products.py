"""The table with a row for each product."""

import re
from typing import NamedTuple

from mdpsolve._core.errors import InputError
from mdpsolve.models.network.demand_point import MAX_PHASES, DemandPoint
from mdpsolve.models.network.spreadsheets.cells import Amount, Column
from mdpsolve.models.network.spreadsheets.names import DEPOT
from mdpsolve.models.network.spreadsheets.table import Table
from mdpsolve.models.network.spreadsheets.totals import without_totals
from mdpsolve.models.network.spreadsheets.units import Clock

#: Beyond this, floating point no longer holds every whole number.
_LARGEST_COUNT = 2**53


class Product(NamedTuple):
    """A row, in the table's own units. Each amount of ``service`` is split into equal ``phases``."""

    name: str
    demand: Amount
    service: list[Amount]
    phases: int | None
    holding: Amount
    capacity: int | None
    loss_cost: float
    cluster: str | None

    def amounts(self) -> list[Amount]:
        """All that has a unit of time."""
        return [self.demand, *self.service, self.holding]

    def demand_point(self, clock: Clock, phases: int) -> DemandPoint:
        """The product in the model's unit, with some ``phases`` unless it has its own."""
        phases = self.phases or phases
        return DemandPoint(
            self.name,
            arrival_rate=clock.rate(self.demand),
            service_phases=[clock.rate(amount, phases) for amount in self.service] * phases,
            holding_cost=clock.convert(self.holding),
            cluster=self.cluster,
            capacity=self.capacity,
            loss_cost=self.loss_cost,
        )


def _service(table: Table, row: int) -> tuple[list[Amount], int | None]:
    sheet, mean, phases = table.sheet, table.columns.get("processing"), table.columns.get("phases")
    if phases is None or phases.is_blank(row):
        return [(mean or table.columns["phases"]).amount(row)], None
    if mean is not None and not mean.is_blank(row):
        advice = f"a count of phases from 1 to {MAX_PHASES}, since {mean.label} is given"
        return [mean.amount(row)], phases.whole(row, MAX_PHASES, advice)
    text = sheet.text(row, phases.place)
    commas_part = "." in text or text[0] in "[(" or sheet.separator == ","
    parts = re.split(r"[\s;,]+" if commas_part else r",?[\s;]+", text.strip("[]() "))
    if len(parts) > MAX_PHASES:
        raise sheet.error(row, phases.place, f"lists more than {MAX_PHASES} phases")
    return [phases.amount(row, part) for part in parts], 1


def _by_unit(table: Table) -> set[str]:
    """The roles whose figures go by the unit, and must be turned into those of a whole order."""
    roles = ("demand", "processing", "phases", "holding", "loss", "capacity")
    columns = {role: table.columns[role] for role in roles if role in table.columns}
    if "processing" in columns:
        columns.pop("phases", None)
    by_unit = {role for role, column in columns.items() if column.counted == "unit"}
    by_order = [column.label for column in columns.values() if column.counted == "order"]
    if not by_unit:
        table.drop("size", "no column is said to go by the unit, as in (min/unit)")
        return by_unit
    first = next(column.label for column in columns.values() if column.counted == "unit")
    if "size" not in table.columns:
        if by_order:
            raise InputError(
                f"{by_order[0]} goes by the order, and {first} by the unit: how many units has an "
                "order? Add a column headed 'units per order', or read one as order_size"
            )
        return set()
    if "capacity" in by_unit:
        label = columns["capacity"].label
        raise InputError(f"{label} counts units, but a job is an order; give it in orders")
    for role, column in columns.items():
        if column.counted is None and role != "capacity":
            form = "{unit}/{each}" if column.meaning.endswith("_time") else "{each}/{unit}"
            units = (form.format(unit=column.unit or "", each=each) for each in ("order", "unit"))
            cure = table.answer(column.place, [f"{column.meaning} ({u.strip('/')})" for u in units])
            question = f"does {column.label} go by the order or by the unit?"
            raise InputError(f"{first} goes by the unit; {question} Answer with {cure}")
    return by_unit


def _product(table: Table, row: int, name: str, by_unit: set[str]) -> Product:
    """A row, with a whole order for a job where its figures go ``by_unit``."""
    columns, capacity, loss = table.columns, None, 0.0
    sizes = {role: columns["size"].amount(row).number for role in by_unit}

    def slowed(amount: Amount, size: float) -> Amount:
        number = amount.number * size if amount.is_time else amount.number / size
        return amount._replace(number=number)

    if "capacity" in columns and not columns["capacity"].is_blank(row, endless=True):
        advice = "a whole number of jobs, at least 1, or blank for no limit"
        capacity = columns["capacity"].whole(row, _LARGEST_COUNT, advice)
    demand = slowed(columns["demand"].amount(row), sizes.get("demand", 1))
    service, phases = _service(table, row)
    service = [slowed(each, sizes.get("processing", sizes.get("phases", 1))) for each in service]
    holding = columns["holding"].amount(row)
    holding = holding._replace(number=holding.number * sizes.get("holding", 1))
    if "loss" in columns and not columns["loss"].is_blank(row):
        loss = columns["loss"].amount(row).number * sizes.get("loss", 1)
    cluster = table.sheet.text(row, columns["cluster"].place) if "cluster" in columns else None
    return Product(name, demand, service, phases, holding, capacity, loss, cluster or None)


def _is_none(column: Column, row: int) -> bool:
    text = column.sheet.text(row, column.place)
    return column.is_blank(row) or bool(re.fullmatch(r"0+([.,:]0+)*", text))


def read_products(table: Table, most: int) -> tuple[list[Product], list[str]]:
    """The products, of which there may be at ``most`` so many, and the depots."""
    sheet, place = table.sheet, table.require("name").place
    by_phases = "phases" in table.columns and "processing" not in table.columns
    roles = "demand", "phases" if by_phases else "processing", "holding"
    demand, work, holding = map(table.require, roles)
    if len(table.rows) <= 2 * most:
        figures = [demand.place, work.place, holding.place]
        table.rows = without_totals(sheet, table.rows, place, figures)
    if len(table.rows) > most:
        raise InputError(f"it has {len(table.rows):,} products, and the limit is {most}")
    rows: dict[str, int] = {}
    for row in table.rows:
        if not (name := sheet.text(row, place)):
            raise sheet.error(row, place, "is blank, and needs a product's name")
        if rows.setdefault(name, row) != row:
            raise sheet.error(row, place, f"repeats {name!r}, of {sheet.where(rows[name], place)}")
    # With work to do and no depot's name, a lack of demand may be a slip.
    idle = [name for name, row in rows.items() if _is_none(demand, row)]
    depots = [name for name in idle if _is_none(work, rows[name]) or DEPOT.fullmatch(name)]
    if len(depots) == len(rows):
        raise InputError("it has only totals or depots, and no product")
    by_unit = _by_unit(table)
    return [_product(table, rows[n], n, by_unit) for n in rows if n not in depots], depots
