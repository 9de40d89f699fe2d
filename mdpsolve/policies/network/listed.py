"""Demand points as they are listed in a policy's name, such as ``wheel:a,b,a,c``."""

import csv
import io
from collections.abc import Iterator, Sequence

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics


def spelled(kind: str, names: Sequence[str]) -> str:
    """The name of the policy that goes round these points."""
    csv.writer(text := io.StringIO()).writerow(names)
    return f"{kind}:" + text.getvalue().removesuffix("\r\n")


def _rejoined(pieces: list[str], nodes: Sequence[str]) -> Iterator[str]:
    """A shell takes the quotes off a name with a comma, so put such a name together again."""
    split = {name: [part.strip() for part in name.split(",")] for name in nodes if "," in name}
    start = 0
    while start < len(pieces):
        name, count = pieces[start], 1
        for whole, parts in split.items():
            longer = len(parts) > count and pieces[start : start + len(parts)] == parts
            if longer and not set(parts) <= set(nodes):
                name, count = whole, len(parts)
        yield name
        start += count


def listed_tour(model: Dynamics, kind: str, text: str, what: str) -> Ints:
    """The points in the ``text`` after ``kind:``. A message calls them ``what``."""
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = []
    if not names or not all(names):
        raise InputError(f"after {kind}: list demand points with commas, as in {kind}:a,b,a,c")
    tour = np.array([model.node_index(name) for name in _rejoined(names, model.nodes)])
    if tour.max() >= len(model.queues):
        raise InputError(f"{what} has {model.nodes[tour.max()]!r}, which is a stage")
    if (missed := np.setdiff1d(np.flatnonzero(~model.buffered), tour)).size:
        raise InputError(
            f"{what} leaves out {model.nodes[missed[0]]!r}, whose queue has no capacity and "
            "would grow without limit"
        )
    return tour
