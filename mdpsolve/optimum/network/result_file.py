"""The saved result: a model, its figures, its policy and their proof. See docs/formats.md."""

import dataclasses
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt

from mdpsolve._core.budget import Progress, Stop, finite
from mdpsolve._core.files.archive import check_format, open_archive, write_archive
from mdpsolve._core.files.disk import PathLike
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.models.network.model_file import arguments, to_document
from mdpsolve.models.network.network import Network, description, dynamics
from mdpsolve.models.network.states.state_space import truncation
from mdpsolve.optimum.proof.network.certificate import Certificate, Saved
from mdpsolve.policies.network.stored import (
    StoredFallback,
    read_region,
    read_tabular,
    tabular_parts,
)
from mdpsolve.policies.network.tabular import actions_of
from mdpsolve.simulation.performance import CostParts, QueueMeans

FORMAT, VERSION = "mdpsolve-result", 2
_WHAT = "a network's result saved by mdpsolve solve"


class _Figures(Schema):
    average_cost: float
    lower: float
    upper: float
    truncate: NonNegativeInt | tuple[NonNegativeInt, ...] | None
    stop: Stop | None
    states: NonNegativeInt
    seconds: float


class _Header(Schema):
    model: dict[str, Any]
    figures: _Figures
    history: list[Progress]
    fallback: StoredFallback | None
    price: float | None
    outer_prices: tuple[float, ...] = ()
    offset: float | None
    advice: str | None = None
    rtol: float | None = None
    costs: CostParts | None = None
    #: The figures of `QueueMeans`. A queue that admits nothing has no times.
    queues: list[tuple[float, float | None, float | None, float]] = Field(default_factory=list)


def write_result(result: dict[str, Any], path: PathLike) -> None:
    """Write the fields of an `Optimum`."""
    network = result["policy"].network
    fallback, arrays = tabular_parts(result["policy"])
    header = {
        "model": to_document(description(network)),
        "figures": {name: result[name] for name in _Figures.model_fields},
        "advice": result["advice"],
        "rtol": result["_rtol"],
        "history": [dataclasses.asdict(step) for step in result["history"]],
        "fallback": fallback,
        "costs": result["costs"] and dataclasses.asdict(result["costs"]),
        "queues": [list(map(finite, dataclasses.astuple(means)[1:])) for means in result["queues"]],
        "price": None,
        "outer_prices": (),
        "offset": None,
    }
    for part in result["_certificate"].parts:
        for name, value in part.save().items():
            (header if name in header else arrays)[name] = value
    write_archive(path, FORMAT, VERSION, header, arrays)


def read_result(path: PathLike) -> dict[str, Any]:
    """Read the fields of an `Optimum`."""
    with open_archive(path, _WHAT) as archive:
        header = parse(_Header, check_format(archive.header(), FORMAT, VERSION, _WHAT))
        network = Network(**_given(arguments(header.model)))
        policy, model = read_tabular(archive, network, header.fallback), dynamics(network)
        fields = header.model_dump(exclude_none=True) | header.figures.model_dump(exclude_none=True)
        if header.figures.truncate is not None:
            truncation(model, header.figures.truncate)
        lower = read_region(archive, "lower", network) if "price" in fields else None
        regions = {"policy": actions_of(policy).region, "lower": lower}
        proof = Certificate.load(Saved(archive, fields, model, regions))
    means = np.array(header.queues, float).reshape(-1, 4).T.tolist()
    result = dict(header.figures, advice=header.advice, costs=header.costs, _rtol=header.rtol)
    result["history"] = tuple(header.history)
    result["queues"] = tuple(map(QueueMeans, network.nodes, *means))
    return result | {"policy": policy, "_certificate": proof}


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 states a switching_rate even where no edge follows it, which needs no warning."""
    unused = all(edge.rate is not None for edge in fields["edges"])
    return fields | {"switching_rate": None} if unused else fields
