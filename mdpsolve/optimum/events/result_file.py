"""The saved result for an event model: its cells, figures, policy and certificate. See docs/formats.md."""

import dataclasses
import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from mdpsolve._core.arrays import Ints, frozen
from mdpsolve._core.budget import Progress, Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import check_format, open_archive, write_archive
from mdpsolve._core.files.disk import PathLike
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.mdp.figures import Truncation
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.cells import Cells
from mdpsolve.optimum.proof.events.bounds import LOWER_KINDS, UPPER_KINDS
from mdpsolve.optimum.proof.events.certificate import Certificate

FORMAT, VERSION = "mdpsolve-event-result", 1
_WHAT = "an event model's result saved by mdpsolve solve"
_Value = Annotated[int, Field(ge=-(2**50), le=2**50)]


class _Figures(Schema):
    stop: Stop | None
    advice: str | None
    method: str
    iterations: NonNegativeInt
    seconds: float
    history: tuple[Progress, ...]
    truncations: tuple[Truncation, ...]
    settled: dict[str, tuple[int, int]] | None = None
    settling_error: float | None = None


class _Header(Schema):
    model: dict[str, Any] | None
    variables: dict[str, tuple[_Value | None, _Value | None]] = Field(min_length=1, max_length=30)
    box: dict[str, tuple[_Value, _Value]]
    discount_rate: NonNegativeFloat
    lower_proof: Literal["least-cost", "overload", "region"]
    upper_proof: Literal["lyapunov", "region"] | None
    figures: _Figures


def write_result(fields: dict[str, Any], actions: Ints, path: PathLike) -> None:
    """Write the fields of a `ProvenSolution`, whose policy takes the ``actions`` with these numbers."""
    certificate: Certificate = fields["_certificate"]
    lower, upper = certificate.lower_proof, certificate.upper_proof
    figures = {name: fields[name] for name in _Figures.model_fields}
    for name in ("history", "truncations"):
        figures[name] = [dataclasses.asdict(item) for item in figures[name]]
    header = {
        "model": fields["_description"],
        "variables": certificate.cells.pieces.ranges,
        "box": fields["mdp"].state_labels.ranges,
        "discount_rate": certificate.discount,
        "lower_proof": lower.kind,
        "upper_proof": upper and upper.kind,
        "figures": figures,
    }
    arrays = certificate.cells.stored() | lower.stored() | (upper.stored() if upper else {})
    arrays |= {name: fields[name] for name in ("values", "gain") if fields[name] is not None}
    arrays |= {"labels": fields["_labels"], "policy": actions.astype(np.uint16)}
    arrays |= {"lower": certificate.lower, "upper": certificate.upper}
    write_archive(path, FORMAT, VERSION, header, arrays)


def read_result(path: PathLike) -> tuple[Certificate, Grid, dict[str, Any]]:
    """The certificate, the box, and those fields of a `ProvenSolution` that do not follow from them."""
    with open_archive(path, _WHAT) as archive:
        header = parse(_Header, check_format(archive.header(), FORMAT, VERSION, _WHAT))
        if any(None not in ends and ends[0] > ends[1] for ends in header.variables.values()):  # type: ignore[operator]
            raise InputError("variables: a least value is above the greatest")
        labels, grid = archive.array("labels", "iufU", 1), Grid(header.box)
        cells = Cells.read(archive, header.variables, len(labels))
        lower, upper = (float(archive.array(name, "f", 0)) for name in ("lower", "upper"))
        below, kind = LOWER_KINDS[header.lower_proof].read(archive, cells), header.upper_proof
        above = None if kind is None else UPPER_KINDS[kind].read(archive, cells)
        names = ["values"] if header.discount_rate else ["values", "gain"]
        arrays = {name: frozen(archive.array(name, "f", 1)) for name in names}
        actions, corners = archive.array("policy", "u", 1), np.transpose(list(header.box.values()))
        if not (
            list(header.box) == list(header.variables)
            and all(len(array) == len(grid) for array in (actions, *arrays.values()))
            and cells.pieces.holds(corners).all()
            and (corners[0] <= cells.pieces.start).all()
            and (cells.pieces.start <= corners[1]).all()
            and actions.max() < len(labels)
            and not math.isnan(lower)
            and not math.isnan(upper)
        ):
            raise InputError("the box, its arrays and the bounds do not fit the model")
    certificate = Certificate(cells, header.discount_rate, lower, below, upper, above)
    fields = {"gain": None, "policy": frozen(labels[actions]), "_description": header.model}
    return certificate, grid, fields | arrays | dict(header.figures) | {"_labels": labels}
