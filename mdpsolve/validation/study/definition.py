"""A study's definition, and its random instances (the paper's appendix D and section 4.2)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, PositiveInt

from mdpsolve.analysis.policy_spec import is_built_in
from mdpsolve.budget import parse_size
from mdpsolve.errors import InputError
from mdpsolve.files import PathLike, about, read_toml
from mdpsolve.models.fields import whole
from mdpsolve.models.layouts import lattice, two_clusters
from mdpsolve.models.network import DemandPoint, Network
from mdpsolve.schema import Table, parse


def _ordered(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(low > high for low, high in itertools.pairwise(values)):
        raise ValueError("the numbers must be in rising order")
    return values


def _policy_name(name: str) -> str:
    if not is_built_in(name):
        raise ValueError(f"{name!r} is not the name of a built-in heuristic, such as 2-stop or dvo")
    return name.strip().lower()


Count = Annotated[int, Field(ge=1, le=100)]
Number = Annotated[float, Field(ge=1e-3, le=1e6)]
Counts = Annotated[tuple[Count, Count], AfterValidator(_ordered)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
Load = Annotated[float, Field(gt=0, lt=1)]
Edges = Annotated[tuple[float, ...], Field(min_length=2, max_length=30), AfterValidator(_ordered)]
PolicyName = Annotated[str, AfterValidator(_policy_name)]


class _Generator(Table):
    cluster_size: Counts = (1, 4)
    stages: Counts = (1, 6)
    demand_points: Counts = (2, 8)
    side: Annotated[int, Field(ge=2, le=30)] = 5
    traffic_intensity: Annotated[tuple[Load, Load], AfterValidator(_ordered)] = (0.1, 0.9)
    service_rate: Range = (0.1, 0.9)
    holding_cost: Range = (0.1, 0.9)
    relative_switching_rate: Annotated[tuple[Range, ...], Field(min_length=1)] = ((0.1, 1), (1, 10))


class _Optimum(Table):
    max_demand_points: NonNegativeInt = 5
    max_memory: Annotated[int, BeforeValidator(parse_size)] = 12_000_000
    rtol: Load = 5e-3


class _Bands(Table):
    stages: Edges = (1, 2, 3, 4, 5, 6, 7)
    traffic_intensity: Edges = (0.1, 0.3, 0.5, 0.7, 0.9)
    relative_switching_rate: Edges = (0.1, 0.4, 0.7, 1, 4, 7, 10)


class Definition(Table):
    """The study file. docs/study.md describes its fields."""

    layout: Literal["two-clusters", "lattice"]
    instances: Annotated[int, Field(ge=1, le=1_000_000)]
    policies: Annotated[tuple[PolicyName, ...], Field(min_length=1)]
    baseline: PolicyName = "dvo"
    seed: NonNegativeInt = 0
    steps: Annotated[int, Field(ge=20)] = 1_000_000
    warm_up: NonNegativeInt = 10_000
    published: str | None = None
    generator: _Generator = _Generator()
    optimum: _Optimum = _Optimum()
    bands: _Bands = _Bands()

    @property
    def all_policies(self) -> tuple[str, ...]:
        """The baseline, and then the others."""
        return tuple(dict.fromkeys((self.baseline, *self.policies)))

    def identity(self) -> dict[str, Any]:
        """The fields that decide what a record holds."""
        return self.model_dump(mode="json", exclude={"instances", "published", "bands"})


class Published(Table):
    """Published figures for one table: by row, numbers or (number, half-width) pairs."""

    instances: PositiveInt
    rows: dict[str, tuple[float | tuple[float, float], ...]]


class _Figures(Table):
    source: str
    tables: dict[str, Published]


class Instance(NamedTuple):
    """A network, and its ρ and η as drawn, before the rates were rounded."""

    network: Network
    traffic_intensity: float
    relative_switching_rate: float


def draw(definition: Definition, index: int) -> Instance:
    """Instance ``index``, which depends on the seed and the index alone."""
    rng, ranges = np.random.default_rng([definition.seed, index]), definition.generator
    if definition.layout == "two-clusters":
        left, right, stages = (
            int(rng.integers(*pair, endpoint=True))
            for pair in (ranges.cluster_size, ranges.cluster_size, ranges.stages)
        )
        size = left + right
    else:
        size = int(rng.integers(*ranges.demand_points, endpoint=True))
        cells = [
            divmod(int(cell), ranges.side)
            for cell in rng.choice(ranges.side**2, size, replace=False)
        ]
    load, services = rng.uniform(*ranges.traffic_intensity), rng.uniform(*ranges.service_rate, size)
    shares, costs = rng.uniform(0.1, 1, size), rng.uniform(*ranges.holding_cost, size)
    arrivals, speeds = load * shares / shares.sum() * services, ranges.relative_switching_rate
    speed = rng.uniform(*speeds[rng.integers(len(speeds))])
    switching = speed * arrivals.sum()
    total = arrivals.sum() + max(services.max(), switching)

    def rounded(rate: float) -> float:
        return float(f"{rate / total:.2g}")

    points = [
        DemandPoint(
            number,
            arrival_rate=rounded(arrival),
            service_rate=rounded(service),
            holding_cost=float(f"{cost:.3g}"),
        )
        for number, (arrival, service, cost) in enumerate(
            zip(arrivals, services, costs, strict=True), 1
        )
    ]
    if definition.layout == "two-clusters":
        network = two_clusters(
            points[:left], points[left:], stages=stages, switching_rate=rounded(switching)
        )
    else:
        network = lattice(points, cells, switching_rate=rounded(switching))
    return Instance(network, load, speed)


@dataclass(frozen=True, repr=False)
class Study:
    """A study file: how to draw instances, what to run on them, and figures to compare with."""

    _definition: Definition
    _published: dict[str, Published]

    @classmethod
    def load(cls, path: PathLike) -> Study:
        """Read a study file, and the file of published figures that it names."""
        with about(path):
            definition, published = parse(Definition, read_toml(path)), {}
            ranges = definition.generator
            if definition.layout == "lattice" and ranges.demand_points[1] > ranges.side**2:
                raise InputError(
                    "generator: there are more demand_points than cells of the lattice"
                )
            if definition.layout == "lattice" and any(
                "stratified" in name for name in definition.all_policies
            ):
                raise InputError("policies: a lattice has no clusters to stratify by")
            if definition.published is not None:
                with about(source := Path(path).parent / definition.published):
                    published = parse(_Figures, read_toml(source)).tables
        return cls(definition, published)

    @property
    def instances(self) -> int:
        """The number of instances that the file asks for."""
        return self._definition.instances

    def instance(self, index: int) -> Network:
        """The network with this index, counted from 0."""
        return draw(self._definition, whole(index, "the instance's index")).network

    def __repr__(self) -> str:
        return f"Study(layout={self._definition.layout!r}, instances={self.instances})"
