"""What all plots share: colours, text that stays text, and saving without a display."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdpsolve.errors import InputError
from mdpsolve.files import PathLike, atomic

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
GREY, PALE = "#767676", "#E3E3E3"
FORMATS = ("png", "svg", "pdf")


def figure(width: float = 5.6, height: float = 4.0) -> Figure:
    """A figure that belongs to no window."""
    return Figure((width, height), layout="constrained")


def axes(given: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    return figure().add_subplot() if given is None else given


def literal(text: str, most: int = 30) -> str:
    """A name as Matplotlib must be given it, so as not to read it as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def tidy(ax: Axes) -> Axes:
    """Drop the frame's top and right."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_format(path: PathLike) -> str:
    """The format that a file's name asks for."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: the name must end in .png, .svg or .pdf")
    return kind


def save(drawing: Any, path: PathLike) -> None:
    """Write a figure, atomically."""
    kind = check_format(path)
    with atomic(path) as file:
        drawing.savefig(file, format=kind, dpi=200)
