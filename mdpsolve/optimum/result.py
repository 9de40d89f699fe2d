"""What `solve` returns for a network."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

from mdpsolve._core.budget import Progress, Stop
from mdpsolve._core.notebook import Shown
from mdpsolve.mdp.solution import Scope
from mdpsolve.models.network.network import Network
from mdpsolve.optimum.proof.certificate import Certificate
from mdpsolve.policies.table import TablePolicy


@dataclass(frozen=True, eq=False)
class Cost(Shown):
    """A long-run average cost per unit of time.

    ``average_cost`` is an estimate. ``lower`` and ``upper`` are proven bounds, or None where none
    is proven. They hold for the box ``0..truncate``, or without a truncation for the infinite
    system. ``stop`` says why the tolerance was not met, and is None if it was.
    """

    average_cost: float | None
    lower: float | None
    upper: float | None
    truncate: int | None
    stop: Stop | None
    states: int
    seconds: float

    @property
    def scope(self) -> Scope:
        """Which system the figures are about."""
        return "untruncated" if self.truncate is None else "truncated"

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.stop is None

    @property
    def relative_width(self) -> float | None:
        """``(upper - lower) / lower``, where both are known and the quotient exists."""
        if self.lower is None or self.upper is None or self.lower <= 0:
            return None
        return (self.upper - self.lower) / self.lower

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        names = (
            "average_cost lower upper relative_width scope truncate converged stop states seconds"
        )
        return {name: getattr(self, name) for name in names.split()}


@dataclass(frozen=True, eq=False)
class Optimum(Cost):
    """The optimal cost of a network, and a policy that costs at most ``upper``.

    ``average_cost`` is the middle of the bounds. ``history`` holds the bounds after each region.
    """

    average_cost: float
    lower: float
    upper: float
    policy: TablePolicy = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    _certificate: Certificate = field(repr=False)

    @property
    def network(self) -> Network:
        """The model that was solved."""
        return self.policy.network

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, figures, policy and certificate to one file, atomically."""
        from mdpsolve.optimum.result_file import write_result

        write_result(vars(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Optimum:
        """Read a file written by `save` or by ``mdpsolve solve --out``."""
        from mdpsolve.optimum.result_file import read_result

        return Optimum(**read_result(path))


def certificate_of(optimum: Optimum) -> Certificate:
    """The proof of an optimum's bounds."""
    return optimum._certificate  # noqa: SLF001
