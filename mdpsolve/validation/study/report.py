"""A study's tables as CSV, Markdown and LaTeX, and plots of its distributions."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
from collections.abc import Sequence
from pathlib import Path

from mdpsolve.files import write_text
from mdpsolve.validation.study.definition import Definition
from mdpsolve.validation.study.tables import SMALL, Cell, StudyTable, improvements, suboptimalities
from mdpsolve.validation.study.task import Record

LEGEND = (
    "Means have 95% intervals. A published figure is marked = if ours is within the joint 95% "
    "sampling error of it, and ≠ if not. About one in twenty differs by chance."
)
_LATEX = {"%": r"\%", "±": r"$\pm$", "≠": r"$\neq$", "ρ": r"$\rho$", "η": r"$\eta$", "µ": r"$\mu$"}


def _figure(value: float | None, width: float | None) -> str:
    if value is None:
        return ""
    text = (
        str(value)
        if isinstance(value, int)
        else f"{value:.2f}"
        if abs(value) >= 0.1 or width
        else f"{value:.2g}"
    )
    return text if width is None else f"{text} ± {width:.2f}"


def grid(table: StudyTable) -> list[list[str]]:
    """A table as text, with a line of published figures under each row that has some."""
    lines: list[list[str]] = []
    for row, group in itertools.groupby(table.cells, key=lambda cell: cell.row):
        cells = list(group)
        if not lines:
            lines += [
                ["", *(cell.column for cell in cells)],
                ["instances", *(f"{cell.instances:,}" for cell in cells)],
            ]
        lines.append(
            [
                row,
                *(
                    _figure(
                        c.value,
                        None if c.column[0].isdigit() and c.column.endswith("th") else c.half_width,
                    )
                    for c in cells
                ),
            ]
        )
        if any(cell.published is not None for cell in cells):
            marks = {True: " =", False: " ≠", None: ""}
            lines.append(
                [
                    "(published)",
                    *(
                        _figure(c.published, c.published_half_width) + marks[c.agrees]
                        for c in cells
                    ),
                ]
            )
    return lines


def _markdown(table: StudyTable) -> str:
    header, *rows = grid(table) or [[""]]
    return f"## {table.title}\n\n" + "".join(
        f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)
    )


def _latex(table: StudyTable) -> str:
    # Nothing here is free text: policy names are checked against the built-in ones.
    header, *rows = (" & ".join(row) + r" \\" for row in grid(table) or [[""]])
    lines = [r"\begin{table}[htbp]", r"\centering\small", rf"\caption{{{table.title}}}"]
    lines += [
        rf"\begin{{tabular}}{{l{'r' * header.count('&')}}}",
        r"\hline",
        header,
        r"\hline",
        *rows,
    ]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""]).translate(
        str.maketrans(_LATEX)
    )


def write_report(
    folder: Path, definition: Definition, records: Sequence[Record], tables: Sequence[StudyTable]
) -> None:
    """Write ``tables.csv``, ``tables.md``, ``tables.tex`` and ``distributions.png``."""
    from mdpsolve.plots import style

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["table", *(field.name for field in dataclasses.fields(Cell))])
    writer.writerows(
        [table.name, *dataclasses.astuple(cell)] for table in tables for cell in table.cells
    )
    write_text(folder / "tables.csv", text.getvalue())
    heading = f"# {definition.layout}: {len(records):,} instances of {definition.steps:,} steps\n"
    write_text(folder / "tables.md", "\n".join([heading, LEGEND + "\n", *map(_markdown, tables)]))
    write_text(folder / "tables.tex", "\n".join(map(_latex, tables)))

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
                tick_labels=list(samples),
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
    style.save(figure, folder / "distributions.png")
