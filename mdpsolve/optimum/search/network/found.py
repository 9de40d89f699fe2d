"""What a search hands back."""

from typing import NamedTuple

from mdpsolve._core.budget import Progress, Stop
from mdpsolve.optimum.proof.network.certificate import Certificate, Claim

#: A bound is widened by this many more allowances for rounding, so that a re-check confirms it.
MARGIN = 4


class Found(NamedTuple):
    """The best claim, its proof, why it is no better, and the bounds along the way."""

    claim: Claim
    certificate: Certificate
    stop: Stop | None
    history: list[Progress]
    #: The cause of the stop and what would help, where the usual text for ``stop`` would mislead.
    #: It follows a colon, so it has no capital and no full stop.
    advice: str | None = None
