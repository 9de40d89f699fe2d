"""A recommendation as one HTML page, with nothing to fetch and no script.

The manager's part comes first. The supervisor's, which is here, prints on a sheet of its own.
"""

import math
from collections.abc import Iterator

import numpy as np

from mdpsolve._core.display import digits
from mdpsolve._core.display.units import units_of
from mdpsolve._core.display.words import some
from mdpsolve._core.files.disk import PathLike, write_text
from mdpsolve.learning.network import manager
from mdpsolve.learning.network.figures import Figures
from mdpsolve.learning.network.markup import STYLE, items, table, tag
from mdpsolve.learning.network.sheet import WAIT
from mdpsolve.learning.network.wording import mean_text, percentile, rough

#: In points: the room on both A4 and Letter paper, and the sizes of type that are tried.
WIDTH, HEIGHT, SIZES = 525, 715, (12, 11, 10, 9, 8, 7, 6)
#: As shares of that size: the width of a letter, the height of a line, and what a row adds to it.
LETTER, LINE, ROW = 0.55, 1.25, 0.4
#: The lines of the title and the table's headings, and the letters that a column's margins take.
HEAD_LINES, MARGINS = 9, 1


def _printed_size(paragraphs: list[str], rows: list[list[str]], headings: list[str]) -> int:
    """The largest type in which the sheet is likely to fit on one page."""
    columns = list(zip(headings, *rows, strict=True))
    # In letters: a column is never narrower than its longest word, and would like its longest cell.
    least = np.array([max(map(len, " ".join(column).split())) for column in columns])
    wanted = np.maximum(least, [max(map(len, cells), default=0) for _, *cells in columns])
    lengths = np.array([[len(cell) for cell in row] for row in rows]).reshape(-1, len(columns))
    for size in SIZES:
        letters = WIDTH / (LETTER * size)
        spare = letters - (least + MARGINS).sum()
        widths = least + (wanted - least) * np.clip(spare / max((wanted - least).sum(), 1), 0, 1)
        lines = [math.ceil(len(text) / letters) for text in paragraphs]
        lines += np.ceil(lengths / widths).max(axis=1).tolist()
        if spare >= 0 and size * (sum(lines) * LINE + len(lines) * ROW + HEAD_LINES) <= HEIGHT:
            return size
    return SIZES[-1]


def _sheet_table(result: Figures) -> tuple[list[list[str]], list[str]]:
    """The sheet's own table, with the waits that were simulated under the sheet."""
    rows, headings = result.sheet.table
    if result.measured is None:
        return rows, headings
    waits = {
        queue.name: [
            mean_text(queue, queue.mean_waiting_time),
            rough(percentile(queue)),
        ]
        for queue in result.measured.sheet.queues
    }
    if not rows:
        rows, headings = [[name] for name in dict.fromkeys(result.sheet.order)], ["Product"]
    units = units_of(result.network)
    return (
        [[*row, *waits.get(row[0], ["", ""])] for row in rows],
        [*headings, *map(units.time_heading, ["Average wait", "95% done within"])],
    )


def _supervisor(result: Figures, title: str) -> Iterator[str]:
    sheet, (rows, headings) = result.sheet, _sheet_table(result)
    cost = digits.estimate(sheet.average_cost, sheet.half_width)
    note = f"Run by this sheet, the line costs {cost} {units_of(result.network).cost}. "
    if result.measured is None:
        note += "Its waits were not kept with this result: run recommend again to get them."
    else:
        note += (
            "The last two columns say what to expect of a product's jobs under this sheet: how long "
            "they wait, and the time from arrival within which 95 in 100 are done."
        )
    named = [column for column, heading in enumerate(headings) if column == 0 or heading == WAIT]
    places = {row[column] for row in rows for column in named}
    if stages := [name for name in result.network.stages if name in places]:
        note += (
            f" These places are not products, but points on the way between them: {some(stages)}."
        )
    size = _printed_size([*sheet.instructions, note], rows, headings)
    yield f'<section class=sheet style="--printed: {size}pt">'
    yield tag("h2", f"For the supervisor: the rule sheet for {title}")
    yield items("ol", sheet.instructions)
    if rows:
        yield table(rows, headings)
    yield tag("p", note, "note")
    yield "</section>"


def write_page(result: Figures, path: PathLike, title: str) -> None:
    """See `Recommendation.report`."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        tag("title", f"How to run {title}"),
        f"<style>{STYLE}</style>",
        tag("h1", f"How to run {title}"),
        *manager.sections(result),
        *_supervisor(result, title),
        "</html>\n",
    ]
    write_text(path, "\n".join(parts).encode(errors="replace").decode())
