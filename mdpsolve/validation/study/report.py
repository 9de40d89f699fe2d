"""A study's tables as CSV, Markdown and LaTeX, and plots of its distributions."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

from mdpsolve._core.display import tables as formats
from mdpsolve._core.files.disk import write_text
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.study.definition import Definition
from mdpsolve.validation.study.tables import (
    PERCENTILES,
    SMALL,
    Cell,
    StudyTable,
    improvements,
    suboptimalities,
)

LEGEND = (
    "Means have 95% intervals. A published figure is marked = if ours is within the joint 95% "
    "sampling error of it, and ≠ if not, or if our sample has over three times its spread. About "
    "one in twenty differs by chance."
)


def _figure(value: float | None, width: float | None) -> str:
    if value is None:
        return ""
    if width is not None:
        return f"{value:.2f} ± {width:.2f}"
    return (
        str(value) if isinstance(value, int) else f"{value:{'.2f' if abs(value) >= 0.1 else '.2g'}}"
    )


def _ours(cell: Cell) -> str:
    """As in the paper, a percentile is shown without its interval."""
    return _figure(cell.value, None if cell.column in PERCENTILES else cell.half_width)


def _theirs(cell: Cell) -> str:
    mark = {True: " =", False: " ≠", None: ""}[cell.agrees]
    return _figure(cell.published, cell.published_half_width) + mark


def _instances(table: StudyTable, column: str) -> str:
    """A range, where the rows leave out different runs."""
    counts = [cell.instances for cell in table.cells if cell.column == column]
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def grid(table: StudyTable) -> list[list[str]]:
    """A table as text, with a line of published figures under each row that has some."""
    lines: list[list[str]] = []
    for row, group in itertools.groupby(table.cells, key=lambda cell: cell.row):
        cells = list(group)
        if not lines:
            lines.append(["", *(cell.column for cell in cells)])
            lines.append(["instances", *(_instances(table, cell.column) for cell in cells)])
        lines.append([row, *map(_ours, cells)])
        if any(cell.published is not None for cell in cells):
            lines.append(["(published)", *map(_theirs, cells)])
    return lines


def as_latex(tables: Sequence[StudyTable]) -> str:
    """The legend and the tables."""
    parts = (formats.as_latex(table.title, grid(table) or [["", ""]]) for table in tables)
    return "\n".join([formats.latex_text(LEGEND) + "\n", *parts])


def write_report(
    folder: Path, definition: Definition, records: Sequence[Record], tables: Sequence[StudyTable]
) -> None:
    """Write ``tables.csv``, ``tables.md``, ``tables.tex`` and ``distributions.png``."""
    header = ["table", *(field.name for field in dataclasses.fields(Cell))]
    cells = ([table.name, *dataclasses.astuple(cell)] for table in tables for cell in table.cells)
    write_text(folder / "tables.csv", formats.as_csv([header, *cells]))
    parts = (formats.as_markdown(table.title, grid(table) or [[""]]) for table in tables)
    heading = f"# {definition.layout}: {len(records):,} instances of {definition.steps:,} steps\n"
    write_text(folder / "tables.md", "\n".join([heading, LEGEND + "\n", *parts]))
    write_text(folder / "tables.tex", as_latex(tables))
    _plot(folder / "distributions.png", definition, records)


def _plot(path: Path, definition: Definition, records: Sequence[Record]) -> None:
    from mdpsolve.plots import style

    small = [record for record in records if record["demand_points"] <= SMALL]
    base = definition.baseline
    panels = {
        f"Improvement over {base} (%)": {
            name: improvements(records, name, base) for name in definition.policies
        },
        f"Suboptimality with d ≤ {SMALL} (%)": {
            name: suboptimalities(small, name) for name in definition.all_policies
        },
    }
    figure = style.figure(9.5, 3.6)
    for axes, (label, samples) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        samples = {name: sample for name, sample in samples.items() if len(sample)}
        if samples:
            line = {"color": style.COLOURS[0], "linewidth": 1.5}
            axes.boxplot(
                list(samples.values()),
                tick_labels=[style.literal(name) for name in samples],
                orientation="horizontal",
                whis=(5, 95),
                showfliers=False,
                medianprops=line,
            )
        axes.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
        axes.invert_yaxis()
        axes.set_xlabel(label)
        style.tidy(axes)
    figure.suptitle(
        "Boxes span the quartiles, and whiskers the 5th to the 95th percentile", fontsize="medium"
    )
    style.save(figure, path)
