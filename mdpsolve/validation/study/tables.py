"""The tables of the paper's section 4, from a study's records, beside the published figures."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.simulation.runs import half_width
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.study.definition import LEARNED, Definition, Published

PERCENTILES = {f"{percent}th": percent / 100 for percent in (10, 25, 50, 75, 90)}
#: The paper's exact solutions have at most this many demand points.
SMALL = 3
#: A sample whose spread is more than this many times the published one's does not agree with it,
#: although its wide interval may cover the published mean.
WIDER = 3


@dataclass(frozen=True)
class Cell:
    """One figure over some ``instances``, with half of its 95% interval where it has one.

    ``agrees`` says whether it is within the joint sampling error of the ``published`` figure, with
    a spread that is not far greater.
    """

    row: str
    column: str
    instances: int
    value: float | None
    half_width: float | None = None
    published: float | None = None
    published_half_width: float | None = None
    agrees: bool | None = None


@dataclass(frozen=True)
class StudyTable:
    """A table's cells, row by row."""

    name: str
    title: str
    cells: tuple[Cell, ...]


def improvements(records: Sequence[Record], policy: str, baseline: str) -> Floats:
    """By instance, the percentage by which ``policy`` costs less than ``baseline``."""
    pairs = ((record[f"cost:{policy}"], record[f"cost:{baseline}"]) for record in records)
    return np.array([100 * (1 - cost / base) for cost, base in pairs if base > 0])


def suboptimalities(records: Sequence[Record], policy: str) -> Floats:
    """By certified instance, the percentage by which ``policy`` costs more than the optimum."""
    certified = (record for record in records if record["certified"])
    return np.array(
        [100 * (2 * r[f"cost:{policy}"] / (r["lower"] + r["upper"]) - 1) for r in certified]
    )


def _mean(row: str, column: str, sample: Floats) -> Cell:
    value = float(sample.mean()) if len(sample) else None
    return Cell(row, column, len(sample), value, half_width(sample) if len(sample) > 1 else None)


def _distribution(row: str, sample: Floats) -> Iterator[Cell]:
    yield _mean(row, "mean", sample)
    for column, share in PERCENTILES.items():
        cell = Cell(row, column, len(sample), None)
        if len(sample) > 1:
            # The rank of a quantile is binomial, which gives its interval whatever the distribution.
            reach = 1.96 * np.sqrt(share * (1 - share) / len(sample))
            low, value, high = np.quantile(
                sample, np.clip([share - reach, share, share + reach], 0, 1)
            )
            cell = replace(cell, value=float(value), half_width=float(high - low) / 2)
        yield cell


def _beside(cell: Cell, published: Published | None) -> Cell:
    """The cell with the published figure of the same row and column, if there is one."""
    if published is None or cell.row not in published.rows or cell.column not in published.columns:
        return cell
    figure = published.rows[cell.row][published.columns.index(cell.column)]
    value, width = figure if isinstance(figure, tuple) else (figure, None)
    cell = replace(cell, published=value, published_half_width=width)
    if cell.value is None or cell.half_width is None:
        return cell
    expected = cell.half_width * np.sqrt(cell.instances / published.instances)  # at their size
    width = expected if width is None else width
    close = abs(cell.value - value) <= np.hypot(cell.half_width, width)
    return replace(cell, agrees=bool(close and expected <= WIDER * width))


def _breakdown(definition: Definition, records: Sequence[Record], field: str) -> Iterator[Cell]:
    edges, bands = getattr(definition.bands, field), {}
    for low, high in itertools.pairwise(edges):
        column = f"{low:g}" if field == "stages" and high - low == 1 else f"[{low:g}, {high:g})"
        bands[column] = [record for record in records if low <= record[field] < high]
    if outside := [record for record in records if not edges[0] <= record[field] < edges[-1]]:
        bands["other"] = outside
    first, *others = definition.policies
    for policy, baseline in [(first, definition.baseline), *((other, first) for other in others)]:
        for column, band in bands.items():
            yield _mean(f"{policy} vs {baseline}", column, improvements(band, policy, baseline))


