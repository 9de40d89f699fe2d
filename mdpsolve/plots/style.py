"""What all plots share: colours, text that stays text, and saving without a display."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike, atomic

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
GREY, PALE = "#767676", "#E3E3E3"
FORMATS = ("png", "svg", "pdf")


class _Figure(Figure):
    """A notebook shows it without pyplot's help."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class ShownAxes(Axes):
    """A notebook shows their figure."""

    def _repr_png_(self) -> bytes:
        return self.figure._repr_png_()  # type: ignore[union-attr]


def figure(width: float = 5.6, height: float = 4.0) -> Figure:
    """A figure that belongs to no window."""
    return _Figure((width, height), layout="constrained")


def axes(given: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    return figure().add_subplot(axes_class=ShownAxes) if given is None else given


def literal(text: str, most: int = 24) -> str:
    """A name as Matplotlib must be given it, so as not to read it as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    if len(shown) > most:  # long names tend to differ at their ends
        shown = f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return shown.replace("$", r"\$")


def fill(number: int) -> dict[str, Any]:
    """The look of one of many areas. Once the colours are used up, they come back hatched."""
    lap, colour = divmod(number, len(COLOURS))
    hatch = (None, "////", "....")[lap % 3]
    return {"facecolor": COLOURS[colour], "edgecolor": "white", "linewidth": 0, "hatch": hatch}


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
    """Write a figure, atomically. Publishers refuse the Type 3 fonts that are Matplotlib's default."""
    kind = check_format(path)
    with atomic(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
        drawing.savefig(file, format=kind, dpi=200)
