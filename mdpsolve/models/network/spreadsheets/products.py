"""The table with a row for each product."""

import re
from typing import NamedTuple

from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets.times import plain_unit
from mdpsolve.models.network.demand_point import MAX_PHASES, DemandPoint
from mdpsolve.models.network.spreadsheets.table import Column, Table, is_blank, read_cost
from mdpsolve.models.network.spreadsheets.totals import without_totals
from mdpsolve.models.network.spreadsheets.units import Amount, Clock, check_size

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


def _count(table: Table, row: int, column: Column, most: int, advice: str) -> int:
    number = table.sheet.number(row, column.place)
    if not (number.is_integer() and 1 <= number <= most):
        raise table.sheet.error(row, column.place, f"must be {advice}, not {number:g}")
    return int(number)


def _service(table: Table, row: int) -> tuple[list[Amount], int | None]:
    sheet, phases = table.sheet, table.columns.get("phases")
    if phases is None or is_blank(sheet, row, phases.place):
        return [table.amount(row, table.columns.get("processing") or table.columns["phases"])], None
    mean = table.columns.get("processing")
    if mean is not None and not is_blank(sheet, row, mean.place):
        advice = f"a count of phases from 1 to {MAX_PHASES}, since {mean.label} is given"
        return [table.amount(row, mean)], _count(table, row, phases, MAX_PHASES, advice)
    text = sheet.text(row, phases.place)
    commas_part = "." in text or text[0] in "[(" or sheet.separator == ","
    parts = re.split(r"[\s;,]+" if commas_part else r",?[\s;]+", text.strip("[]() "))
    if len(parts) > MAX_PHASES:
        raise sheet.error(row, phases.place, f"lists more than {MAX_PHASES} phases")
    numbers = (sheet.number(row, phases.place, part) for part in parts)
    rates = (check_size(sheet, row, phases.place, number, zero=False) for number in numbers)
    return [Amount(rate, plain_unit(phases.unit), False, phases.label) for rate in rates], 1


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
    for role, column in columns.items():
        if role == "capacity" and role in by_unit:
            raise InputError(
                f"{column.label} counts units, but a job is an order; give it in orders"
            )
        if column.counted is None and role != "capacity":
            form = "{unit}/{each}" if column.meaning.endswith("_time") else "{each}/{unit}"
            units = (form.format(unit=column.unit or "", each=each) for each in ("order", "unit"))
            answers = table.answer(
                column.place, [f"{column.meaning} ({u.strip('/')})" for u in units]
            )
            raise InputError(
                f"{first} goes by the unit; does {column.label} go by the order or by the unit? "
                f"Answer with {answers}"
            )
    return by_unit


def _for_orders(product: Product, size: float, by_unit: set[str]) -> Product:
    """A product whose job is an order of ``size`` units."""

    def slowed(amount: Amount) -> Amount:
        number = amount.number * size if amount.is_time else amount.number / size
        return amount._replace(number=number)

    if "demand" in by_unit:
        product = product._replace(demand=slowed(product.demand))
    if by_unit & {"processing", "phases"}:
        product = product._replace(service=list(map(slowed, product.service)))
    if "holding" in by_unit:
        holding = product.holding._replace(number=product.holding.number * size)
        product = product._replace(holding=holding)
    return product._replace(loss_cost=product.loss_cost * size) if "loss" in by_unit else product


def _product(table: Table, row: int, name: str) -> Product:
    sheet, capacity, cluster = table.sheet, None, None
    column = table.columns.get("capacity")
    if column is not None and not is_blank(sheet, row, column.place, endless=True):
        advice = "a whole number of jobs, at least 1, or blank for no limit"
        capacity = _count(table, row, column, _LARGEST_COUNT, advice)
    if (column := table.columns.get("cluster")) is not None:
        cluster = sheet.text(row, column.place) or None
    loss = table.columns.get("loss")
    return Product(
        name,
        table.amount(row, table.columns["demand"]),
        *_service(table, row),
        table.amount(row, table.columns["holding"]),
        capacity,
        0.0 if loss is None else read_cost(sheet, row, loss.place),
        cluster,
    )


def read_products(table: Table, most: int) -> list[Product]:
    """The products, of which there may be at ``most`` so many."""
    sheet = table.sheet
    place = table.require("name").place
    by_phases = "phases" in table.columns and "processing" not in table.columns
    work = "phases" if by_phases else "processing"
    figures = [table.require(role).place for role in ("demand", work, "holding")]
    if len(table.rows) <= 2 * most:
        table.rows = without_totals(sheet, table.rows, place, figures)
    if not table.rows:
        raise InputError("it has only totals, and no product")
    if len(table.rows) > most:
        raise InputError(f"it has {len(table.rows):,} products, and the limit is {most}")
    rows: dict[str, int] = {}
    for row in table.rows:
        if not (name := sheet.text(row, place)):
            raise sheet.error(row, place, "is blank, and needs a product's name")
        if rows.setdefault(name, row) != row:
            raise sheet.error(row, place, f"repeats {name!r}, of {sheet.where(rows[name], place)}")
    by_unit = _by_unit(table)
    products = [_product(table, row, name) for name, row in rows.items()]
    if not by_unit:
        return products
    column = table.columns["size"].place
    sizes = [check_size(sheet, r, column, sheet.number(r, column), zero=False) for r in table.rows]
    return [_for_orders(*pair, by_unit) for pair in zip(products, sizes, strict=True)]
