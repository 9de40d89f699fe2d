"""What a search hands back."""

from typing import NamedTuple

from mdpsolve._core.budget import Progress, Stop
from mdpsolve.optimum.proof.certificate import Certificate
from mdpsolve.policies.table import ActionTable

#: A bound is widened by this many more allowances for rounding, so that a re-check confirms it.
MARGIN = 4


class Found(NamedTuple):
    """Proven bounds, and a ``table`` that costs at most ``upper``."""

    lower: float
    upper: float
    stop: Stop | None
    history: list[Progress]
    table: ActionTable
    certificate: Certificate
