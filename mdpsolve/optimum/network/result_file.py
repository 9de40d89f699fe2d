"""The saved result: a model, its figures, its policy and their proof. See docs/formats.md."""

import dataclasses
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Progress, Stop, finite
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive, check_format, open_archive, write_archive
from mdpsolve._core.files.disk import PathLike
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.models.network.model_file import arguments, to_table
from mdpsolve.models.network.network import Network, description, dynamics
from mdpsolve.models.network.states.state_space import truncation
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.certificate import Certificate, LowerTable, UpperTable
from mdpsolve.optimum.proof.network.marginals import Marginals
from mdpsolve.policies.network.stored import (
    StoredFallback,
    read_region,
    read_table,
    region_arrays,
    table_parts,
)
from mdpsolve.policies.network.table import table_of
from mdpsolve.simulation.network.performance import CostParts, QueueMeans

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
    lower, upper = result["_certificate"].lower, result["_certificate"].upper
    fallback, arrays = table_parts(result["policy"])
    arrays |= region_arrays("lower", lower and lower.region)
    for name, table in (("lower", lower), ("upper", upper)):
        if table is not None:
            arrays[f"{name}_values"] = table.values
    if result["_certificate"].mode_values is not None:
        arrays["mode_values"] = result["_certificate"].mode_values
    if (marginals := result["_certificate"].marginals) is not None:
        arrays |= {f"marginal_{name}": array for name, array in vars(marginals).items()}
    header = {
        "model": to_table(description(network)),
        "figures": {name: result[name] for name in _Figures.model_fields},
        "advice": result["advice"],
        "rtol": result["_rtol"],
        "history": [dataclasses.asdict(step) for step in result["history"]],
        "fallback": fallback,
        "costs": result["costs"] and dataclasses.asdict(result["costs"]),
        "queues": [
            [finite(x) for x in dataclasses.astuple(queue)[1:]] for queue in result["queues"]
        ],
        "price": lower and lower.price,
        "outer_prices": lower.outer_prices if lower else (),
        "offset": upper and upper.offset,
    }
    write_archive(path, FORMAT, VERSION, header, arrays)


def read_result(path: PathLike) -> dict[str, Any]:
    """Read the fields of an `Optimum`."""
    with open_archive(path, _WHAT) as archive:
        header = parse(_Header, check_format(archive.header(), FORMAT, VERSION, _WHAT))
        network = Network(**_given(arguments(header.model)))
        policy, lower, upper = read_table(archive, network, header.fallback), None, None
        region, mode_values = table_of(policy).region, None
        if table_of(policy).controller is not None:
            mode_values = archive.array("mode_values", "f", 3).astype(float, copy=False)
        if header.figures.truncate is not None:
            truncation(dynamics(network), header.figures.truncate)
        if header.price is not None:
            own = read_region(archive, "lower", network)
            if len(header.outer_prices) >= len(own.axes):
                raise InputError("outer_prices does not fit its region")
            values = _values(archive, "lower", network, own)
            lower = LowerTable(own, values, header.price, header.outer_prices)
        marginals = _marginals(archive, network) if "marginal_groups" in archive.names else None
        if header.offset is not None:
            upper = UpperTable(_values(archive, "upper", network, region), header.offset)
    history, proof = tuple(header.history), Certificate(lower, upper, marginals, mode_values)
    means = np.array(header.queues, float).reshape(-1, 4).T.tolist()
    queues = tuple(map(QueueMeans, network.nodes, *means))
    return dict(
        header.figures,
        advice=header.advice,
        costs=header.costs,
        queues=queues,
        policy=policy,
        history=history,
        _certificate=proof,
        _rtol=header.rtol,
    )


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 states a switching_rate even where no edge follows it, which needs no warning."""
    unused = all(edge.rate is not None for edge in fields["edges"])
    return fields | {"switching_rate": None} if unused else fields


def _marginals(archive: Archive, network: Network) -> Marginals:
    groups = archive.array("marginal_groups", "i", 2).astype(np.int64)
    axes = {
        "marking": 1,
        "raising": 2,
        "singles": 3,
        "quadratic": 2,
        "transfers": 4,
        "pair_transfers": 4,
    }
    axes["tables"] = 2 + groups.shape[1]
    arrays = {
        name: archive.array(f"marginal_{name}", "f", count).astype(float, copy=False)
        for name, count in axes.items()
    }
    marginals = Marginals(groups=groups, **arrays)
    marginals.check(dynamics(network))
    return marginals


def _values(archive: Archive, name: str, network: Network, region: Region | None) -> Floats:
    values = archive.array(f"{name}_values", "f", 2)
    if region is None or values.shape != (len(network.nodes), region.size):
        raise InputError(f"{name}_values does not fit its region")
    return values.astype(float, copy=False)