def _divergence(definition: Definition, records: Sequence[Record]) -> Iterator[Cell]:
    base = definition.baseline
    for policy in definition.all_policies:
        stable = [record for record in records if not record[f"diverging:{policy}"]]
        both = [record for record in stable if not record[f"diverging:{base}"]]
        yield Cell(policy, "diverging runs", len(records), len(records) - len(stable))
        yield _mean(policy, "improvement, with", improvements(records, policy, base))
        yield _mean(policy, "improvement, without", improvements(both, policy, base))
        yield _mean(policy, "suboptimality, with", suboptimalities(records, policy))
        yield _mean(policy, "suboptimality, without", suboptimalities(stable, policy))


def _grouped(records: Sequence[Record], sizes: Iterable[int]) -> dict[str, list[Record]]:
    return {f"d = {d}": [r for r in records if r["demand_points"] == d] for d in sorted(sizes)}


def _by_size(definition: Definition, records: Sequence[Record]) -> Iterator[Cell]:
    groups = _grouped(records, {r["demand_points"] for r in records if r["lower"] is not None})
    for column, group in groups.items():
        certified = float(np.mean([record["certified"] for record in group]))
        yield Cell("certified (%)", column, len(group), 100 * certified)
    for policy, (column, group) in itertools.product(definition.all_policies, groups.items()):
        yield _mean(policy, column, suboptimalities(group, policy))


def _above(names: Sequence[str], records: Sequence[Record], field: str) -> Iterator[Cell]:
    """By the number of demand points, the mean percentage by which each cost exceeds a field."""
    records = [record for record in records if record[field] > 0]
    groups = _grouped(records, {record["demand_points"] for record in records}) | {"all": records}
    for name, (column, group) in itertools.product(names, groups.items()):
        excess = [100 * (record[f"cost:{name}"] / record[field] - 1) for record in group]
        yield _mean(name, column, np.array(excess))


def _decision_times(definition: Definition, records: Sequence[Record]) -> Iterator[Cell]:
    if not records:
        return
    most = max(record["demand_points"] for record in records)
    largest = [record for record in records if record["demand_points"] == most]
    for name in definition.all_policies:
        seconds = float(np.mean([record[f"seconds:{name}"] for record in largest]))
        each = 1e6 * seconds / (definition.steps + definition.warm_up)
        yield Cell(name, f"d = {most}", len(largest), each)


def _distributions(samples: dict[str, Floats]) -> list[Cell]:
    return [cell for name, sample in samples.items() for cell in _distribution(name, sample)]


def build_tables(
    definition: Definition, records: Sequence[Record], published: dict[str, Published]
) -> tuple[StudyTable, ...]:
    """Every table. A diverging run counts at its run's average, as in the paper, unless stated."""
    small = [record for record in records if record["demand_points"] <= SMALL]
    base = definition.baseline
    tables = {
        "suboptimality": (
            f"Suboptimality (%) on certified instances with at most {SMALL} demand points",
            _distributions({p: suboptimalities(small, p) for p in definition.all_policies}),
        ),
        "improvement": (
            f"Improvement (%) over {base}",
            _distributions({p: improvements(records, p, base) for p in definition.policies}),
        ),
        **{
            f"by_{field}": (
                f"Improvement (%) by {words}",
                list(_breakdown(definition, records, field)),
            )
            for field, words in (
                ("stages", "the number of stages n"),
                ("traffic_intensity", "the traffic intensity ρ"),
                ("relative_switching_rate", "the relative switching rate η"),
            )
        },
        "suboptimality_by_size": (
            "Mean suboptimality (%) by the number of demand points",
            list(_by_size(definition, records)),
        ),
        "divergence": (
            "Diverging runs, and means (%) with and without them",
            list(_divergence(definition, records)),
        ),
        "decision_times": (
            "Time per simulated step (µs; published times are from other hardware)",
            list(_decision_times(definition, records)),
        ),
    }
    if definition.optimum.marginal_steps:
        tables["above_lower_bound"] = (
            "Mean suboptimality at most (%): cost over the proven lower bound, on every instance",
            list(_above(definition.all_policies, records, "proven_lower")),
        )
    if LEARNED in definition.all_policies:
        others = [name for name in definition.all_policies if name != LEARNED]
        tables["above_learned"] = (
            "Mean suboptimality at least (%): cost over the learned policy's, on every instance",
            list(_above(others, records, f"cost:{LEARNED}")),
        )
    return tuple(
        StudyTable(name, title, tuple(_beside(cell, published.get(name)) for cell in cells))
        for name, (title, cells) in tables.items()
    )
