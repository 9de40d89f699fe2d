"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mdpsolve._core.files.disk import cell_text

#: A table for people to read. Its first line is the header.
Lines = Sequence[Sequence[str]]
_LATEX = {
    **{mark: "\\" + mark for mark in "%&#$_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "≠": r"$\neq$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "µ": r"$\mu$",
    # Unicode spells lambda without its b, and LaTeX has no omicron or final sigma by those names.
    **{
        letter: f"$\\{unicodedata.name(letter).split()[-1].lower().replace('lamda', 'lambda')}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
}
#: Characters of a table that fit across the text of a plain article.
_LATEX_LINE = 78


def as_csv(lines: Iterable[Iterable[Any]]) -> str:
    """Figures keep all their digits, and None leaves its cell empty."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [cell_text(cell) if isinstance(cell, str) else cell for cell in line] for line in lines
    )
    return text.getvalue()


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def as_markdown(title: str, lines: Lines) -> str:
    """The table under a heading."""
    header, *rows = (
        [re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", _one_line(cell)) for cell in line]
        for line in lines
    )
    return f"## {title}\n\n" + "".join(
        f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)
    )


def _side_by_side(lines: Lines, labels: int) -> int:
    """How many columns of figures fit beside the row labels, shared evenly among the parts."""
    widths = [max(map(len, column)) + 1 for column in zip(*lines, strict=True)]
    label, widths = sum(widths[:labels]), widths[labels:]
    for parts in range(1, len(widths)):
        count = math.ceil(len(widths) / parts)
        starts = range(0, len(widths), count)
        if label + max(sum(widths[start : start + count]) for start in starts) <= _LATEX_LINE:
            return count
    return 1


def latex_text(text: str) -> str:
    """Text as LaTeX. A line's end would take a bracket or star that follows it as its own."""
    text = re.sub(r"(^| )-(?=\d)", r"\1$-$", _one_line(text).translate(str.maketrans(_LATEX)))
    return "{}" + text if text.startswith(("[", "*")) else text


def _latex_parts(title: str, lines: Lines, labels: int) -> Iterator[str]:
    count = _side_by_side(lines, labels)
    for start in range(labels, len(lines[0]), count):
        header, *rows = (
            " & ".join(map(latex_text, [*line[:labels], *line[start : start + count]])) + r" \\"
            for line in lines
        )
        caption = latex_text(title if start == labels else f"{title}, continued")
        yield "\n".join(
            [
                r"\begin{table}[htbp]",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                rf"\caption{{{caption}}}",
                rf"\begin{{tabular}}{{{'l' * labels}{'r' * len(lines[0][start : start + count])}}}",
                *(r"\hline", header, r"\hline", *rows, r"\hline"),
                r"\end{tabular}",
                "\\end{table}\n",
            ]
        )


def as_latex(title: str, lines: Lines, labels: int = 1) -> str:
    """The table in parts that fit across a plain article's page, with no need of a package.

    Each part repeats the first columns, which are the ``labels``.
    """
    return "\n".join(_latex_parts(title, lines, labels))
