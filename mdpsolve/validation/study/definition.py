"""What a study file may say."""

from __future__ import annotations

import contextlib
import itertools
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from mdpsolve._core import defaults
from mdpsolve._core.budget import parse_size
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.schema import Schema
from mdpsolve.policies.network.registry import built_in
from mdpsolve.simulation.runs import BATCHES

MAX_INSTANCES = 1_000_000
#: As a policy of a study: the one that `recommend` learns for each instance.
LEARNED = "learned"
#: By section, the keys that older folders lack. They are part of a folder's identity only when in use.
_OPTIONAL = {"generator": ("keep_stages", "path_ties"), "optimum": ("marginal_steps",)}


def _ordered(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(low > high for low, high in itertools.pairwise(values)):
        raise ValueError("the numbers must be in rising order")
    return values


def _policy_name(name: str) -> str:
    with contextlib.suppress(InputError):
        if built_in(name) or name.strip().lower() == LEARNED:
            return name.strip().lower()
    raise ValueError(
        f"{name!r} is not the name of a built-in heuristic, such as 2-stop or dvo, or {LEARNED}"
    )


def _nested(ranges: Any) -> Any:
    """One range stands for a list of one."""
    single = isinstance(ranges, list) and ranges and not isinstance(ranges[0], list)
    return [ranges] if single else ranges


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


Count = Annotated[int, Field(ge=1, le=100)]
Number = Annotated[float, Field(ge=1e-3, le=1e6)]
Counts = Annotated[tuple[Count, Count], AfterValidator(_ordered)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
Load = Annotated[float, Field(gt=0, lt=1)]
Edges = Annotated[tuple[float, ...], Field(min_length=2, max_length=30), AfterValidator(_ordered)]
Ranges = Annotated[tuple[Range, ...], Field(min_length=1), BeforeValidator(_nested)]
PolicyName = Annotated[str, AfterValidator(_policy_name)]


class _Generator(Schema):
    cluster_size: Counts = (1, 4)
    stages: Counts = (1, 6)
    demand_points: Counts = (2, 8)
    side: Annotated[int, Field(ge=2, le=30)] = 5
    traffic_intensity: Annotated[tuple[Load, Load], AfterValidator(_ordered)] = (0.1, 0.9)
    service_rate: Range = (0.1, 0.9)
    holding_cost: Range = (0.1, 0.9)
    relative_switching_rate: Ranges = ((0.1, 1), (1, 10))
    keep_stages: bool = False
    path_ties: Literal["node-order", "fewest-demand-points"] = "node-order"


class _Optimum(Schema):
    max_demand_points: NonNegativeInt = 5
    max_memory: Annotated[int, BeforeValidator(parse_size)] = 12_000_000
    rtol: Load = 5e-3
    marginal_steps: Annotated[int, Field(ge=0, le=10**12)] = 0


class _Bands(Schema):
    stages: Edges = (1, 2, 3, 4, 5, 6, 7)
    traffic_intensity: Edges = (0.1, 0.3, 0.5, 0.7, 0.9)
    relative_switching_rate: Edges = (0.1, 0.4, 0.7, 1, 4, 7, 10)


class Definition(Schema):
    """The study file. docs/study.md describes its fields."""

    layout: Literal["two-clusters", "lattice"]
    instances: Annotated[int, Field(ge=1, le=MAX_INSTANCES)]
    policies: Annotated[tuple[PolicyName, ...], Field(min_length=1), AfterValidator(_distinct)]
    baseline: PolicyName = "dvo"
    seed: NonNegativeInt = 0
    steps: Annotated[int, Field(ge=BATCHES)] = defaults.STEPS
    warm_up: NonNegativeInt = defaults.WARM_UP
    learning_steps: Annotated[int, Field(ge=1, le=10**12)] = 5_000_000
    published: str | None = None
    generator: _Generator = _Generator()
    optimum: _Optimum = _Optimum()
    bands: _Bands = _Bands()

    @classmethod
    def hint(cls, key: str) -> str:
        """See `Schema`."""
        in_model = key in ("switching_rate", "edges", "demand_points")
        return "; a study draws its own models: see mdpsolve init --help" if in_model else ""

    @property
    def all_policies(self) -> tuple[str, ...]:
        """The baseline, and then the others."""
        return _distinct((self.baseline, *self.policies))

    def identity(self) -> dict[str, Any]:
        """The fields that decide what a record holds."""
        fields = self.model_dump(mode="json", exclude={"instances", "published", "bands"})
        if LEARNED not in self.all_policies:
            del fields["learning_steps"]
        for section, keys in _OPTIONAL.items():
            for key in set(keys) - set(getattr(self, section).model_dump(exclude_defaults=True)):
                del fields[section][key]
        return fields


class Published(Schema):
    """Published figures for one table: by row and column, numbers or (number, half-width) pairs."""

    instances: PositiveInt
    columns: tuple[str, ...]
    rows: dict[Annotated[str, AfterValidator(str.lower)], tuple[float | tuple[float, float], ...]]

    @model_validator(mode="after")
    def _check_lengths(self) -> Published:
        for name, row in self.rows.items():
            if len(row) != len(self.columns):
                raise ValueError(f"{name!r} has {len(row)} figures for {len(self.columns)} columns")
        return self
