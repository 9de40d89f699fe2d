"""The data that prove a result's bounds."""

from dataclasses import dataclass
from typing import NamedTuple

from mdpsolve._core.arrays import Floats
from mdpsolve.models.network.states.boundary import Projection
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.marginals import Marginals
from mdpsolve.policies.network.table import ActionTable


@dataclass(frozen=True, eq=False)
class LowerTable:
    """Values, by node and vector, whose least residual is a lower bound. See `boundary.Projection`."""

    region: Region
    values: Floats
    price: float = 0.0
    outer_prices: tuple[float, ...] = ()

    @property
    def boundary(self) -> Projection:
        """What becomes of work that leaves the region."""
        return Projection(self.price, self.outer_prices)


@dataclass(frozen=True, eq=False)
class UpperTable:
    """Values on the policy's region. With the fallback's potential plus ``offset``, they bound it."""

    values: Floats
    offset: float


@dataclass(frozen=True, eq=False)
class Certificate:
    """The data that prove a result's bounds. Where there are none, a closed form does."""

    lower: LowerTable | None
    upper: UpperTable | None
    #: In place of a lower table.
    marginals: Marginals | None = None
    #: If the policy is a `Controller`, a matrix for each of its modes. See `mode_drift`.
    mode_values: Floats | None = None


class Claim(NamedTuple):
    """Bounds on the optimal cost, a ``table`` that costs at most ``upper``, and the proof."""

    lower: float
    upper: float
    table: ActionTable
    certificate: Certificate
